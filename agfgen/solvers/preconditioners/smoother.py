"""The smoother of the finest level: Chebyshev iteration in the bulk, and patch solves near the walls."""

import numpy as np

from agfgen.arrays import Flags, Floats, Precision
from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import SparsePart, unknowns_at
from agfgen.linalg import vectors
from agfgen.linalg.failures import NotPositiveError
from agfgen.solvers.analysis.scaling import noise
from agfgen.solvers.preconditioners.patches import JointSolve, Patches, WallRows
from agfgen.spaces.space import FunctionSpace

_LANCZOS_STEPS = 7


def _less_rows(operator: Operator, dropped: Flags) -> Operator:
    """An operator that is right only in the other rows. Nearly all of the sparse part lies in the `dropped` ones."""
    space = operator.test
    is_dropped = space.dofmap.spread(dropped.reshape(-1, space.components).astype(np.int8)) > 0
    parts = list(operator.parts)
    for number, part in enumerate(parts):
        if isinstance(part, SparsePart):
            parts[number] = part.less_rows(is_dropped.reshape(-1, part.copies)[:, 0])
    return Operator(space, operator.trial, parts)


def _extrapolates_far(space: FunctionSpace) -> bool:
    """Higher orders do, and so does the whole polynomial of a root between the levels of a refined grid."""
    is_refined = space.domain.mesh.forest.depth > 0
    return space.order >= 3 or (is_refined and space.extension == "standard")


def _wall_solvers(rows: WallRows, joint: bool, precision: Precision) -> list[JointSolve | Patches]:
    if not vectors.size(rows.relaxed):
        return []
    if joint:
        return [JointSolve(rows)]
    return [Patches(rows, staggered, precision) for staggered in (False, True)]


class Smoother:
    """Damps the part of the spectrum from its top down to a fraction 1 / `spread` of that, with this `degree`."""

    def __init__(self, operator: Operator, degree: int, spread: float, joint: bool, precision: Precision) -> None:
        diagonal = operator.diagonal()
        if not vectors.all_nonzero(diagonal > 0):
            raise NotPositiveError
        self._operator = operator
        self._degree = degree
        self._inverse_diagonal = np.divide(
            1, diagonal, out=np.empty(len(diagonal), precision)
        )  # (unknowns,), and 0 near the walls
        del diagonal
        wall_rows = WallRows(operator)
        self._inverse_diagonal[unknowns_at(wall_rows.relaxed, operator.copies)] = 0
        self._residual = np.empty_like(self._inverse_diagonal)
        self._step = np.empty(len(self._residual) if degree > 1 else 0, precision)
        self._bulk = _less_rows(operator, self._inverse_diagonal == 0)

        wall_solvers = _wall_solvers(wall_rows, joint, precision)
        del wall_rows  # the largest thing in the set-up
        sweeps = 2 if _extrapolates_far(operator.test) else 1
        self._wall_solvers_before = wall_solvers[:sweeps]
        self._wall_solvers_after = wall_solvers[::-1][:sweeps]

        top = 1.1 * self._largest_eigenvalue()
        self._centre = top * (1 + 1 / spread) / 2  # of the part of the spectrum that is damped
        self._radius = top * (1 - 1 / spread) / 2

    def _largest_eigenvalue(self) -> float:
        """Of the scaled operator, by Lanczos steps, which also find a lone one that sits at a wall."""
        scales = np.sqrt(self._inverse_diagonal)
        image = np.empty_like(scales)
        current = noise(len(scales), precision=scales.dtype)
        other = np.zeros_like(scales)  # the previous vector, which turns into the next
        tridiagonal = np.zeros((_LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1))
        coupling = vectors.norm(current)
        for i in range(_LANCZOS_STEPS):
            vectors.scale(1 / coupling, current, out=current)
            self._bulk.apply(vectors.multiply(scales, current, out=self._residual), image)
            vectors.axpby(1, image, -coupling, other, out=other, weights=scales)
            tridiagonal[i, i] = vectors.dot(current, other)
            vectors.axpby(-tridiagonal[i, i], current, 1, other, out=other)
            coupling = vectors.norm(other)
            tridiagonal[i + 1, i] = coupling
            if coupling < 1e3 * np.finfo(scales.dtype).eps:
                break
            current, other = other, current
        return max(float(np.linalg.eigvalsh(tridiagonal[:-1, :-1])[-1]), 1.0)

    def residual(self, b: Floats, x: Floats) -> Floats:
        """Valid until the smoother is next used."""
        return self._operator.apply(x, self._residual, scale=-1.0, base=b)

    def _bulk_residual(self, b: Floats, x: Floats) -> Floats:
        return self._bulk.apply(x, self._residual, scale=-1.0, base=b)

    def _chebyshev(self, b: Floats, x: Floats, from_zero: bool) -> None:
        step = self._step
        weights = self._inverse_diagonal
        residual = b if from_zero else self._bulk_residual(b, x)
        if self._degree > 1:
            vectors.scale(1 / self._centre, residual, out=step, weights=weights)
        vectors.axpby(1 / self._centre, residual, 1, None if from_zero else x, out=x, weights=weights)
        ratio = self._radius / self._centre
        for _ in range(self._degree - 1):
            last_ratio = ratio
            ratio = 1 / (2 * self._centre / self._radius - ratio)
            residual = self._bulk_residual(b, x)
            vectors.axpby(2 * ratio / self._radius, residual, ratio * last_ratio, step, out=step, weights=weights)
            vectors.add(x, step, out=x)

    def presmooth(self, b: Floats, x: Floats) -> None:
        """Fills x."""
        self._chebyshev(b, x, from_zero=True)
        for solver in self._wall_solvers_before:
            solver.relax(b, x)

    def postsmooth(self, b: Floats, x: Floats) -> None:
        for solver in self._wall_solvers_after:
            solver.relax(b, x)
        self._chebyshev(b, x, from_zero=False)

    def __call__(self, b: Floats, x: Floats) -> None:
        self.presmooth(b, x)
        self.postsmooth(b, x)
