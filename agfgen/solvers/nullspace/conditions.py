"""What a form asks of a field that is to be in its null space, point by point.

Put the field in the place of one argument. What then multiplies each derivative of the other must vanish.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import add

import sympy as sp

from agfgen.assembly.integrals import PreparedForm, PreparedIntegral
from agfgen.codegen.integrand import Derivative
from agfgen.codegen.sums import has_lost_term
from agfgen.codegen.terms import Term
from agfgen.cut.batch import CellBatch
from agfgen.cut.switches.search import has_switches
from agfgen.domain.domain import Domain
from agfgen.domain.kinks import split_at_kinks
from agfgen.domain.measures import batches_of, materials_under
from agfgen.forms.arguments import TEST, Argument
from agfgen.forms.operators import grad
from agfgen.forms.sampled import Sample
from agfgen.forms.terminals import MINUS, PLUS, Field, Normal, on_one_side, terminals_in
from agfgen.forms.variation import coefficient_of
from agfgen.spaces.coefficients import Coefficients
from agfgen.spaces.space import Space


@dataclass(frozen=True)
class Product:
    """factor × coefficient × a derivative of the field × a derivative of the other argument.

    The coefficient is a `row` of the fields of `source`. With no source it is the normal along axis `row`, or 1.
    """

    own: Derivative
    other: Derivative
    factor: float
    source: Coefficients | None = None
    row: int | None = None
    materials: tuple[int, ...] = ()  # those of its zone
    alone: bool = False  # it holds a term too small to show in its value, so nothing can cancel it

    @property
    def is_uniform(self) -> bool:
        return self.source is None


@dataclass(frozen=True, eq=False)
class Zone:
    """Pieces, walls, facets or interfaces that the same integrals cover."""

    domain: Domain
    kind: str
    parts: tuple[str, ...]
    materials: tuple[int, ...]  # as in a Measure
    integrals: Sequence[PreparedIntegral]
    degree: int

    @cached_property
    def batches(self) -> list[CellBatch]:
        measures = [prepared.integral.measure for prepared in self.integrals]
        if len(measures) == 1 and (measures[0].parts == self.parts):
            return self.integrals[0].batches
        batches = batches_of(self.domain.mesh, self.kind, self.parts, self.materials)
        integrands = sp.Tuple(*(prepared.integral.integrand for prepared in self.integrals))
        return split_at_kinks(self.domain.mesh, batches, integrands)


# The products that share a derivative of the other argument, and so add up to one condition.
Condition = tuple[Product, ...]


def _covers(prepared: PreparedIntegral, names: set[str]) -> bool:
    """Whether an integral is taken over the part of the boundary that has these names."""
    wanted = prepared.integral.measure.parts
    return not wanted or not names.isdisjoint(wanted)


def _boundary_zones(form: PreparedForm, materials: tuple[int, ...]) -> dict[tuple[str, ...], list[PreparedIntegral]]:
    """The integrals on each group of parts of the boundary."""
    on_boundary = [prepared for prepared in form.integrals if prepared.integral.measure.kind == "ds"]
    integrals = [prepared for prepared in on_boundary if prepared.integral.measure.materials == materials]
    groups: dict[tuple[PreparedIntegral, ...], list[str]] = defaultdict(list)
    for key, part in form.domain.boundary.parts.items():
        covering = [prepared for prepared in integrals if _covers(prepared, {key, *part.names})]
        groups[tuple(covering)].append(key)
    if len(groups) == 1 and not any(prepared.integral.measure.parts for prepared in integrals):
        return {(): integrals}
    return {tuple(sorted(keys)): list(covering) for covering, keys in groups.items()}


def zones_of(form: PreparedForm) -> list[Zone]:
    """Zones that cover each integral, and also all cells, all facets, all interfaces and the whole boundary."""
    mesh = form.domain.mesh
    covering: dict[tuple[str, tuple[str, ...], tuple[int, ...]], list[PreparedIntegral]] = {}
    several = len(mesh.material_names) > 1
    for materials in [(material,) for material in materials_under(mesh, "dx", ())] if several else [()]:
        covering |= {("dx", (), materials): [], ("dS", (), materials): []}
        covering |= {("ds", parts, materials): found for parts, found in _boundary_zones(form, materials).items()}
    covering |= {("dI", (), materials): [] for materials in (mesh.meetings if several else [])}
    for prepared in form.integrals:
        measure = prepared.integral.measure
        if measure.kind != "ds":
            covering.setdefault((measure.kind, measure.parts, measure.materials), []).append(prepared)
    zones = []
    for key, integrals in covering.items():
        degree = max([2, *(prepared.degree for prepared in integrals)])
        zones.append(Zone(form.domain, *key, integrals, degree))
    return zones


def _place_in(zone: Zone, materials: tuple[int, ...]) -> str | None:
    """Which of the terms of an integration by parts in one material a zone takes, if any."""
    if zone.kind == "dI":
        return (PLUS, MINUS)[zone.materials.index(materials[0])] if materials[0] in zone.materials else None
    return zone.kind if zone.materials == materials and (zone.kind == "ds" or not zone.parts) else None


class Reading:
    """A form's products, with the field in the place of the argument of one role."""

    def __init__(self, form: PreparedForm, space: Space, role: int, zones: list[Zone]) -> None:
        self.form = form
        self.space = space
        self.role = role
        self.products: dict[Zone, list[Product]] = {zone: [] for zone in zones}
        for zone in zones:
            for prepared in zone.integrals:
                self.products[zone] += self._products(prepared.coefficients, prepared.terms, zone.materials)
        self._interiors = {zone.materials: zone for zone in zones if (zone.kind, zone.parts) == ("dx", ())}

    def _products(
        self, coefficients: Coefficients, terms: Sequence[Term], materials: tuple[int, ...]
    ) -> Iterator[Product]:
        for term in terms:
            if term.test is None or term.trial is None:
                continue
            own, other = (term.test, term.trial) if self.role == TEST else (term.trial, term.test)
            other_space = self.space.parts[other.part]
            factor = float(coefficients.factors[term.factor])
            if factor == 0 or max(other.orders) > other_space.order:
                continue
            if other_space.continuous and not any(other.orders) and coefficients.integrand.kind == "dS":
                other = other._replace(side=0)
            alone = has_lost_term(coefficients.terms.graph, coefficients.terms.factors[term.factor], coefficients.slots)
            product = Product(own._replace(side=0), other, factor, materials=materials, alone=alone)
            varies = coefficients.terms.graph.varies[coefficients.terms.fields[term.field]]
            yield replace(product, source=coefficients, row=term.field) if varies else product

    @property
    def divergences(self) -> list[Product]:
        """Those like p div v, which can vanish for a constant p although they are nowhere zero.

        Where the coefficient is uniform, ∇u·∇v is one too.
        """
        inside = [product for zone in self._interiors.values() for product in self.products[zone]]
        first_order = [product for product in inside if sum(product.other.orders) == 1]
        return [product for product in first_order if product.is_uniform or not any(product.own.orders)]

    def by_parts(self, chosen: list[Product]) -> dict[Zone, list[Product]]:
        """The same form, with some of its `divergences` integrated by parts."""
        products = {zone: list(found) for zone, found in self.products.items()}
        for product in chosen:
            moved = self._moved_uniform(product) if product.is_uniform else self._moved_varying(product)
            if moved is not None:
                products[self._interiors[product.materials]].remove(product)
                for zone, found in products.items():
                    if place := _place_in(zone, product.materials):
                        found += moved[place]
        return products

    def _moved_uniform(self, product: Product) -> dict[str, list[Product]]:
        axis = product.other.orders.index(1)
        value = product.other._replace(orders=(0,) * len(product.other.orders))
        slope = product.own._replace(orders=tuple(map(add, product.own.orders, product.other.orders)))
        flux = replace(product, other=value, row=axis)
        inflow = replace(flux, other=value._replace(side=1), factor=-product.factor)
        return {
            "dx": [replace(product, own=slope, other=value, factor=-product.factor)],
            "ds": [flux],
            "dS": [] if self.space.parts[value.part].continuous else [flux, inflow],
            PLUS: [flux],
            MINUS: [inflow],
        }

    def _field(self, role: int, derivative: Derivative) -> Field:
        return Field(Argument(role, self.space, derivative.part), derivative.component, derivative.orders)

    def _moved_varying(self, product: Product) -> dict[str, list[Product]] | None:
        """None if the coefficient may jump inside a cell, where its derivative would miss that."""
        assert product.source is not None
        domain = self.space.domain
        own = self._field(self.role, product.own)
        other = self._field(1 - self.role, product.other)
        coefficient = coefficient_of(product.source.expressions[0], own, other)
        if has_switches(coefficient) or any(isinstance(terminal, Sample) for terminal in terminals_in(coefficient)):
            return None
        axis = other.orders.index(1)
        value = Field(other.source, other.component)
        flux = coefficient * own * value
        normal = Normal(domain, axis)
        expressions = {
            "dx": [-grad(coefficient * own, domain.dim)[axis] * value],
            "ds": [flux * normal],
            "dS": [on_one_side(flux, PLUS) * normal, -on_one_side(flux, MINUS) * normal],
        }
        sources = {kind: Coefficients(listed, kind, domain) for kind, listed in expressions.items()}
        for side, one_sided in zip((PLUS, MINUS), expressions["dS"] if product.materials else [], strict=False):
            sources[side] = Coefficients([one_sided], "dI", domain)
        return {
            place: list(self._products(source, source.terms.terms, product.materials))
            for place, source in sources.items()
        }


def conditions_of(products: list[Product]) -> list[Condition]:
    groups: dict[tuple[Derivative, Product | None], list[Product]] = defaultdict(list)
    for product in products:
        groups[product.other, product if product.alone else None].append(product)
    return [tuple(group) for group in groups.values()]
