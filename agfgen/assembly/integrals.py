"""Prepares a form: its domain, its spaces, each integral's terms, and the jobs that integrate them."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.assembly.blocks import Block, blocks_of
from agfgen.assembly.materials import by_materials
from agfgen.codegen.degree import estimate_degree
from agfgen.codegen.source import Source
from agfgen.codegen.terms import Term, roles
from agfgen.cut.batch import CellBatch
from agfgen.domain.boundary import check_names
from agfgen.domain.domain import Domain
from agfgen.domain.kinks import split_at_kinks
from agfgen.domain.measures import batches_of
from agfgen.errors import AgfgenError, brief
from agfgen.forms.arguments import TEST, TRIAL
from agfgen.forms.form import Form, Integral
from agfgen.forms.variation import spaces_in
from agfgen.spaces.coefficients import Coefficients, domains_in
from agfgen.spaces.points import PointBatch
from agfgen.spaces.space import Space

_JOB_POINTS = 60_000  # enough to hide Python's overhead, and few enough to stay in the cache


class PreparedIntegral:
    def __init__(self, integral: Integral, domain: Domain) -> None:
        measure = integral.measure
        self.integral = integral
        self.domain = domain
        self.coefficients = Coefficients([integral.integrand], measure.kind, domain)
        self.spaces = self.coefficients.integrand.spaces
        self.degree = estimate_degree(self.coefficients.integrand) if measure.degree is None else measure.degree
        batches = batches_of(domain.mesh, measure.kind, measure.parts, measure.materials)
        self.batches = split_at_kinks(domain.mesh, batches, integral.integrand)
        self.is_split = set(map(id, self.batches)) != set(map(id, batches))  # a switch passes through some cell
        self.terms = self.coefficients.terms.terms
        self.blocks = self._blocks_of(self.terms)

    def _blocks_of(self, terms: Sequence[Term]) -> list[Block]:
        return list(blocks_of(terms, self.spaces[TEST], self.spaces.get(TRIAL))) if TEST in self.spaces else []

    def only(self, terms: Sequence[Term]) -> "PreparedIntegral":
        """The integral of some of the terms."""
        part = copy.copy(self)
        part.terms = tuple(terms)
        part.blocks = self._blocks_of(terms)
        return part

    @property
    def sources(self) -> list[Source]:
        return [*(block.source for block in self.blocks), *self.coefficients.sources]

    def is_uniform_on(self, batch: CellBatch) -> bool:
        """Whether all its entities give the same result."""
        return batch.is_whole and self.coefficients.is_uniform

    def _job_starts(self, batch: CellBatch) -> list[int]:
        """Past the first. Jobs have about equal work, and each has whole aggregates."""
        if self.is_uniform_on(batch):
            return []
        turns = np.cumsum(batch.cost(self.degree)) // _JOB_POINTS
        roots = self.domain.mesh.aggregates.piece_to_root[batch.pieces]
        aggregate_starts = np.flatnonzero(np.diff(roots, prepend=-1))
        return aggregate_starts[np.flatnonzero(np.diff(turns[aggregate_starts])) + 1].tolist()

    def jobs(self) -> Iterator["Job"]:
        for batch in self.batches:
            for start, stop in pairwise([0, *self._job_starts(batch), len(batch)]):
                yield Job(self, batch, slice(start, stop))


@dataclass(frozen=True)
class Job:
    """An integral on some entities of a batch."""

    integral: PreparedIntegral
    batch: CellBatch
    entities: slice

    @property
    def sides(self) -> tuple[Integers, ...]:
        return self.batch.sides_of(self.entities)

    @property
    def is_bulk(self) -> bool:
        """Whether it stands for all the whole cells of its level, and they share one local matrix."""
        measure = self.integral.integral.measure
        return measure.kind == "dx" and not measure.parts and self.integral.is_uniform_on(self.batch)

    @property
    def repeats(self) -> int:
        """How many entities each one that is evaluated stands for."""
        return len(self.batch) if self.integral.is_uniform_on(self.batch) else 1

    def evaluate(self) -> tuple[PointBatch, Floats]:
        """Its points and the fields at them. If all entities are alike, these are only the first one's."""
        entities = slice(0, 1) if self.integral.is_uniform_on(self.batch) else self.entities
        rule = self.batch.rule(self.integral.degree, entities)
        points = PointBatch(self.integral.domain.mesh, rule, self.batch.sides_of(entities), self.batch.axis)
        return points, self.integral.coefficients.fields(points)

    def number(self) -> float:
        """The value of an integral with no test function."""
        points, fields = self.evaluate()
        (factor,) = self.integral.coefficients.factors_for(points.cell_size)
        return float(factor * fields.sum()) * self.repeats

    def local_matrices(self) -> list[tuple[Block, Floats]]:
        points, fields = self.evaluate()
        factors = self.integral.coefficients.factors_for(points.cell_size)
        return [(block, block.integrate(points, factors, fields)) for block in self.integral.blocks]


def form_domain(form: Form, default: Domain | None = None) -> Domain:
    named = [default, *(integral.measure.domain for integral in form.integrals)]
    domains = domains_in([integral.integrand for integral in form.integrals])
    domains |= {domain for domain in named if domain is not None}
    if len(domains) > 1:
        raise AgfgenError("The form mixes two Domains. Interpolate Functions onto one, and take n and h from it too.")
    if not domains:
        raise AgfgenError(f"Nothing in {brief(form)} names a domain. Give it to the measure, as in dx(domain=domain).")
    return domains.pop()


def _check_alike(first: PreparedIntegral, other: PreparedIntegral) -> None:
    """Two integrals of one form must have the same arguments."""
    first_roles, other_roles = (roles(each.terms[0].test, each.terms[0].trial) for each in (first, other))
    if first_roles != other_roles:
        raise AgfgenError(
            f"The form is not linear: {brief(first.integral)} has {first_roles}, but {brief(other.integral)} has "
            f"{other_roles}. Move known terms to the right-hand side: lhs(F) == rhs(F)."
        )
    if any(space.parts != other.spaces[role].parts for role, space in first.spaces.items()):
        raise AgfgenError(
            f"{brief(first.integral)} and {brief(other.integral)} use different spaces. "
            "Take all test and trial functions from one mixed space V * Q."
        )


class PreparedForm:
    """A form with its Constants and Functions as they are at this moment. `test` and `trial` are its spaces."""

    def __init__(self, form: Form, domain: Domain | None = None) -> None:
        self.domain = form_domain(form, domain)
        for integral in form.integrals:
            if integral.measure.kind == "ds":
                check_names(self.domain.mesh, integral.measure.parts)
        nonzero = [integral for integral in form.integrals if not integral.vanishes]
        parts = [part for integral in nonzero for part in by_materials(integral, self.domain.mesh) if not part.vanishes]
        self.integrals = [PreparedIntegral(integral, self.domain) for integral in parts]
        for other in self.integrals[1:]:
            _check_alike(self.integrals[0], other)
        spaces = self.integrals[0].spaces if self.integrals else spaces_in(*(each.integrand for each in nonzero))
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

    @property
    def sources(self) -> list[Source]:
        return [source for integral in self.integrals for source in integral.sources]

    def jobs(self) -> list[Job]:
        return [job for integral in self.integrals for job in integral.jobs()]
