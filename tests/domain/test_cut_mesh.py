"""The tables of a CutMesh agree with the geometry, and with each other."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import agfgen as ag

pytestmark = pytest.mark.filterwarnings("ignore::agfgen.AgfgenWarning")  # some grids are coarse on purpose


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.integers(1, 4), min_size=2, max_size=3), st.sampled_from(["", "x", "y", "xy"]))
def test_a_full_box_has_the_entities_of_its_lattice_in_order(counts, periodic):
    dim = len(counts)
    mesh = ag.Domain(ag.Grid([0] * dim, [1] * dim, counts, periodic)).mesh
    lattice = [2 * count + (axis not in periodic) for count, axis in zip(counts, "xyz", strict=False)]
    half_cells = 2 * mesh.leaves.positions[:, None] + np.array(list(np.ndindex((3,) * dim)))
    expected = np.ravel_multi_index(tuple(half_cells.transpose(2, 0, 1)), lattice, mode="wrap")
    entities = mesh.entities
    assert np.array_equal(entities.piece_to_entities, expected)
    assert np.array_equal(expected.ravel()[entities.entity_to_slot], np.arange(math.prod(lattice)))


def test_pieces_that_only_touch_at_a_corner_share_no_entity():
    squares = ag.Box((0, 0), (0.5, 0.5)) | ag.Box((0.5, 0.5), (1, 1))
    mesh = ag.Domain(ag.Grid((0, 0), (1, 1), 2), squares).mesh
    assert (len(mesh), mesh.region_count, len(mesh.links.axes)) == (2, 2, 0)
    assert len(mesh.entities.entity_to_slot) == 18


def test_links_know_their_wetness_and_the_seam():
    mesh = ag.Domain(ag.Grid((0, 0), (3, 1), (3, 1), periodic="x"), ag.HalfSpace((0, 0.25), (0, 1))).mesh
    links = mesh.links
    assert list(zip(links.below, links.above, links.at_seam, strict=True)) == [(0, 1, 0), (1, 2, 0), (2, 0, 1)]
    assert links.wetness == pytest.approx(0.25)


def test_a_mesh_of_some_regions_is_that_of_their_shape_alone():
    grid = ag.Grid((0, 0), (3, 1), (30, 10))
    discs = [ag.Ball((0.5 + i, 0.52), radius, name=f"disc{i}") for i, radius in enumerate((0.3, 0.35, 0.4))]
    whole = ag.Domain(grid, discs[0] | discs[1] | discs[2])
    part = whole.of_regions(np.array([0, 2]))
    assert whole.mesh.region_volumes == pytest.approx(math.pi * np.array([0.3, 0.35, 0.4]) ** 2)
    assert part.boundary.areas == pytest.approx({"disc0": 0.6 * math.pi, "disc2": 0.8 * math.pi})
    assert part.contains([(0.5, 0.5), (1.5, 0.5), (2.5, 0.5)]).tolist() == [True, False, True]
    alone = ag.Domain(grid, discs[0] | discs[2]).mesh
    assert np.array_equal(part.mesh.aggregates.piece_to_root, alone.aggregates.piece_to_root)
    assert np.array_equal(part.mesh.entities.piece_to_entities, alone.entities.piece_to_entities)
