"""Newton's method with a backtracking line search."""

from typing import Any

import numpy as np

from agfgen.assembly.assemble import assemble_vector
from agfgen.assembly.integrals import PreparedForm
from agfgen.errors import AgfgenError, brief
from agfgen.forms.form import Form
from agfgen.forms.variation import derivative
from agfgen.progress import announce
from agfgen.solvers.linear import Options
from agfgen.solvers.reuse import system_for
from agfgen.solvers.vectors import norm
from agfgen.spaces.pointwise import NotFiniteError

TOLERANCE, MAX_STEPS = 1e-9, 50
_INNER_TOLERANCE = 1e-5
_ROUNDING = 1e-7  # a step this small that does not help is rounding, not failure
_HALVINGS = 14


class NewtonError(AgfgenError):
    pass


class Newton:
    def __init__(self, residual: Form, functions: tuple[Any, ...], options: Options) -> None:
        self.form, self.functions = residual, functions
        self.tolerance, self.max_steps = options.tolerance or TOLERANCE, options.max_iterations or MAX_STEPS
        self.inner = Options(options.solver, _INNER_TOLERANCE, None)
        self.space: Any = PreparedForm(residual).test
        if self.space is None or self.space.parts != tuple(function.space for function in functions):
            raise AgfgenError(f"{brief(residual)} needs test functions of the same spaces as its unknowns, in order.")
        key = ("jacobian", *(function._storage.serial for function in functions))
        if key not in residual.memo:
            residual.memo[key] = derivative(residual, functions)
        self.jacobian = residual.memo[key]
        if all(integral.vanishes for integral in self.jacobian.integrals):
            raise AgfgenError(f"{brief(residual)} does not depend on the Function that is to be solved for.")
        self.history: list[float] = []
        self.iterations = 0

    def _set(self, x: np.ndarray) -> None:
        for function, place in zip(self.functions, self.space._slices, strict=True):
            function.values = x[place]

    def _residual_at(self, x: np.ndarray) -> np.ndarray:
        self._set(x)
        return assemble_vector(PreparedForm(self.form), self.space)

    def _search(self, system: Any, x: np.ndarray, step: np.ndarray, size: float) -> tuple[float, np.ndarray] | None:
        """A step length that lowers the residual, and the residual there."""
        for length in 0.5 ** np.arange(_HALVINGS):
            try:
                residual = self._residual_at(x + length * step)
            except NotFiniteError:  # such as an element turned inside out
                continue
            if system.size_of(residual) < (1 - 1e-4 * length) * size:
                return length, residual
            if norm(step / system.scale) < _ROUNDING * norm(x / system.scale):
                break
        return None

    def _iterate(self, x: np.ndarray) -> None:
        residual, largest = self._residual_at(x), 0.0
        while residual.any():
            if len(self.history) == self.max_steps:
                raise NewtonError(f"it was still going after {self.max_steps} steps.")
            announce(f"Newton step {len(self.history) + 1}")
            system = system_for(self.jacobian, PreparedForm(self.jacobian), self.inner)
            self.history.append(size := system.size_of(residual))
            step, facts = system.solve(-residual, scale_of_data=x)
            self.iterations += facts["iterations"]
            change = norm(step / system.scale)
            largest = max(1e-3 * largest, norm((x + step) / system.scale), norm(x / system.scale))
            found = self._search(system, x, step, size)
            if found is None and change > _ROUNDING * largest:
                raise NewtonError("no step along its direction lowers the residual.")
            x = x + (found[0] if found else 1.0) * step
            residual = found[1] if found else residual
            # The next step would be as much smaller than this one as the residual has become.
            if found is None or change * system.size_of(residual) <= self.tolerance * largest * size:
                self.history.append(system.size_of(residual))
                break
        self._set(x)

    def solve(self) -> dict[str, Any]:
        start = np.concatenate([function.values for function in self.functions])
        try:
            self._iterate(start)
        except BaseException as failure:
            self._set(start)
            if not isinstance(failure, AgfgenError) or not self.history:
                raise
            raise NewtonError(
                f"Newton's method did not converge: {failure} The residual history is "
                f"{', '.join(f'{size:.2e}' for size in self.history)}. "
                "Start from a better guess, or raise the load in steps. The Function keeps its first values."
            ) from None
        residual = self.history[-1] / self.history[0] if self.history and self.history[0] else 0.0
        return {"unknowns": len(start), "iterations": self.iterations, "residual": residual, "history": self.history}
