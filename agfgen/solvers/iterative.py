"""Iterates until each field is accurate in each region, and tests the preconditioner on whose word that rests."""

from collections.abc import Callable

import numpy as np

from agfgen.arrays import SINGLE, Floats
from agfgen.linalg import vectors
from agfgen.linalg.failures import SolverError
from agfgen.linalg.krylov import Iterate, Stopping, gmres
from agfgen.linalg.preconditioned import PreconditionedOperator
from agfgen.solvers.analysis.equations import Equations, Sizes, Solution
from agfgen.solvers.analysis.evidence import pattern, rounding_error
from agfgen.solvers.analysis.fields import Table
from agfgen.solvers.options import Options, default_tolerance
from agfgen.solvers.protocols import Preconditioner

_STALLED = 1e-8  # the error that is accepted if rounding stops the iteration short of the default tolerance
_SLACK = 1e3  # how far a single field, or a plain residual, may be above the tolerance
_PLAIN_RESIDUAL = 1e-5  # against the right-hand side
_ROUNDING = 1e-14  # the error that is aimed at, against a field's gross size
_STALLED_ZERO = 1e-10  # and the one that is accepted
_STALLED_COARSE = 1e-12  # the same by volume, as a pressure makes the gross velocity of large cells large
_LEVEL = 10  # times its variation, above which a field is mostly a constant
_OF_A_LEVEL = 1e-10  # the least error that is then aimed at
_ROUNDS = 6
_FAR_APART = 1e-3  # fields whose weighted sizes differ by more than this get new weights
_SLIVER_WEIGHT = 1e-2  # their values mean little, but with less the pressure in a cusp is left unfinished
_SPECK_WEIGHT = 1e-4  # theirs are mostly rounding, on which the iteration would stall
_TRIAL_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
_TRIAL_ERROR = 0.05  # at any unknown, at which a known solution counts as found
_POINTWISE = 100  # how far the worst error is above the estimate, for a good preconditioner


