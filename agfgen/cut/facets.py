"""Which facets are wet: those between cells, on the box, and on periodic seams."""

from dataclasses import dataclass, replace

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.cut.cutter import INSIDE, OUTSIDE, UNDECIDED, CutSet
from agfgen.cut.tree import PackedShape, View, pack
from agfgen.mesh.window import Window
from agfgen.shapes.regions import Region


@dataclass(frozen=True)
class Facets:
    """The wet facets of some cells, at one end of an axis.

    While a grid is being cut, cells are flat indices into its window. In a CutMesh they are numbers of pieces.
    """

    axis: int
    end: int
    sides: tuple[Integers, ...]  # (facets,) each: their cells, and for interior facets then the cells behind them
    fractions: Floats  # (facets,)
    cut: CutSet
    members: Integers  # (facets,): each one's number in `cut`, or -1 if it is surely whole

    def __len__(self) -> int:
        return len(self.fractions)

    @property
    def cells(self) -> Integers:
        return self.sides[0]

    @property
    def areas(self) -> Floats:
        return self.fractions * self.cut.full

    def where(self, keep: Flags) -> "Facets":
        sides = tuple(cells[keep] for cells in self.sides)
        return replace(self, sides=sides, fractions=self.fractions[keep], members=self.members[keep])

    def renumbered(self, old_to_new: Integers) -> "Facets":
        """Less the facets of cells whose new number is -1."""
        moved = replace(self, sides=tuple(old_to_new[cells] for cells in self.sides))
        is_kept = moved.cells >= 0
        return moved if is_kept.all() else moved.where(is_kept)


class FacetFinder:
    """Finds those of a rank's own cells. `states` is INSIDE or UNDECIDED for the window's cells that hold fluid."""

    def __init__(self, window: Window, region: Region, names: tuple[str, ...], states: Integers) -> None:
        self.window = window
        self.grid = window.grid
        self.region = region
        self.names = names
        self.states = states
        self._flat = np.arange(window.size, dtype=np.int32).reshape(window.shape)
        self._shapes: dict[tuple[int, ...], PackedShape] = {}

    def _seen_from(self, *sides: int) -> PackedShape:
        if sides not in self._shapes:
            self._shapes[sides] = pack(self.grid, self.names, *(View(self.region, side) for side in sides))
        return self._shapes[sides]

    def _facets(self, shape: PackedShape, axis: int, end: int, sides: tuple[Integers, ...], unsure: Flags) -> Facets:
        """Only the `unsure` ones are cut. The others are whole."""
        cut = CutSet(self.grid, shape, self.window.positions(sides[0][unsure]), axis, end)
        fractions = np.ones(len(unsure))
        fractions[unsure] = cut.fractions
        members = np.full(len(unsure), -1, np.int32)
        members[unsure] = np.arange(len(cut.fractions))
        return Facets(axis, end, sides, fractions, cut, members).where(fractions > 0)

    def _layer(self, axis: int, end: int, across: bool = False) -> Integers:
        """The cells at one end of an axis, or those that face them across the seam."""
        if self.window.box[end, axis] != end * self.grid.cells[axis] or not self.window.size:
            return np.zeros(0, np.int32)
        layer = 0 if bool(end) == across else -1
        own_in_layer = self.window.own[:axis] + self.window.own[axis + 1 :]
        return np.moveaxis(self._flat, axis, 0)[layer][own_in_layer].ravel()

    def _wet_pairs(self, below: Integers, above: Integers) -> tuple[Integers, Integers]:
        both = (self.states[below] != OUTSIDE) & (self.states[above] != OUTSIDE)
        return below[both], above[both]

    def interior(self, axis: int) -> Facets:
        own = list(self.window.own)
        if self.window.box[1, axis] == self.grid.cells[axis]:
            own[axis] = slice(own[axis].start, own[axis].stop - 1)
        cells = self._flat[tuple(own)].ravel()
        below, above = self._wet_pairs(cells, cells + self._flat.strides[axis] // self._flat.itemsize)
        unsure = (self.states[below] == UNDECIDED) & (self.states[above] == UNDECIDED)
        return self._facets(self._seen_from(-1, 1), axis, 1, (below, above), unsure)

    def box_face(self, axis: int, end: int) -> Facets:
        cells = self._layer(axis, end)
        cells = cells[self.states[cells] != OUTSIDE]
        return self._facets(self._seen_from(1 - 2 * end), axis, end, (cells,), self.states[cells] == UNDECIDED)

    def _across_seam(self, axis: int, end: int, beyond: Region) -> PackedShape:
        side = 2 * end - 1
        period = side * self.grid.cells[axis] * (np.arange(self.grid.dim) == axis)
        return pack(self.grid, self.names, View(self.region, -side), View(beyond, side, period))

    def seam(self, axis: int) -> Facets:
        """Where there is fluid at both ends of a periodic axis."""
        below, above = self._wet_pairs(self._layer(axis, 1), self._layer(axis, 1, across=True))
        unsure = (self.states[below] == UNDECIDED) | (self.states[above] == UNDECIDED)
        return self._facets(self._across_seam(axis, 1, self.region), axis, 1, (below, above), unsure)

    def seam_wall(self, axis: int, end: int) -> Facets:
        """Where fluid at one end of a periodic axis faces solid at the other."""
        cells = self._layer(axis, end)
        facing = self._layer(axis, end, across=True)
        cells = cells[(self.states[cells] != OUTSIDE) & (self.states[facing] != INSIDE)]
        shape = self._across_seam(axis, end, ~self.region)
        facets = self._facets(shape, axis, end, (cells,), np.ones(len(cells), bool))
        return facets.where(facets.fractions > 100 * self.grid.tolerance)
