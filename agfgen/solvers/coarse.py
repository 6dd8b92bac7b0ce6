"""The algebraic levels below the multilinear space. pyamg builds them, and our kernels cycle through them."""

import numpy as np
import scipy.linalg
import scipy.sparse

from agfgen.assembly.operators import SparsePart, sparse_source
from agfgen.jit.library import load

_COARSEST_NODES = 100


def _compact(matrix: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    matrix = scipy.sparse.csr_array(matrix)
    matrix.indptr, matrix.indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    return matrix


class Transfer:
    """A prolongation and its transpose."""

    def __init__(self, prolongation: scipy.sparse.csr_array, copies: int) -> None:
        self.up, self.down = SparsePart(prolongation, copies), SparsePart(prolongation.T.tocsr(), copies)

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        coarse = np.zeros(self.down.matrix.shape[0] * self.down.copies)
        self.down.add_product(fine, coarse)
        return coarse


class AlgebraicLevels:
    """Smoothed aggregation. `modes` are the vectors of least energy, and `block` the unknowns of one node."""

    def __init__(self, matrix: scipy.sparse.csr_array, modes: np.ndarray, block: int, copies: int) -> None:
        import pyamg  # slow to import, and small problems never need it

        matrix = _compact(matrix)
        levels = pyamg.smoothed_aggregation_solver(
            matrix.tobsr((block, block)) if block > 1 else matrix,
            modes,
            strength=("symmetric", {"theta": 0.0}),
            smooth=("jacobi", {"weighting": "local", "omega": 1.8, "degree": 2}),  # the default draws random numbers
            presmoother=None,
            postsmoother=None,
            improve_candidates=("gauss_seidel", {"sweep": "symmetric", "iterations": 2}),
            max_coarse=_COARSEST_NODES // block,
            max_levels=20,
        ).levels
        self.copies, self.kernel = copies, load(sparse_source(copies))
        self.matrices = [SparsePart(_compact(level.A), copies) for level in levels]
        self.transfers = [Transfer(_compact(level.P), copies) for level in levels[:-1]]
        diagonals = [part.diagonal() for part in self.matrices]
        self.scales = [
            np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0) for diagonal in diagonals
        ]
        root = np.sqrt(self.scales[-1])
        scaled = root[:, None] * self.matrices[-1].matrix.toarray() * root
        self.inverse = root[:, None] * scipy.linalg.pinv(scaled, rtol=1e-11) * root

    def cycle(self, b: np.ndarray, level: int = 0) -> np.ndarray:
        """A W-cycle, which costs little more than a V-cycle because each level is so much smaller."""
        if level == len(self.transfers):
            return np.einsum("ij,jc->ic", self.inverse, b.reshape(-1, self.copies)).ravel()
        x, matrix, transfer = np.zeros(len(b)), self.matrices[level], self.transfers[level]
        for _ in range(2 if 0 < level < 3 else 1):
            self.kernel.gauss_seidel(matrix.struct, self.scales[level], False, b, x)
            residual = b.copy()
            matrix.add_product(x, residual, -1.0)
            transfer.up.add_product(self.cycle(transfer.restrict(residual), level + 1), x)
            self.kernel.gauss_seidel(matrix.struct, self.scales[level], True, b, x)
        return x