class IterativeSolver:
    """A preconditioner that is not `trusted` must also find a known solution.

    One that is `borrowed` from another system must do so readily. It gives up after `patience` iterations.
    If it works in single precision and falls short in any way, one that `in_double` makes takes its place.
    """

    is_direct = False
    may_neglect_slivers = False

    def __init__(
        self,
        equations: Equations,
        preconditioner: Preconditioner,
        options: Options,
        *,
        trusted: bool = False,
        borrowed: bool = False,
        patience: int | None = None,
        in_double: Callable[[], Preconditioner] | None = None,
    ) -> None:
        self.equations = equations
        self.preconditioner = preconditioner
        self.first_iterations = 0
        self.is_borrowed = borrowed
        self._trusted = trusted
        self._in_double = in_double
        self._tolerance = options.given_tolerance or default_tolerance(equations.space)
        self._acceptable = options.given_tolerance or _STALLED * (100 if equations.has_slivers else 1)
        self._field_tolerance = min(self._tolerance, self._acceptable)  # before the slack
        self._follows_variation = not options.given_tolerance
        self._most_iterations = min(options.most_iterations, patience or options.most_iterations)
        self._tried: Sizes | None = None  # of the solution for which the last trial was made
        self._last_sizes: Sizes | None = None
        self._sliver_weight = _SLIVER_WEIGHT
        self._has_run_out = False  # of iterations
        self._understatement = 1.0  # how many times the error may exceed the preconditioner's estimate
        self._relative_rounding: Table = np.zeros(equations.fields.shape)  # against the gross sizes

    def _precondition(self, residual: Floats, out: Floats) -> Floats:
        self.preconditioner.apply(self.equations.balance(residual), out)
        return self.equations.centre(out)

    def _precondition_product(self, x: Floats, scratch: Floats, out: Floats) -> None:
        assert self.preconditioner.after_product
        self.preconditioner.after_product(x, scratch, out)
        self.equations.centre(out)

    def _evened(self, sizes: Sizes) -> Table:
        """The gross sizes, but in the proportions that suit the preconditioner where they are not far from those."""
        weighed = sizes.gross * self.preconditioner.weights
        saddle = self.equations.saddle
        if saddle and len(self.equations.space.domain.materials) > 1:
            # A thin fluid may set the velocity's size, and in a thick one that takes a far greater pressure.
            is_pressure = np.array([field.part == saddle.pressure for field in self.equations.fields.members])
            weighed = np.where(is_pressure & (weighed > 0), weighed.max(axis=1, keepdims=True), weighed)
        return np.where(weighed > _FAR_APART * weighed.max(), weighed.max(), weighed) / self.preconditioner.weights

    def _weighted_operator(self, sizes: Sizes | None = None) -> PreconditionedOperator:
        """With `sizes`, the norm gives each field of each region the same say."""
        equations = self.equations
        weights = equations.fields.spread(self.preconditioner.weights)
        if equations.has_slivers:
            held = equations.slivers
            shares = np.where(equations.specks[held], _SPECK_WEIGHT, self._sliver_weight)
            weights[held] = shares * np.minimum(weights[held], 1 / equations.scales.columns[held])
        if sizes is not None:
            weighed = self._evened(sizes) * self.preconditioner.weights
            weights *= equations.fields.spread(weighed.max() / np.where(weighed > 0, weighed, weighed.max()))
        # A product has no net source but for rounding and holds. In double precision, those are worth taking off.
        needs_balance = equations.null and self.preconditioner.precision != SINGLE
        is_fused = self.preconditioner.after_product and not needs_balance and not self.is_borrowed
        fused = self._precondition_product if is_fused else None
        weights = weights.astype(self.preconditioner.precision, copy=False)
        return PreconditionedOperator(equations.operator.apply, self._precondition, fused, weights)

    def _iterate(self, b: Floats, stopping: Stopping, sizes: Sizes | None = None, x: Floats | None = None) -> Iterate:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # out of range, it does not converge
            found = gmres(self._weighted_operator(sizes), b, stopping, x)
        has_stalled = not found.converged and found.iterations < stopping.max_iterations
        if has_stalled and self.preconditioner.precision == SINGLE:
            raise self._not_converged(found.iterations, found.relative_error)
        return found

    def _inverse(self, load: Floats) -> Floats:
        """The preconditioner alone, in double precision."""
        unit = self.equations.norm(load) or 1.0
        scaled = np.divide(load, unit, out=np.empty(len(load), self.preconditioner.precision))
        return np.multiply(self._precondition(scaled, np.empty_like(scaled)), unit, dtype=float)

    def _not_converged(self, iterations: int, error: float) -> SolverError:
        return SolverError(
            f"GMRES did not converge: after {iterations} iterations the error is about {error:.1e} of the solution, "
            f"and the tolerance is {self._tolerance:.1e}."
        )

    def _plain_excess(self, residual_norm: float, x: Floats, b_norm: float) -> float:
        """How far the norm of a residual is above what is accepted."""
        allowed = max(_PLAIN_RESIDUAL, _SLACK * self._field_tolerance) * b_norm
        if not residual_norm <= allowed:
            allowed += 10 * _ROUNDING * vectors.weighted_norm(self.equations.scales.columns, x, inverse=True)
        return residual_norm / allowed

    def _first_round(self, b: Floats, b_norm: float) -> Iterate:
        def plain_excess(residual: Floats, x: Floats) -> float:
            return self._plain_excess(self.equations.balanced_norm(residual), x, b_norm)

        stopping = Stopping(
            self._most_iterations,
            self._tolerance,
            plain_excess=plain_excess,
            parts=self.equations.space.part_slices,
            part_tolerance=_SLACK * self._field_tolerance,
        )
        found = self._iterate(b, stopping)
        self._has_run_out = found.iterations >= self._most_iterations
        accepted = self._tolerance if self._has_run_out else max(self._tolerance, self._acceptable)
        if len(self.equations.space.domain.materials) > 1 and not self._has_run_out:
            accepted = (
                _SLACK * self._acceptable
            )  # rounding moves a stiff body as a whole. Each field is still checked afterwards.
        if not found.relative_error <= accepted:
            raise self._not_converged(found.iterations, found.relative_error)
        return found

    def _try_known_solution(self, sizes: Sizes) -> None:
        """Finds how far the preconditioner understates the error, from a solution that holds all kinds of mode."""
        equations = self.equations
        even = Sizes(sizes.own, self._evened(sizes))
        known = equations.fields.spread(even.gross) * self.preconditioner.shares * pattern(equations.space)
        known = equations.centre(known)
        b = equations.balance(equations.operator @ known)
        x = None
        understated = 0.0
        for tolerance in _TRIAL_TOLERANCES[:2] if self.is_borrowed else _TRIAL_TOLERANCES:
            found = self._iterate(b, Stopping(self._most_iterations, tolerance), sizes, x)
            x = found.x
            errors = equations.fields.largest(equations.centre(x - known))
            error = even.excess(errors, of_own=0, of_gross=1)
            understated = max(understated, error / max(tolerance, found.relative_error))
            if error <= _TRIAL_ERROR:
                self._understatement = max(1.0, understated / _POINTWISE)
                self._tried = sizes
                return
            if not found.converged:
                break
        raise SolverError(
            "The iteration seemed to converge, but it fails on a problem with the same matrix and a known solution. "
            "Coefficients that differ by many decades are the usual cause."
        )

    def _needs_trial(self, sizes: Sizes) -> bool:
        return not self._trusted and bool(sizes.gross.any()) and not sizes.is_like(self._tried)

    def confirm(self) -> bool:
        """Makes up for the trial that the last solve skipped, and says whether that solve was about right."""
        if self._last_sizes is None or not self._needs_trial(self._last_sizes):
            return True
        try:
            self._try_known_solution(self._last_sizes)
        except SolverError:
            if not self._turn_to_double():
                raise
            return False
        return self._understatement * _POINTWISE * self._tolerance < 0.5

    def _appraise(self, b: Floats, x: Floats, sizes: Sizes) -> None:
        """Puts the preconditioner on trial, and then uses it to find what rounding may do to x."""
        self._try_known_solution(sizes)
        rounding = rounding_error(self.equations, b, x, self._inverse, held=True)
        self._relative_rounding = sizes.ratios(self._understatement * rounding, of_own=0, of_gross=1)

    def _turn_to_double(self) -> bool:
        """Whether there was that to turn to."""
        if self._in_double is None or self.preconditioner.precision != SINGLE:
            return False
        self.preconditioner = self._in_double()
        self.first_iterations = 0
        self._tried = None
        self._has_run_out = False
        return True

    def solve(self, b: Floats, trial: bool = True) -> Solution:
        try:
            return self._solve_heeding_slivers(b, trial)
        except SolverError:
            if not self._turn_to_double():
                raise
        return self._solve_heeding_slivers(b, trial)

    def _solve_heeding_slivers(self, b: Floats, trial: bool) -> Solution:
        try:
            return self._solve(b, trial)
        except SolverError:
            heeded_slivers = self.equations.has_slivers and self._sliver_weight == _SLIVER_WEIGHT
            if not (heeded_slivers and self.may_neglect_slivers) or self._has_run_out:
                raise
        self._sliver_weight = _SPECK_WEIGHT  # it may have stalled on their rounding
        return self._solve(b, trial)

    def _excess_by_volume(self, found: Iterate, sizes: Sizes, of_own: float, of_gross: float) -> float:
        """On a refined grid, the error of a slow flow in large cells can hide behind a fast one in small cells."""
        equations = self.equations
        if not equations.space.domain.mesh.forest.depth:
            return 0.0
        errors = self._understatement * equations.fields.by_volume(found.error)
        return equations.sizes_by_volume(found.x, sizes).excess(errors, of_own, of_gross)

    def _excess_over_variation(self, x: Floats, errors: Table, sizes: Sizes) -> float:
        """A temperature in kelvin may vary by a small share of its level, and its gradient needs digits of that."""
        if not self._follows_variation:
            return 0.0
        equations = self.equations
        variations = np.sqrt(np.maximum(sizes.own**2 - equations.fields.levels(x) ** 2, 0))
        is_level = _LEVEL * variations < sizes.own
        if equations.saddle:  # a pressure lags behind the velocity, and has its own slack
            is_level &= [field.part != equations.saddle.pressure for field in equations.fields.members]
        allowed = np.maximum(self._tolerance * _LEVEL * variations, _OF_A_LEVEL * sizes.own)
        return Sizes(allowed, sizes.gross * is_level).excess(errors, of_own=1, of_gross=_ROUNDING)

    def _solve(self, b: Floats, trial: bool) -> Solution:
        """Further rounds give each field of each region the same say, until all are accurate."""
        equations = self.equations
        b_norm = equations.norm(b)
        found = self._first_round(b, b_norm)
        self.first_iterations = self.first_iterations or found.iterations
        iterations = found.iterations
        aim = _SLACK * min(2 * self._tolerance, self._acceptable)
        for number in range(1, _ROUNDS + 1):
            x = equations.centre(found.x)  # the rounding of the basis leaves a mean that no residual shows
            sizes = equations.sizes(b, x)
            self._last_sizes = sizes
            if trial and self._needs_trial(sizes):
                self._appraise(b, x, sizes)
            residual = equations.residual(b, x)
            errors = self._understatement * equations.fields.rms(found.error)
            backward_error = sizes.excess(equations.effect(residual), of_own=0, of_gross=_SLACK)
            error_excess = sizes.excess(errors, of_own=aim, of_gross=_ROUNDING)
            volume_excess = self._excess_by_volume(found, sizes, aim, _ROUNDING)
            level_excess = self._excess_over_variation(x, errors, sizes)
            shortfall = max(error_excess, volume_excess, level_excess, backward_error / self._field_tolerance)
            has_stalled = number > 1 and not found.converged
            if shortfall <= 1 or has_stalled or number == _ROUNDS:
                break
            stopping = Stopping(self._most_iterations - iterations, gain=max(shortfall, 4))
            found = self._iterate(b, stopping, sizes, x)
            iterations += found.iterations

        if sizes.excess(errors, of_own=_SLACK * self._acceptable, of_gross=_STALLED_ZERO) > 1:
            raise self._not_converged(iterations, sizes.excess(errors, of_own=1, of_gross=_STALLED_ZERO))
        if volume_excess > 1 and self._excess_by_volume(found, sizes, _SLACK * self._acceptable, _STALLED_COARSE) > 1:
            raise self._not_converged(iterations, self._excess_by_volume(found, sizes, 1, _STALLED_COARSE))
        residual_norm = equations.norm(residual)
        relative_residual = residual_norm / b_norm
        if not (backward_error <= self._acceptable and self._plain_excess(residual_norm, x, b_norm) <= 1):
            worst = max(relative_residual, _SLACK * backward_error)
            raise SolverError(f"The solve did not converge: its relative residual is {worst:.1e}.")
        is_unmet = sizes.ratios(errors, of_own=_SLACK * self._field_tolerance, of_gross=0) > 1
        uncertainty = np.maximum(self._relative_rounding * sizes.gross, np.where(is_unmet, errors, 0))
        return Solution(x, iterations, relative_residual, sizes, uncertainty)
