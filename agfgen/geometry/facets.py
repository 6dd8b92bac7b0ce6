"""Which facets are wet: those between cells, on the box, and on periodic seams."""

from dataclasses import dataclass

import numpy as np

from agfgen.geometry.cutter import INSIDE, UNDECIDED, CutSet
from agfgen.geometry.grid import Grid
from agfgen.geometry.regions import Region
from agfgen.geometry.tree import PackedShape, View, pack

FULL = 1 - 1e-12  # a fraction above this is whole


@dataclass(frozen=True)
class Facets:
    """The facets of some cells at one end of an axis. Cells are flat indices into the grid."""

    axis: int
    end: int
    cells: np.ndarray
    fractions: np.ndarray
    cut: CutSet
    members: np.ndarray  # each facet's place in `cut`, or -1 if it is surely whole
    others: np.ndarray | None = None  # the cells behind interior facets

    def where(self, keep: np.ndarray) -> "Facets":
        others = None if self.others is None else self.others[keep]
        return Facets(self.axis, self.end, self.cells[keep], self.fractions[keep], self.cut, self.members[keep], others)


class FacetFinder:
    """`states` is INSIDE or UNDECIDED for the cells that hold fluid."""

    def __init__(self, grid: Grid, region: Region, names: tuple[str, ...], states: np.ndarray) -> None:
        self.grid, self.region, self.names, self.states = grid, region, names, states.ravel()
        self.flat = np.arange(states.size, dtype=np.int32).reshape(states.shape)
        self._shapes: dict[tuple[int, ...], PackedShape] = {}

    def _seen_from(self, *sides: int) -> PackedShape:
        if sides not in self._shapes:
            self._shapes[sides] = pack(self.grid, self.names, *(View(self.region, side) for side in sides))
        return self._shapes[sides]

    def _facets(
        self,
        shape: PackedShape,
        axis: int,
        end: int,
        cells: np.ndarray,
        unsure: np.ndarray,
        others: np.ndarray | None = None,
    ) -> Facets:
        positions = np.column_stack(np.unravel_index(cells[unsure], self.grid.cells))
        cut = CutSet(self.grid, shape, positions, axis, end)
        fractions, members = np.ones(len(cells)), np.full(len(cells), -1, np.int32)
        fractions[unsure], members[unsure] = np.where(cut.fractions > FULL, 1, cut.fractions), np.arange(len(positions))
        return Facets(axis, end, cells, fractions, cut, members, others).where(fractions > 0)

    def _layer(self, axis: int, end: int) -> np.ndarray:
        return self.flat.take(-end, axis).ravel()

    def _pairs(self, cells: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = (self.states[cells] > 0) & (self.states[others] > 0)
        return cells[both], others[both]

    def interior(self, axis: int) -> Facets:
        cells = np.delete(self.flat, -1, axis).ravel()
        cells, others = self._pairs(cells, np.delete(self.flat, 0, axis).ravel())
        unsure = (self.states[cells] == UNDECIDED) & (self.states[others] == UNDECIDED)
        return self._facets(self._seen_from(-1, 1), axis, 1, cells, unsure, others)

    def box_face(self, axis: int, end: int) -> Facets:
        cells = self._layer(axis, end)
        cells = cells[self.states[cells] > 0]
        return self._facets(self._seen_from(1 - 2 * end), axis, end, cells, self.states[cells] == UNDECIDED)

    def _across_seam(self, axis: int, end: int, beyond: Region) -> PackedShape:
        side = 2 * end - 1
        period = side * self.grid.cells[axis] * (np.arange(self.grid.dim) == axis)
        return pack(self.grid, self.names, View(self.region, -side), View(beyond, side, period))

    def seam(self, axis: int) -> Facets:
        """Where there is fluid at both ends of a periodic axis."""
        cells, others = self._pairs(self._layer(axis, 1), self._layer(axis, 0))
        unsure = (self.states[cells] == UNDECIDED) | (self.states[others] == UNDECIDED)
        return self._facets(self._across_seam(axis, 1, self.region), axis, 1, cells, unsure, others)

    def seam_wall(self, axis: int, end: int) -> Facets:
        """Where fluid at one end of a periodic axis faces solid at the other."""
        cells = self._layer(axis, end)
        cells = cells[(self.states[cells] > 0) & (self.states[self._layer(axis, 1 - end)] != INSIDE)]
        facets = self._facets(self._across_seam(axis, end, ~self.region), axis, end, cells, np.ones(len(cells), bool))
        return facets.where(facets.fractions > 100 * self.grid._tolerance)
