"""Finds the cells that a refinement halves, from the grid's own downwards, so that it never sees a fine grid whole."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from agfgen import checks
from agfgen.arrays import Flags, Integers
from agfgen.cut.cutter import OUTSIDE, UNDECIDED, classify, classify_cells, distances
from agfgen.cut.layout import Layout
from agfgen.domain.geometry import Geometry
from agfgen.errors import AgfgenError, brief, choices, warn
from agfgen.mesh.grid import BYTES_PER_CELL, face_name
from agfgen.mesh.lattice import deepest_level
from agfgen.mesh.leaves import Leaves
from agfgen.mesh.partition import Partition
from agfgen.mesh.trees import Trees, children_of
from agfgen.parallel import world
from agfgen.parallel.resources import MAX_CELLS, describe_memory, usable_memory
from agfgen.shapes.base import Shape

Where: TypeAlias = str | Sequence[str] | Shape

_SAMPLE = 20_000  # cells of one level, past which a first search follows only so many
_RIM = 1e-6  # of the finest cells. A shape that reaches no further into a cell only touches it.
_BYTES_PER_CUT_CELL = {2: 1_500, 3: 20_000}  # for its rules


class Size(NamedTuple):
    """About how many leaves a refinement adds, and how many of those are cut."""

    cells: float
    cut_cells: float


class _Found(NamedTuple):
    split: list[Integers]  # the positions of the cells to halve, by level
    size: Size
    is_complete: bool  # or it is only a sample


def _checked_names(where: object, names: tuple[str, ...]) -> tuple[str, ...]:
    listed = [where] if isinstance(where, str) else where
    if not isinstance(listed, tuple | list) or not listed or not all(isinstance(name, str) for name in listed):
        raise AgfgenError(f"refine takes a boundary's name, a tuple of names or a shape, not {brief(repr(where))}.")
    for name in listed:
        if name not in (*names, "*"):
            raise AgfgenError(f"The domain has no boundary named {brief(repr(name))}. {choices(name, names)}")
    return names if "*" in listed else tuple(listed)


@dataclass(frozen=True)
class _Search:
    """In the cells of the grid within `box`: for those at the boundaries with some names, or that meet a `target`."""

    box: Integers
    domain: Layout
    names: tuple[str, ...]
    target: Layout | None
    takes_touched: bool = False  # whether a cell counts that the target only touches

    def _roots(self) -> Integers:
        """A superset of those that are wanted."""
        states = classify(self.domain.shape(0), self.box)
        is_near = states != OUTSIDE
        if self.target:
            is_near &= classify(self.target.shape(0), self.box) != OUTSIDE
        positions = (np.argwhere(is_near) + self.box[0]).astype(np.int32)
        return positions if self.target else positions[(states[is_near] == UNDECIDED) | self._at_ends(0, positions)]

    @property
    def _is_named(self) -> Flags:
        """(labels,)"""
        return np.array([name in self.names for name in self.domain.names])

    def _rim(self, level: int) -> float:
        return max(_RIM * 2.0 ** (level - self.domain.depth), 4 * self.domain.shape(level).lattice.tolerance)

    def _states(self, level: int, positions: Integers) -> Integers:
        """Only named walls leave a cell UNDECIDED. One in its very facet counts too, so the cell is widened."""
        return classify_cells(self.domain.shape(level), positions, -self._rim(level), self._is_named)

    def _face_named_solid(self, level: int, cells: Leaves, axis: int, end: int) -> Flags:
        """Across a periodic seam, which is then a wall with that solid's name."""
        facing = cells.next(axis, end).positions
        states = self._states(level, facing)
        facet_middles = facing + np.where(np.arange(cells.grid.dim) == axis, 1 - end, 0.5)
        _, labels = distances(self.domain.shape(level), facet_middles)
        return np.asarray((states == UNDECIDED) | ((states == OUTSIDE) & self._is_named[labels]))

    def _at_ends(self, level: int, positions: Integers) -> Flags:
        """Whether each cell has a named boundary at an end of the box."""
        cells = Leaves.of_level(self.domain.grid, level, positions)
        is_at_end = np.zeros(len(cells), bool)
        for axis, end in np.ndindex(cells.grid.dim, 2):
            if cells.grid.wraps[axis]:
                at_seam = np.flatnonzero(cells.at_end(axis, end))
                is_at_end[at_seam] |= self._face_named_solid(level, cells[at_seam], axis, end)
            elif face_name(axis, end) in self.names:
                is_at_end |= cells.at_end(axis, end)
        return is_at_end

    def _judge(self, level: int, positions: Integers) -> tuple[Flags, Flags]:
        """Whether each cell is wanted, and whether a wall may cut it."""
        if self.target:
            states = classify_cells(self.domain.shape(level), positions)
            rim = 0 if self.takes_touched else self._rim(level)
            is_wanted = classify_cells(self.target.shape(level), positions, rim) != OUTSIDE
            return is_wanted & (states != OUTSIDE), states == UNDECIDED
        states = self._states(level, positions)
        is_at_wall = states == UNDECIDED
        return is_at_wall | (self._at_ends(level, positions) & (states != OUTSIDE)), is_at_wall

    def run(self, trees: Trees, most: float) -> _Found:
        """It follows at `most` so many cells on each level. The size counts only what the `trees` do not have yet."""
        dim = trees.grid.dim
        layouts = [layout for layout in (self.domain, self.target) if layout]
        random = np.random.default_rng(0)
        positions = self._roots()
        split = []
        weight = 1.0  # how many cells each one in the sample stands for
        cells = cut_cells = 0.0
        for level in range(self.domain.depth):
            if len(positions) > most:
                weight *= len(positions) / most
                positions = positions[np.sort(random.choice(len(positions), int(most), replace=False))]
            is_wanted, is_cut = self._judge(level, positions)
            positions = positions[is_wanted]
            is_new = ~trees.is_split(trees.find(Leaves.of_level(trees.grid, level, positions)))
            cells += weight * is_new.sum() * (2**dim - 1)
            cut_cells += weight * (is_new & is_cut[is_wanted]).sum() * (2 ** (dim - 1) - 1)
            split.append(positions)
            for layout in layouts:
                layout.split.append(positions)
            if level + 1 < self.domain.depth:
                positions = children_of(positions)
        return _Found(split, Size(cells, cut_cells), is_complete=weight == 1)

    def afresh(self) -> "_Search":
        return replace(self, domain=self.domain.following([]), target=self.target and self.target.following([]))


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
    names = () if isinstance(where, Shape) else _checked_names(where, geometry.names)
    world.check_alike("A refinement", (names, levels))
    target = Geometry.of(trees.grid, where) if isinstance(where, Shape) else None
    if not levels:
        return trees
    partition = Partition.even(trees.grid, levels)
    target_layout = target.layout(partition) if target else None
    search = _Search(partition.own_roots, geometry.layout(partition), names, target_layout)
    with world.apart():
        found = search.run(trees, most=_SAMPLE)
    if target and not world.anywhere(len(found.split[-1])):  # a tiny shape at a vertex reaches into no cell
        search = replace(search.afresh(), takes_touched=True)
        with world.apart():
            found = search.run(trees, most=_SAMPLE)
    check(trees, Size(*world.total(np.array(found.size))))
    with world.apart():
        if not found.is_complete:
            found = search.afresh().run(trees, most=np.inf)
    split = [np.concatenate(shares) for shares in zip(*world.collect(found.split), strict=True)]
    if not len(split[-1]):
        place = f"at {', '.join(map(repr, names))}" if names else "in the shape to refine"
        warn(f"The domain has no cells {place}, so that refines nothing. Check its position and its units.")
        return trees
    finer = trees.with_split(split)
    check(finer, Size(0, world.total(found.size.cut_cells)))  # now with the cells that grade it
    return finer
