"""GMRES, preconditioned from the left so that the norm it minimises tracks the error.

The plain residual is dominated by the Nitsche rows, and says little about the error in the bulk.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from agfgen.geometry.grid import physical_memory
from agfgen.progress import announce
from agfgen.solvers import vectors
from agfgen.solvers.failures import SolverError

_LONGEST_CYCLE = 150
_PART_SLACK = 1e3  # each part must meet the tolerance on its own scale too, with this much slack
_ROUNDING = 1e-14

Apply = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Stopping:
    tolerance: float
    acceptable: float  # if rounding stalls the iteration short of the tolerance
    max_iterations: int
    plain_excess: Callable[[np.ndarray], float]  # how far a residual is above what the final check accepts


def _cycle(apply: Apply, residual: np.ndarray, target: float, length: int, x: np.ndarray) -> tuple[int, bool]:
    """Improves x. Returns the count of steps, and whether they reached the target."""
    size = vectors.norm(residual)
    basis, triangle, right = [residual / size], np.zeros((length + 1, length)), np.zeros(length + 1)
    rotations: list[np.ndarray] = []
    right[0] = size
    for step in range(length):
        # The operator is near the identity. Taking that off first avoids most of the cancellation.
        following, column = apply(basis[step]), triangle[:, step]
        following -= basis[step]
        column[step] = 1
        for _ in range(2):
            products = vectors.dots([*basis, following], following)
            vectors.add_combination(basis, -products[:-1], following)
            column[: step + 1] += products[:-1]
            column[step + 1] = size = vectors.norm(following)
            if size**2 > 0.01 * products[-1]:
                break
        for i, rotation in enumerate(rotations):
            column[i : i + 2] = rotation @ column[i : i + 2]
        if not 0 < (radius := math.hypot(column[step], size)) < math.inf:
            raise SolverError("The iteration broke down, so the system is probably singular.")
        rotations.append(np.array([[column[step], size], [-size, column[step]]]) / radius)
        column[step], right[step : step + 2] = radius, rotations[-1] @ right[step : step + 2]
        announce(f"solving: iteration {step + 1}, {abs(right[step + 1]) / max(target, 1e-300):.0e} times the tolerance")
        if abs(right[step + 1]) <= target or size == 0:
            break
        following /= size
        basis.append(following)
    steps = len(rotations)
    vectors.add_combination(basis[:steps], scipy.linalg.solve_triangular(triangle[:steps, :steps], right[:steps]), x)
    return steps, abs(right[steps]) <= target


def gmres(
    multiply: Apply, precondition: Apply, b: np.ndarray, parts: list[slice], scale: np.ndarray, stopping: Stopping
) -> tuple[np.ndarray, int]:
    """The solution and the count of iterations. Norms weigh each unknown by its `scale`."""
    longest = int(np.clip(0.35 * physical_memory() / b.nbytes, 10, _LONGEST_CYCLE))

    def weighted(residual: np.ndarray) -> np.ndarray:
        error = precondition(residual)
        error *= scale
        return error

    x, error, iterations = np.zeros(len(b)), weighted(b), 0
    size = vectors.norm(error)
    target = stopping.tolerance * size / 2
    while size > 0 or math.isnan(size):
        length = min(longest, stopping.max_iterations - iterations)
        steps, reached = _cycle(lambda v: weighted(multiply(v / scale)), error, target, length, x)
        iterations += steps
        residual = b - multiply(x / scale)
        shortfall, error, previous = stopping.plain_excess(residual), weighted(residual), size
        size, total = vectors.norm(error), vectors.norm(x)
        shortfall = max(shortfall, size / (stopping.tolerance * total) if total else math.inf)
        for part in parts:
            allowed = max(_PART_SLACK * stopping.tolerance * vectors.norm(x[part]), _ROUNDING * total, 1e-300)
            shortfall = max(shortfall, vectors.norm(error[part]) / allowed)
        stalled = size > (max(previous / 4, 4 * target) if reached else 0.9 * previous)
        if shortfall <= 1:
            break
        if stalled or iterations >= stopping.max_iterations:
            if size <= (stopping.acceptable if stalled else stopping.tolerance) * total:
                break
            raise SolverError(
                f"GMRES did not converge: after {iterations} iterations the error is about "
                f"{size / max(total, 1e-300):.1e} of the solution, and the tolerance is {stopping.tolerance:.1e}."
            )
        target = size / shortfall / 2
    return x / scale, iterations
