"""Leaves of any level are found, placed and coloured as their boxes in space say."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import agfgen as ag
from agfgen.mesh.colouring import blocks, slabs
from agfgen.mesh.forest import Forest
from agfgen.mesh.partition import Partition
from agfgen.mesh.trees import Trees

seeded = settings(derandomize=True, deadline=None, max_examples=25)
forests = st.builds(
    lambda *arguments: random_forest(*arguments),
    st.integers(0, 10**6),
    st.sampled_from([2, 3]),
    st.integers(0, 3),
    st.sampled_from(["", "x", "xy"]),
)


def random_forest(seed, dim, depth, periodic):
    """Some leaves are left out, as those in a solid are."""
    random = np.random.default_rng(seed)
    grid = ag.Grid((-1, 2, 0)[:dim], (2, 3, 5)[:dim], random.integers(1, 6 if dim == 2 else 4, dim), periodic)
    trees = Trees(grid, [random.integers(0, np.array(grid.cells) << level, (2, dim)) for level in range(depth)])
    keys = np.concatenate([trees.roots(np.array(list(np.ndindex(grid.cells)))), trees.finer_leaves()[0]])
    is_kept = (random.random(len(keys)) < 0.8) | (np.arange(len(keys)) == 0)
    return Forest(trees, keys[is_kept], Partition.even(grid, depth))


def boxes_in_space(leaves):
    grid = leaves.grid
    sides = (grid.upper - grid.lower) / grid.cells / 2.0 ** leaves.levels[:, None]
    return grid.lower + sides * leaves.positions, grid.lower + sides * (leaves.positions + 1)


def touching(leaves):
    """(leaves, leaves)"""
    lower, upper = boxes_in_space(leaves)
    periods = (leaves.grid.upper - leaves.grid.lower) * leaves.grid.wraps
    along = [
        (lower[:, None] + s <= upper + 1e-9) & (lower <= upper[:, None] + s + 1e-9) for s in (-periods, 0, periods)
    ]
    return np.any(along, axis=0).all(axis=2)


@seeded
@given(forests)
def test_a_point_is_found_in_the_leaf_whose_box_holds_it(forest):
    grid = forest.grid
    points = np.random.default_rng(0).uniform(grid.lower, grid.upper, (200, grid.dim))
    lower, upper = boxes_in_space(forest.leaves)
    holds = np.all((lower <= points[:, None]) & (points[:, None] < upper), axis=2)
    assert np.all(np.diff(forest.keys) > 0)
    assert np.array_equal(forest.find(grid.coordinates(points)), np.where(holds.any(axis=1), holds.argmax(axis=1), -1))


@seeded
@given(forests)
def test_places_volumes_and_frames_are_those_of_the_boxes(forest):
    leaves = forest.leaves
    lower, upper = boxes_in_space(leaves)
    points = lower + 0.25 * (upper - lower)
    assert leaves.points(0.25) == pytest.approx(points)
    assert leaves.places(forest.grid.coordinates(points)) == pytest.approx(0.25)
    assert leaves.volumes == pytest.approx(np.prod(upper - lower, axis=1))
    assert np.array_equal(leaves.at_box_face(1, 1), np.isclose(upper[:, 1], 3) & ("y" not in forest.grid.periodic))
    for rows in leaves.by_level():
        origin, sides, offsets = leaves[rows].frame()
        assert origin + sides * (offsets + 0.25) == pytest.approx(points[rows])


@seeded
@given(forests)
def test_leaves_that_touch_differ_by_at_most_one_level(forest):
    levels = forest.leaves.levels
    assert abs(levels - levels[:, None])[touching(forest.leaves)].max() <= 1


@seeded
@given(forests, st.booleans())
def test_blocks_of_one_colour_do_not_touch(forest, staggered):
    found = blocks(forest.leaves, forest.partition, 2, staggered)
    block = found.leaf_to_block
    colour = found.colours[block]
    assert found.is_own.all() and np.all(np.diff(found.colours) >= 0)
    assert np.bincount(block).max() <= 2**forest.grid.dim
    assert not np.any(touching(forest.leaves) & (colour == colour[:, None]) & (block != block[:, None]))


@seeded
@given(forests, st.integers(1, 6))
def test_slabs_cover_all_leaves_and_those_of_one_round_do_not_touch(forest, size):
    rounds = slabs(forest.leaves, size, apart=True)
    assert sorted(row for start, stop, _ in np.vstack(rounds) for row in range(start, stop)) == list(range(len(forest)))
    touches = touching(forest.leaves)
    for ranges in rounds:
        for one, other in itertools.combinations(ranges[:, :2], 2):
            assert not touches[slice(*one), slice(*other)].any()
