"""Nitsche's terms for any flux."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import sympy as sp

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.forms.arguments import CellSize, FacetNormal
from agfgen.forms.data import Data, Expression, as_expression, as_shaped, describe, entries, shape_of
from agfgen.forms.form import Form, Measure, ds
from agfgen.forms.operators import dot, inner, jump, restrict
from agfgen.forms.terminals import PLUS, Field
from agfgen.forms.variation import sources_of, vary, vary_along
from agfgen.problems.interfaces import Weights
from agfgen.problems.penalties import Penalties, usual_penalty
from agfgen.spaces.space import FunctionSpace


def _first(functions: Expression | Sequence[Expression]) -> Expression:
    return functions[0] if isinstance(functions, tuple | list) else functions


def _safe_penalty(space: FunctionSpace, measure: Measure) -> Expression:
    if space.extension is None:
        return usual_penalty(space.order)
    extension = "serendipity" if space.family == "S" else space.extension
    penalties = Penalties(space.domain, space.order, extension, space.on)
    # Twice that of the Laplacian, because a flux of the symmetric gradient has less energy to draw on.
    return (2 if space.shape else 1) * penalties.nitsche(Measure(measure.kind, measure.parts))


@dataclass(frozen=True)
class _Condition:
    """The arguments of `nitsche`, once they are checked."""

    flux: Expression
    unknown: Expression
    test: Expression
    value: Expression
    along: Expression | None
    test_flux: Expression
    factor: Expression  # τ

    @property
    def _space(self) -> FunctionSpace:
        return entries(self.unknown)[0].source.space

    def _imposed(self, value: Expression) -> Expression:
        """Its share along the direction, if there is one."""
        if self.along is None:
            return value
        length = 1 if self.along == FacetNormal(self._space.domain) else dot(self.along, self.along)
        return dot(value, self.along) / length * self.along

    def stiffness(self, gap: Expression) -> Expression:
        """The traction that a gap would give if it closed over a unit of length."""
        n = FacetNormal(self._space.domain)
        serial = entries(self.unknown)[0].source.serial

        def across_the_wall(field: Field) -> Expression:
            is_slope = field.source.serial == serial and sum(field.orders) == 1
            return entries(gap)[field.component] * n[field.orders.index(1)] if is_slope else 0

        return vary(dot(self.flux, n), across_the_wall)

    def on_boundary(self) -> Expression:
        n = FacetNormal(self._space.domain)
        gap = self._imposed(self.unknown - self.value)
        weak = self.factor / CellSize(self._space.domain) * self.stiffness(gap) - dot(self.flux, n)
        return inner(weak, self._imposed(self.test)) - inner(dot(self.test_flux, n), gap)

    def weights(self) -> Weights:
        """By the flux that unit slopes along the axes would give, which is the same all over a uniform material."""
        serial = entries(self.unknown)[0].source.serial
        dim = self._space.domain.dim

        def own_slope(place: int) -> sp.Expr:
            component, axis = divmod(place, dim)
            slope = serial, component, tuple(int(along == axis) for along in range(dim))
            return vary(entries(self.flux)[place], lambda f: int((f.source.serial, f.component, f.orders) == slope))

        return Weights.for_stiffness(sp.Add(*map(own_slope, range(len(entries(self.flux))))))

    def on_interface(self, weights: Weights | None) -> Expression:
        """With no weights, the unknown lives on the '+' side alone."""
        n = FacetNormal(self._space.domain)
        mean = weights.mean if weights else partial(restrict, side=PLUS)
        gap = self._imposed(jump(self.unknown) - self.value)
        slots = as_expression([sp.Dummy() for _ in entries(gap)])  # which keep the gap from being given a side
        resistance = self.factor * self.stiffness(slots)
        resistance = weights.penalty(resistance) if weights else mean(resistance)
        resistance = resistance.xreplace(dict(zip(slots, entries(gap), strict=True)))
        weak = resistance / CellSize(self._space.domain) - dot(mean(self.flux), n)
        return inner(weak, self._imposed(jump(self.test))) - inner(dot(mean(self.test_flux), n), gap)


def _on_interfaces(condition: _Condition, space: FunctionSpace, measure: Measure) -> Form:
    if space.on is None:
        return condition.on_interface(condition.weights()) * measure
    form = Form(())
    for pair in combinations(space.domain.mesh.material_names, 2):
        if not set(measure.parts) <= set(pair) or not set(space.on) & set(pair):
            continue
        is_two_sided = set(pair) <= set(space.on)
        plus = (measure.parts or pair)[0] if is_two_sided else next(name for name in pair if name in space.on)
        integrand = condition.on_interface(condition.weights() if is_two_sided else None)
        form += integrand * measure(plus, *set(pair) - {plus})
    return form


def nitsche(
    flux: Expression,
    u: Expression | Sequence[Expression],
    v: Expression | Sequence[Expression],
    value: Data = 0,
    measure: Measure = ds,
    *,
    along: Data | None = None,
    penalty: float | Expression | None = None,
) -> Form:
    """The terms that impose `u = value` on a boundary, for an equation with the term `inner(flux, grad(v)) * dx`.

    On interfaces they join the two sides, so that `u` and its normal flux are continuous, at any contrast. Where `u`
    lives on one side only, the interface is its boundary.

    Parameters
    ----------
    flux : expression
        In `u`, with the shape of ``grad(u)``.
    u : trial function or Function, or a tuple of them
        For a mixed problem, the first is the one whose value is imposed.
    v : test function, or a tuple of them
        One for each of `u`.
    value : data, optional
        What `u` is to be on the boundary, or ``jump(u)`` on an interface.
    measure : measure, optional
        ``ds``, ``ds(name)`` for a part of the boundary, or ``dI`` with or without materials.
    along : vector data, optional
        A direction. Only that component of a vector is imposed.
    penalty : float or expression, optional
        By default each aggregate gets a safe one of its own.

    Returns
    -------
    form
        To add to the residual. It has terms of both sides, which `lhs` and `rhs` part.

    Examples
    --------
    >>> import agfgen as ag
    >>> from sympy.abc import x, y
    >>> V = ag.FunctionSpace(ag.Domain(ag.Grid((-2, -2), (2, 2), 12), ag.Ball((0, 0), 1.5)), "Q", 2)
    >>> u, v = ag.TrialFunction(V), ag.TestFunction(V)
    >>> F = ag.dot(ag.grad(u), ag.grad(v)) * ag.dx + ag.nitsche(ag.grad(u), u, v, x * y)
    >>> round(float(ag.solve(ag.lhs(F) == ag.rhs(F)).at((0.5, 0.6))), 6)  # x y is harmonic
    0.3
    """
    unknowns = sources_of(u, "The unknown of nitsche")
    tests = sources_of(v, "The test function of nitsche")
    if not isinstance(measure, Measure) or measure.kind not in ("ds", "dI"):
        raise AgfgenError(
            f"nitsche works on the boundary and on interfaces, so its measure must be ds or dI, not {brief(measure)}."
        )
    if [source.space.shape for source in unknowns] != [source.space.shape for source in tests]:
        raise AgfgenError(f"nitsche needs one test function for each unknown, but got {brief(u)} and {brief(v)}.")
    space = unknowns[0].space
    flux = as_expression(flux, "The flux")
    if shape_of(flux) != (*space.shape, space.domain.dim):
        raise AgfgenError(
            f"The flux must be {describe((*space.shape, space.domain.dim))}, like grad(u), not {brief(flux)}."
        )
    first = _first(u)
    if along is not None:
        if len(space.shape) != 1:
            raise AgfgenError(f"along is only for a vector unknown, but {brief(first)} is {describe(space.shape)}.")
        along = as_shaped(along, space.shape, "along")
    factor = _safe_penalty(space, measure) if penalty is None else as_shaped(penalty, (), "The penalty")
    if getattr(factor, "is_number", False):
        checks.positive(factor, "The penalty")
    value = as_shaped(value, space.shape, "The value of nitsche")
    condition = _Condition(flux, first, _first(v), value, along, vary_along(flux, unknowns, tests), factor)
    if not any(entry != 0 for entry in entries(condition.stiffness(first))):
        raise AgfgenError(f"The flux {brief(flux)} does not depend on the gradient of the unknown {brief(first)}.")
    return _on_interfaces(condition, space, measure) if measure.kind == "dI" else condition.on_boundary() * measure
