"""Newton's method with a backtracking line search."""

from typing import Any

import numpy as np

from agfgen.assembly.assemble import assemble_vector
from agfgen.assembly.integrals import PreparedForm
from agfgen.errors import AgfgenError, brief
from agfgen.forms.form import Form
from agfgen.forms.variation import derivative
from agfgen.progress import announce
from agfgen.ranks import world
from agfgen.solvers.linear import Options
from agfgen.solvers.reuse import system_for
from agfgen.solvers.vectors import norm
from agfgen.spaces.pointwise import NotFiniteError

TOLERANCE, MAX_STEPS = 1e-9, 50
_INNER_TOLERANCE = 1e-5
_SMALL_STEP = 1e-7  # against all unknowns; rounding may hide what a smaller one gains, so it is taken untested
_ROUNDING = 1e-14
_HALVINGS = 14
ADVICE = "Start from a better guess, or raise the load in steps. The Function keeps its first values."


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
            if norm(step / system.scale) < _SMALL_STEP * norm(x / system.scale):
                break
        return None

    def _excess(self, x: np.ndarray, step: np.ndarray, scale: np.ndarray) -> float:
        """How far a step is above the tolerance. Each field counts on its own, and a constant offset not at all."""
        excess, floor = 0.0, _ROUNDING * norm(x / scale) + 1e-300
        for part, place in zip(self.space.parts, self.space._slices, strict=True):
            values = x[place].reshape(-1, part.components)
            variation = norm((values - world.typical(values)).ravel() / scale[place])
            excess = max(excess, norm(step[place] / scale[place]) / max(self.tolerance * variation, floor))
        return excess

    def _step(self, x: np.ndarray, residual: np.ndarray) -> tuple[Any, np.ndarray]:
        try:
            system = system_for(self.jacobian, PreparedForm(self.jacobian), self.inner)
            self.history.append(norm(system.scale * residual))
            step, facts = system.solve(-residual, scale_of_data=x)
        except NotFiniteError as failure:
            raise NewtonError(
                f"its tangent is not finite at this guess, as at zero for a p-Laplacian. {failure}"
            ) from None
        except AgfgenError as failure:
            raise NewtonError(f"the linear problem at this guess failed: {failure}") from None
        self.iterations += facts["iterations"]
        return system, step

    def _iterate(self, x: np.ndarray) -> None:
        residual, last, first = self._residual_at(x), np.inf, 0.0
        while world.anywhere(residual.any()):
            if len(self.history) == self.max_steps:
                raise NewtonError(f"it was still going after {self.max_steps} steps.")
            announce(f"Newton step {len(self.history) + 1}")
            system, step = self._step(x, residual)
            size, change, total = system.size_of(residual), norm(step / system.scale), norm(x / system.scale)
            first = first or change
            excess = self._excess(x + step, step, system.scale)
            found = self._search(system, x, step, size)
            if found is None and change > _SMALL_STEP * total:
                raise NewtonError("no step along its direction lowers the residual.")
            x = x + (found[0] if found else 1.0) * step
            residual = found[1] if found else self._residual_at(x)
            at_rounding = change > last / 2 and size < 10 * _ROUNDING * total
            if excess <= 1 or at_rounding or norm(x / system.scale) < _ROUNDING * first:  # the last: a solution of zero
                self.history.append(system.size_of(residual))
                break
            last = change
        self._set(x)

    def solve(self) -> dict[str, Any]:
        start = np.concatenate([function.values for function in self.functions])
        try:
            self._iterate(start)
        except BaseException as failure:
            self._set(start)
            if not isinstance(failure, NewtonError):
                raise
            history = ", ".join(f"{size:.2e}" for size in self.history) or "empty"
            raise NewtonError(
                f"Newton's method did not converge: {failure} The residual history is {history}. {ADVICE}"
            ) from None
        residual = self.history[-1] / self.history[0] if self.history and self.history[0] else 0.0
        return {
            "unknowns": self.space.dim,
            "iterations": self.iterations,
            "residual": residual,
            "history": self.history,
        }
