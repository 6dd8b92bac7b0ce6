"""The kinds of place that a refinement aims at. Each can tell which cells of any level it wants."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from agfgen.arrays import Flags, Integers
from agfgen.cut.cutter import OUTSIDE, UNDECIDED, classify, classify_cells, distances
from agfgen.cut.layout import Layout
from agfgen.mesh.grid import face_name
from agfgen.mesh.leaves import Leaves

_RIM = 1e-6  # of the finest cells. A shape that reaches no further into a cell only touches it.


def _rim(layout: Layout, level: int) -> float:
    return max(_RIM * 2.0 ** (level - layout.depth), 4 * layout.lattice(level).tolerance)


@dataclass(frozen=True)
class InShape:
    """The cells of a domain that meet another `shape`, or with `takes_touched` even those that it only touches."""

    domain: Layout
    shape: Layout
    takes_touched: bool = False

    def near(self, box: Integers) -> Flags:
        """A superset of the wanted ones, among a box of the grid's cells."""
        return (classify(self.domain.shape(0), box) != OUTSIDE) & (classify(self.shape.shape(0), box) != OUTSIDE)

    def judge(self, level: int, positions: Integers) -> tuple[Flags, Flags]:
        """Whether each cell is wanted, and whether a wall may cut it."""
        states = classify_cells(self.domain.shape(level), positions)
        rim = 0 if self.takes_touched else _rim(self.domain, level)
        is_wanted = classify_cells(self.shape.shape(level), positions, rim) != OUTSIDE
        return is_wanted & (states != OUTSIDE), states == UNDECIDED


@dataclass(frozen=True)
class AtWalls:
    """The cells at those walls and faces of the domain, or of a `material`, that have some `names`.

    They may be kept to those in a `patch`.
    """

    domain: Layout
    names: Collection[str]
    material: int | None = None
    patch: str | None = None

    @property
    def _is_named(self) -> Flags:
        """(labels,)"""
        return np.array([name in self.names for name in self.domain.regions.labels])

    def _states(self, level: int, positions: Integers) -> Integers:
        """Only named walls leave a cell UNDECIDED. One in its very facet counts too, so the cell is widened."""
        shape = self.domain.shape(level, self.material)
        return classify_cells(shape, positions, -_rim(self.domain, level), self._is_named)

    def _face_named_solid(self, level: int, cells: Leaves, axis: int, end: int) -> Flags:
        """Across a periodic seam, which is then a wall with that solid's name."""
        facing = cells.next(axis, end).positions
        states = self._states(level, facing)
        facet_middles = facing + np.where(np.arange(cells.grid.dim) == axis, 1 - end, 0.5)
        _, labels = distances(self.domain.shape(level, self.material), facet_middles.astype(float))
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

    def near(self, box: Integers) -> Flags:
        states = classify(self.domain.shape(0, self.material), box)
        is_near = states != OUTSIDE
        positions = (np.argwhere(is_near) + box[0]).astype(np.int32)
        is_near[is_near] = (states[is_near] == UNDECIDED) | self._at_ends(0, positions)
        return is_near

    def judge(self, level: int, positions: Integers) -> tuple[Flags, Flags]:
        states = self._states(level, positions)
        is_at_wall = states == UNDECIDED
        is_wanted = is_at_wall | (self._at_ends(level, positions) & (states != OUTSIDE))
        if self.patch:
            patch = self.domain.patches(level)[self.patch]
            is_wanted &= classify_cells(patch, positions, -_rim(self.domain, level)) != OUTSIDE
        return is_wanted, is_at_wall


Target: TypeAlias = InShape | AtWalls


def named_targets(domain: Layout, names: tuple[str, ...], materials: tuple[str, ...]) -> list[Target]:
    """For the names of walls, faces, patches and `materials`."""
    regions = domain.regions
    plain = [name for name in names if name in regions.names and name not in regions.patches]
    targets: list[Target] = [AtWalls(domain, plain)] if plain else []
    targets += [AtWalls(domain, regions.names, patch=name) for name in names if name in regions.patches]
    of_materials = [name for name in names if name not in regions.names]
    return targets + [AtWalls(domain, regions.materials, materials.index(name)) for name in of_materials]
