"""Recognises Stokes-like forms."""

from dataclasses import dataclass

import sympy as sp

from agfgen.assembly.integrals import PreparedForm
from agfgen.forms.arguments import TEST, TRIAL, Argument
from agfgen.forms.terminals import Field
from agfgen.forms.variation import coefficient_of
from agfgen.spaces.space import Space


@dataclass(frozen=True)
class Saddle:
    """Which parts are the velocity and the pressure, the viscosity, and the product of the couplings."""

    velocity: int
    pressure: int
    viscosity: sp.Expr
    coupling: sp.Expr


def find_saddle(form: PreparedForm, space: Space) -> Saddle | None:
    """A viscous vector that is tied to a scalar by its divergence, or None."""
    dim = space.domain.dim
    if sorted(part.shape for part in space.parts) != [(), (dim,)]:
        return None
    velocity, pressure = (0, 1) if space.parts[0].shape else (1, 0)
    integrals = [prepared.integral for prepared in form.integrals]
    in_all_cells = [integral for integral in integrals if integral.measure.kind == "dx" and not integral.measure.parts]
    integrand = sp.Add(*(integral.integrand for integral in in_all_cells))

    def test_and_trial(part: int, axis: int | None = None) -> list[Field]:
        """Their first components, or the derivatives of those along an axis."""
        orders = tuple(int(along == axis) for along in range(dim))
        return [Field(Argument(role, space, part), 0, orders) for role in (TEST, TRIAL)]

    v_x, u_x = test_and_trial(velocity, axis=0)
    v_y, u_y = test_and_trial(velocity, axis=1)
    q, p = test_and_trial(pressure)
    # The shear term gives the viscosity whether the form has the gradient or its symmetric part.
    viscosity = coefficient_of(integrand, v_y, u_y)
    coupling = coefficient_of(integrand, v_x, p) * coefficient_of(integrand, q, u_x)
    return None if viscosity == 0 or coupling == 0 else Saddle(velocity, pressure, viscosity, coupling)
