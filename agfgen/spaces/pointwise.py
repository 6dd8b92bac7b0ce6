"""Evaluates expressions at the points of a batch of cells or facets."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from agfgen.codegen.integrand import Integrand
from agfgen.codegen.kernels import element_source, integrand_source
from agfgen.codegen.source import Source
from agfgen.codegen.terms import split
from agfgen.cut.rules import Rule
from agfgen.domain.domain import Domain
from agfgen.errors import AgfgenError, brief
from agfgen.forms.sampled import Sample, Sampler
from agfgen.forms.terminals import MINUS, Field, Place, Size, terminals_in
from agfgen.jit.library import Struct, load
from agfgen.mesh.grid import Grid
from agfgen.parallel import world

_BESIDE = 3e-11  # cells. The cutter takes a jump that is nearer to a facet to lie in it.


class Batch:
    """Entities with their rule, as kernels take them. `sides` holds the '+' cells, then any '-' cells."""

    def __init__(self, domain: Domain, rule: Rule, sides: Sequence[np.ndarray], axis: int = -1) -> None:
        self.domain, self.rule, self.sides, self.axis = domain, rule, sides, axis
        self.size, self.total = len(rule.start), int(np.sum(rule.stop - rule.start))
        self.struct = Struct(
            "agf_batch",
            size=self.size,
            total=self.total,
            cells=domain.mesh.positions[sides[0]],
            start=rule.start,
            stop=rule.stop,
            points=list(rule.points),
            weights=rule.weights,
            normals=[] if rule.normals is None else list(rule.normals),
            axis=axis,
            line_size=tuple(map(len, rule.lines)),
            lines=list(rule.lines),
            lower=tuple(domain.grid.lower),
            spacing=tuple(domain.grid.spacing),
        )

    def shift(self, side: int) -> np.ndarray:
        """What takes a point of the '+' cell to the same point in the cell on `side`."""
        return -1.0 * side * (np.arange(self.domain.dim) == self.axis)

    def points(self, side: str = "") -> np.ndarray:
        """A row of coordinates for each point. Those of interior facets move just into the cell on `side`."""
        grid, beside = self.domain.grid, bool(side) and len(self.sides) == 2
        number = int(beside and side == MINUS)
        cells = np.repeat(self.domain.mesh.positions[self.sides[number]], self.rule.stop - self.rule.start, axis=0)
        points = grid.lower + grid.spacing * (cells + self.shift(number) + self.rule.points[:, self.rule.indices()].T)
        if beside:
            rounding = np.spacing(max(abs(grid.lower[self.axis]), abs(grid.upper[self.axis])))
            points[:, self.axis] += (2 * number - 1) * (_BESIDE * grid.spacing[self.axis] + 32 * rounding)
        return points

    def describe(self, index: int) -> str:
        """Where one of the batch's points is."""
        entity = np.searchsorted(np.cumsum(self.rule.stop - self.rule.start), index, "right")
        point = self.rule.points[:, self.rule.indices()[index]]
        return self.domain.grid.describe(self.domain.mesh.positions[self.sides[0][entity]] + point)


def derivative_scale(grid: Grid, orders: tuple[int, ...]) -> float:
    """From a derivative on the unit cell to the physical one."""
    return float(np.prod(grid.spacing ** -np.array(orders)))


def evaluate_field(field: Field, nodal: np.ndarray, batch: Batch, out: np.ndarray) -> None:
    """`nodal` holds the values of the field's Function at all nodes, a row for each."""
    space, side = field.source.space, int(field.side == MINUS)
    local = nodal[space.dofmap.piece_to_nodes[batch.sides[side]], field.component]
    local *= derivative_scale(space.domain.grid, field.orders)
    load(element_source(space.element)).evaluate(batch.struct, batch.shift(side), field.orders, local, out)


def domains_in(expressions: Sequence[sp.Expr]) -> set[Any]:
    return {terminal.domain for terminal in terminals_in(*expressions)} - {None}


