"""Quadrature points in pieces, as kernels take them."""

from collections.abc import Iterator, Sequence

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.codegen.kernels import element_source
from agfgen.cut.rules import Rule
from agfgen.domain.cut_mesh import CutMesh
from agfgen.forms.terminals import MINUS, Field
from agfgen.jit.library import Struct, load
from agfgen.parallel.threads import spans

_BESIDE = 3e-11  # cells. The cutter takes a jump that is nearer to a facet to lie in it.
_SAMPLE_POINTS = 50_000


class PointBatch:
    """Some entities of a CellBatch, with their rule of one degree. It has `size` entities and `total` points.

    `sides` holds their pieces on the '+' side (0), and for interior facets then those on the '-' side (1).
    """

    def __init__(self, mesh: CutMesh, rule: Rule, sides: Sequence[Integers], axis: int = -1) -> None:
        self.mesh = mesh
        self.rule = rule
        self.sides = sides
        self.axis = axis
        self.size = len(rule.start)
        self.total = int(rule.counts.sum())
        self._frame = mesh.leaves[sides[0]].frame()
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

    def derivative_scale(self, orders: tuple[int, ...]) -> float:
        """From a derivative on the unit cell to the physical one."""
        return float(np.prod(self._frame.cell_sides ** -np.array(orders)))

    def points(self, side: str = "") -> Floats:
        """(total, dim): in space. Those of interior facets move just into the cell on `side`, if one is named."""
        is_beside = bool(side) and len(self.sides) == 2
        number = int(is_beside and side == MINUS)
        leaves = self.mesh.leaves[np.repeat(self.sides[number], self.rule.counts)]
        points = leaves.points(self.shift(number) + self.rule.points[:, self.rule.indices()].T)
        if is_beside:
            grid = leaves.grid
            rounding = np.spacing(max(abs(grid.lower[self.axis]), abs(grid.upper[self.axis])))
            step = _BESIDE * self._frame.cell_sides[self.axis] + 32 * rounding
            points[:, self.axis] += step if number else -step
        return points

    def describe(self, index: int) -> str:
        """Where one of the batch's points is."""
        entity = np.searchsorted(np.cumsum(self.rule.counts), index, "right")
        place = self.rule.points[:, self.rule.indices()[index]]
        return self.mesh.leaves.describe(self.sides[0][entity], place)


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
    local *= batch.derivative_scale(field.orders)
    load(element_source(space.element)).evaluate(batch.struct, batch.shift(side), field.orders, local, out)
