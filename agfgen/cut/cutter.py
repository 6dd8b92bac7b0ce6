"""Runs the generated cutter, and keeps the rules that it makes."""

import threading
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from agfgen.cut.rules import MAX_GAUSS, Entities, Rule, gauss, outward, point_count
from agfgen.cut.tree import PackedShape
from agfgen.errors import AgfgenError
from agfgen.jit.library import Struct, ffi, load
from agfgen.mesh.grid import Grid
from agfgen.parallel.threads import parallel_map, spans

OUTSIDE, INSIDE, UNDECIDED = range(3)
USUAL_COUNT = 3  # the rule that is made with the domain; it serves every degree up to 5
_KEPT_POINTS = 4_000_000  # larger rules of other degrees are made batch by batch
_LABELS = 1 << 24

_FAILURES = {
    1: "The level set is not a real number at {}. Guard roots and logarithms by a maximum with 0, and use atan2.",
    2: "Too many walls meet near {}. Remove shapes that repeat each other, or use more cells.",
    3: "The shape is far finer than the grid near {}. Use more cells, or smooth the shape.",
    4: "A surface passes through itself near {}, so it has no clear inside. Export its parts as separate solids.",
}


def _check(grid: Grid, report: Struct) -> None:
    if report.address.failure:
        where = np.array(list(report.address.where)[: grid.dim])
        raise AgfgenError(_FAILURES[report.address.failure].format(grid.describe(where)))


def classify(grid: Grid, shape: PackedShape, box: np.ndarray) -> np.ndarray:
    """Whether each cell between the box's two corners is surely outside, surely inside, or near a wall."""
    (lower, upper), states, cutter = box.tolist(), np.empty(box[1] - box[0], np.int8), load(shape.cutter)

    def slab(span: tuple[int, int]) -> None:
        report, (start, stop) = Struct("agf_points"), (lower[0] + end for end in span)
        cutter.classify(shape, [start, *lower[1:]], [stop, *upper[1:]], report, states[slice(*span)])
        _check(grid, report)

    parallel_map(slab, spans(len(states), 16 if grid.dim == 3 else 128))
    return states


