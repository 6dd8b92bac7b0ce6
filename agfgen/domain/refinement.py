"""Finds the cells that a refinement halves, from the grid's own downwards, so that it never sees a fine grid whole."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from agfgen import checks
from agfgen.arrays import Integers
from agfgen.cut.layout import Layout
from agfgen.domain.geometry import Geometry
from agfgen.domain.targets import InShape, Target, named_targets
from agfgen.errors import AgfgenError, brief, choices, warn
from agfgen.mesh.grid import BYTES_PER_CELL
from agfgen.mesh.lattice import deepest_level
from agfgen.mesh.leaves import Leaves
from agfgen.mesh.partition import Partition
from agfgen.mesh.trees import Trees, children_of
from agfgen.parallel import world
from agfgen.parallel.resources import MAX_CELLS, describe_memory, usable_memory
from agfgen.shapes.base import Shape

Where: TypeAlias = str | Sequence[str] | Shape

_SAMPLE = 20_000  # cells of one level, past which a first search follows only so many
_BYTES_PER_CUT_CELL = {2: 1_500, 3: 20_000}  # for its rules


class Size(NamedTuple):
    """About how many leaves a refinement adds, and how many of those are cut."""

    cells: float
    cut_cells: float


class _Found(NamedTuple):
    split: list[Integers]  # the positions of the cells to halve, by level
    size: Size
    is_complete: bool  # or it is only a sample


def _checked_names(where: object, geometry: Geometry) -> tuple[str, ...]:
    has_materials = bool(geometry.regions.materials)
    names = geometry.names + geometry.material_names * has_materials
    listed = [where] if isinstance(where, str) else where
    if not isinstance(listed, tuple | list) or not listed or not all(isinstance(name, str) for name in listed):
        raise AgfgenError(f"refine takes a boundary's name, a tuple of names or a shape, not {brief(repr(where))}.")
    for name in listed:
        if name not in (*names, "*"):
            hint = "Nor has it such a material. " * has_materials + choices(name, names)
            raise AgfgenError(f"The domain has no boundary named {brief(repr(name))}. {hint}")
    return names if "*" in listed else tuple(listed)


def _follow(targets: list[Target], layouts: list[Layout], trees: Trees, box: Integers, most: float) -> _Found:
    """From a `box` of the grid's cells down, with at `most` so many on each level. The size counts only new cells."""
    dim = trees.grid.dim
    depth = layouts[0].depth
    random = np.random.default_rng(0)
    positions = (np.argwhere(np.any([target.near(box) for target in targets], axis=0)) + box[0]).astype(np.int32)
    split = []
    weight = 1.0  # how many cells each one in the sample stands for
    cells = cut_cells = 0.0
    for level in range(depth):
        if len(positions) > most:
            weight *= len(positions) / most
            positions = positions[np.sort(random.choice(len(positions), int(most), replace=False))]
        is_wanted, is_cut = np.any([target.judge(level, positions) for target in targets], axis=0)
        positions = positions[is_wanted]
        is_new = ~trees.is_split(trees.find(Leaves.of_level(trees.grid, level, positions)))
        cells += weight * is_new.sum() * (2**dim - 1)
        cut_cells += weight * (is_new & is_cut[is_wanted]).sum() * (2 ** (dim - 1) - 1)
        split.append(positions)
        for layout in layouts:
            layout.split.append(positions)
        if level + 1 < depth:
            positions = children_of(positions)
    return _Found(split, Size(cells, cut_cells), is_complete=weight == 1)


def _bytes_needed(trees: Trees, added: Size) -> float:
    return (trees.leaf_count + added.cells) * BYTES_PER_CELL + added.cut_cells * _BYTES_PER_CUT_CELL[trees.grid.dim]


def fits(trees: Trees, added: Size) -> bool:
    return trees.leaf_count + added.cells <= MAX_CELLS and _bytes_needed(trees, added) <= usable_memory()


def check_size(trees: Trees, added: Size) -> None:
    """Refuses trees that the memory has no room for."""
    if not fits(trees, added):
        cells = trees.leaf_count + added.cells
        needed = _bytes_needed(trees, added)
        raise AgfgenError(
            f"The refinement would give about {float(f'{cells:.3g}'):,.0f} cells, which are too many: the geometry "
            f"alone would take about {needed / 1e9:,.1f} GB. {describe_memory()}, and the limit is {MAX_CELLS:,} "
            "cells. Use fewer levels, or refine a smaller part."
        )


def _checked_levels(levels: object, trees: Trees) -> int:
    count = checks.integer(levels, "levels", 0)
    deepest = deepest_level(trees.grid)
    if count > deepest:
        raise AgfgenError(
            f"{brief(count)} levels are too many: past {deepest}, the cells' coordinates would have too few digits. "
            "Use fewer levels, or a grid that is smaller or nearer to the origin."
        )
    return count


def refined(
    trees: Trees, geometry: Geometry, where: Where, levels: int, check: Callable[[Trees, Size], None] = check_size
) -> Trees:
    """With the cells at some boundaries, or those that meet a shape, on that level or a finer one.

    `check` can refuse the growth before any long work.
    """
    levels = _checked_levels(levels, trees)
    names = () if isinstance(where, Shape) else _checked_names(where, geometry)
    world.check_alike("A refinement", (names, levels))
    target = Geometry.of(trees.grid, where) if isinstance(where, Shape) else None
    if not levels:
        return trees
    partition = Partition.even(trees.grid, levels)
    layouts = [each.layout(partition) for each in (geometry, target) if each]

    def search(most: float, takes_touched: bool) -> _Found:
        domain, *shapes = (layout.following([]) for layout in layouts)
        targets = named_targets(domain, names, geometry.material_names)
        targets += [InShape(domain, shape, takes_touched) for shape in shapes]
        with world.apart():
            return _follow(targets, [domain, *shapes], trees, partition.own_roots, most)

    found = search(_SAMPLE, takes_touched=False)
    is_tiny = bool(target) and not world.anywhere(len(found.split[-1]))  # at a vertex, it reaches into no cell
    if is_tiny:
        found = search(_SAMPLE, takes_touched=True)
    check(trees, Size(*world.total(np.array(found.size))))
    if world.anywhere(not found.is_complete):
        found = search(np.inf, is_tiny)
    split = [np.concatenate(shares) for shares in zip(*world.collect(found.split), strict=True)]
    if not len(split[-1]):
        place = f"at {', '.join(map(repr, names))}" if names else "in the shape to refine"
        warn(f"The domain has no cells {place}, so that refines nothing. Check its position and its units.")
        return trees
    finer = trees.with_split(split)
    check(finer, Size(0, world.total(found.size.cut_cells)))  # now with the cells that grade it
    return finer
