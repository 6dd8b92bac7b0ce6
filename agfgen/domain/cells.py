"""Finds the pieces in a rank's own leaves, material by material and level by level, and cuts those at walls."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, new_numbers, ranges
from agfgen.cut.closure import are_open
from agfgen.cut.cutter import INSIDE, OUTSIDE, UNDECIDED, CutSet, classify, classify_cells
from agfgen.cut.layout import Layout
from agfgen.cut.pieces import Pieces
from agfgen.cut.splits import Splits, find_splits
from agfgen.cut.tree import PackedShape
from agfgen.domain.tables import CutCells, CutGroup
from agfgen.mesh.leaves import rows_by_level
from agfgen.mesh.partition import Partition
from agfgen.mesh.trees import Trees


class Found(NamedTuple):
    """A row for each piece."""

    keys: Integers  # of their leaves
    materials: Integers
    is_inside: Flags  # whether it surely fills its leaf, and no wall comes near
    fractions: Floats
    piece_to_split: Integers
    parts: Integers

    @classmethod
    def unsplit(cls, keys: Integers, material: int, is_inside: Flags) -> "Found":
        count = len(keys)
        none = np.full(count, -1, np.int32)
        return cls(keys, np.full(count, material, np.int16), is_inside, np.ones(count), none, np.zeros(count, np.int8))

    def rows(self, chosen: Integers) -> "Found":
        return Found._make(column[chosen] for column in self)


def classified(layout: Layout, trees: Trees, partition: Partition, material: int) -> tuple[Integers, Integers]:
    """The rising keys of a rank's own leaves that are not OUTSIDE a material, and their states."""
    box = partition.own_roots
    root_states = classify(layout.shape(0, material), box)
    for positions in trees.split[:1]:
        is_within = np.all((box[0] <= positions) & (positions < box[1]), axis=1)
        root_states[tuple((positions[is_within] - box[0]).T)] = OUTSIDE
    is_kept = root_states != OUTSIDE
    keys = [trees.roots(np.argwhere(is_kept) + box[0])]
    states = [root_states[is_kept]]

    finer_keys, finer = trees.finer_leaves()
    own = np.flatnonzero(partition.is_own(finer))
    for level, rows in rows_by_level(finer.levels[own]):
        found = classify_cells(layout.shape(level, material), finer.positions[own[rows]])
        keys.append(finer_keys[own[rows]][found != OUTSIDE])
        states.append(found[found != OUTSIDE])
    return np.concatenate(keys), np.concatenate(states)


def _by_shape(layout: Layout, level: int, material: int, positions: Integers) -> Iterator[tuple[PackedShape, Flags]]:
    """Cells that the rim of a patch may cross need rules that follow it."""
    shape = layout.shape(level, material)
    at_rim = np.zeros(len(positions), bool)
    for patch in layout.patches(level).values():
        at_rim |= classify_cells(patch, positions) == UNDECIDED
    yield shape, ~at_rim
    if at_rim.any():
        with_rims = layout.pack(level, *shape.views, layout.regions.rims)
        with_rims.set(has_kinks=1)
        yield with_rims, at_rim


def _cut_whole(layout: Layout, trees: Trees, found: Found) -> Iterator[CutGroup]:
    """Each material in each cell as one piece."""
    near_wall = np.flatnonzero(~found.is_inside)
    for material in range(layout.regions.material_count):
        own = near_wall[found.materials[near_wall] == material]
        leaves = trees.cells(found.keys[own])
        for level in np.union1d(leaves.levels, [0]).tolist():
            rows = np.flatnonzero(leaves.levels == level)
            for shape, is_chosen in _by_shape(layout, level, material, leaves.positions[rows]):
                chosen = rows[is_chosen]
                yield CutGroup(CutSet(shape, leaves.positions[chosen]), own[chosen], material)


def _cut_parts(
    trees: Trees, whole: Found, splits: Splits, rows: Integers, shape: PackedShape
) -> tuple[Found, CutSet, Flags]:
    """The parts of some `rows`, whose cells are the pieces `whole`; their rules; and whether each is open."""
    parts, owners = ranges(np.zeros(len(rows), np.int32), splits.part_counts[rows])
    added = whole.rows(owners)._replace(piece_to_split=rows[owners].astype(np.int32), parts=parts.astype(np.int8))
    pieces = Pieces(trees.cells(added.keys), added.materials, added.piece_to_split, added.parts, splits)
    everything = np.arange(len(pieces))
    cut = pieces.cut(shape, [everything])
    return added._replace(fractions=cut.fractions.copy()), cut, are_open(pieces, everything, cut)


def _split(layout: Layout, trees: Trees, found: Found, groups: list[CutGroup]) -> tuple[Found, list[CutGroup], Splits]:
    """With a piece for each connected part. Those that they replace are left with a fraction of 0."""
    searches = [find_splits(layout, group.material, group.cut) for group in groups]
    splits = Splits.joined(layout, [table for _, table in searches], max(table.most_seeds for _, table in searches))
    row_starts = np.cumsum([0, *(len(members) for members, _ in searches)])
    tables = [found]
    new_groups = []

    def add(pieces: Found, cut: CutSet, material: int) -> None:
        first = sum(len(table.keys) for table in tables)
        new_groups.append(CutGroup(cut, first + np.arange(len(pieces.keys)), material))
        tables.append(pieces)

    for group, (members, _), first_row in zip(groups, searches, row_starts, strict=False):
        if not len(members):
            continue
        found.fractions[group.member_to_piece[members]] = 0
        whole = found.rows(group.member_to_piece[members])
        parts, cut, is_open = _cut_parts(trees, whole, splits, first_row + np.arange(len(members)), group.cut.shape)
        add(parts, cut, group.material)
        if is_open.any():
            splits = splits.merged(parts.piece_to_split[is_open], parts.parts[is_open])
            rows = np.unique(parts.piece_to_split[is_open])
            parts.fractions[np.isin(parts.piece_to_split, rows)] = 0
            parts, cut, _ = _cut_parts(trees, whole.rows(rows - first_row), splits, rows, group.cut.shape)
            add(parts, cut, group.material)
    return Found._make(map(np.concatenate, zip(*tables, strict=True))), groups + new_groups, splits


def own_pieces(layout: Layout, trees: Trees, partition: Partition, may_split: bool) -> tuple[Found, CutCells, Splits]:
    """In the order of their leaves, their materials and their parts."""
    by_material = []
    for material in range(layout.regions.material_count):
        keys, states = classified(layout, trees, partition, material)
        by_material.append(Found.unsplit(keys, material, states == INSIDE))
    found = Found._make(map(np.concatenate, zip(*by_material, strict=True)))
    groups = list(_cut_whole(layout, trees, found))
    for group in groups:
        found.fractions[group.member_to_piece] = group.cut.fractions
    splits = Splits.joined(layout, [], width=1)
    if may_split:
        found, groups, splits = _split(layout, trees, found, groups)

    is_wet = found.fractions > 0
    order = np.flatnonzero(is_wet)
    old_to_new = new_numbers(is_wet)
    if len(splits) or layout.regions.materials:
        order = order[np.lexsort((found.parts[order], found.materials[order], found.keys[order]))]
        old_to_new[order] = np.arange(len(order))
    return found.rows(order), CutCells(groups, len(layout.regions.names)).renumbered(old_to_new), splits
