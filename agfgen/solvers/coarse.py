"""The algebraic levels below the multilinear space. pyamg aggregates them, and our kernels cycle through them."""

import numpy as np
import scipy.linalg
import scipy.sparse

from agfgen.assembly.operators import Operator, SparsePart, sparse_source
from agfgen.assembly.sharing import Product, Rim, shared_product, summed_rows
from agfgen.jit.library import load
from agfgen.ranks import world
from agfgen.solvers.petsc import PetscLevels
from agfgen.spaces.nodes import Nodes

_COARSEST = 50  # unknowns; few enough that BLAS leaves its threads asleep


def _compact(matrix: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    matrix = scipy.sparse.csr_array(matrix)
    matrix.indptr, matrix.indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    return matrix


def _coarsen(
    matrix: scipy.sparse.csr_array, modes: np.ndarray, block: int
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """A smoothed prolongation, and the modes on the coarse level."""
    from pyamg.aggregation import fit_candidates, standard_aggregation  # small problems never need it
    from pyamg.relaxation.relaxation import gauss_seidel

    graph = matrix
    if block > 1:
        blocks = matrix.tobsr((block, block))
        graph = scipy.sparse.csr_array((np.ones(len(blocks.indices)), blocks.indices, blocks.indptr))
    # Relaxing the modes lets them feel the walls.
    modes = np.array(modes.T, order="C")
    for mode in modes:
        gauss_seidel(matrix, mode, np.zeros(len(mode)), iterations=2, sweep="symmetric")
    tentative, coarse_modes = fit_candidates(standard_aggregation(graph)[0], modes.T)
    prolongation, sums = _compact(tentative), abs(matrix).sum(axis=1)
    weights = scipy.sparse.diags_array(np.divide(1.8, sums, out=np.zeros(len(sums)), where=sums > 0))
    for _ in range(2 if block == 1 else 1):
        prolongation = prolongation - weights @ (matrix @ prolongation)
    return _compact(prolongation), coarse_modes


class Transfer:
    """A prolongation and its transpose."""

    def __init__(self, prolongation: scipy.sparse.csr_array, copies: int) -> None:
        self.up, self.down = SparsePart(prolongation, copies), SparsePart(prolongation.T.tocsr(), copies)


class NodalTransfer(Transfer):
    """Between two spaces, on vectors that hold a rank's own unknowns."""

    def __init__(self, prolongation: scipy.sparse.csr_array, fine: Nodes, coarse: Nodes, copies: int) -> None:
        super().__init__(prolongation[: fine.owned] if fine.owned < fine.free else prolongation, copies)
        self._coarse_size, rim = coarse.owned * copies, None
        if world.SIZE > 1:
            rim = Rim(coarse, copies, np.diff(self.down.matrix.indptr) > 0)
        self.prolong: Product = shared_product(self.up.apply, None, rim)
        self._restrict = shared_product(self.down.apply, rim, None)

    def restrict(self, b: np.ndarray) -> np.ndarray:
        return self._restrict(b, np.empty(self._coarse_size), 1.0, None)


class AlgebraicLevels:
    """Smoothed aggregation. `modes` are the vectors of least energy, and `block` the unknowns of one node."""

    def __init__(self, matrix: scipy.sparse.csr_array, modes: np.ndarray, block: int, copies: int) -> None:
        self.copies, self.kernel = copies, load(sparse_source(copies))
        self.matrices = [SparsePart(_compact(matrix), copies)]
        self.transfers: list[Transfer] = []
        while (fine := self.matrices[-1].matrix).shape[0] > _COARSEST:
            prolongation, modes = _coarsen(fine, modes, block)
            self.transfers.append(Transfer(prolongation, copies))
            self.matrices.append(SparsePart(_compact(self.transfers[-1].down.matrix @ (fine @ prolongation)), copies))
            block = modes.shape[1]
        diagonals = [part.diagonal() for part in self.matrices]
        self.scales = [
            np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0) for diagonal in diagonals
        ]
        root = np.sqrt(self.scales[-1])
        scaled = root[:, None] * self.matrices[-1].matrix.toarray() * root
        self.inverse = root[:, None] * scipy.linalg.pinv(scaled, rtol=1e-11) * root

    def cycle(self, b: np.ndarray, level: int = 0) -> np.ndarray:
        """The second level is visited twice, which costs little because it is so much smaller."""
        if level == len(self.transfers):
            return np.einsum("ij,jc->ic", self.inverse, b.reshape(-1, self.copies)).ravel()
        x, matrix, transfer = np.zeros(len(b)), self.matrices[level], self.transfers[level]
        for _ in range(2 if level == 1 and len(self.transfers) > 2 else 1):
            self.kernel.gauss_seidel(matrix.struct, self.scales[level], False, b, x)
            residual = matrix.apply(x, np.empty(len(b)), -1.0, b)
            transfer.up.apply(self.cycle(transfer.down @ residual, level + 1), x, 1.0, x)
            self.kernel.gauss_seidel(matrix.struct, self.scales[level], True, b, x)
        return x


def algebraic_levels(operator: Operator, modes: np.ndarray) -> AlgebraicLevels | PetscLevels:
    """Of an operator on the multilinear space."""
    matrix, block = operator.rows(), operator.test.components // operator.copies
    if not world.DISTRIBUTED:
        return AlgebraicLevels(matrix, modes, block, operator.copies)
    layout = [(operator.test._nodes, block)]
    return PetscLevels(summed_rows(matrix, layout, layout), modes, block, operator.copies)
