"""One multigrid cycle for an elliptic block: the space itself, then the multilinear space, then algebraic levels."""

import itertools

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats
from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import Part, SparsePart, UniformPart, repeat_components
from agfgen.parallel.threads import side_by_side
from agfgen.solvers.preconditioners.levels import (
    Levels,
    NodalTransfer,
    algebraic_levels,
    local_interpolation,
    prolongation,
)
from agfgen.solvers.preconditioners.smoother import Smoother
from agfgen.spaces.space import FunctionSpace


def _galerkin(part: Part, coarse: FunctionSpace, up: scipy.sparse.csr_array) -> Part:
    """Pᵀ A P, for the prolongation `up`."""
    if isinstance(part, UniformPart):
        local_up = local_interpolation(part.test, coarse)
        local = np.ascontiguousarray(local_up.T @ part.local @ local_up)
        return UniformPart(coarse, coarse, part.pieces, local, part.copies)
    up = repeat_components(up, coarse.components // part.copies)
    filled = np.flatnonzero(np.diff(part.matrix.indptr))
    return SparsePart(up[filled].T.tocsr() @ (part.matrix @ up)[filled], part.copies)


def _low_energy_modes(space: FunctionSpace, block: int) -> Floats:
    """(nodes × block, modes): constants, and rotations too if the components are those of a coupled vector."""
    modes = np.tile(np.eye(block), (space.dofmap.owned, 1, 1))
    domain = space.domain
    if block == domain.dim:
        centre = (domain.grid.lower + domain.grid.upper) / 2
        points = (space.node_points() - centre) / domain.mesh.forest.coarsest_sides.max()
        for i, j in itertools.combinations(range(block), 2):
            rotation = np.zeros((len(points), block, 1))
            rotation[:, i, 0] = -points[:, j]
            rotation[:, j, 0] = points[:, i]
            modes = np.concatenate([modes, rotation], axis=2)
    return modes.reshape(-1, modes.shape[2])


def _coarse_levels(operator: Operator) -> tuple[NodalTransfer, Levels]:
    space = operator.test
    coarse = FunctionSpace(space.domain, "Q", 1, space.shape, "standard" if space.extension else None)
    up = prolongation(space, coarse)
    galerkin = Operator(coarse, coarse, [_galerkin(part, coarse, up) for part in operator.parts])
    modes = _low_energy_modes(coarse, space.components // operator.copies)
    transfer = NodalTransfer(up, space.dofmap, coarse.dofmap, space.components)
    return transfer, algebraic_levels(galerkin, modes)


class VCycle:
    """With `joint`, the unknowns near the walls get one sparse solve instead of dense patches."""

    def __init__(self, operator: Operator, joint: bool) -> None:
        order = operator.test.order
        self.operator = operator
        self._smoother, coarse = side_by_side(
            lambda: Smoother(operator, degree=max(1, 2 * order - 3), spread=max(3, order**2), joint=joint),
            lambda: _coarse_levels(operator),
        )
        self._transfer, self._levels = coarse

    def __call__(self, b: Floats, x: Floats) -> Floats:
        """Fills x."""
        self._smoother.presmooth(b, x)
        coarse_residual = self._transfer.restrict(self._smoother.residual(b, x))
        self._transfer.prolong(self._levels.cycle(coarse_residual), x, base=x)
        self._smoother.postsmooth(b, x)
        return x

    def __matmul__(self, b: Floats) -> Floats:
        return self(b, np.empty(len(b)))
