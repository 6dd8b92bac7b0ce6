"""One multigrid cycle for an elliptic block: the space itself, then the multilinear space, then algebraic levels."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import SparsePart, UniformPart, repeat_components
from agfgen.linalg.algebraic import NodalTransfer, algebraic_levels
from agfgen.parallel.threads import side_by_side
from agfgen.solvers.preconditioners.smoother import Smoother
from agfgen.spaces.space import FunctionSpace


def _local_prolongation(fine: FunctionSpace, coarse: FunctionSpace) -> np.ndarray:
    points = fine.local_places[:, None]
    return np.where(np.array(coarse.element.nodes), points, 1 - points).prod(axis=2)


def _local_projection(fine: FunctionSpace, coarse: FunctionSpace) -> np.ndarray:
    """Drops the products of coordinates about the centre, which leaves the best linear function."""
    points = fine.local_places
    corners = 2 * np.array(coarse.element.nodes) - 1
    return (1 + (2 * points - 1) @ corners.T) / len(corners)


def prolongation(fine: FunctionSpace, coarse: FunctionSpace, projected: bool = False) -> scipy.sparse.csr_array:
    """Interpolates from the multilinear space, or with `projected`, projects if the fine one is too poor for that."""
    weigh = (
        _local_projection if projected and not fine.continuous and fine.order < fine.domain.dim else _local_prolongation
    )
    cells, local = np.divmod(fine.dofmap.homes, fine.element.size)
    rows = scipy.sparse.csr_array(weigh(fine, coarse))[local]
    places = np.repeat((cells * coarse.element.size).astype(np.int32), np.diff(rows.indptr)) + rows.indices
    entries = rows.data, coarse.dofmap.piece_to_nodes.take(places), rows.indptr
    return scipy.sparse.csr_array(entries, shape=(len(cells), coarse.dofmap.free))


def _galerkin(
    part: SparsePart | UniformPart, coarse: FunctionSpace, up: scipy.sparse.csr_array
) -> SparsePart | UniformPart:
    if isinstance(part, UniformPart):
        local = _local_prolongation(part.test, coarse)
        return UniformPart(coarse, coarse, part.pieces, np.ascontiguousarray(local.T @ part.local @ local), part.copies)
    up = repeat_components(up, coarse.components // part.copies)
    filled = np.flatnonzero(np.diff(part.matrix.indptr))
    return SparsePart(up[filled].T.tocsr() @ (part.matrix @ up)[filled], part.copies)


def _low_energy_modes(space: FunctionSpace, block: int) -> np.ndarray:
    """Constants, and rotations too if the components are those of a coupled vector."""
    modes = np.tile(np.eye(block), (space.dofmap.owned, 1, 1))
    if block == space.domain.dim:
        grid = space.domain.grid
        points = (space.node_points() - (grid.lower + grid.upper) / 2) / space.domain.mesh.forest.coarsest_sides.max()
        for i, j in itertools.combinations(range(block), 2):
            rotation = np.zeros((len(points), block, 1))
            rotation[:, i, 0], rotation[:, j, 0] = -points[:, j], points[:, i]
            modes = np.concatenate([modes, rotation], axis=2)
    return modes.reshape(-1, modes.shape[2])


def _coarse_levels(operator: Operator) -> tuple[NodalTransfer, Any]:
    space = operator.test
    coarse = FunctionSpace(space.domain, "Q", 1, space.shape, space.extension and "standard")
    up = prolongation(space, coarse)
    galerkin = Operator(coarse, coarse, [_galerkin(part, coarse, up) for part in operator.parts])
    modes = _low_energy_modes(coarse, space.components // operator.copies)
    return NodalTransfer(up, space.dofmap, coarse.dofmap, space.components), algebraic_levels(galerkin, modes)


class Multigrid:
    def __init__(self, operator: Operator, joint: bool) -> None:
        order = operator.test.order
        self.smoother, (self.transfer, self.levels) = side_by_side(
            lambda: Smoother(operator, max(1, 2 * order - 3), max(3, order**2), joint), lambda: _coarse_levels(operator)
        )

    def __call__(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        self.smoother.before(b, x)
        self.transfer.prolong(self.levels.cycle(self.transfer.restrict(self.smoother.residual(b, x))), x, x)
        self.smoother.after(b, x)
        return x

    def __matmul__(self, b: np.ndarray) -> np.ndarray:
        return self(b, np.empty(len(b)))