def distances(grid: Grid, shape: PackedShape, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For positions in cells, about how far outside the shape they are, and the label of the nearest wall."""
    positions, cutter = np.ascontiguousarray(positions, float), load(shape.cutter)
    gaps, labels = np.empty(len(positions)), np.empty(len(positions), np.int32)
    parts = [slice(*span) for span in spans(len(positions), 50_000)]
    parallel_map(
        lambda part: cutter.distances(shape, len(gaps[part]), positions[part], gaps[part], labels[part]), parts
    )
    return gaps, labels


@cache
def _gauss_table(largest: int) -> np.ndarray:
    table = np.zeros((largest + 1, 2, MAX_GAUSS))
    for count in range(1, largest + 1):
        table[count, :, :count] = gauss(count)
    return table


@dataclass(frozen=True)
class Cut:
    """The rules of some cells or facets. Walls have one entity for each cell and name, sorted by `keys`."""

    inner: Rule
    walls: Rule
    keys: np.ndarray
    unresolved: np.ndarray

    @property
    def wall_cells(self) -> np.ndarray:
        return self.keys // _LABELS

    @property
    def wall_labels(self) -> np.ndarray:
        return self.keys % _LABELS

    def walls_at(self, cells: np.ndarray, labels: np.ndarray) -> Rule:
        keys, starts = cells * _LABELS + labels, np.append(self.walls.start, len(self.walls.weights))
        start, stop = (starts[np.searchsorted(self.keys, keys, side)] for side in ("left", "right"))
        return replace(self.walls, start=start, stop=stop)


class CutSet:
    """Cells near a wall, or their facets at one end of an axis."""

    def __init__(self, grid: Grid, shape: PackedShape, positions: np.ndarray, axis: int = -1, end: int = 0) -> None:
        self.grid, self.shape, self.axis, self.end = grid, shape, axis, end
        self.positions = np.ascontiguousarray(positions + end * (np.arange(grid.dim) == axis), np.int32)
        self.full = float(np.prod(grid.spacing) / (grid.spacing[axis] if axis >= 0 else 1))
        self.usual = self._cut(USUAL_COUNT, self.positions)
        self.fractions = self.usual.inner.sums() / self.full
        self._kept, self._lock = {USUAL_COUNT: self.usual}, threading.Lock()

    def _run(self, count: int, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        dim, cutter, points = self.grid.dim, load(self.shape.cutter), Struct("agf_points")
        ends, unresolved = np.zeros((len(positions) + 1, 2), np.int64), np.empty(len(positions))
        # Each integration along an oblique cut adds the degree of one more axis to the next.
        orders = [count, 2 * count, 3 * count]
        try:
            table = _gauss_table(max(orders[-1], 8))
            cutter.cut(self.shape, len(positions), positions, self.axis, orders, table, points, ends[1:], unresolved)
            _check(self.grid, points)
            inner, walls = (
                np.frombuffer(ffi.buffer(buffer.data, 8 * width * buffer.size)).reshape(-1, width).T.copy()
                for buffer, width in ((points.address.volume, dim + 1), (points.address.wall, 2 * dim + 2))
            )
        finally:
            cutter.release(points)
        return inner, walls, np.diff(ends, axis=0).T, unresolved

    def _cut(self, count: int, positions: np.ndarray) -> Cut:
        dim = self.grid.dim
        parts = spans(len(positions), 48 if dim - (self.axis >= 0) == 3 else 256) or [(0, 0)]
        chunks = parallel_map(lambda span: self._run(count, positions[slice(*span)]), parts)
        inner, walls, sizes, unresolved = (np.concatenate(arrays, axis=-1) for arrays in zip(*chunks, strict=True))
        inner[dim] *= self.full
        walls[dim] *= self.full
        normals = None
        if self.axis >= 0:
            inner[self.axis] = self.end
            normals = np.repeat(outward(self.grid, self.axis, self.end)[:, None], inner.shape[1], axis=1)
        keys = np.repeat(np.arange(len(positions)) * _LABELS, sizes[1]) + walls[-1].astype(np.int64)
        if np.any(keys[1:] < keys[:-1]):
            order = np.argsort(keys, kind="stable")
            keys, walls = keys[order], walls.take(order, axis=1)
        starts, stops = np.flatnonzero(np.diff(keys, prepend=-1)), np.cumsum(sizes[0])
        return Cut(
            Rule(inner[:dim], inner[dim], stops - sizes[0], stops, normals),
            Rule(walls[:dim], walls[dim], starts, np.append(starts, len(keys))[1:], walls[dim + 1 : -1]),
            keys[starts],
            unresolved,
        )

    def _growth(self, degree: int) -> float:
        return max(1.0, point_count(degree) / USUAL_COUNT) ** (self.grid.dim - (self.axis >= 0))

    def _cut_for(self, degree: int, members: np.ndarray) -> tuple[Cut, np.ndarray]:
        """Rules that cover the members, and the members' places in them."""
        count = max(point_count(degree), USUAL_COUNT)
        if count not in self._kept and len(self.usual.inner.weights) * self._growth(degree) > _KEPT_POINTS:
            needed, places = np.unique(members, return_inverse=True)
            return self._cut(count, self.positions[needed]), places
        with self._lock:
            if count not in self._kept:
                self._kept[count] = self._cut(count, self.positions)
        return self._kept[count], members

    def entities(self, members: np.ndarray, cells: np.ndarray, others: np.ndarray | None = None) -> Entities:
        """The parts of some members that are inside the shape."""

        def rule(degree: int, part: slice | np.ndarray) -> Rule:
            cut, places = self._cut_for(degree, members[part])
            return cut.inner[places]

        sizes = (self.usual.inner.stop - self.usual.inner.start)[members]
        return Entities(
            cells,
            rule,
            lambda degree: sizes * self._growth(degree),
            False,
            others,
            self.axis,
            self.end,
            self.shape.views,
        )

    def wall_entities(self, members: np.ndarray, labels: np.ndarray, cells: np.ndarray) -> Entities:
        """The wall with a given label in each of some members."""

        def rule(degree: int, part: slice | np.ndarray) -> Rule:
            cut, places = self._cut_for(degree, members[part])
            return cut.walls_at(places, labels[part])

        usual = self.usual.walls_at(members, labels)
        sizes = usual.stop - usual.start
        return Entities(
            cells, rule, lambda degree: sizes * self._growth(degree), False, views=self.shape.views, labels=labels
        )
