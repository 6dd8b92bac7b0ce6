"""Which facets are wet: those between pieces, on the box, and on periodic seams."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, ranges
from agfgen.cut.cutter import CutSet
from agfgen.cut.layout import Layout
from agfgen.cut.pieces import Pieces
from agfgen.cut.tree import PackedShape, View
from agfgen.mesh.forest import Forest, Pairs
from agfgen.mesh.leaves import rows_by_level
from agfgen.shapes.regions import Region


@dataclass(frozen=True)
class Facets:
    """The wet facets of some pieces, at one end of an axis.

    They have one level, which is that of the finer cell, and each side has one material.
    """

    axis: int
    end: int
    sides: tuple[Integers, ...]  # (facets,) each: their pieces, and for interior facets then the pieces behind them
    fractions: Floats  # (facets,)
    cut: CutSet
    members: Integers  # (facets,): each one's number in `cut`, or -1 if it is surely whole
    joins_levels: bool = False  # whether the cells on their two sides differ in level
    at_seam: bool = False

    def __len__(self) -> int:
        return len(self.fractions)

    @property
    def pieces(self) -> Integers:
        return self.sides[0]

    @property
    def areas(self) -> Floats:
        return self.fractions * self.cut.full

    def where(self, keep: Flags) -> "Facets":
        if keep.all():
            return self
        sides = tuple(pieces[keep] for pieces in self.sides)
        return replace(self, sides=sides, fractions=self.fractions[keep], members=self.members[keep])

    def renumbered(self, old_to_new: Integers) -> "Facets":
        """Less the facets of pieces whose new number is -1."""
        moved = replace(self, sides=tuple(old_to_new[pieces] for pieces in self.sides))
        return moved.where(np.minimum.reduce(moved.sides) >= 0)


class FacetFinder:
    """Finds those of a rank's own pieces. A piece `is_inside` if it surely fills its leaf, and no wall comes near."""

    def __init__(
        self, layout: Layout, forest: Forest, pieces: Pieces, piece_to_leaf: Integers, is_inside: Flags
    ) -> None:
        self._layout = layout
        self._regions = layout.regions
        self._forest = forest
        self._pieces = pieces
        self._piece_to_leaf = piece_to_leaf
        self._is_own = forest.owned[piece_to_leaf]
        self._is_inside = is_inside
        self._shapes: dict[tuple[int, ...], PackedShape] = {}

    def pairs(self, axis: int) -> Pairs:
        """Of pieces whose leaves share a facet."""
        pairs = self._forest.pairs(axis)
        if len(self._pieces) == len(self._forest):
            return pairs
        counts = np.bincount(self._piece_to_leaf, minlength=len(self._forest)).astype(np.int32)
        firsts = np.cumsum(counts, dtype=np.int32) - counts
        below, rows = ranges(firsts[pairs.below], counts[pairs.below])
        above, more_rows = ranges(firsts[pairs.above[rows]], counts[pairs.above[rows]])
        return Pairs(below[more_rows], above, pairs.at_seam[rows[more_rows]])

    def _alike(self, *sides: Integers) -> Iterator[tuple[int, list[int], Integers]]:
        """Rows in groups, after the level of their facets and each side's material. Joins of two levels are apart."""
        levels = self._pieces.leaves.levels[sides[0]] + self._pieces.leaves.levels[sides[-1]]
        for twice_the_level, rows in rows_by_level(levels):
            level = (twice_the_level + 1) // 2
            if not self._regions.materials:
                yield level, [0] * len(sides), rows
                continue
            counts = (self._regions.material_count,) * len(sides)
            kinds = np.ravel_multi_index([self._pieces.materials[pieces[rows]] for pieces in sides], counts)
            for kind in np.flatnonzero(np.bincount(kinds)).tolist():
                yield level, list(map(int, np.unravel_index(kind, counts))), rows[kinds == kind]

    def _period(self, axis: int, end: int) -> Integers:
        grid = self._forest.grid
        return (2 * end - 1) * grid.cells[axis] * (np.arange(grid.dim) == axis)

    def _between(self, level: int, materials: list[int], seam_axis: int) -> PackedShape:
        key = level, *materials, seam_axis
        if key not in self._shapes:
            shift = self._period(seam_axis, 1) if seam_axis >= 0 else 0
            views = *self._regions.views(materials[0], -1), *self._regions.views(materials[1], 1, shift)
            self._shapes[key] = self._layout.pack(level, *views)
        return self._shapes[key]

    def _facets(self, shape: PackedShape, axis: int, end: int, sides: tuple[Integers, ...], unsure: Flags) -> Facets:
        """Only the `unsure` ones are cut. The others are whole."""
        cut = self._pieces.cut(shape, [pieces[unsure] for pieces in sides], axis, end)
        fractions = np.ones(len(unsure))
        fractions[unsure] = cut.fractions
        members = np.full(len(unsure), -1, np.int32)
        members[unsure] = np.arange(len(cut.fractions))
        levels = {self._pieces.leaves.levels[pieces[0]] for pieces in sides if len(pieces)}
        return Facets(axis, end, sides, fractions, cut, members, joins_levels=len(levels) > 1).where(fractions > 0)

    def between(self, axis: int, pairs: Pairs) -> Iterator[Facets]:
        """Of those pairs whose lower piece is this rank's."""
        is_own = self._is_own[pairs.below]
        is_split = self._pieces.piece_to_split >= 0
        for at_seam in (False, True):
            all_below, all_above, _ = pairs.where(is_own & (pairs.at_seam == at_seam))
            for level, materials, rows in self._alike(all_below, all_above):
                below = all_below[rows]
                above = all_above[rows]
                either = np.logical_and if at_seam or materials[0] != materials[1] else np.logical_or
                is_whole = either(self._is_inside[below], self._is_inside[above])
                if len(self._pieces.splits):
                    is_whole &= ~is_split[below] & ~is_split[above]
                shape = self._between(level, materials, axis if at_seam else -1)
                yield replace(self._facets(shape, axis, 1, (below, above), ~is_whole), at_seam=at_seam)

    def _layer(self, axis: int, end: int) -> Iterator[tuple[int, list[View], Integers]]:
        """The pieces at one end of an axis, after their level and their material as it is seen from within."""
        layer = np.flatnonzero(self._pieces.leaves.at_end(axis, end) & self._is_own).astype(np.int32)
        for level, (material,), rows in self._alike(layer):
            yield level, self._regions.views(material, 1 - 2 * end), layer[rows]

    def box_face(self, axis: int, end: int) -> Iterator[Facets]:
        for level, views, pieces in self._layer(axis, end):
            key = level, int(self._pieces.materials[pieces[0]]), end
            if key not in self._shapes:
                self._shapes[key] = self._layout.pack(level, *views)
            yield self._facets(self._shapes[key], axis, end, (pieces,), ~self._is_inside[pieces])

    @cached_property
    def _solid(self) -> Region:
        return ~self._regions.domain

    def seam_wall(self, axis: int, end: int) -> Iterator[Facets]:
        """Where fluid at one end of a periodic axis faces solid at the other."""
        is_full = np.zeros(len(self._forest) + 1, bool)  # the last stands for no leaf
        is_full[self._piece_to_leaf[self._is_inside]] = True
        beyond = View(self._solid, 2 * end - 1, self._period(axis, end))
        for level, views, pieces in self._layer(axis, end):
            exposed = pieces[~is_full[self._forest.beside(self._pieces.leaves[pieces], axis, end)]]
            shape = self._layout.pack(level, *views, beyond)
            facets = self._facets(shape, axis, end, (exposed,), np.ones(len(exposed), bool))
            yield facets.where(facets.fractions > 100 * shape.lattice.tolerance)
