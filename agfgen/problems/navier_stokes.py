"""Steady Navier-Stokes flow: the forms of Stokes, with convection."""

from collections.abc import Iterable
from functools import cached_property
from typing import TypedDict, Unpack

from agfgen.domain.domain import Domain
from agfgen.forms.data import Data
from agfgen.forms.form import Form
from agfgen.forms.materials import MaterialTable
from agfgen.forms.operators import grad
from agfgen.forms.terminals import Constant
from agfgen.problems.conditions import Conditions
from agfgen.problems.properties import Property, PropertyValue
from agfgen.problems.stokes import Stokes
from agfgen.solvers.newton import ADVICE, NewtonError
from agfgen.solvers.options import SolveOptions
from agfgen.solvers.solve import solve
from agfgen.spaces.function import Function

_STEPS = 15  # of Newton, after which a smaller rise of the density is the better buy
_SMALLEST_RISE = 1 / 32  # of the density, in the continuation


class _StokesOptions(TypedDict, total=False):
    order: int
    extension: str | None
    viscosity: PropertyValue
    force: Data | MaterialTable | None
    velocity: Conditions | None
    traction: Conditions | None
    slip: Iterable[str]
    surface_tension: float | Constant
    nitsche_penalty: float | None
    jump_penalty: float
    residual_penalty: float | None


def _copy_values(sources: tuple[Function, ...], targets: tuple[Function, ...]) -> None:
    for source, target in zip(sources, targets, strict=True):
        target.values = source.values


class NavierStokes(Stokes):
    """Steady flow with inertia: ρ(∇u)u − μΔu + ∇p = force and div u = 0.

    It has no upwinding, so the grid must resolve the flow. `forms` and `matrix` are those of the Stokes part.

    Parameters
    ----------
    domain : Domain
        The fluid.
    density : float, Constant or dict, optional
        ρ, which may be a table of those by material.
    *arguments, **options
        The other arguments of `Stokes`. The viscosity is the dynamic one.

    Examples
    --------
    In a fluid that turns as a rigid body, the pressure rises by ρ ω² r² / 2.

    >>> import agfgen as ag
    >>> from sympy.abc import x, y
    >>> square = ag.Domain(ag.Grid((-1, -1), (1, 1), 2))
    >>> flow = ag.NavierStokes(square, density=4, order=3, velocity={"*": (-y, x)}).solve()
    >>> round(float(flow.pressure.at((1, 0)) - flow.pressure.at((0, 0))), 6)
    2.0
    """

    def __init__(
        self, domain: Domain, density: PropertyValue = 1, *arguments: object, **options: Unpack[_StokesOptions]
    ) -> None:
        super().__init__(domain, *arguments, **options)  # type: ignore[arg-type]
        self._density = Property(domain, density, "The density", zero_allowed=True).expression
        self._share = Constant(1.0)  # of the density, which the continuation has reached
        self._state = tuple(Function(part) for part in self.space.parts)

    @cached_property
    def _residual(self) -> Form:
        u, p = self._state
        a, L = self._sides(u, p, self._share * self._density * grad(u) * u)
        return a - L

    def _solve(self, options: SolveOptions) -> tuple[Function, ...]:
        """Newton's method from the Stokes flow. If that fails, the convection is raised in steps."""
        last = super()._solve(options)
        options = {**options, "max_iterations": options.get("max_iterations") or _STEPS}
        reached = 0.0
        rise = 1.0
        while reached < 1:
            self._share.value = min(reached + rise, 1.0)
            _copy_values(last, self._state)
            try:
                solve(self._residual - self._ambient_load == 0, self._state, **options)
            except NewtonError as failure:
                rise /= 2
                if rise < _SMALLEST_RISE:
                    raise NewtonError(
                        f"No steady flow was found at {self._share.value:.0%} of the density. "
                        "The grid may be too coarse for this Reynolds number, or the flow unsteady. "
                        + str(failure).removesuffix(f" {ADVICE}")
                    ) from None
                continue
            reached = self._share.value
            _copy_values(self._state, last)
        return last
