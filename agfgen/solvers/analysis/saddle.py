"""Recognises Stokes-like forms."""

from dataclasses import dataclass

import sympy as sp

from agfgen.assembly.integrals import PreparedForm
from agfgen.forms.arguments import TEST, TRIAL, Argument
from agfgen.forms.materials import REST, by_material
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


def _as_one(table: dict[str, sp.Expr]) -> sp.Expr:
    """From a value for each material. Any of them serves where the space does not live."""
    first, *others = sorted(table)
    if len(set(table.values())) == 1:
        return table[first]
    return by_material({name: table[name] for name in others} | {REST: table[first]}, (), "A coefficient")


def find_saddle(form: PreparedForm, space: Space) -> Saddle | None:
    """A viscous vector that is tied to a scalar by its divergence, or None."""
    dim = space.domain.dim
    if sorted(part.shape for part in space.parts) != [(), (dim,)]:
        return None
    velocity, pressure = (0, 1) if space.parts[0].shape else (1, 0)
    integrals = [prepared.integral for prepared in form.integrals]
    in_all_cells = [integral for integral in integrals if integral.measure.kind == "dx" and not integral.measure.parts]

    def test_and_trial(part: int, axis: int | None = None) -> list[Field]:
        """Their first components, or the derivatives of those along an axis."""
        orders = tuple(int(along == axis) for along in range(dim))
        return [Field(Argument(role, space, part), 0, orders) for role in (TEST, TRIAL)]

    v_x, u_x = test_and_trial(velocity, axis=0)
    v_y, u_y = test_and_trial(velocity, axis=1)
    q, p = test_and_trial(pressure)
    names = space.domain.mesh.material_names
    if space.parts[0].on != space.parts[1].on:
        return None
    viscosities = {}
    couplings = {}
    for name in set(space.domain.materials) & set(space.parts[0].on or names):
        own = [each for each in in_all_cells if each.measure.materials in ((), (names.index(name),))]
        integrand = sp.Add(*(integral.integrand for integral in own))
        # The shear term gives the viscosity whether the form has the gradient or its symmetric part.
        viscosities[name] = coefficient_of(integrand, v_y, u_y)
        couplings[name] = coefficient_of(integrand, v_x, p) * coefficient_of(integrand, q, u_x)
    if 0 in (*viscosities.values(), *couplings.values()):
        return None
    return Saddle(velocity, pressure, _as_one(viscosities), _as_one(couplings))
