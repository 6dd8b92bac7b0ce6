"""Newton's method with a backtracking line search."""

from typing import Any

import numpy as np

from agfgen.assembly.assemble import assemble_vector
from agfgen.assembly.integrals import PreparedForm
from agfgen.errors import AgfgenError, brief
from agfgen.forms.form import Form
from agfgen.forms.variation import derivative
from agfgen.linalg.vectors import norm
from agfgen.parallel import world
from agfgen.progress import announce
from agfgen.solvers.analysis.equations import Equations
from agfgen.solvers.analysis.fields import Table
from agfgen.solvers.linear import LinearSystem
from agfgen.solvers.options import Options
from agfgen.solvers.reuse import system_for
from agfgen.spaces.coefficients import NotFiniteError

TOLERANCE, MAX_STEPS = 1e-9, 50
_INNER_TOLERANCE = 1e-5
_SMALL_STEP = 1e-7  # against all unknowns; rounding may hide what a smaller one gains, so it is taken untested
_ROUNDING = 1e-14
_NOISY_STEP = 1e-6  # against a field; steps that no longer shrink are put down to rounding only below this
_HALVINGS = 14
ADVICE = "Start from a better guess, or raise the load in steps. The Function keeps its first values."


class NewtonError(AgfgenError):
    pass


Advance = tuple[np.ndarray, np.ndarray]  # the new unknowns, and the residual there


def _length(equations: Equations, x: np.ndarray) -> float:
    return norm(x / equations.scales.columns)


class _Progress:
    """Follows the steps in each region and field, and over all unknowns, which covers those that are not measured."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self._largest: Table | float = 0.0
        self._last: Table | float = np.inf

    def has_converged(self, equations: Equations, x: np.ndarray, step: np.ndarray, residual: np.ndarray) -> bool:
        """After `step` has led to x from where the residual was found. A constant offset does not count."""
        fields = equations.fields
        sizes = equations.sizes(np.ones(len(x)), x)
        residual = equations.balance(residual.copy())
        offsets = np.concatenate(
            [
                np.resize(world.typical(x[place].reshape(-1, part.components)), part.local_size)
                for part, place in zip(equations.space.parts, equations.space.part_slices, strict=True)
            ]
        )
        total = _length(equations, x)
        own = np.append(sizes.own, total)
        gross = np.append(sizes.gross, total)
        variation = np.append(fields.rms(x - offsets), _length(equations, x - offsets))
        change = np.append(fields.rms(step), _length(equations, step))
        defect = np.append(equations.effect(residual), equations.norm(residual))
        if np.shape(self._last) not in ((), change.shape):  # the components of a vector have parted or joined
            self._largest, self._last = 0.0, np.inf
        self._largest = np.maximum(self._largest, change)
        is_small = change <= np.maximum(self.tolerance * variation, _ROUNDING * gross)
        is_noise = (change > self._last / 2) & (defect <= 10 * _ROUNDING * gross) & (change <= _NOISY_STEP * gross)
        is_zero = own <= _ROUNDING * self._largest
        self._last = change
        return bool(np.all(is_small | is_noise | is_zero))


class Newton:
    def __init__(self, residual: Form, functions: tuple[Any, ...], options: Options) -> None:
        self.form, self.functions = residual, functions
        self.tolerance, self.max_steps = options.tolerance or TOLERANCE, options.max_iterations or MAX_STEPS
        self.inner = Options(options.solver, _INNER_TOLERANCE, None)
        self.space: Any = PreparedForm(residual).test
        if self.space is None or self.space.parts != tuple(function.space for function in functions):
            raise AgfgenError(f"{brief(residual)} needs test functions of the same spaces as its unknowns, in order.")
        key = ("jacobian", *(function.storage.serial for function in functions))
        if key not in residual.memo:
            residual.memo[key] = derivative(residual, functions)
        self.jacobian = residual.memo[key]
        if all(integral.vanishes for integral in self.jacobian.integrals):
            raise AgfgenError(f"{brief(residual)} does not depend on the Function that is to be solved for.")
        self.history: list[float] = []
        self.iterations = 0
        self._is_wary = False

    def _set(self, x: np.ndarray) -> None:
        for function, place in zip(self.functions, self.space.part_slices, strict=True):
            function.values = x[place]

    def _residual_at(self, x: np.ndarray) -> np.ndarray:
        self._set(x)
        return assemble_vector(PreparedForm(self.form), self.space)

    def _search(self, equations: Equations, x: np.ndarray, step: np.ndarray, size: float) -> Advance | None:
        """A step that lowers the residual from this size, or leaves no more of it than rounding would."""
        for length in 0.5 ** np.arange(_HALVINGS):
            try:
                residual = self._residual_at(x + length * step)
            except NotFiniteError:  # such as an element turned inside out
                continue
            hidden_by_rounding = 10 * _ROUNDING * _length(equations, x + length * step)
            if equations.balanced_norm(residual) < max((1 - 1e-4 * length) * size, hidden_by_rounding):
                return x + length * step, residual
            if _length(equations, step) < _SMALL_STEP * _length(equations, x):
                break
        return None

    def _advance(self, equations: Equations, x: np.ndarray, step: np.ndarray, size: float) -> Advance | None:
        """Where rounding may hide what a step gains, it is taken untested."""
        total = _length(equations, x)
        if size >= 10 * _ROUNDING * total:
            found = self._search(equations, x, step, size)
            if found or _length(equations, step) > _SMALL_STEP * total:
                return found
        return x + step, self._residual_at(x + step)

    def _step(self, x: np.ndarray, residual: np.ndarray) -> tuple[LinearSystem, np.ndarray]:
        try:
            system = system_for(self.jacobian, PreparedForm(self.jacobian), self.inner)
            self.history.append(system.equations.norm(residual))
            solution = system.solve(-residual, x, self._is_wary)
        except NotFiniteError as failure:
            raise NewtonError(
                f"its tangent is not finite at this guess, as at zero for a p-Laplacian. {failure}"
            ) from None
        except AgfgenError as failure:
            raise NewtonError(f"the linear problem at this guess failed: {failure}") from None
        self.iterations += solution.iterations
        return system, solution.x

    def _iterate(self, x: np.ndarray) -> None:
        residual = self._residual_at(x)
        progress = _Progress(self.tolerance)
        while world.anywhere(residual.any()):
            if len(self.history) == self.max_steps:
                raise NewtonError(f"it was still going after {self.max_steps} steps.")
            announce(f"Newton step {len(self.history) + 1}")
            system, step = self._step(x, residual)
            equations = system.equations
            has_converged = progress.has_converged(equations, x + step, step, residual)
            advance = self._advance(equations, x, step, equations.balanced_norm(residual))
            # Only a step that ends the iteration must be right, so only then is its preconditioner put on trial.
            if (has_converged or advance is None) and not system.confirm():
                self._is_wary = True
                self._set(x)
                continue
            if advance is None:
                raise NewtonError("no step along its direction lowers the residual.")
            x, residual = advance
            if has_converged:
                self.history.append(equations.balanced_norm(residual))
                break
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
