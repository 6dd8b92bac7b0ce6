"""The smoother of the finest level: Chebyshev iteration in the bulk, and patch solves near the walls."""

import numpy as np

from agfgen.assembly.operators import Operator, unknowns_at
from agfgen.solvers import vectors
from agfgen.solvers.failures import NotPositiveError
from agfgen.solvers.patches import Boundary, JointSolve, Patches


class Smoother:
    """Damps the part of the spectrum from its top down to a fraction 1 / `spread` of that."""

    def __init__(self, operator: Operator, degree: int, spread: float, joint: bool) -> None:
        self.operator, self.degree = operator, degree
        diagonal = operator.diagonal()
        if not np.all(diagonal > 0):
            raise NotPositiveError
        boundary = Boundary(operator)
        self.scale, self._step = 1 / diagonal, np.empty(len(diagonal))
        self.scale[unknowns_at(boundary.unknowns, operator.copies)] = 0
        self.near_walls: list[JointSolve | Patches] = []
        if len(boundary.unknowns):
            self.near_walls = [JointSolve(boundary)] if joint else [Patches(boundary, False), Patches(boundary, True)]
        top = 1.1 * self._largest_eigenvalue()
        self.centre, self.radius = top * (1 + 1 / spread) / 2, top * (1 - 1 / spread) / 2

    def _largest_eigenvalue(self) -> float:
        """Of the scaled operator, by Lanczos steps, which also find a lone one that sits at a wall."""
        root = np.sqrt(self.scale)
        current, previous = np.random.default_rng(0).random(len(root)) - 0.5, np.zeros(len(root))
        current /= vectors.norm(current)
        steps, coupling = 10, 0.0
        matrix = np.zeros((steps + 1, steps + 1))
        for i in range(steps):
            following = np.zeros(len(root))
            self.operator.add_product(root * current, following)
            following *= root
            matrix[i, i] = vectors.dots([current], following)[0]
            vectors.add_combination([current, previous], -np.array([matrix[i, i], coupling]), following)
            coupling = matrix[i + 1, i] = vectors.norm(following)
            if coupling < 1e-10:
                break
            following /= coupling
            previous, current = current, following
        return max(float(np.linalg.eigvalsh(matrix[:-1, :-1])[-1]), 1.0)

    def residual(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        residual = b.copy()
        self.operator.add_product(x, residual, -1.0)
        return residual

    def _chebyshev(self, b: np.ndarray, x: np.ndarray, from_zero: bool) -> None:
        ratio = self.radius / self.centre
        vectors.chebyshev_step(0, 1 / self.centre, self.scale, b if from_zero else self.residual(b, x), self._step, x)
        for _ in range(self.degree - 1):
            last, ratio = ratio, 1 / (2 * self.centre / self.radius - ratio)
            vectors.chebyshev_step(
                ratio * last, 2 * ratio / self.radius, self.scale, self.residual(b, x), self._step, x
            )

    def before(self, b: np.ndarray) -> np.ndarray:
        x = np.zeros(len(b))
        self._chebyshev(b, x, from_zero=True)
        for solver in self.near_walls[:1]:
            solver.relax(b, x)
        return x

    def after(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        for solver in self.near_walls[-1:]:
            solver.relax(b, x)
        self._chebyshev(b, x, from_zero=False)
        return x
