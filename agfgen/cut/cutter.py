"""Runs the generated cutter, and keeps the rules that it makes."""

import threading
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, Selection, columns_of
from agfgen.cut.batch import CellBatch
from agfgen.cut.rules import MAX_GAUSS, Rule, gauss, outward, point_count
from agfgen.cut.tree import PackedShape
from agfgen.errors import AgfgenError
from agfgen.jit.library import Struct, ffi, load
from agfgen.parallel.ordered import stacked_map
from agfgen.parallel.threads import parallel_map, spans
from agfgen.progress import counted, stage

OUTSIDE, INSIDE, UNDECIDED = range(3)
USUAL_COUNT = 3  # the rule that is made with the domain; it serves every degree up to 5
_KEPT_POINTS = 4_000_000  # larger rules of other degrees are made batch by batch
_LABELS = 1 << 24
FULL = 1 - 1e-12  # a fraction above this is whole

_FAILURES = {
    1: "The level set is not a real number at {}. Guard roots and logarithms by a maximum with 0, and use atan2.",
    2: "Too many walls meet near {}. Remove shapes that repeat each other, or use more cells.",
    3: "The shape is far finer than the grid near {}. Use more cells, or smooth the shape.",
    4: "A surface passes through itself near {}, so it has no clear inside. Export its parts as separate solids.",
}


def check_report(shape: PackedShape, report: Struct) -> None:
    if report.address.failure:
        where = np.array(list(report.address.where)[: shape.lattice.grid.dim])
        raise AgfgenError(_FAILURES[report.address.failure].format(shape.lattice.describe(where)))


def classify(shape: PackedShape, box: Integers) -> Integers:
    """Whether each cell between the box's two corners is surely OUTSIDE, surely INSIDE, or UNDECIDED."""
    lower, upper = box.tolist()
    states = np.empty(box[1] - box[0], np.int8)
    cutter = load(shape.cutter)

    def classify_slab(span: tuple[int, int]) -> None:
        start, stop = span
        report = Struct("agf_points")
        cutter.classify(
            shape, [lower[0] + start, *lower[1:]], [lower[0] + stop, *upper[1:]], report, states[start:stop]
        )
        check_report(shape, report)

    slabs = spans(len(states) if states.size else 0, 16 if states.ndim == 3 else 128)
    with stage("finding the walls", minor=True):
        parallel_map(counted(classify_slab, len(slabs)), slabs)
    return states


def classify_cells(shape: PackedShape, positions: Integers, rim: float = 0, wanted: Flags | None = None) -> Integers:
    """The same for single cells, less a rim. If some labels are `wanted`, cells without their walls count as INSIDE."""
    positions = np.ascontiguousarray(positions, np.int32)
    flags = None if wanted is None else wanted.astype(np.int8)
    states = np.empty(len(positions), np.int8)
    cutter = load(shape.cutter)

    def classify_span(span: tuple[int, int]) -> None:
        start, stop = span
        report = Struct("agf_points")
        cutter.classify_cells(shape, stop - start, positions[start:stop], rim, flags, report, states[start:stop])
        check_report(shape, report)

    parallel_map(classify_span, spans(len(positions), 10_000))
    return states


def distances(shape: PackedShape, coordinates: Floats) -> tuple[Floats, Integers]:
    """For rows of grid coordinates, about how many cells outside the shape they are, and the nearest wall's label."""
    coordinates = np.ascontiguousarray(coordinates, float)
    cutter = load(shape.cutter)
    gaps = np.empty(len(coordinates))
    labels = np.empty(len(coordinates), np.int32)

    def measure(span: tuple[int, int]) -> None:
        start, stop = span
        cutter.distances(shape, stop - start, coordinates[start:stop], gaps[start:stop], labels[start:stop])

    parallel_map(measure, spans(len(coordinates), 2000))
    return gaps, labels


def is_flush(places: Floats, normals: Floats) -> Flags:
    """Whether points of walls, (points, dim), lie in a facet of their cell."""
    return np.asarray(np.any((places == (normals > 0)) & (abs(normals) > 1 - 1e-12), axis=1))


