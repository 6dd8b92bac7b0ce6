"""Newton's method with a backtracking line search."""

from typing import NamedTuple

import numpy as np

from agfgen.arrays import Floats
from agfgen.assembly.assemble import assemble_vector
from agfgen.assembly.integrals import PreparedForm
from agfgen.errors import AgfgenError, brief
from agfgen.forms.form import Form
from agfgen.forms.variation import derivative
from agfgen.linalg import vectors
from agfgen.progress import Convergence, stage
from agfgen.solvers.analysis.equations import Equations
from agfgen.solvers.linear import LinearSystem
from agfgen.solvers.options import Info, Options
from agfgen.solvers.reuse import system_for
from agfgen.spaces.coefficients import NotFiniteError
from agfgen.spaces.function import Function
from agfgen.spaces.space import Space

_TOLERANCE = 1e-9
_MAX_STEPS = 50
_INNER_TOLERANCE = 1e-5
_SMALL_STEP = 1e-7  # against all unknowns; rounding may hide what a smaller one gains, so it is taken untested
_ROUNDING = 1e-14
_NOISY_STEP = 1e-6  # against a field; steps that no longer shrink are put down to rounding only below this
_HALVINGS = 14
ADVICE = "Start from a better guess, or raise the load in steps. The Function keeps its first values."


class NewtonError(AgfgenError):
    """Newton's method did not converge."""


class _Advance(NamedTuple):
    x: Floats  # the new unknowns
    residual: Floats  # and the residual there


def _length(equations: Equations, x: Floats) -> float:
    """A norm of the unknowns that is free of their units."""
    return vectors.norm(x / equations.scales.columns)


def _measured(equations: Equations, x: Floats) -> Floats:
    """(regions × fields + 1,): the size of a vector in each, and then over all unknowns."""
    return np.append(equations.fields.rms(x), _length(equations, x))


def _offsets(space: Space, x: Floats) -> Floats:
    """(unknowns,): the median of each one's component."""
    offsets = []
    for part, unknowns in zip(space.parts, space.part_slices, strict=True):
        medians = vectors.component_medians(x[unknowns], part.components)
        offsets.append(np.tile(medians, part.dofmap.owned))
    return np.concatenate(offsets)


class _Progress:
    """Follows the steps in each region and field, and over all unknowns, which covers those that are not measured."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        # Sizes of the steps so far, as `_measured` gives them.
        self._largest: Floats | float = 0.0
        self._last: Floats | float = np.inf

    def has_converged(self, equations: Equations, x: Floats, step: Floats, residual: Floats) -> bool:
        """After `step` has led to x from where the residual was found. A constant offset does not count."""
        sizes = equations.sizes(np.ones(len(x)), x)
        residual = equations.balance(residual.copy())
        total = _length(equations, x)
        own = np.append(sizes.own, total)
        gross = np.append(sizes.gross, total)
        variation = _measured(equations, x - _offsets(equations.space, x))
        change = _measured(equations, step)
        defect = np.append(equations.effect(residual), equations.norm(residual))
        if np.shape(self._last) not in ((), change.shape):  # the components of a vector have parted or joined
            self._largest = 0.0
            self._last = np.inf
        self._largest = np.maximum(self._largest, change)
        is_small = change <= np.maximum(self.tolerance * variation, _ROUNDING * gross)
        is_noise = (change > self._last / 2) & (defect <= 10 * _ROUNDING * gross) & (change <= _NOISY_STEP * gross)
        is_zero = own <= _ROUNDING * self._largest
        self._last = change
        return bool(np.all(is_small | is_noise | is_zero))


class Newton:
    """Solves `residual == 0` for some Functions, from their values and into them."""

    def __init__(self, residual: Form, functions: tuple[Function, ...], options: Options) -> None:
        space = PreparedForm(residual).test
        if space is None or space.parts != tuple(function.space for function in functions):
            raise AgfgenError(f"{brief(residual)} needs test functions of the same spaces as its unknowns, in order.")
        self.form = residual
        self.functions = functions
        self.space = space
        self.tolerance = options.tolerance or _TOLERANCE
        self.max_steps = options.max_iterations or _MAX_STEPS
        self.linear_options = Options(options.solver, _INNER_TOLERANCE)
        key = ("jacobian", *(function.storage.serial for function in functions))
        if key not in residual.memo:
            residual.memo[key] = derivative(residual, functions)
        self.jacobian = residual.memo[key]
        if all(integral.vanishes for integral in self.jacobian.integrals):
            raise AgfgenError(f"{brief(residual)} does not depend on the Function that is to be solved for.")
        self.history: list[float] = []  # the norm of the residual before each step, and after the last
        self.iterations = 0  # of the linear solver
        self._is_wary = False  # whether a preconditioner has failed its trial, so that each step now has one

    def _set(self, x: Floats) -> None:
        for function, unknowns in zip(self.functions, self.space.part_slices, strict=True):
            function.values = x[unknowns]

    def _residual_at(self, x: Floats) -> Floats:
        self._set(x)
        return assemble_vector(PreparedForm(self.form), self.space)

    def _search(self, equations: Equations, x: Floats, step: Floats, size: float) -> _Advance | None:
        """A step that lowers the residual from this size, or leaves no more of it than rounding would."""
        for length in 0.5 ** np.arange(_HALVINGS):
            moved = x + length * step
            try:
                residual = self._residual_at(moved)
            except NotFiniteError:  # such as an element turned inside out
                continue
            hidden_by_rounding = 10 * _ROUNDING * _length(equations, moved)
            if equations.balanced_norm(residual) < max((1 - 1e-4 * length) * size, hidden_by_rounding):
                return _Advance(moved, residual)
            if _length(equations, step) < _SMALL_STEP * _length(equations, x):
                break
        return None

    def _advance(self, equations: Equations, x: Floats, step: Floats, size: float) -> _Advance | None:
        """Where rounding may hide what a step gains, it is taken untested."""
        total = _length(equations, x)
        if size >= 10 * _ROUNDING * total:
            found = self._search(equations, x, step, size)
            if found or _length(equations, step) > _SMALL_STEP * total:
                return found
        moved = x + step
        return _Advance(moved, self._residual_at(moved))

    def _step(self, x: Floats, residual: Floats) -> tuple[LinearSystem, Floats]:
        try:
            system = system_for(self.jacobian, PreparedForm(self.jacobian), self.linear_options)
            self.history.append(system.equations.norm(residual))
            solution = system.solve(-residual, state=x, trial=self._is_wary)
        except NotFiniteError as failure:
            raise NewtonError(
                f"its tangent is not finite at this guess, as at zero for a p-Laplacian. {failure}"
            ) from None
        except AgfgenError as failure:
            raise NewtonError(f"the linear problem at this guess failed: {failure}") from None
        self.iterations += solution.iterations
        return system, solution.x

    def _iterate(self, x: Floats) -> None:
        residual = self._residual_at(x)
        progress = _Progress(self.tolerance)
        convergence = Convergence("step", 1, self.tolerance)
        while vectors.any_nonzero(residual):
            if len(self.history) == self.max_steps:
                raise NewtonError(f"it was still going after {self.max_steps} steps.")
            fall = self.history[-1] / self.history[0] if self.history and self.history[0] else 1
            convergence.report(len(self.history) + 1, fall)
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

    def solve(self) -> Info:
        start = np.concatenate([function.values for function in self.functions])
        try:
            with stage("Newton's method"):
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
