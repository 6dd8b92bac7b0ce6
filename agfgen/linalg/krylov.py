"""GMRES, preconditioned from the left so that the norm it minimises tracks the error.

The plain residual is dominated by the Nitsche rows, and says little about the error in the bulk.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from agfgen.arrays import Floats
from agfgen.linalg import petsc, vectors
from agfgen.linalg.failures import SolverError
from agfgen.linalg.preconditioned import PreconditionedOperator
from agfgen.linalg.vectors import Basis, norm
from agfgen.parallel.resources import usable_memory
from agfgen.progress import Convergence, stage

_SHORTEST_CYCLE = 10
_LONGEST_CYCLE = 200
_DEEPEST_CYCLE = 2e-6  # the most that one cycle can gain with a basis in single precision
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

    def shortfall(self, error: Floats, error_norm: float, x: Floats, x_norm: float) -> float:
        """How far the error is above the tolerances."""
        shortfall = error_norm / (self.tolerance * x_norm) if x_norm else math.inf
        for part in self.parts:
            allowed = max(self.part_tolerance * norm(x[part]), _ROUNDING * x_norm, 1e-300)
            shortfall = max(shortfall, norm(error[part]) / allowed)
        return shortfall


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
    """Cycles of GMRES on one rank."""

    def __init__(self, operator: PreconditionedOperator, convergence: Convergence) -> None:
        self.iterations = 0
        self._operator = operator
        self._convergence = convergence
        self._basis = Basis(len(operator.weights))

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

    def cycle(self, residual: Floats, error: Floats, gain: float, length: int, x: Floats) -> bool:
        """Improves x, using up `error`. Returns whether that fell by the factor `gain`."""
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
            self._convergence.report(self.iterations, problem.error_norm)
            if problem.error_norm <= target:
                break
        self._basis.add_combination(problem.solve(), x)
        return problem.error_norm <= target


def _longest_cycle(b: Floats) -> int:
    """Its basis must leave most of the memory free."""
    vector_bytes = vectors.size(b) * b.itemsize
    return int(np.clip(0.5 * usable_memory() / vector_bytes, _SHORTEST_CYCLE, _LONGEST_CYCLE))


def _next_gain(shortfall: float) -> float:
    """Cycles are given equal depth, since the cost of one grows with the square of its length."""
    gain = min(1.3 * max(shortfall, 2), 1e30)
    cycles = math.ceil(math.log(gain) / -math.log(_DEEPEST_CYCLE))
    return gain ** (1 / cycles)


@stage("solving")
def gmres(operator: PreconditionedOperator, b: Floats, stopping: Stopping, start: Floats | None = None) -> Iterate:
    """Goes on until it has converged, stalls, or runs out of iterations. Norms weigh each unknown by its weight."""
    x = np.zeros(len(b)) if start is None else start * operator.weights
    residual = b.copy() if start is None else b - operator.multiply(x, np.empty(len(b)))
    error = np.empty(len(b))
    longest = _longest_cycle(b)

    operator.precondition(residual, error)
    error_norm = norm(error)
    x_norm = error_norm if start is None else norm(x)
    goal = error_norm / stopping.gain
    shortfall = max(error_norm / (stopping.tolerance * x_norm), stopping.gain) if error_norm else 0
    has_stalled = not math.isfinite(shortfall)
    convergence = Convergence("iteration", error_norm, error_norm / max(shortfall, 1))
    cycles = petsc.PetscCycles(operator, convergence) if petsc.is_running() else _Cycles(operator, convergence)
    while not (shortfall <= 1 or has_stalled or cycles.iterations >= stopping.max_iterations):
        previous = error_norm
        target = previous / _next_gain(shortfall)
        length = min(longest, stopping.max_iterations - cycles.iterations)
        has_reached = cycles.cycle(residual, error, target / previous, length, x)

        operator.multiply(x, residual)
        vectors.subtract(b, residual, out=residual)
        plain_excess = stopping.plain_excess(residual, operator.unweighted) if stopping.plain_excess else 0
        operator.precondition(residual, error)
        error_norm = norm(error)
        x_norm = norm(x)
        shortfall = max(stopping.shortfall(error, error_norm, x, x_norm), error_norm / goal, plain_excess)
        expected = max(previous / 4, 1.2 * target) if has_reached else 0.9 * previous
        has_stalled = not 0 < error_norm <= expected

    vectors.add(x, error, out=x)  # the estimate is best at the walls, where it gains forces two digits
    vectors.multiply(operator.inverse_weights, x, out=x)
    vectors.multiply(operator.inverse_weights, error, out=error)
    return Iterate(x, error, error_norm / max(x_norm, 1e-300), cycles.iterations, shortfall <= 1)