@cache
def _gauss_table(largest: int) -> Floats:
    """(counts, 6, points): the points, their weights, and the weights that give the last Legendre coefficients.

    The first coefficient is left out, as a large mean says nothing of their decay.
    """
    table = np.zeros((largest + 1, 6, MAX_GAUSS))
    for count in range(1, largest + 1):
        points, weights = table[count, :2, :count] = gauss(count)
        degrees = np.arange(count - 1, 0, -1)[:4]
        values = np.polynomial.legendre.legvander(2 * points - 1, count - 1).T[degrees]
        table[count, 2 : 2 + len(degrees), :count] = (2 * degrees[:, None] + 1) * weights * values
    return table


class Choice(NamedTuple):
    """Keeps each member of a CutSet to parts of cells. The members are those of an `agf_choice`."""

    splits: Struct
    rows: Integers
    parts: Integers
    maps: Floats

    def struct(self, members: Selection) -> Struct:
        rows, parts, maps = (np.ascontiguousarray(column[members]) for column in self[1:])
        return Struct("agf_choice", splits=self.splits, rows=rows, parts=parts, maps=maps)


class _Points(NamedTuple):
    """What the cutter gives for some members."""

    inner: Floats  # (dim + 1, points): place and weight
    walls: Floats  # (2 dim + 2, points): place, weight, normal and label
    counts: Integers  # (2, members): of the inner points and those on walls
    unresolved: Floats  # (members,)


@dataclass(frozen=True)
class Cut:
    """The rules of the members of a CutSet."""

    inner: Rule  # an entity for each member
    walls: Rule  # an entity for each member and label that has a wall, sorted by `keys`
    keys: Integers  # (walls,)
    unresolved: Floats  # (members,): the area in which the cutter could not follow the wall, in facets

    @property
    def wall_members(self) -> Integers:
        return self.keys // _LABELS

    @property
    def wall_labels(self) -> Integers:
        return self.keys % _LABELS

    def walls_at(self, members: Integers, labels: Integers) -> Rule:
        keys = members * _LABELS + labels
        starts = np.append(self.walls.start, len(self.walls.weights))
        start = starts[np.searchsorted(self.keys, keys, "left")]
        stop = starts[np.searchsorted(self.keys, keys, "right")]
        return replace(self.walls, start=start, stop=stop)


