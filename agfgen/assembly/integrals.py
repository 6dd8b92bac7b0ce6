"""Prepares a form: its domain, its spaces, and each integral's terms, sorted into blocks."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agfgen.codegen.degree import estimate_degree
from agfgen.codegen.integrand import Derivative
from agfgen.codegen.kernels import pair_source
from agfgen.codegen.source import Source
from agfgen.codegen.terms import Term, roles
from agfgen.cut.rules import Entities
from agfgen.domain.domain import Domain
from agfgen.domain.kinks import split_at_kinks
from agfgen.domain.measures import check_names, entities_of
from agfgen.elements.element import Element
from agfgen.errors import AgfgenError, brief
from agfgen.forms.arguments import TEST, TRIAL
from agfgen.forms.form import Form, Integral
from agfgen.jit.library import Struct, load
from agfgen.spaces.pointwise import Batch, Coefficients, derivative_scale, domains_in
from agfgen.spaces.space import FunctionSpace, Space

_BATCH_POINTS = 60_000  # enough to hide Python's overhead, and few enough to stay in the cache


class Row(NamedTuple):
    """A term within a block."""

    test_component: int
    trial_component: int
    test_orders: tuple[int, ...]
    trial_orders: tuple[int, ...]
    factor: int
    field: int


@dataclass(frozen=True, eq=False)
class Block:
    """The terms of one integral that join one part of the test space to one of the trial space, on given sides.

    If each component meets only itself, and all alike, one scalar matrix stands for all `copies` of it.
    """

    parts: tuple[int, int]
    sides: tuple[int, int]
    test: FunctionSpace
    trial: FunctionSpace | None
    rows: tuple[Row, ...]
    copies: int

    @property
    def components(self) -> tuple[int, int]:
        return self.test.components // self.copies, (self.trial.components if self.trial else 1) // self.copies

    @property
    def elements(self) -> tuple[Element, Element]:
        return self.test.element, self.trial.element if self.trial else Element("P", 0, self.test.domain.dim)

    @property
    def source(self) -> Source:
        return pair_source(*self.elements)

    def integrate(self, batch: Batch, factors: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Local matrices: (entity, test component, trial component, test node, trial node)."""
        grid, (height, width) = batch.domain.grid, self.components
        scales = [derivative_scale(grid, tuple(np.add(row.test_orders, row.trial_orders))) for row in self.rows]
        terms = Struct(
            "agf_terms",
            size=len(self.rows),
            matrices=height * width,
            matrix=np.array([row.test_component * width + row.trial_component for row in self.rows], np.int32),
            field=np.array([row.field for row in self.rows], np.int32),
            orders=np.array([(row.test_orders, row.trial_orders) for row in self.rows], np.int32),
            factor=factors[[row.factor for row in self.rows]] * scales,
            shift=np.array([batch.shift(side) for side in self.sides]),
        )
        local = np.empty((batch.size, height, width, *(element.size for element in self.elements)))
        kernel = load(self.source)
        (kernel.integrate_whole if batch.rule.lines else kernel.integrate_cut)(batch.struct, terms, fields, local)
        return local


def _scalar_copy(rows: list[Row], components: int) -> list[Row] | None:
    """The terms of the first component, if all others repeat them."""
    first = [row for row in rows if row.test_component == row.trial_component == 0]
    repeated = [row._replace(test_component=c, trial_component=c) for c in range(components) for row in first]
    return first if repeated == rows else None


class PreparedIntegral:
    def __init__(self, integral: Integral, domain: Domain) -> None:
        self.integral, self.domain, measure = integral, domain, integral.measure
        self.coefficients = Coefficients([integral.integrand], measure.kind, domain)
        self.spaces = self.coefficients.integrand.spaces
        self.degree = estimate_degree(self.coefficients.integrand) if measure.degree is None else measure.degree
        self.entities = split_at_kinks(
            domain.mesh, entities_of(domain.mesh, measure.kind, measure.parts), integral.integrand
        )
        self.terms = self.coefficients.terms.terms
        self.blocks = list(self._blocks()) if TEST in self.spaces else []

    def only(self, terms: Sequence[Term]) -> "PreparedIntegral":
        """The integral of some of the terms."""
        part = copy.copy(self)
        part.terms = tuple(terms)
        part.blocks = list(part._blocks())
        return part

    def _blocks(self) -> Iterator[Block]:
        groups = defaultdict(list)
        absent = Derivative(0, 0, 0, (0,) * self.domain.dim)
        for term in self.terms:
            test, trial = term.test or absent, term.trial or absent
            row = Row(test.component, trial.component, test.orders, trial.orders, term.factor, term.field)
            groups[(test.part, trial.part), (test.side, trial.side)].append(row)
        for (parts, sides), rows in groups.items():
            test_space = self.spaces[TEST].parts[parts[0]]
            trial_space = self.spaces[TRIAL].parts[parts[1]] if TRIAL in self.spaces else None
            orders = test_space.order, trial_space.order if trial_space else 0
            rows = sorted(
                row for row in rows if max(row.test_orders) <= orders[0] and max(row.trial_orders) <= orders[1]
            )
            square = trial_space is not None and trial_space.components == test_space.components
            scalar = _scalar_copy(rows, test_space.components) if square else None
            if rows:
                yield Block(
                    parts, sides, test_space, trial_space, tuple(scalar or rows), test_space.components if scalar else 1
                )

    @property
    def sources(self) -> list[Source]:
        return [*(block.source for block in self.blocks), *self.coefficients.sources]

    def is_uniform_on(self, entities: Entities) -> bool:
        return entities.whole and self.coefficients.is_uniform

    def jobs(self) -> Iterator["Job"]:
        """Batches of about equal work, each of whole aggregates."""
        for entities in self.entities:
            cuts = np.zeros(0, int)
            if not self.is_uniform_on(entities):
                turns = np.cumsum(entities.cost(self.degree)) // _BATCH_POINTS
                roots = self.domain.mesh.aggregates.roots[entities.cells]
                starts = np.flatnonzero(np.diff(roots, prepend=-1))
                cuts = starts[np.flatnonzero(np.diff(turns[starts])) + 1]
            ends = [0, *cuts.tolist(), len(entities.cells)]
            yield from (Job(self, entities, part) for part in map(slice, ends, ends[1:]))


