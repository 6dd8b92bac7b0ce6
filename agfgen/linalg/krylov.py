"""GMRES, preconditioned from the left so that the norm it minimises tracks the error.

The plain residual is dominated by the Nitsche rows, and says little about the error in the bulk.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from agfgen.arrays import DOUBLE, SINGLE, Floats
from agfgen.linalg import petsc, vectors
from agfgen.linalg.failures import SolverError
from agfgen.linalg.preconditioned import PreconditionedOperator, Report
from agfgen.linalg.vectors import Basis, norm
from agfgen.parallel.resources import usable_memory
from agfgen.progress import Convergence, stage

_SHORTEST_CYCLE = 10
_LONGEST_CYCLE = 200
# The most that one cycle can gain. Its basis is in single precision, even if its operator is not.
_DEEPEST_CYCLE = {DOUBLE: 2e-6, SINGLE: 1e-4}
_HUGE = 8_000_000  # unknowns, from which a few more restarts are worth the memory that a short basis saves
_FRUGAL_CYCLE = 5e-2
_SPOILT = 20  # how far a cycle in single precision may miss the error that it reckons to have reached
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Stopping:
    """GMRES stops once its error is below `tolerance`, against the solution, and has fallen by the factor `gain`."""

    max_iterations: int
    tolerance: float = math.inf
    gain: float = 1.0
    # How far a residual is above what is accepted, given the solution.
    plain_excess: Callable[[Floats, Floats], float] | None = None
    parts: Sequence[slice] = ()  # each must be within `part_tolerance` on its own scale, or at rounding
    part_tolerance: float = math.inf

    def norms(self, x: Floats) -> Floats:
        """Of the whole, and then of each part."""
        return np.array([norm(x), *(norm(x[part]) for part in self.parts)])

    def shortfall(self, error_norms: Floats, x_norms: Floats) -> float:
        """How far the error is above the tolerances."""
        if not x_norms[0]:
            return math.inf
        allowed = np.maximum(self.part_tolerance * x_norms[1:], max(_ROUNDING * x_norms[0], 1e-300))
        return float(np.max(error_norms[1:] / allowed, initial=error_norms[0] / (self.tolerance * x_norms[0])))


@dataclass(frozen=True)
class Iterate:
    x: Floats  # (unknowns,)
    error: Floats  # (unknowns,): the preconditioned residual, which x includes
    relative_error: float  # its norm against that of x
    iterations: int
    converged: bool


class _LeastSquares:
    """The small problem of one cycle. Givens rotations keep its Hessenberg matrix triangular."""

    def __init__(self, length: int, error_norm: float) -> None:
        self._triangle = np.zeros((length, length))
        self._right = np.zeros(length + 1)
        self._right[0] = error_norm
        self._rotations: list[tuple[float, float]] = []  # the cosine and sine of each

    @property
    def error_norm(self) -> float:
        return abs(self._right[len(self._rotations)])

    def append(self, column: Floats, below: float) -> None:
        """Adds a column, given down to the diagonal, and its entry below that."""
        step = len(self._rotations)
        for i, (cos, sin) in enumerate(self._rotations):
            upper, lower = column[i : i + 2]
            column[i] = cos * upper + sin * lower
            column[i + 1] = cos * lower - sin * upper
        radius = math.hypot(column[step], below)
        if not 0 < radius < math.inf:
            raise SolverError("The iteration broke down, so the system is probably singular.")
        cos = column[step] / radius
        sin = below / radius
        self._rotations.append((cos, sin))
        self._right[step + 1] = -sin * self._right[step]
        self._right[step] *= cos
        column[step] = radius
        self._triangle[: step + 1, step] = column

    def solve(self) -> Floats:
        steps = len(self._rotations)
        return scipy.linalg.solve_triangular(self._triangle[:steps, :steps], self._right[:steps])


class _Cycles:
    """Cycles of GMRES of our own."""

    def __init__(self, operator: PreconditionedOperator, report: Report, residual: Floats) -> None:
        """They do not read the `residual`, and keep their first vectors in its place."""
        self.iterations = 0
        self._operator = operator
        self._report = report
        self._basis = Basis(residual)

    def _orthogonalise(self, vector: Floats, column: Floats) -> float:
        """Moves the vector's share in the basis to `column`, and returns the norm of what is left."""
        for _ in range(2):  # the second pass is needed only if most of the vector has cancelled
            products = self._basis.project(vector)
            self._basis.add_combination(-products, vector)
            column += products
            remainder = norm(vector)
            if remainder > 0.1 * math.hypot(*products):
                break
        return remainder

    def cycle(self, residual: Floats, error: Floats, gain: float, length: int) -> bool:
        """Turns `error` into a better estimate. Returns whether what that leaves is smaller by the factor `gain`."""
        remainder = norm(error)
        target = gain * remainder
        problem = _LeastSquares(length, remainder)
        self._basis.clear()
        for step in range(length):
            self._basis.append(error, 1 / remainder)
            # The operator is near the identity. Taking that off first avoids most of the cancellation.
            self._operator.apply_less_identity(error)
            column = np.zeros(step + 1)
            column[step] = 1
            remainder = self._orthogonalise(error, column)
            problem.append(column, remainder)
            self.iterations += 1
            self._report(self.iterations, problem.error_norm)
            if problem.error_norm <= target:
                break
        error[:] = 0
        self._basis.add_combination(problem.solve(), error)
        return problem.error_norm <= target