class Coefficients:
    """The terms of some expressions, with Constants and Functions as they are at this moment."""

    def __init__(self, expressions: Sequence[sp.Expr], kind: str, domain: Domain) -> None:
        self.expressions, self.domain = expressions, domain
        self.integrand = Integrand(expressions, kind, domain.dim)
        self.terms = split(self.integrand)
        self.source = integrand_source(self.integrand, self.terms)
        size = domain.grid.spacing.min()
        slots = [size if isinstance(slot, Size) else getattr(slot, "number", slot) for slot in self.integrand.constants]
        self.slots = np.array(slots, float)
        world.check_alike("A form, its data or a Constant", self.source.signature, self.slots)
        self._fields = [field for field in self.integrand.inputs if isinstance(field, Field)]
        functions = {field.source.serial: field.source for field in self._fields}
        self._nodal = {serial: function.nodal_values() for serial, function in functions.items()}

    @property
    def sources(self) -> list[Source]:
        return [self.source, *(element_source(field.source.space.element) for field in self._fields)]

    def state(self) -> list[np.ndarray] | None:
        """All the values that the terms depend on, or None if a Python function has a say."""
        sampled = any(isinstance(field, Sample) for field in self.integrand.inputs)
        return None if sampled else [self.slots, *self._nodal.values()]

    @cached_property
    def is_uniform(self) -> bool:
        """Whether all whole entities of one direction give the same result."""
        graph = self.terms.graph
        return all(graph[index].op not in ("coordinate", "input") for index in graph.reachable(self.terms.fields))

    @cached_property
    def factors(self) -> np.ndarray:
        factors = np.empty(len(self.terms.factors))
        load(self.source).factors(self.slots, factors)
        if not np.isfinite(factors).all():
            raise self._not_finite("with the present values of its Constants")
        return factors

    @cached_property
    def _compared(self) -> set[Sampler]:
        """The Python functions that a condition depends on."""
        graph = self.integrand.graph
        nodes = graph.reachable(index for index, node in enumerate(graph.nodes) if node.op == "test")
        inputs = [self.integrand.inputs[graph[index].data] for index in nodes if graph[index].op == "input"]
        return {field.sampler for field in inputs if isinstance(field, Sample)}

    def fields(self, batch: Batch) -> np.ndarray:
        """A row for each varying coefficient: its values at the batch's points, times their weights."""
        inputs = np.empty((len(self.integrand.inputs), batch.total))
        sides = {field.side for field in self.integrand.inputs if not isinstance(field, Field)}
        points = {side: batch.points(side) for side in sides}
        calls = {(field.sampler, field.side) for field in self.integrand.inputs if isinstance(field, Sample)}
        samples = {(call, side): call(points[side], call in self._compared) for call, side in calls if batch.total}
        for field, row in zip(self.integrand.inputs, inputs, strict=True):
            if isinstance(field, Field):
                evaluate_field(field, self._nodal[field.source.serial], batch, row)
            elif isinstance(field, Place):
                row[:] = points[field.side][:, field.axis]
            elif batch.total:
                row[:] = samples[field.sampler, field.side][:, field.component]
        fields = np.empty((len(self.terms.fields), batch.total))
        load(self.source).fields(batch.struct, self.slots, inputs, fields)
        finite = np.isfinite(fields)
        if not finite.all():
            raise self._not_finite(f"at {batch.describe(int(np.argmin(finite.all(axis=0))))}")
        return fields

    def _not_finite(self, where: str) -> "NotFiniteError":
        return NotFiniteError(
            f"{brief(', '.join(map(str, self.expressions)))} is not a finite real number {where}. "
            "Look for a division by zero, a root or logarithm of a negative number, a Piecewise with no last case, "
            "or data that is NaN or masked."
        )


class NotFiniteError(AgfgenError):
    pass