@dataclass(frozen=True)
class Job:
    integral: PreparedIntegral
    entities: Entities
    part: slice

    @property
    def sides(self) -> list[np.ndarray]:
        return [cells[self.part] for cells in (self.entities.cells, self.entities.others) if cells is not None]

    def evaluate(self) -> tuple[Batch, np.ndarray]:
        """A batch and its fields. If all entities are alike, it holds only the first."""
        part = slice(0, 1) if self.integral.is_uniform_on(self.entities) else self.part
        rule = self.entities.rule(self.integral.degree, part)
        sides = [cells[: len(rule.start)] for cells in self.sides]
        batch = Batch(self.integral.domain, rule, sides, self.entities.axis)
        return batch, self.integral.coefficients.fields(batch)

    def local_matrices(self) -> list[tuple[Block, np.ndarray]]:
        batch, fields = self.evaluate()
        factors = self.integral.coefficients.factors
        return [(block, block.integrate(batch, factors, fields)) for block in self.integral.blocks]


def form_domain(form: Form, default: Domain | None = None) -> Any:
    domains = domains_in([integral.integrand for integral in form.integrals])
    domains |= {integral.measure.domain for integral in form.integrals} - {None}
    domains |= {default} - {None}
    if len(domains) > 1:
        raise AgfgenError("The form mixes two Domains. Interpolate Functions onto one, and take n and h from it too.")
    if not domains:
        raise AgfgenError(f"Nothing in {brief(form)} names a domain. Give it to the measure, as in dx(domain=domain).")
    return domains.pop()


class PreparedForm:
    def __init__(self, form: Form, domain: Domain | None = None) -> None:
        self.domain = form_domain(form, domain)
        for integral in form.integrals:
            if integral.measure.kind == "ds":
                check_names(self.domain.mesh, integral.measure.parts)
        nonzero = [integral for integral in form.integrals if not integral.vanishes]
        self.integrals = [PreparedIntegral(integral, self.domain) for integral in nonzero]
        self._check_alike()
        spaces = self.integrals[0].spaces if self.integrals else {}
        self.test: Space | None = spaces.get(TEST)
        self.trial: Space | None = spaces.get(TRIAL)
        if self.trial and not self.test:
            raise AgfgenError(f"{brief(form)} has a trial function but no test function. Multiply it by one.")

    def only(self, keep: Callable[[PreparedIntegral, Term], bool]) -> "PreparedForm":
        """The form of some of the terms."""
        parts = [whole.only([term for term in whole.terms if keep(whole, term)]) for whole in self.integrals]
        form = copy.copy(self)
        form.integrals = [part for part in parts if part.terms]
        return form

    def _check_alike(self) -> None:
        for other in self.integrals[1:]:
            pair = self.integrals[0], other
            kinds = [roles(*item.coefficients.terms.terms[0][:2]) for item in pair]
            if kinds[0] != kinds[1]:
                found = ", but ".join(
                    f"{brief(item.integral)} has {kind}" for item, kind in zip(pair, kinds, strict=True)
                )
                raise AgfgenError(
                    f"The form is not linear: {found}. Move known terms to the right-hand side: lhs(F) == rhs(F)."
                )
            if any(space.parts != other.spaces[role].parts for role, space in pair[0].spaces.items()):
                raise AgfgenError(
                    f"{brief(pair[0].integral)} and {brief(other.integral)} use different spaces. "
                    "Take all test and trial functions from one mixed space V * Q."
                )

    @property
    def sources(self) -> list[Source]:
        return [source for integral in self.integrals for source in integral.sources]

    def jobs(self) -> list[Job]:
        return [job for integral in self.integrals for job in integral.jobs()]