def _longest_cycle(b: Floats) -> int:
    """Its basis must leave most of the memory free."""
    vector_bytes = vectors.size(b) * b.itemsize
    return int(np.clip(0.5 * usable_memory() / vector_bytes, _SHORTEST_CYCLE, _LONGEST_CYCLE))


def _next_gain(shortfall: float, deepest: float) -> float:
    """Cycles are given equal depth, since the cost of one grows with the square of its length."""
    gain = min(1.3 * max(shortfall, 2), 1e30)
    cycles = math.ceil(math.log(gain) / -math.log(deepest))
    return gain ** (1 / cycles)


class _State:
    """A solution with its residual and its estimated error. Those two are in a `unit` that suits single precision."""

    unit: float
    x_norms: Floats  # weighted, as are the next
    error_norms: Floats
    plain_excess: float

    def __init__(self, operator: PreconditionedOperator, b: Floats, stopping: Stopping, start: Floats | None) -> None:
        self._operator = operator
        self._b = b
        self._stopping = stopping
        self.x = np.zeros(len(b)) if start is None else start.copy()
        self.residual = np.empty(len(b))
        self.error = np.empty_like(operator.weights)
        if start is None:
            self.unit = vectors.weighted_norm(operator.weights, b, inverse=True) or 1.0
            self._estimate(b)
            self.x_norms = self.error_norms
        else:
            self.measure()

    def _estimate(self, residual: Floats) -> None:
        vectors.scale(1 / self.unit, residual, out=self.residual)
        self.error_norms = self.unit * self._stopping.norms(self._operator.estimate(self.residual, self.error))

    def measure(self) -> None:
        operator = self._operator
        stopping = self._stopping
        residual = self.residual
        self.x_norms = stopping.norms(np.multiply(self.x, operator.weights, out=residual))
        operator.multiply(self.x, residual)
        vectors.subtract(self._b, residual, out=residual)
        self.plain_excess = stopping.plain_excess(residual, self.x) if stopping.plain_excess else 0
        self.unit = vectors.weighted_norm(operator.weights, residual, inverse=True) or 1.0
        self._estimate(residual)

    def correct(self) -> Floats:
        """Adds the `error` to x, and returns that change. It uses up the residual."""
        change = self._operator.unweighted(self.error, self.unit, out=self.residual)
        vectors.add(self.x, change, out=self.x)
        return change


@stage("solving")
def gmres(operator: PreconditionedOperator, b: Floats, stopping: Stopping, start: Floats | None = None) -> Iterate:
    """Goes on until it has converged, stalls, or runs out of iterations. Norms weigh each unknown by its weight.

    Each cycle works in the operator's precision, and starts from a residual in double precision.
    """
    precision = operator.weights.dtype
    longest = _longest_cycle(b)
    deepest = _FRUGAL_CYCLE if vectors.size(b) > _HUGE else _DEEPEST_CYCLE[precision]
    state = _State(operator, b, stopping, start)
    error_norm = state.error_norms[0]
    goal = error_norm / stopping.gain
    shortfall = max(error_norm / (stopping.tolerance * state.x_norms[0]), stopping.gain) if error_norm else 0
    has_stalled = not math.isfinite(shortfall)
    convergence = Convergence("iteration", error_norm, error_norm / max(shortfall, 1))

    def report(iterations: int, size: float) -> None:
        convergence.report(iterations, size * state.unit)

    cycles = (
        petsc.PetscCycles(operator, report) if petsc.krylov_options() else _Cycles(operator, report, state.residual)
    )
    while not (shortfall <= 1 or has_stalled or cycles.iterations >= stopping.max_iterations):
        previous = error_norm
        target = previous / _next_gain(shortfall, deepest)
        length = min(longest, stopping.max_iterations - cycles.iterations)
        has_reached = cycles.cycle(state.residual, state.error, target / previous, length)
        state.correct()
        state.measure()
        error_norm = state.error_norms[0]
        shortfall = max(stopping.shortfall(state.error_norms, state.x_norms), error_norm / goal, state.plain_excess)
        expected = max(previous / 4, 1.2 * target) if has_reached else 0.9 * previous
        if has_reached and precision == SINGLE:
            expected = min(expected, _SPOILT * target)
        has_stalled = not 0 < error_norm <= expected

    error = state.correct()  # the estimate is best at the walls, where it gains forces two digits
    return Iterate(state.x, error, error_norm / max(state.x_norms[0], 1e-300), cycles.iterations, shortfall <= 1)
