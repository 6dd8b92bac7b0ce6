"""Nitsche's terms for any flux."""

from collections.abc import Sequence

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.forms.arguments import CellSize, FacetNormal
from agfgen.forms.data import Data, Expression, as_expression, as_shaped, describe, entries, shape_of
from agfgen.forms.form import Form, Measure, ds
from agfgen.forms.operators import dot, inner
from agfgen.forms.terminals import Field
from agfgen.forms.variation import sources_of, vary, vary_along
from agfgen.problems.penalties import Penalties, usual_penalty
from agfgen.spaces.space import FunctionSpace


def _first(functions: Expression | Sequence[Expression]) -> Expression:
    return functions[0] if isinstance(functions, tuple | list) else functions


def _safe_penalty(space: FunctionSpace, names: tuple[str, ...]) -> Expression:
    if space.extension is None:
        return usual_penalty(space.order)
    extension = "serendipity" if space.family == "S" else space.extension
    # Twice that of the Laplacian, because a flux of the symmetric gradient has less energy to draw on.
    return (2 if space.shape else 1) * Penalties(space.domain, space.order, extension).nitsche(names)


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

    Parameters
    ----------
    flux : expression
        In `u`, with the shape of ``grad(u)``.
    u : trial function or Function, or a tuple of them
        For a mixed problem, the first is the one whose value is imposed.
    v : test function, or a tuple of them
        One for each of `u`.
    value : data, optional
        What `u` is to be on the boundary.
    measure : measure, optional
        ``ds``, or ``ds(name)`` for a part of the boundary.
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
    if not isinstance(measure, Measure) or measure.kind != "ds":
        raise AgfgenError(
            f"nitsche works on the boundary, so its measure must be ds or ds(name), not {brief(measure)}."
        )
    if [source.space.shape for source in unknowns] != [source.space.shape for source in tests]:
        raise AgfgenError(f"nitsche needs one test function for each unknown, but got {brief(u)} and {brief(v)}.")
    space = unknowns[0].space
    flux = as_expression(flux, "The flux")
    if shape_of(flux) != (*space.shape, space.domain.dim):
        raise AgfgenError(
            f"The flux must be {describe((*space.shape, space.domain.dim))}, like grad(u), not {brief(flux)}."
        )
    n = FacetNormal(space.domain)
    first = _first(u)
    test = _first(v)
    gap = first - as_shaped(value, space.shape, "The value of nitsche")
    if along is not None:
        if len(space.shape) != 1:
            raise AgfgenError(f"along is only for a vector unknown, but {brief(first)} is {describe(space.shape)}.")
        along = as_shaped(along, space.shape, "along")
        length = 1 if along is n or along == n else dot(along, along)
        gap = dot(gap, along) / length * along
        test = dot(test, along) / length * along
    traction = dot(flux, n)

    def across_the_wall(field: Field) -> Expression:
        """The gradient that the gap would have if it closed over a unit of length."""
        is_slope = field.source.serial == unknowns[0].serial and sum(field.orders) == 1
        return entries(gap)[field.component] * n[field.orders.index(1)] if is_slope else 0

    stiffness = vary(traction, across_the_wall)
    if not any(entry != 0 for entry in entries(stiffness)):
        raise AgfgenError(f"The flux {brief(flux)} does not depend on the gradient of the unknown {brief(first)}.")
    factor = _safe_penalty(space, measure.parts) if penalty is None else as_shaped(penalty, (), "The penalty")
    if getattr(factor, "is_number", False):
        checks.positive(factor, "The penalty")
    weak = factor / CellSize(space.domain) * stiffness - traction
    return (inner(weak, test) - inner(vary_along(traction, unknowns, tests), gap)) * measure
