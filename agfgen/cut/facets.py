"""Which facets are wet: those between cells, on the box, and on periodic seams."""

from dataclasses import dataclass

import numpy as np

from agfgen.cut.cutter import INSIDE, UNDECIDED, CutSet
from agfgen.cut.tree import PackedShape, View, pack
from agfgen.mesh.window import Window
from agfgen.shapes.regions import Region

FULL = 1 - 1e-12  # a fraction above this is whole


@dataclass(frozen=True)
class Facets:
    """The facets of some cells at one end of an axis. Cells are flat indices into the window."""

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
    """Finds those of a rank's own cells. `states` is INSIDE or UNDECIDED for the cells that hold fluid."""

    def __init__(self, window: Window, region: Region, names: tuple[str, ...], states: np.ndarray) -> None:
        self.window, self.grid, self.region, self.names, self.states = window, window.grid, region, names, states
        self.flat = np.arange(window.size, dtype=np.int32).reshape(window.shape)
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
        positions = self.window.positions(cells[unsure])
        cut = CutSet(self.grid, shape, positions, axis, end)
        fractions, members = np.ones(len(cells)), np.full(len(cells), -1, np.int32)
        fractions[unsure], members[unsure] = np.where(cut.fractions > FULL, 1, cut.fractions), np.arange(len(positions))
        return Facets(axis, end, cells, fractions, cut, members, others).where(fractions > 0)

    def _layer(self, axis: int, end: int, across: bool = False) -> np.ndarray:
        """The cells at one end of an axis, or those that face them across the seam."""
        if self.window.box[end, axis] != end * self.grid.cells[axis] or not self.window.size:
            return np.zeros(0, np.int32)
        others = self.window.own[:axis] + self.window.own[axis + 1 :]
        return np.moveaxis(self.flat, axis, 0)[-(end ^ across)][others].ravel()

    def _pairs(self, cells: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = (self.states[cells] > 0) & (self.states[others] > 0)
        return cells[both], others[both]

    def interior(self, axis: int) -> Facets:
        below = list(self.window.own)
        below[axis] = slice(below[axis].start, below[axis].stop - (self.window.box[1, axis] == self.grid.cells[axis]))
        cells = self.flat[tuple(below)].ravel()
        cells, others = self._pairs(cells, cells + self.flat.strides[axis] // self.flat.itemsize)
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
        cells, others = self._pairs(self._layer(axis, 1), self._layer(axis, 1, across=True))
        unsure = (self.states[cells] == UNDECIDED) | (self.states[others] == UNDECIDED)
        return self._facets(self._across_seam(axis, 1, self.region), axis, 1, cells, unsure, others)

    def seam_wall(self, axis: int, end: int) -> Facets:
        """Where fluid at one end of a periodic axis faces solid at the other."""
        cells = self._layer(axis, end)
        cells = cells[(self.states[cells] > 0) & (self.states[self._layer(axis, end, across=True)] != INSIDE)]
        facets = self._facets(self._across_seam(axis, end, ~self.region), axis, end, cells, np.ones(len(cells), bool))
        return facets.where(facets.fractions > 100 * self.grid.tolerance)
