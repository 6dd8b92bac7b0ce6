"""Solves an assembled system, and turns to a sturdier method if one fails."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from agfgen.arrays import Floats
from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import BlockOperator
from agfgen.errors import warn
from agfgen.linalg import vectors
from agfgen.linalg.failures import NotPositiveError, RoundingError, SolverError
from agfgen.solvers.analysis.equations import Equations, Sizes, Solution
from agfgen.solvers.analysis.evidence import roughness
from agfgen.solvers.analysis.fields import Table
from agfgen.solvers.analysis.slivers import LIGHT
from agfgen.solvers.nullspace.balance import imbalance
from agfgen.solvers.nullspace.space import null_space
from agfgen.solvers.options import Options
from agfgen.solvers.protocols import PreparedSolver, Strategy
from agfgen.solvers.strategies import Borrowed, is_small, plan
from agfgen.solvers.weak import WeakLevels, split_form

_FAINT = 2.0**-10  # data of a region, against the largest, below which they are scaled up
_BLURRED = 1e-8  # of a field: an uncertainty for which it pays to look for weak terms
_CORRECTION = 1e-4  # of a state: a smaller correction to it need not be accurate in itself
_MOST_GAIN = 1e6  # of the inverse over that of the diagonal
_ITERATIONS_WITH_FACTORS = 15  # that old factors are expected to take as a preconditioner


class LinearSystem:
    """An operator with its solver, which is set up once for any number of right-hand sides.

    The solver of a `previous` system on the same space is tried first, as a preconditioner.
    With `is_regular`, the operator is known to leave nothing free, whatever its form says.
    If it `may_split`, its weakest terms are solved apart from the rest where that is more accurate.
    """

    assembly_seconds = 0.0

    def __init__(
        self,
        form: PreparedForm,
        operator: BlockOperator,
        options: Options,
        previous: "LinearSystem | None" = None,
        *,
        is_regular: bool = False,
        may_split: bool = True,
    ) -> None:
        equations = Equations(form, operator)
        if not is_regular:
            equations.null = null_space(form, operator, equations.scales, partial(_solve_regular, form, options))
        self.equations = equations.holding(LIGHT)
        self.options = options
        self._may_split = may_split
        self._untried: list[Strategy] | None = None  # None until a plan is made
        self._failed_trials: list[SolverError] = []
        borrowed = previous.lend_to(self.equations) if previous else None
        self._solver: PreparedSolver | None = borrowed.prepare(self.equations, options) if borrowed else None

    def lend_to(self, other: Equations) -> Strategy | None:
        """This system's solver as a preconditioner, if that may pay, and the two have the same fields and modes."""
        if self._solver is None or callable(self.options.solver) or is_small(self.equations.space):
            return None
        preconditioner = self._solver.preconditioner
        if preconditioner is None or not self.equations.is_laid_out_like(other):
            return None
        return Borrowed(preconditioner, self._solver.first_iterations or _ITERATIONS_WITH_FACTORS)

    def _weak_levels(self) -> WeakLevels | None:
        """The first time that it is asked, if the system has any."""
        if not self._may_split:
            return None
        self._may_split = False
        strong, weak = split_form(self.equations)
        if not strong.integrals or not weak.integrals:
            return None
        space = self.equations.space
        system = LinearSystem(strong, assemble_operator(strong, space, space), self.options, may_split=False)
        if not system.equations.null or system.equations.nullity == self.equations.nullity:
            return None
        return WeakLevels(self.equations, system.equations.null, system.solve_balanced, weak)

    def _solve_split(self, b: Floats, background: Table | float) -> Solution | None:
        with suppress(SolverError):  # the other methods have more to say
            solver = self._weak_levels()
            if solver:
                solution = solver.solve(b)
                if not roughness(self.equations, solution, background):
                    self._solver = solver
                    return solution
        return None

    def _solve_by_plan(self, b: Floats, background: Table | float, trial: bool) -> Solution:
        """Tries the solver at hand, and then each strategy that is left. After a failure it looks for weak terms."""
        equations = self.equations
        if self._untried is None:
            self._untried = plan(equations, self.options)
        untried = self._untried
        tries_direct = any(method.is_direct for method in (self._solver, *untried) if method)
        failures = self._failed_trials
        self._failed_trials = []
        rough = None
        while True:
            split = self._solve_split(b, background) if failures else None
            if split:
                return split
            if not self._solver and not untried:
                break
            try:
                self._solver = self._solver or untried.pop(0).prepare(equations, self.options)
                solution = self._solver.solve(b, trial)
                cause = roughness(equations, solution, background)
                if cause:
                    rough = solution
                    raise RoundingError.because(cause)
            except SolverError as failure:
                if not (self._solver and self._solver.is_borrowed):  # which says nothing about this system
                    failures.append(failure.with_traceback(None))
                self._solver = None
                continue
            if solution.sizes.excess(solution.uncertainty, _BLURRED, _BLURRED) > 1:
                return self._solve_split(b, background) or solution
            return solution
        self._untried = None
        if rough and not equations.is_well_posed:  # such systems are always nearly singular, so they get a warning
            return rough
        raise self._all_failed(failures, tries_direct)

    def _all_failed(self, failures: list[SolverError], tried_direct: bool) -> SolverError:
        messages = [str(failure) for failure in failures]
        last = failures[-1]
        if not tried_direct and not isinstance(last, RoundingError):
            cure = "Pass" if isinstance(last, NotPositiveError) else "Raise max_iterations or tolerance, or pass"
            messages.append(f"{cure} solver='direct' if memory allows it for {self.equations.space.dim:,} unknowns.")
        return SolverError(" ".join(dict.fromkeys(messages)))

    def _region_scales(self, b: Floats) -> Floats:
        """(regions, 1), and 0 for no data. Regions are independent, so their data can be brought to one size."""
        equations = self.equations
        sizes = (equations.effect(b) / equations.scales.units).max(axis=1)
        shares = sizes / (sizes.max() or 1)
        is_faint = (shares > 0) & (shares < _FAINT)
        _, exponents = np.frexp(shares)  # powers of two add no rounding
        scales = np.where(is_faint, 2.0**exponents, 1.0)
        has_data = equations.fields.sums(b != 0).any(axis=1)
        return np.where(has_data, scales, 0)[:, None]

    def solve_balanced(self, b: Floats, background: Table | float = 0.0, trial: bool = True) -> Solution:
        """Any net source is spread over its region, unchecked. Errors may be judged against a `background`."""
        equations = self.equations
        if equations.null:  # once may leave nothing but its own rounding, which does not balance
            b = equations.balance(equations.balance(b.copy()))
        if not vectors.any_nonzero(b):
            zeros = np.zeros(equations.fields.shape)
            return Solution(np.zeros(len(b)), iterations=0, residual=0.0, sizes=Sizes(zeros, zeros), uncertainty=zeros)
        if equations.space.domain.mesh.region_count == 1:
            return self._solve_by_plan(b, background, trial)
        scales = self._region_scales(b)
        divisors = np.where(scales, scales, 1)
        found = self._solve_by_plan(b / equations.fields.spread(divisors), background / divisors, trial)
        return replace(
            found,
            x=found.x * equations.fields.spread(scales),
            sizes=Sizes(scales * found.sizes.own, scales * found.sizes.gross),
            uncertainty=scales * found.uncertainty,
        )

    def solve(self, b: Floats, state: Floats | None = None, trial: bool = True) -> Solution:
        """If b is the residual of some `state`, give that too. Without a `trial`, call `confirm` before trusting it."""
        equations = self.equations
        background = 0.0 if state is None else _CORRECTION * equations.fields.rms(state)
        if not equations.null:
            return self.solve_balanced(b, background, trial)
        start = np.zeros(len(b)) if state is None else state
        data_sizes = abs(b) if state is None else abs(b) + abs(equations.operator @ state)
        # Most data that cannot be met show it before the solve, even against a solution that is sure to be too large.
        bound = abs(start) + _MOST_GAIN * abs(b) * equations.scales.symmetric**2
        imbalance(equations.null, equations, b, data_sizes, bound)
        del bound  # the solve needs the memory
        solution = self.solve_balanced(b, background, trial)
        notice = imbalance(equations.null, equations, b, data_sizes, start + solution.x)
        if notice:
            warn(notice)
        return solution

    def confirm(self) -> bool:
        """Whether the last solution, which was not put on trial, holds."""
        try:
            return self._solver is None or self._solver.confirm()
        except SolverError as failure:
            self._failed_trials.append(failure.with_traceback(None))
            self._solver = None
            return False


def _solve_regular(form: PreparedForm, options: Options, operator: BlockOperator, loads: list[Floats]) -> list[Floats]:
    system = LinearSystem(form, operator, Options(options.solver), is_regular=True, may_split=False)
    return [system.solve(load).x for load in loads]
