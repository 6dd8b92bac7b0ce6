"""GMRES, preconditioned from the left so that the norm it minimises tracks the error.

The plain residual is dominated by the Nitsche rows, and says little about the error in the bulk.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from agfgen.linalg.failures import SolverError
from agfgen.linalg.petsc import PetscCycles
from agfgen.linalg.vectors import Basis, dot, mix, norm
from agfgen.parallel import world
from agfgen.parallel.resources import usable_memory
from agfgen.progress import announce

_LONGEST_CYCLE = 200
_DEEPEST_CYCLE = 2e-6  # the most that one cycle can gain with a basis in single precision
_ROUNDING = 1e-14

Apply = Callable[[np.ndarray, np.ndarray], object]  # fills the second vector; a preconditioner may spoil the first
Fused = Callable[[np.ndarray, np.ndarray, np.ndarray], object]  # both in turn, with scratch in between


@dataclass(frozen=True)
class Stopping:
    """GMRES stops once its error is below `tolerance`, against the solution, and has fallen by the factor `gain`."""

    max_iterations: int
    tolerance: float = math.inf
    gain: float = 1.0
    # How far a residual is above what is accepted, given the solution.
    plain_excess: Callable[[np.ndarray, np.ndarray], float] | None = None
    parts: Sequence[slice] = ()  # each must be within `part_tolerance` on its own scale, or at rounding
    part_tolerance: float = math.inf

    def shortfall(self, error: np.ndarray, size: float, x: np.ndarray, total: float) -> float:
        """How far the error is above the tolerances. `size` and `total` are the norms of the two vectors."""
        shortfall = size / (self.tolerance * total) if total else math.inf
        for part in self.parts:
            allowed = max(self.part_tolerance * norm(x[part]), _ROUNDING * total, 1e-300)
            shortfall = max(shortfall, norm(error[part]) / allowed)
        return shortfall


@dataclass(frozen=True)
class Iterate:
    """`error` is the preconditioned residual, which x includes. `relative` is its size against that of x."""

    x: np.ndarray
    error: np.ndarray
    relative: float
    iterations: int
    converged: bool


class Steps:
    """Works on the unknowns times their weights."""

    def __init__(self, multiply: Apply, precondition: Apply, fused: Fused | None, weights: np.ndarray) -> None:
        self.multiply, self.precondition, self.fused = multiply, precondition, fused
        self.weights, self.inverse_weights = weights, 1 / weights
        self.plain, self.image, self.spare = (np.empty(len(weights)) for _ in range(3))

    def apply_operator(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        self.multiply(mix(self.plain, 1, x, weights=self.inverse_weights), out)
        return out

    def error_of(self, residual: np.ndarray, out: np.ndarray, less: np.ndarray | None = None) -> None:
        """Uses up the residual."""
        self.precondition(residual, self.plain)
        mix(out, 1, self.plain, -1, less, self.weights)

    def advance(self, x: np.ndarray) -> None:
        """Applies the preconditioned operator less the identity, in place."""
        if self.fused is None:
            self.error_of(self.apply_operator(x, self.image), x, less=x)
            return
        self.fused(mix(self.spare, 1, x, weights=self.inverse_weights), self.image, self.plain)
        mix(x, 1, self.plain, -1, x, self.weights)


class _Cycles:
    def __init__(self, steps: Steps) -> None:
        self.steps, self.basis, self.iterations = steps, Basis(len(steps.weights)), 0

    def cycle(self, residual: np.ndarray, error: np.ndarray, gain: float, length: int, x: np.ndarray) -> bool:
        """Improves x, using up `error`. Returns whether that fell by the factor `gain`."""
        basis, triangle, right = self.basis, np.zeros((length + 1, length)), np.zeros(length + 1)
        rotations: list[tuple[float, float]] = []
        basis.count, right[0] = 0, (size := norm(error))
        target = gain * size
        for step in range(length):
            basis.append(error, 1 / size)
            # The operator is near the identity. Taking that off first avoids most of the cancellation.
            self.steps.advance(error)
            column = triangle[:, step]
            column[step] = 1
            for _ in range(2):
                products = basis.project(error)
                basis.add_combination(-products, error)
                column[: step + 1] += products
                if (size := math.sqrt(dot(error, error))) > 0.1 * math.hypot(*products):
                    break
            for i, (cos, sin) in enumerate(rotations):
                column[i : i + 2] = cos * column[i] + sin * column[i + 1], cos * column[i + 1] - sin * column[i]
            if not 0 < (radius := math.hypot(column[step], size)) < math.inf:
                raise SolverError("The iteration broke down, so the system is probably singular.")
            rotations.append((column[step] / radius, size / radius))
            right[step : step + 2] = column[step] / radius * right[step], -size / radius * right[step]
            column[step] = radius
            self.iterations += 1
            announce(f"solving: iteration {self.iterations}")
            if abs(right[step + 1]) <= target:
                break
        steps = len(rotations)
        basis.add_combination(scipy.linalg.solve_triangular(triangle[:steps, :steps], right[:steps]), x)
        return abs(right[steps]) <= target


def gmres(steps: Steps, b: np.ndarray, stopping: Stopping, start: np.ndarray | None = None) -> Iterate:
    """Goes on until it has converged, stalls, or runs out of iterations. Norms weigh each unknown by its weight."""
    x = np.zeros(len(b)) if start is None else start * steps.weights
    residual = b.copy() if start is None else b - steps.apply_operator(x, np.empty(len(b)))
    error = np.empty(len(b))
    solver = PetscCycles(steps) if world.DISTRIBUTED else _Cycles(steps)
    longest = int(np.clip(0.5 * usable_memory() / world.total(b.nbytes), 10, _LONGEST_CYCLE))
    steps.error_of(mix(steps.image, 1, residual), error)
    size = norm(error)
    total = size if start is None else norm(x)
    goal = size / stopping.gain
    shortfall = max(size / (stopping.tolerance * total), stopping.gain) if size else 0
    stalled = not math.isfinite(shortfall)
    while not (shortfall <= 1 or stalled or solver.iterations >= stopping.max_iterations):
        # Cycles of equal depth, since the cost of one grows with the square of its length.
        gain = min(1.3 * max(shortfall, 2), 1e30)
        target = size / gain ** (1 / math.ceil(math.log(gain) / -math.log(_DEEPEST_CYCLE)))
        length = min(longest, stopping.max_iterations - solver.iterations)
        reached = solver.cycle(residual, error, target / size, length, x)
        mix(residual, -1, steps.apply_operator(x, residual), 1, b)
        shortfall = stopping.plain_excess(residual, steps.plain) if stopping.plain_excess else 0
        steps.error_of(mix(steps.image, 1, residual), error)
        previous = size
        size = norm(error)
        total = norm(x)
        shortfall = max(stopping.shortfall(error, size, x, total), size / goal, shortfall)
        stalled = not 0 < size <= (max(previous / 4, 1.2 * target) if reached else 0.9 * previous)
    mix(x, 1, error, 1, x)  # the estimate is best at the walls, where it gains forces two digits
    for vector in (x, error):
        mix(vector, 1, vector, weights=steps.inverse_weights)
    return Iterate(x, error, size / max(total, 1e-300), solver.iterations, shortfall <= 1)
