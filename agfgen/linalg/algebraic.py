"""The algebraic levels below the multilinear space. pyamg aggregates them, and our kernels cycle through them."""

import numpy as np
import scipy.linalg
import scipy.sparse

from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import SparsePart, sparse_source
from agfgen.assembly.sharing import Ghosts, summed_rows
from agfgen.jit.library import Struct
from agfgen.jit.team import run
from agfgen.linalg.petsc import PetscLevels
from agfgen.parallel import world
from agfgen.spaces.dofmap import DofMap

_COARSEST = 50  # unknowns; few enough that BLAS leaves its threads asleep
_FEWEST_ROWS, _MOST_SLABS = 500, 32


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

    def __init__(self, prolongation: scipy.sparse.csr_array, fine: DofMap, coarse: DofMap, copies: int) -> None:
        super().__init__(prolongation[: fine.owned] if fine.owned < fine.free else prolongation, copies)
        self._ghosts = Ghosts.at(coarse, copies, np.diff(self.down.matrix.indptr) > 0)

    def prolong(self, x: np.ndarray, out: np.ndarray, base: np.ndarray | None = None) -> np.ndarray:
        return self.up.apply(x, out, 1.0, base, x_ghosts=self._ghosts.fetch(x))

    def restrict(self, b: np.ndarray) -> np.ndarray:
        out = self.down.apply(b, np.empty(self._ghosts.struct[0]), out_ghosts=self._ghosts.clear())
        self._ghosts.add_to(out)
        return out


class _Sweeps:
    """Gauss-Seidel on every other slab of rows, and then on the rest. Slabs are wider than the matrix's band."""

    def __init__(self, part: SparsePart) -> None:
        matrix, self.source, diagonal = part.matrix, sparse_source(part.copies), part.diagonal()
        self.scales = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
        filled = np.flatnonzero(np.diff(matrix.indptr))
        lowest, highest = (
            extreme.reduceat(matrix.indices, matrix.indptr[filled]) for extreme in (np.minimum, np.maximum)
        )
        band = np.maximum(filled - lowest, highest - filled).max(initial=_FEWEST_ROWS)
        count = min(len(diagonal) // band, _MOST_SLABS) // 4 * 4 or 1
        ends = len(diagonal) * np.arange(count + 1) // count
        slabs = np.column_stack([ends[:-1], ends[1:]])
        self.job = Struct(
            "agf_sweep_job", matrix=part.struct, scales=self.scales, slabs=np.vstack([slabs[::2], slabs[1::2]])
        )
        self.rounds = [np.arange(count // 2 + 1), np.arange(count // 2, count + 1)] if count > 1 else [np.arange(2)]

    def __call__(self, b: np.ndarray, x: np.ndarray, backward: bool) -> None:
        self.job.set(b=b, x=x, backward=backward)
        for tasks in self.rounds[:: -1 if backward else 1]:
            run(self.source, "gauss_seidel", self.job, tasks)


class AlgebraicLevels:
    """Smoothed aggregation. `modes` are the vectors of least energy, and `block` the unknowns of one node."""

    def __init__(self, matrix: scipy.sparse.csr_array, modes: np.ndarray, block: int, copies: int) -> None:
        self.copies = copies
        self.matrices = [SparsePart(_compact(matrix), copies)]
        self.transfers: list[Transfer] = []
        while (fine := self.matrices[-1].matrix).shape[0] > _COARSEST:
            prolongation, modes = _coarsen(fine, modes, block)
            self.transfers.append(Transfer(prolongation, copies))
            self.matrices.append(SparsePart(_compact(self.transfers[-1].down.matrix @ (fine @ prolongation)), copies))
            block = modes.shape[1]
        self.sweeps = list(map(_Sweeps, self.matrices))
        root = np.sqrt(self.sweeps[-1].scales)
        scaled = root[:, None] * self.matrices[-1].matrix.toarray() * root
        self.inverse = root[:, None] * scipy.linalg.pinv(scaled, rtol=1e-11) * root

    def cycle(self, b: np.ndarray, level: int = 0) -> np.ndarray:
        """The second level is visited twice, which costs little because it is so much smaller."""
        if level == len(self.transfers):
            return np.einsum("ij,jc->ic", self.inverse, b.reshape(-1, self.copies)).ravel()
        x, matrix, transfer = np.zeros(len(b)), self.matrices[level], self.transfers[level]
        for _ in range(2 if level == 1 and len(self.transfers) > 2 else 1):
            self.sweeps[level](b, x, backward=False)
            residual = matrix.apply(x, np.empty(len(b)), -1.0, b)
            transfer.up.apply(self.cycle(transfer.down @ residual, level + 1), x, 1.0, x)
            self.sweeps[level](b, x, backward=True)
        return x


def algebraic_levels(operator: Operator, modes: np.ndarray) -> AlgebraicLevels | PetscLevels:
    """Of an operator on the multilinear space."""
    matrix, block = operator.rows(), operator.test.components // operator.copies
    if not world.DISTRIBUTED:
        return AlgebraicLevels(matrix, modes, block, operator.copies)
    layout = [(operator.test.dofmap, block)]
    return PetscLevels(summed_rows(matrix, layout, layout), modes, block, operator.copies)
