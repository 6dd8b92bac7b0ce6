"""Nitsche's terms for any flux."""

from typing import Any

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.forms.arguments import CellSize, FacetNormal
from agfgen.forms.data import as_expression, as_shaped, describe, entries, shape_of
from agfgen.forms.form import Form, Measure, ds
from agfgen.forms.operators import dot, inner
from agfgen.forms.terminals import Field
from agfgen.forms.variation import sources_of, vary, vary_along
from agfgen.problems.penalties import Penalties, usual_penalty


def _safe_penalty(space: Any, names: tuple[str, ...]) -> Any:
    if space.extension is None:
        return usual_penalty(space.order)
    extension = "serendipity" if space.family == "S" else space.extension
    # Twice that of the Laplacian, because a flux of the symmetric gradient has less energy to draw on.
    return (2 if space.shape else 1) * Penalties(space.domain, space.order, extension).nitsche(names)


def nitsche(
    flux: Any, u: Any, v: Any, value: Any = 0, measure: Measure = ds, *, along: Any = None, penalty: Any = None
) -> Form:
    """The terms that impose `u = value` on a boundary, for an equation with the term `inner(flux, grad(v)) * dx`.

    `u` is a trial function or a Function, and `flux` an expression in it. For a mixed problem, `u` and `v` are
    tuples, and the first of each is the one imposed. With a unit vector `along`, only that component is.
    """
    unknowns, tests = sources_of(u, "The unknown of nitsche"), sources_of(v, "The test function of nitsche")
    if not isinstance(measure, Measure) or measure.kind != "ds":
        raise AgfgenError(
            f"nitsche works on the boundary, so its measure must be ds or ds(name), not {brief(measure)}."
        )
    if [source.space.shape for source in unknowns] != [source.space.shape for source in tests]:
        raise AgfgenError(f"nitsche needs one test function for each unknown, but got {brief(u)} and {brief(v)}.")
    space, flux = unknowns[0].space, as_expression(flux, "The flux")
    if shape_of(flux) != (*space.shape, space.domain.dim):
        raise AgfgenError(
            f"The flux must be {describe((*space.shape, space.domain.dim))}, like grad(u), not {brief(flux)}."
        )
    n, (first, test) = FacetNormal(space.domain), (w[0] if isinstance(w, tuple | list) else w for w in (u, v))
    gap = first - as_shaped(value, space.shape, "The value of nitsche")
    if along is not None:
        if len(space.shape) != 1:
            raise AgfgenError(f"along is only for a vector unknown, but {brief(first)} is {describe(space.shape)}.")
        along = as_shaped(along, space.shape, "along")
        length = 1 if along is n or along == n else dot(along, along)
        gap, test = dot(gap, along) / length * along, dot(test, along) / length * along
    traction = dot(flux, n)

    def across_the_wall(field: Field) -> Any:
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
