"""Steady Navier-Stokes flow: the forms of Stokes, with convection."""

from functools import cached_property
from typing import Any

from agfgen.domain.domain import Domain
from agfgen.forms.form import Form
from agfgen.forms.operators import grad
from agfgen.forms.terminals import Constant
from agfgen.problems.stokes import Stokes, coefficient
from agfgen.solvers.newton import ADVICE, NewtonError
from agfgen.solvers.solve import solve
from agfgen.spaces.function import Function

_STEPS = 15  # of Newton, after which a smaller rise of the density is the better buy
_SMALLEST_STEP = 1 / 32  # of the density, in the continuation


class NavierStokes(Stokes):
    """ρ(∇u)u - μΔu + ∇p = force and div u = 0. The other arguments, and `forms` and `matrix`, are those of Stokes."""

    def __init__(self, domain: Domain, density: Any = 1, *arguments: Any, **options: Any) -> None:
        super().__init__(domain, *arguments, **options)
        self._density, self._share = coefficient(density, "The density", zero_allowed=True), Constant(1.0)
        self._state = Function(self._space)

    @cached_property
    def _residual(self) -> Form:
        u, p = self._state
        a, L = self._sides(u, p, self._share * self._density * grad(u) * u)
        return a - L

    def _solve(self, **options: Any) -> tuple[Any, ...]:
        """Newton's method from the Stokes flow. If that fails, the convection is raised in steps."""
        reached, step, last = 0.0, 1.0, solve(self.forms[0] == self._load, **options)
        options["max_iterations"] = options.get("max_iterations") or _STEPS
        while reached < 1:
            self._share.value = min(reached + step, 1.0)
            for function, start in zip(self._state, last, strict=True):
                function.values = start.values
            try:
                solve(self._residual - self._ambient_load == 0, self._state, **options)
            except NewtonError as failure:
                if (step := step / 2) < _SMALLEST_STEP:
                    raise NewtonError(
                        f"No steady flow was found at {self._share.value:.0%} of the density. "
                        "The grid may be too coarse for this Reynolds number, or the flow unsteady. "
                        + str(failure).removesuffix(f" {ADVICE}")
                    ) from None
                continue
            reached = self._share.value
            for function, start in zip(self._state, last, strict=True):
                start.values = function.values
        return last
