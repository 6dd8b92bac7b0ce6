"""Cells in which a shape has several connected parts, as on the two sides of a thin wall."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.cut.cutter import CutSet, check_report
from agfgen.cut.layout import Layout
from agfgen.cut.rules import Rule
from agfgen.jit.library import Struct, ffi, load
from agfgen.parallel.threads import parallel_map, spans

# Walls that enclose a solid turn by more than a right angle. Where they turn less, as round a bump that pokes through
# a facet, the parts meet just behind it, and one polynomial serves them well.
_OPPOSED = -0.05  # the cosine between two normals
_CELLS_PER_TASK = 64
_MOST_SEEDS = ffi.dlopen(None).AGF_SEEDS


@dataclass(frozen=True, eq=False)
class Splits:
    """A row for each such cell. A part is known by its *seeds*, which are places in it."""

    layout: Layout
    kinds: Integers  # (cells, 2): the level and the material
    positions: Integers  # (cells, dim)
    ridges: Integers  # (cells,): as the cutter codes them
    seeds: Floats  # (cells, width, dim)
    parts: Integers  # (cells, width): of the seeds, and then -1

    @classmethod
    def joined(cls, layout: Layout, tables: Sequence["Splits"], width: int) -> "Splits":
        dim = layout.grid.dim
        empty = np.zeros((0, 2), int), np.zeros((0, dim), np.int32), np.zeros(0, np.int64)
        none = cls(layout, *empty, np.zeros((0, width, dim)), np.zeros((0, width), np.int32))
        columns = [table.columns(width) for table in (none, *tables)]
        return cls(layout, *map(np.concatenate, zip(*columns, strict=True)))

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, rows: Integers) -> "Splits":
        return Splits(
            self.layout, self.kinds[rows], self.positions[rows], self.ridges[rows], self.seeds[rows], self.parts[rows]
        )

    def columns(self, width: int) -> tuple[Integers, Integers, Integers, Floats, Integers]:
        return self.kinds, self.positions, self.ridges, self.seeds[:, :width], self.parts[:, :width]

    def merged(self, rows: Integers, parts: Integers) -> "Splits":
        """In which those parts of each row that are listed are one."""
        is_listed = np.zeros((len(self), self.parts.shape[1] + 1), bool)  # the last column stands for -1
        is_listed[rows, parts] = True
        is_kept = ~is_listed | (np.cumsum(is_listed, axis=1) == 1)
        numbers = np.cumsum(is_kept, axis=1, dtype=np.int32) - 1
        each = np.arange(len(self))[:, None]
        numbers = np.where(is_listed, numbers[each, is_listed.argmax(axis=1)[:, None]], numbers)
        return replace(self, parts=np.where(self.parts >= 0, numbers[each, self.parts], np.int32(-1)))

    def widened(self, width: int) -> "Splits":
        padding = (0, 0), (0, width - self.parts.shape[1])
        parts = np.pad(self.parts, padding, constant_values=-1)
        return replace(self, seeds=np.pad(self.seeds, (*padding, (0, 0))), parts=parts)

    @property
    def most_seeds(self) -> int:
        return int((self.parts >= 0).sum(axis=1).max(initial=1))

    @property
    def part_counts(self) -> Integers:
        return self.parts.max(axis=1, initial=-1) + 1

    @cached_property
    def struct(self) -> Struct:
        kinds, row_to_kind = np.unique(self.kinds, axis=0, return_inverse=True)
        shapes = [self.layout.shape(level, material).address for level, material in kinds.tolist()]
        addresses = np.array([int(ffi.cast("intptr_t", shape)) for shape in shapes], np.int64)
        return Struct(
            "agf_splits",
            width=self.parts.shape[1],
            shapes=addresses[row_to_kind.ravel()],
            cells=self.positions,
            ridges=self.ridges,
            seeds=np.ascontiguousarray(self.seeds),
            parts=np.ascontiguousarray(self.parts),
        )

    def parts_at(self, rows: Integers, places: Floats) -> Integers:
        """The part of each row's cell that holds a place, or is the nearest to it."""
        order = np.argsort(rows, kind="stable")
        sorted_rows = rows[order].astype(np.int32)
        sorted_places = np.ascontiguousarray(places[order], float)
        parts = np.empty(len(rows), np.int32)
        shape = self.layout.shape(0)
        struct = self.struct

        def sort_span(span: tuple[int, int]) -> None:
            start, stop = span
            report = Struct("agf_points")
            found = np.empty(stop - start, np.int32)
            load(shape.cutter).parts_at(struct, len(found), sorted_rows[start:], sorted_places[start:], report, found)
            check_report(shape, report)
            parts[order[start:stop]] = found

        parallel_map(sort_span, spans(len(rows), 20_000))
        return parts


