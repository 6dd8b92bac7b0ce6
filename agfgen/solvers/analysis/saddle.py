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
    velocity = int(not space.parts[0].shape)
    integrals = [prepared.integral for prepared in form.integrals]
    integrand = sp.Add(*(i.integrand for i in integrals if i.measure.kind == "dx" and not i.measure.parts))

    def both(part: int, axis: int = -1) -> list[Field]:
        orders = tuple(int(a == axis) for a in range(dim))
        return [Field(Argument(role, space, part), 0, orders) for role in (TEST, TRIAL)]

    v_x, u_x = both(velocity, 0)
    q, p = both(1 - velocity)
    # The shear term gives the viscosity whether the form has the gradient or its symmetric part.
    viscosity = coefficient_of(integrand, *both(velocity, 1))
    coupling = coefficient_of(integrand, v_x, p) * coefficient_of(integrand, q, u_x)
    return None if viscosity == 0 or coupling == 0 else Saddle(velocity, 1 - velocity, viscosity, coupling)
