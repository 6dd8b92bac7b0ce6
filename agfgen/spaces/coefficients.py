"""Evaluates the coefficients of expressions at the points of a batch."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from agfgen.arrays import Floats
from agfgen.codegen.integrand import Integrand
from agfgen.codegen.kernels import element_source, integrand_source
from agfgen.codegen.source import Source
from agfgen.codegen.terms import split
from agfgen.domain.domain import Domain
from agfgen.errors import AgfgenError, brief
from agfgen.forms.sampled import Sample, Sampler
from agfgen.forms.terminals import Field, Place, Size, terminals_in
from agfgen.jit.library import load
from agfgen.spaces.points import PointBatch, evaluate_field


class NotFiniteError(AgfgenError):
    pass


def domains_in(expressions: Sequence[sp.Expr]) -> set[Domain]:
    return {terminal.domain for terminal in terminals_in(*expressions) if terminal.domain is not None}


class Coefficients:
    """The terms of some expressions, with Constants and Functions as they are at this moment.

    A term's coefficient is one of the *factors*, which are the same all over a batch, times one of the *fields*.
    `slots` holds the numbers in the expressions, with the size of the grid's own cells for CellSize.
    """

    def __init__(self, expressions: Sequence[sp.Expr], kind: str, domain: Domain) -> None:
        self.expressions = expressions
        self.integrand = Integrand(expressions, kind, domain.dim)
        self.terms = split(self.integrand)
        self.source = integrand_source(self.integrand, self.terms)
        self._grid_cell_size = float(domain.mesh.forest.coarsest_sides.min())
        self._cell_sizes = [self._grid_cell_size / 2**level for level in domain.mesh.levels]
        constants = self.integrand.constants
        self._is_size = np.array([isinstance(slot, Size) for slot in constants], bool)
        numbers = [self._grid_cell_size if isinstance(c, Size) else getattr(c, "number", c) for c in constants]
        self.slots = np.array(numbers, float)
        domain.mesh.check_alike("A form, its data or a Constant", self.source.signature, self.slots)
        self._fields = [field for field in self.integrand.inputs if isinstance(field, Field)]
        self._samples = [field for field in self.integrand.inputs if isinstance(field, Sample)]
        storages = {field.source.serial: field.source for field in self._fields}
        self._nodal = {serial: storage.nodal_values() for serial, storage in storages.items()}
        self._factors: dict[float, Floats] = {}

    @property
    def sources(self) -> list[Source]:
        return [self.source, *(element_source(field.source.space.element) for field in self._fields)]

    def state(self) -> list[Floats] | None:
        """All the values that the terms depend on, or None if a Python function has a say."""
        return None if self._samples else [self.slots, *self._nodal.values()]

    @cached_property
    def is_uniform(self) -> bool:
        """Whether all whole entities of a batch give the same result."""
        graph = self.terms.graph
        return all(graph[index].op not in ("coordinate", "input") for index in graph.reachable(self.terms.fields))

    def _slots_for(self, cell_size: float) -> Floats:
        return np.where(self._is_size, cell_size, self.slots)

    def factors_for(self, cell_size: float) -> Floats:
        if cell_size not in self._factors:
            factors = np.empty(len(self.terms.factors))
            load(self.source).factors(self._slots_for(cell_size), factors)
            if not np.isfinite(factors).all():
                raise self._not_finite("with the present values of its Constants")
            self._factors[cell_size] = factors
        return self._factors[cell_size]

    @cached_property
    def factors_by_level(self) -> Floats:
        """(levels that the mesh has, factors)"""
        return np.array([self.factors_for(size) for size in self._cell_sizes])

    @cached_property
    def factors(self) -> Floats:
        """Each on the level where it is largest."""
        return np.take_along_axis(self.factors_by_level, abs(self.factors_by_level).argmax(axis=0)[None], axis=0)[0]

    @cached_property
    def _compared(self) -> set[Sampler]:
        """The Python functions that a condition depends on."""
        graph = self.integrand.graph
        nodes = graph.reachable(index for index, node in enumerate(graph.nodes) if node.op == "test")
        inputs = [self.integrand.inputs[graph[index].data] for index in nodes if graph[index].op == "input"]
        return {field.sampler for field in inputs if isinstance(field, Sample)}

    def _inputs(self, batch: PointBatch) -> Floats:
        """(inputs, points): the values of Functions, of Python functions and of coordinates beside a facet."""
        inputs = np.empty((len(self.integrand.inputs), batch.total))
        sides = {field.side for field in self.integrand.inputs if not isinstance(field, Field)}
        points = {side: batch.points(side) for side in sides}
        calls = {(field.sampler, field.side) for field in self._samples} if batch.total else set()
        samples = {(sampler, side): sampler(points[side], sampler in self._compared) for sampler, side in calls}
        for field, row in zip(self.integrand.inputs, inputs, strict=True):
            if isinstance(field, Field):
                evaluate_field(field, self._nodal[field.source.serial], batch, row)
            elif isinstance(field, Place):
                row[:] = points[field.side][:, field.axis]
            elif batch.total:
                row[:] = samples[field.sampler, field.side][:, field.component]
        return inputs

    def fields(self, batch: PointBatch) -> Floats:
        """(fields, points): their values at the batch's points, times the weights."""
        fields = np.empty((len(self.terms.fields), batch.total))
        load(self.source).fields(batch.struct, self._slots_for(batch.cell_size), self._inputs(batch), fields)
        is_finite = np.isfinite(fields)
        if not is_finite.all():
            raise self._not_finite(f"at {batch.describe(int(np.argmin(is_finite.all(axis=0))))}")
        return fields

    def _not_finite(self, where: str) -> NotFiniteError:
        return NotFiniteError(
            f"{brief(', '.join(map(str, self.expressions)))} is not a finite real number {where}. "
            "Look for a division by zero, a root or logarithm of a negative number, a Piecewise with no last case, "
            "or data that is NaN or masked."
        )
