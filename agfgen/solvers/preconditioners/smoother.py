"""The smoother of the finest level: Chebyshev iteration in the bulk, and patch solves near the walls."""

import numpy as np
import scipy.sparse

from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import SparsePart, unknowns_at
from agfgen.linalg.failures import NotPositiveError
from agfgen.linalg.vectors import dot, mix, norm
from agfgen.parallel import world
from agfgen.solvers.analysis.scaling import noise
from agfgen.solvers.preconditioners.patches import Boundary, JointSolve, Patches

_LANCZOS_STEPS = 7


def _less_rows(operator: Operator, dropped: np.ndarray) -> Operator:
    """An operator that is right only in the other rows. Nearly all of the sparse part lies in the `dropped` ones."""
    nodes, parts = operator.test.dofmap, list(operator.parts)
    unwanted = nodes.spread(1.0 * dropped.reshape(-1, operator.test.components)) > 0
    for place, part in enumerate(parts):
        if isinstance(part, SparsePart):
            kept = np.flatnonzero(~unwanted.reshape(-1, part.copies)[:, 0])
            rows, lengths = part.matrix[kept], np.zeros(part.matrix.shape[0] + 1, int)
            lengths[kept + 1] = np.diff(rows.indptr)
            matrix = scipy.sparse.csr_array((rows.data, rows.indices, np.cumsum(lengths)), shape=part.matrix.shape)
            parts[place] = SparsePart(matrix, part.copies)
    return Operator(operator.test, operator.trial, parts)


class Smoother:
    """Damps the part of the spectrum from its top down to a fraction 1 / `spread` of that."""

    def __init__(self, operator: Operator, degree: int, spread: float, joint: bool) -> None:
        self.operator, self.degree = operator, degree
        diagonal = operator.diagonal()
        if world.anywhere(not np.all(diagonal > 0)):
            raise NotPositiveError
        boundary = Boundary(operator)
        self.scale, self._residual = 1 / diagonal, np.empty(len(diagonal))
        self._step = np.empty(len(diagonal) * (degree > 1))
        self.scale[unknowns_at(boundary.relaxed, operator.copies)] = 0
        self._bulk = _less_rows(operator, self.scale == 0)
        self.near_walls: list[JointSolve | Patches] = []
        if world.anywhere(len(boundary.relaxed)):
            self.near_walls = [JointSolve(boundary)] if joint else [Patches(boundary, False), Patches(boundary, True)]
        self.sweeps = 1 if operator.test.order < 3 else 2  # higher orders extrapolate further
        top = 1.1 * self._largest_eigenvalue()
        self.centre, self.radius = top * (1 + 1 / spread) / 2, top * (1 - 1 / spread) / 2

    def _largest_eigenvalue(self) -> float:
        """Of the scaled operator, by Lanczos steps, which also find a lone one that sits at a wall."""
        root, image = np.sqrt(self.scale), np.empty(len(self.scale))
        current, other = noise(len(root)), np.zeros(len(root))
        matrix, coupling = np.zeros((_LANCZOS_STEPS + 1,) * 2), norm(current)
        for i in range(_LANCZOS_STEPS):
            mix(current, 1 / coupling, current)
            self._bulk.apply(mix(self._residual, 1, current, weights=root), image)
            matrix[i, i] = dot(current, mix(other, 1, image, -coupling, other, root))
            coupling = matrix[i + 1, i] = norm(mix(other, -matrix[i, i], current, 1, other))
            if coupling < 1e-10:
                break
            current, other = other, current
        return max(float(np.linalg.eigvalsh(matrix[:-1, :-1])[-1]), 1.0)

    def residual(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Valid until the smoother is next used."""
        return self.operator.apply(x, self._residual, -1.0, b)

    def _chebyshev(self, b: np.ndarray, x: np.ndarray, from_zero: bool) -> None:
        def bulk_residual() -> np.ndarray:
            return self._bulk.apply(x, self._residual, -1.0, b)

        residual, ratio = b if from_zero else bulk_residual(), self.radius / self.centre
        if self.degree > 1:
            mix(self._step, 1 / self.centre, residual, weights=self.scale)
        mix(x, 1 / self.centre, residual, 1, None if from_zero else x, self.scale)
        for _ in range(self.degree - 1):
            last, ratio = ratio, 1 / (2 * self.centre / self.radius - ratio)
            mix(self._step, 2 * ratio / self.radius, bulk_residual(), ratio * last, self._step, self.scale)
            mix(x, 1, self._step, 1, x)

    def before(self, b: np.ndarray, x: np.ndarray) -> None:
        """Fills x."""
        self._chebyshev(b, x, from_zero=True)
        for solver in self.near_walls[: self.sweeps]:
            solver.relax(b, x)

    def after(self, b: np.ndarray, x: np.ndarray) -> None:
        for solver in self.near_walls[::-1][: self.sweeps]:
            solver.relax(b, x)
        self._chebyshev(b, x, from_zero=False)

    def __call__(self, b: np.ndarray, x: np.ndarray) -> None:
        self.before(b, x)
        self.after(b, x)
