"""Quadrature points in pieces, as kernels take them."""

from collections.abc import Iterator, Sequence

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.codegen.kernels import element_source
from agfgen.cut.rules import Rule
from agfgen.domain.cut_mesh import CutMesh
from agfgen.forms.terminals import MINUS, Field
from agfgen.jit.library import Struct, load
from agfgen.mesh.leaves import child_numbers, child_steps
from agfgen.parallel.threads import spans
from agfgen.spaces.constraints import child_weights

_BESIDE = 2.2  # times the distance from a facet within which the cutter takes a jump to lie in it
_BESIDE_INTERFACE = 1e-10  # cells
_SAMPLE_POINTS = 50_000


class PointBatch:
    """Some entities of a CellBatch, with their rule of one degree. It has `size` entities and `total` points.

    `sides` holds their pieces on the '+' side (0), and for interior facets then those on the '-' side (1).
    At a facet between two levels, the coarser piece's child stands in for it.
    """

    def __init__(self, mesh: CutMesh, rule: Rule, sides: Sequence[Integers], axis: int = -1) -> None:
        self.mesh = mesh
        self.rule = rule
        self.sides = sides
        self.axis = axis
        self.size = len(rule.start)
        self.total = int(rule.counts.sum())
        self._cells = mesh.pieces.cells_of(sides, axis)
        self._frame = self._cells[0].frame()
        self.struct = Struct(
            "agf_batch",
            size=self.size,
            total=self.total,
            cells=self._frame.offsets,
            start=rule.start,
            stop=rule.stop,
            points=list(rule.points),
            weights=rule.weights,
            normals=[] if rule.normals is None else list(rule.normals),
            axis=axis,
            line_size=tuple(map(len, rule.lines)),
            lines=list(rule.lines),
            lower=tuple(self._frame.origin),
            spacing=tuple(self._frame.cell_sides),
        )

    @property
    def cell_size(self) -> float:
        """What CellSize stands for here."""
        return float(self._frame.cell_sides.min())

    def shift(self, side: int) -> Floats:
        """What takes a place in the '+' cell to the same point's place in the cell on `side`."""
        return -1.0 * side * (np.arange(self.mesh.dim) == self.axis)

    def stand_ins(self, side: int) -> Iterator[tuple[int, Integers]]:
        """The number of each child that stands in for pieces on one side, with the entities at which it does."""
        if len(self.sides) == 1 or not self.mesh.forest.depth:
            return
        cells = self._cells[side]
        entities = np.flatnonzero(cells.scales < self.mesh.leaves[self.sides[side]].scales)
        children = child_numbers(cells[entities].halves)
        for child in np.unique(children).tolist():
            yield child, entities[children == child]

    def places(self) -> Floats:
        """(total, dim): in the pieces on the '+' side themselves."""
        places = self.rule.points[:, self.rule.indices()].T
        for child, entities in self.stand_ins(0):
            is_chosen = np.repeat(np.isin(np.arange(self.size), entities), self.rule.counts)
            places[is_chosen] = (places[is_chosen] + child_steps(self.mesh.dim)[child]) / 2
        return places

    def derivative_scale(self, orders: tuple[int, ...]) -> float:
        """From a derivative on the unit cell to the physical one."""
        return float(np.prod(self._frame.cell_sides ** -np.array(orders)))

    def points(self, side: str = "") -> Floats:
        """(total, dim): in space. On facets and interfaces they move just into the `side` that is named, if any."""
        is_beside = bool(side) and len(self.sides) == 2
        number = int(is_beside and side == MINUS)
        leaves = self._cells[number][np.repeat(np.arange(self.size), self.rule.counts)]
        points = leaves.points(self.shift(number) + self.rule.points[:, self.rule.indices()].T)
        if is_beside and self.axis < 0:  # an interface within cells
            assert self.rule.normals is not None
            step = _BESIDE_INTERFACE * self.cell_size + 32 * np.spacing(abs(points).max(initial=0))
            points += (step if number else -step) * self.rule.normals[:, self.rule.indices()].T
        elif is_beside:
            grid = leaves.grid
            rounding = np.spacing(max(abs(grid.lower[self.axis]), abs(grid.upper[self.axis])))
            step = _BESIDE * self.mesh.forest.tolerance * self.mesh.forest.finest_sides[self.axis] + 32 * rounding
            points[:, self.axis] += step if number else -step
        return points

    def describe(self, index: int) -> str:
        """Where one of the batch's points is."""
        entity = np.searchsorted(np.cumsum(self.rule.counts), index, "right")
        place = self.rule.points[:, self.rule.indices()[index]]
        return self._cells[0].describe(int(entity), place)


def sample_groups(mesh: CutMesh, pieces: Integers) -> Iterator[Integers]:
    """Divides rows of pieces into groups that each can make one `sample_batch`."""
    for rows in mesh.leaves[pieces].by_level():
        for start, stop in spans(len(rows), _SAMPLE_POINTS):
            yield rows[start:stop]


def sample_batch(mesh: CutMesh, pieces: Integers, places: Floats) -> PointBatch:
    """A point with unit weight at each row of `places`, in its piece. Runs of one piece share an entity."""
    start = np.flatnonzero(np.diff(pieces, prepend=-1))
    stop = np.append(start[1:], len(pieces))
    rule = Rule(np.ascontiguousarray(places.T), np.ones(len(pieces)), start, stop)
    return PointBatch(mesh, rule, [pieces[start]])


def evaluate_field(field: Field, nodal: Floats, batch: PointBatch, out: Floats) -> None:
    """`nodal` (nodes, components) holds the values of the field's Function at all nodes."""
    space = field.source.space
    side = int(field.side == MINUS)
    local = nodal[space.dofmap.piece_to_nodes[batch.sides[side]], field.component]
    for child, entities in batch.stand_ins(side):
        local[entities] = local[entities] @ child_weights(space.element)[child].T
    local *= batch.derivative_scale(field.orders)
    load(element_source(space.element)).evaluate(batch.struct, batch.shift(side), field.orders, local, out)