class CutSet:
    """Cells of one level near a wall, or their facets at one end of an axis. These are its members.

    `positions` (members, dim) are their lower corners, `full` is the measure of a whole one, and `fractions` (members,)
    say how much of each is inside the shape. `usual` holds the rules that are made at once.
    """

    def __init__(
        self, shape: PackedShape, positions: Integers, axis: int = -1, end: int = 0, choice: Choice | None = None
    ) -> None:
        self._choice = choice
        self.lattice = shape.lattice
        self.dim = shape.lattice.grid.dim
        self.shape = shape
        self.axis = axis
        self.end = end
        self.positions = np.ascontiguousarray(positions + end * (np.arange(self.dim) == axis), np.int32)
        self.full = float(np.prod(self.lattice.spacing) / (self.lattice.spacing[axis] if axis >= 0 else 1))
        self._member_dim = self.dim - 1 if axis >= 0 else self.dim
        self.usual = self._cut(USUAL_COUNT)
        fractions = self.usual.inner.sums() / self.full
        self.fractions = np.where(fractions > FULL, 1, fractions)
        self._kept = {USUAL_COUNT: self.usual}
        self._lock = threading.Lock()

    @property
    def least_area(self) -> float:
        """A shape that only touches a face, or another shape, can leave a wall of the size of rounding."""
        return float(1e-14 * np.prod(self.lattice.spacing) / self.lattice.spacing.max())

    def _run(self, count: int, members: Integers) -> _Points:
        positions = self.positions[members]
        choice = self._choice and self._choice.struct(members)
        dim = self.dim
        cutter = load(self.shape.cutter)
        points = Struct("agf_points")
        ends = np.zeros((len(positions) + 1, 2), np.int64)
        unresolved = np.empty(len(positions))
        # Each integration along an oblique cut adds the degree of one more axis to the next.
        orders = [count, 2 * count, 3 * count]
        try:
            table = _gauss_table(max(orders[-1], 8))
            results = points, ends[1:], unresolved
            cutter.cut(self.shape, len(positions), positions, self.axis, choice, orders, table, *results)
            check_report(self.shape, points)
            inner, walls = (
                np.frombuffer(ffi.buffer(buffer.data, 8 * width * buffer.size)).reshape(-1, width).T.copy()
                for buffer, width in ((points.address.volume, dim + 1), (points.address.wall, 2 * dim + 2))
            )
        finally:
            cutter.release(points)
        inner[dim] *= self.full
        walls[dim] *= self.full
        counts = np.diff(ends, axis=0).T
        if self.shape.relabel and walls.size:
            corners = np.repeat(positions, counts[1], axis=0)
            walls[-1] = self.shape.relabel(corners, walls[:dim].T, walls[dim + 1 : -1].T, walls[-1].astype(np.int32))
        return _Points(inner, walls, counts, unresolved)

    def _inner_rule(self, points: _Points) -> Rule:
        dim = self.dim
        table = points.inner
        normals = None
        if self.axis >= 0:
            table[self.axis] = self.end
            normals = np.repeat(outward(dim, self.axis, self.end)[:, None], table.shape[1], axis=1)
        stop = np.cumsum(points.counts[0])
        return Rule(table[:dim], table[dim], stop - points.counts[0], stop, normals)

    def _wall_rule(self, points: _Points) -> tuple[Rule, Integers]:
        """And the key of each of its entities."""
        dim = self.dim
        table = points.walls
        members = np.arange(len(points.unresolved))
        keys = np.repeat(members * _LABELS, points.counts[1]) + table[-1].astype(np.int64)
        if np.any(keys[1:] < keys[:-1]):
            order = np.argsort(keys, kind="stable")
            keys = keys[order]
            table = columns_of(table, order)
        start = np.flatnonzero(np.diff(keys, prepend=-1))
        stop = np.append(start, len(keys))[1:]
        return Rule(table[:dim], table[dim], start, stop, table[dim + 1 : -1]), keys[start]

    def _cut(self, count: int, members: Integers | None = None) -> Cut:
        """Of some members or of all, with `count` Gauss points on the innermost lines."""
        chosen = np.arange(len(self.positions)) if members is None else members
        parts = spans(len(chosen), 48 if self._member_dim == 3 else 256) or [(0, 0)]

        def cut_part(span: tuple[int, int]) -> _Points:
            return self._run(count, chosen[slice(*span)])

        with stage("cutting cells" if self.axis < 0 else "cutting facets", minor=True):
            points = _Points._make(stacked_map(counted(cut_part, len(parts)), parts))
        walls, keys = self._wall_rule(points)
        return Cut(self._inner_rule(points), walls, keys, points.unresolved)

    def _growth(self, degree: int) -> float:
        """How many times more points than the usual rule one of this degree has."""
        return max(1.0, point_count(degree) / USUAL_COUNT) ** self._member_dim

    def _cut_for(self, degree: int, members: Integers) -> tuple[Cut, Integers]:
        """Rules that cover the members, and the members' numbers in them."""
        count = max(point_count(degree), USUAL_COUNT)
        if count not in self._kept and len(self.usual.inner.weights) * self._growth(degree) > _KEPT_POINTS:
            needed, numbers = np.unique(members, return_inverse=True)
            return self._cut(count, needed), numbers
        with self._lock:
            if count not in self._kept:
                self._kept[count] = self._cut(count)
        return self._kept[count], members

    def inner_batch(self, members: Integers, sides: tuple[Integers, ...]) -> CellBatch:
        """The parts of some members that are inside the shape."""

        def rule(degree: int, entities: Selection) -> Rule:
            cut, numbers = self._cut_for(degree, members[entities])
            return cut.inner[numbers]

        counts = self.usual.inner.counts[members]
        return CellBatch(
            sides,
            rule,
            cost=lambda degree: counts * self._growth(degree),
            is_whole=False,
            axis=self.axis,
            end=self.end,
            views=self.shape.views,
        )

    def wall_batch(self, members: Integers, labels: Integers, sides: tuple[Integers, ...]) -> CellBatch:
        """The wall with a given label in each of some members."""

        def rule(degree: int, entities: Selection) -> Rule:
            cut, numbers = self._cut_for(degree, members[entities])
            return cut.walls_at(numbers, labels[entities])

        counts = self.usual.walls_at(members, labels).counts
        return CellBatch(
            sides,
            rule,
            cost=lambda degree: counts * self._growth(degree),
            is_whole=False,
            views=self.shape.views,
            labels=labels,
        )
