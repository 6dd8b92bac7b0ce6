"""Which facets are wet: those between cells, on the box, and on periodic seams."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.cut.cutter import INSIDE, UNDECIDED, CutSet
from agfgen.cut.layout import Layout
from agfgen.cut.tree import PackedShape, View
from agfgen.mesh.forest import Forest, Pairs
from agfgen.mesh.leaves import rows_by_level
from agfgen.shapes.regions import Region


@dataclass(frozen=True)
class Facets:
    """The wet facets of some cells, at one end of an axis. They have one level, which is that of the finer cell.

    While a grid is being cut, cells are numbers of leaves. In a CutMesh they are numbers of pieces.
    """

    axis: int
    end: int
    sides: tuple[Integers, ...]  # (facets,) each: their cells, and for interior facets then the cells behind them
    fractions: Floats  # (facets,)
    cut: CutSet
    members: Integers  # (facets,): each one's number in `cut`, or -1 if it is surely whole
    joins_levels: bool = False  # whether the cells on their two sides differ in level

    def __len__(self) -> int:
        return len(self.fractions)

    @property
    def cells(self) -> Integers:
        return self.sides[0]

    @property
    def areas(self) -> Floats:
        return self.fractions * self.cut.full

    def where(self, keep: Flags) -> "Facets":
        if keep.all():
            return self
        sides = tuple(cells[keep] for cells in self.sides)
        return replace(self, sides=sides, fractions=self.fractions[keep], members=self.members[keep])

    def renumbered(self, old_to_new: Integers) -> "Facets":
        """Less the facets of cells whose new number is -1."""
        moved = replace(self, sides=tuple(old_to_new[cells] for cells in self.sides))
        return moved.where(moved.cells >= 0)


class FacetFinder:
    """Finds those of a rank's own leaves, level by level. `states` is INSIDE or UNDECIDED for each of the forest's."""

    def __init__(self, layout: Layout, forest: Forest, states: Integers) -> None:
        self.layout = layout
        self.region = layout.region
        self.forest = forest
        self.states = states
        self._shapes: dict[tuple[int, ...], PackedShape] = {}

    def _seen_from(self, level: int, *sides: int) -> PackedShape:
        if (level, *sides) not in self._shapes:
            self._shapes[level, *sides] = self.layout.pack(level, *(View(self.region, side) for side in sides))
        return self._shapes[level, *sides]

    def _across_seam(self, level: int, axis: int, end: int, beyond: Region) -> PackedShape:
        grid = self.forest.grid
        side = 2 * end - 1
        period = side * grid.cells[axis] * (np.arange(grid.dim) == axis)
        return self.layout.pack(level, View(self.region, -side), View(beyond, side, period))

    def _facets(self, shape: PackedShape, axis: int, end: int, sides: tuple[Integers, ...], unsure: Flags) -> Facets:
        """Only the `unsure` ones are cut. The others are whole."""
        near, *far = (self.forest.leaves[leaves[unsure]] for leaves in sides)
        cut = CutSet(shape, (near.facing(far[0], axis, end) if far else near).positions, axis, end)
        fractions = np.ones(len(unsure))
        fractions[unsure] = cut.fractions
        members = np.full(len(unsure), -1, np.int32)
        members[unsure] = np.arange(len(cut.fractions))
        levels = {self.forest.leaves.levels[leaves[0]] for leaves in sides if len(leaves)}
        return Facets(axis, end, sides, fractions, cut, members, joins_levels=len(levels) > 1).where(fractions > 0)

    def _alike(self, pairs: Pairs) -> Iterator[tuple[int, Integers, Integers]]:
        """In groups by the level of their facets, which comes first, and by whether the two leaves' levels differ."""
        levels = self.forest.leaves.levels
        for sum_of_levels, rows in rows_by_level(levels[pairs.below] + levels[pairs.above]):
            yield (sum_of_levels + 1) // 2, pairs.below[rows], pairs.above[rows]

    def interior(self, axis: int, pairs: Pairs) -> Iterator[Facets]:
        """Between the pairs whose lower leaf is this rank's. Those on a periodic seam are apart from the others."""
        is_own = self.forest.owned[pairs.below]
        is_undecided = self.states == UNDECIDED
        for level, below, above in self._alike(pairs.where(is_own & ~pairs.at_seam)):
            unsure = is_undecided[below] & is_undecided[above]
            yield self._facets(self._seen_from(level, -1, 1), axis, 1, (below, above), unsure)
        for level, below, above in self._alike(pairs.where(is_own & pairs.at_seam)):
            unsure = is_undecided[below] | is_undecided[above]
            yield self._facets(self._across_seam(level, axis, 1, self.region), axis, 1, (below, above), unsure)

    def _layer(self, axis: int, end: int) -> Iterator[tuple[int, Integers]]:
        """The leaves at one end of an axis, after their level."""
        leaves = self.forest.leaves
        layer = np.flatnonzero(leaves.at_end(axis, end) & self.forest.owned).astype(np.int32)
        return ((level, layer[rows]) for level, rows in rows_by_level(leaves.levels[layer]))

    def box_face(self, axis: int, end: int) -> Iterator[Facets]:
        for level, cells in self._layer(axis, end):
            shape = self._seen_from(level, 1 - 2 * end)
            yield self._facets(shape, axis, end, (cells,), self.states[cells] == UNDECIDED)

    def seam_wall(self, axis: int, end: int) -> Iterator[Facets]:
        """Where fluid at one end of a periodic axis faces solid at the other."""
        for level, cells in self._layer(axis, end):
            facing = self.forest.beside(self.forest.leaves[cells], axis, end)
            exposed = cells[(facing < 0) | (self.states[facing] != INSIDE)]
            shape = self._across_seam(level, axis, end, ~self.region)
            facets = self._facets(shape, axis, end, (exposed,), np.ones(len(exposed), bool))
            yield facets.where(facets.fractions > 100 * shape.lattice.tolerance)
