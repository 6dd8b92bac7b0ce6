"""Solves an assembled system, and turns to a sturdier method if one fails."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import BlockOperator
from agfgen.errors import warn
from agfgen.linalg.failures import NotPositiveError, RoundingError, SolverError
from agfgen.parallel import world
from agfgen.solvers.analysis.equations import Equations, Sizes, Solution
from agfgen.solvers.analysis.evidence import roughness
from agfgen.solvers.analysis.fields import Table
from agfgen.solvers.analysis.slivers import LIGHT
from agfgen.solvers.direct import DirectSolver
from agfgen.solvers.iterative import IterativeSolver
from agfgen.solvers.nullspace.balance import imbalance
from agfgen.solvers.nullspace.space import null_space
from agfgen.solvers.options import Options
from agfgen.solvers.strategies import Attempt, Borrowed, Direct, is_small, plan
from agfgen.solvers.weak import WeakLevels, split_form

_FAINT = 2.0**-10  # data of a region, against the largest, below which they are scaled up
_BLURRED = 1e-8  # of a field: an uncertainty for which it pays to look for weak terms
_CORRECTION = 1e-4  # of a state: a smaller correction to it need not be accurate in itself
_MOST_GAIN = 1e6  # of the inverse over that of the diagonal

Method = DirectSolver | IterativeSolver | WeakLevels


class LinearSystem:
    """An operator with its solver, which is set up once for any number of right-hand sides.

    The solver of a `previous` system on the same space is tried first, as a preconditioner.
    With `is_regular`, the operator is known to leave nothing free, whatever its form says.
    """

    assembly_seconds = 0.0

    def __init__(
        self,
        form: PreparedForm,
        operator: BlockOperator,
        options: Options,
        previous: "LinearSystem | None" = None,
        is_regular: bool = False,
    ) -> None:
        self.options = options
        equations = Equations(form, operator)
        if not is_regular:
            equations.null = null_space(
                form, operator, equations.scales, lambda *given: _solve_regular(form, options, *given)
            )
        self.equations = equations.holding(LIGHT)
        self._method: Method | None = None
        self._untried: list[Attempt] | None = None
        self._may_split = not is_regular
        self._failed_trials: list[SolverError] = []
        if borrowed := previous and previous._lend(self.equations):
            self._method = borrowed.prepare(self.equations, options)

    def _lend(self, other: Equations) -> Borrowed | None:
        own = self.equations
        preconditioner = self._method and self._method.preconditioner
        if not preconditioner or callable(self.options.solver) or is_small(own.space):
            return None
        modes = [equations.null.used.tobytes() if equations.null else b"" for equations in (own, other)]
        if modes[0] != modes[1] or own.fields.members != other.fields.members:
            return None
        iterations = self._method.first_iterations if isinstance(self._method, IterativeSolver) else 0
        return Borrowed(preconditioner, iterations or 15)

    def _weak_levels(self) -> WeakLevels | None:
        """The first time that it is asked, if the system has any."""
        if not self._may_split:
            return None
        self._may_split = False
        strong, weak = split_form(self.equations)
        if not strong.integrals or not weak.integrals:
            return None
        space = self.equations.space
        system = LinearSystem(strong, assemble_operator(strong, space, space), self.options)
        system._may_split = False
        counts = [e.null.used.sum() if e.null else 0 for e in (system.equations, self.equations)]
        if not system.equations.null or counts[0] == counts[1]:
            return None
        return WeakLevels(self.equations, system.equations.null, system._solve_balanced, weak)

    def _solve_split(self, b: np.ndarray, background: Table | float) -> Solution | None:
        with suppress(SolverError):  # the other methods have more to say
            if method := self._weak_levels():
                solution = method.solve(b)
                if not roughness(self.equations, solution, background):
                    self._method = method
                    return solution
        return None

    def _solve_by_any_method(self, b: np.ndarray, background: Table | float, trial: bool) -> Solution:
        equations = self.equations
        untried = self._untried = plan(equations, self.options) if self._untried is None else self._untried
        tries_direct = any(isinstance(attempt, Direct) for attempt in untried) or isinstance(self._method, DirectSolver)
        failures, self._failed_trials = self._failed_trials, []
        if failures and (split := self._solve_split(b, background)):
            return split
        rough = None
        while self._method or untried:
            try:
                method = self._method = self._method or untried.pop(0).prepare(equations, self.options)
                solution = method.solve(b, trial) if isinstance(method, IterativeSolver) else method.solve(b)
                if cause := roughness(equations, solution, background):
                    rough = solution
                    raise RoundingError.because(cause)
            except SolverError as failure:
                if not (isinstance(self._method, IterativeSolver) and self._method.is_borrowed):
                    failures.append(failure.with_traceback(None))
                self._method = None
                if failures and (split := self._solve_split(b, background)):
                    return split
                continue
            is_blurred = solution.sizes.excess(solution.uncertainty, _BLURRED, _BLURRED) > 1
            return (is_blurred and self._solve_split(b, background)) or solution
        self._untried = None
        if rough and not equations.is_well_posed:  # such systems are always nearly singular, so they get a warning
            return rough
        raise self._all_failed(failures, tries_direct)

    def _all_failed(self, failures: list[SolverError], tried_direct: bool) -> SolverError:
        messages = [str(failure) for failure in failures]
        if not tried_direct and not isinstance(failures[-1], RoundingError):
            cure = (
                "Pass" if isinstance(failures[-1], NotPositiveError) else "Raise max_iterations or tolerance, or pass"
            )
            messages.append(f"{cure} solver='direct' if memory allows it for {self.equations.space.dim:,} unknowns.")
        return SolverError(" ".join(dict.fromkeys(messages)))

    def _region_scales(self, b: np.ndarray) -> np.ndarray:
        """(regions, 1), and 0 for no data. Regions are independent, so their data can be brought to one size."""
        equations = self.equations
        sizes = (equations.effect(b) / equations.scales.units).max(axis=1)
        shares = sizes / (sizes.max() or 1)
        is_faint = (shares > 0) & (shares < _FAINT)
        scales = np.where(is_faint, 2.0 ** np.frexp(shares)[1], 1.0)
        return (scales * equations.fields.sums(b != 0).any(axis=1))[:, None]

    def _solve_balanced(self, b: np.ndarray, background: Table | float = 0.0, trial: bool = True) -> Solution:
        equations = self.equations
        if equations.null:  # once may leave nothing but its own rounding, which does not balance
            b = equations.balance(equations.balance(b.copy()))
        if not world.anywhere(b.any()):
            zeros = np.zeros(equations.fields.shape)
            return Solution(np.zeros(len(b)), 0, 0.0, Sizes(zeros, zeros), zeros)
        if equations.fields.shape[0] == 1:
            return self._solve_by_any_method(b, background, trial)
        scales = self._region_scales(b)
        divisors = np.where(scales, scales, 1)
        found = self._solve_by_any_method(b / equations.fields.spread(divisors), background / divisors, trial)
        sizes = Sizes(scales * found.sizes.own, scales * found.sizes.gross)
        x = found.x * equations.fields.spread(scales)
        return replace(found, x=x, sizes=sizes, uncertainty=scales * found.uncertainty)

    def solve(self, b: np.ndarray, state: np.ndarray | None = None, trial: bool = True) -> Solution:
        """If b is the residual of some `state`, give that too. Without a `trial`, call `confirm` before trusting it."""
        equations = self.equations
        background = 0.0 if state is None else _CORRECTION * equations.fields.rms(state)
        if not equations.null:
            return self._solve_balanced(b, background, trial)
        start = np.zeros(len(b)) if state is None else state
        sizes = abs(b) if state is None else abs(b) + abs(equations.operator @ state)
        # Most data that cannot be met show it before the solve, even against a solution that is sure to be too large.
        imbalance(equations.null, equations, b, sizes, abs(start) + _MOST_GAIN * abs(b) * equations.scales.symmetric**2)
        solution = self._solve_balanced(b, background, trial)
        if small := imbalance(equations.null, equations, b, sizes, start + solution.x):
            warn(small)
        return solution

    def confirm(self) -> bool:
        """Whether the last solution, which was not put on trial, holds."""
        try:
            return not isinstance(self._method, IterativeSolver) or self._method.confirm()
        except SolverError as failure:
            self._failed_trials.append(failure.with_traceback(None))
            self._method = None
            return False


def _solve_regular(
    form: PreparedForm, options: Options, operator: BlockOperator, loads: list[np.ndarray]
) -> list[np.ndarray]:
    system = LinearSystem(form, operator, Options(options.solver, None, None), is_regular=True)
    return [system.solve(load).x for load in loads]