def _least_in_each(values: Floats, counts: Integers) -> Integers:
    """The first point with the least value, among each of some runs."""
    starts = np.cumsum(counts) - counts
    least = np.repeat(np.minimum.reduceat(values, starts), counts)
    return np.minimum.reduceat(np.where(values == least, np.arange(len(values)), len(values)), starts)


def opposed_points(cut: CutSet) -> tuple[Integers, Integers]:
    """The members whose walls face opposite ways, and for each the two points of its walls that do so most."""
    normals = cut.usual.walls.normals
    assert normals is not None
    counts = np.bincount(cut.usual.wall_members, cut.usual.walls.counts, len(cut.positions)).astype(int)
    members = np.flatnonzero(counts)
    counts = counts[members]
    if not len(members):
        return members, np.zeros((0, 2), int)
    starts = np.cumsum(counts) - counts
    spreads = np.maximum.reduceat(normals, starts, axis=1) - np.minimum.reduceat(normals, starts, axis=1)
    is_spread = (spreads**2).sum(axis=0) > 2 * (1 - _OPPOSED)  # which is quick, and rules out most
    points = np.flatnonzero(np.repeat(is_spread, counts))
    members = members[is_spread]
    counts = counts[is_spread]
    if not len(members):
        return members, np.zeros((0, 2), int)
    normals = normals[:, points]
    pairs = [np.cumsum(counts) - counts]
    for _ in range(3):
        cosines = np.einsum("dp,dp->p", normals, np.repeat(normals[:, pairs[-1]], counts, axis=1))
        pairs.append(_least_in_each(cosines, counts))
    is_opposed = cosines[pairs[-1]] < _OPPOSED
    return members[is_opposed], points[np.column_stack(pairs[-2:])[is_opposed]]


def _samples(cut: CutSet, members: Integers) -> tuple[Floats, Integers]:
    """The members' quadrature points as the cutter takes them, and where each member's begin."""

    def rows(rule: Rule, owners: Integers) -> tuple[Floats, Integers]:
        points = rule.indices()
        normals = np.zeros((len(points), cut.dim))
        if rule.normals is not None:
            normals = rule.normals.T[points] * cut.lattice.spacing
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return np.hstack([rule.points.T[points], normals]), np.repeat(owners, rule.counts)

    walls = np.flatnonzero(np.isin(cut.usual.wall_members, members))
    found = rows(cut.usual.walls[walls], cut.usual.wall_members[walls]), rows(cut.usual.inner[members], members)
    samples, owners = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(owners, kind="stable")
    return samples[order].astype(float, copy=False), np.append(np.searchsorted(owners[order], members), len(owners))


def find_splits(layout: Layout, material: int, cut: CutSet) -> tuple[Integers, Splits]:
    """Those members of a material's cells that have several parts, and their table."""
    members, _ = opposed_points(cut)
    count = len(members)
    cutter = load(cut.shape.cutter)
    width = _MOST_SEEDS
    found = Splits(
        layout,
        kinds=np.tile([cut.lattice.level, material], (count, 1)),
        positions=cut.positions[members],
        ridges=np.zeros(count, np.int64),
        seeds=np.zeros((count, width, cut.dim)),
        parts=np.empty((count, width), np.int32),
    )

    def search(span: tuple[int, int]) -> None:
        start, stop = span
        samples, starts = _samples(cut, members[start:stop])
        report = Struct("agf_points")
        results = found.ridges[start:], found.seeds[start:], found.parts[start:]
        cutter.find_parts(cut.shape, stop - start, found.positions[start:], starts, samples, report, *results)
        check_report(cut.shape, report)

    parallel_map(search, spans(count, _CELLS_PER_TASK))
    split = np.flatnonzero(found.part_counts > 1)
    return members[split], found[split]
