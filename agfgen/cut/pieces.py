"""A piece is one connected part of one material in one leaf."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agfgen.arrays import Floats, Integers, Selection
from agfgen.cut.cutter import Choice, CutSet
from agfgen.cut.splits import Splits
from agfgen.cut.tree import PackedShape
from agfgen.mesh.leaves import Leaves


@dataclass(frozen=True, eq=False)
class Pieces:
    """A table of them, which can cut them and their facets."""

    leaves: Leaves
    materials: Integers  # (pieces,)
    piece_to_split: Integers  # (pieces,): a row of `splits`, or -1 if it is all of its material in its leaf
    parts: Integers  # (pieces,): its number among that row's parts
    splits: Splits

    def __len__(self) -> int:
        return len(self.materials)

    def __getitem__(self, rows: Selection) -> "Pieces":
        return Pieces(self.leaves[rows], self.materials[rows], self.piece_to_split[rows], self.parts[rows], self.splits)

    def seeds(self) -> Floats:
        """(pieces, dim): a place that tells each from the other parts of its material in its leaf."""
        places = np.full((len(self), self.leaves.grid.dim), 0.5)
        is_split = self.piece_to_split >= 0
        splits = self.splits[self.piece_to_split[is_split]]
        firsts = np.argmax(splits.parts == self.parts[is_split, None], axis=1)
        places[is_split] = splits.seeds[np.arange(len(splits)), firsts]
        return places

    def cells_of(self, sides: Sequence[Integers], axis: int) -> list[Leaves]:
        """Those in which a rule's places count, on each side. At a facet between two levels, both are of the finer."""
        cells = [self.leaves[pieces] for pieces in sides]
        if len(cells) == 1 or axis < 0 or not self.leaves.depth:
            return cells
        below, above = cells
        return [below.facing(above, axis, 1), above.facing(below, axis, 0)]

    def _choice(self, sides: Sequence[Integers], axis: int, end: int) -> Choice | None:
        if not any((self.piece_to_split[pieces] >= 0).any() for pieces in sides):
            return None
        dim = self.leaves.grid.dim
        rows = np.full((len(sides[0]), 2), -1, np.int32)
        parts = np.zeros_like(rows)
        maps = np.zeros((*rows.shape, dim + 1))
        for side, (pieces, cells) in enumerate(zip(sides, self.cells_of(sides, axis), strict=True)):
            rows[:, side] = self.piece_to_split[pieces]
            parts[:, side] = self.parts[pieces]
            scales = (cells.scales / self.leaves[pieces].scales)[:, None]
            maps[:, side] = np.hstack([(1 - scales) * cells.halves, scales])
            if axis >= 0:
                maps[:, side, axis] = 1 - end if side else end
        return Choice(self.splits.struct, rows, parts, maps)

    def cut(self, shape: PackedShape, sides: Sequence[Integers], axis: int = -1, end: int = 0) -> CutSet:
        """As far as they are in a shape: some pieces, or their facets at one end of an axis.

        A second side is across those facets. With no axis it is in the same leaves, and only the walls that face it
        are cut.
        """
        return CutSet(shape, self.cells_of(sides, axis)[0].positions, axis, end, self._choice(sides, axis, end))
