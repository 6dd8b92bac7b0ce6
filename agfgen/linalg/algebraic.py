"""Algebraic multigrid on one rank. pyamg aggregates the levels, and our kernels cycle through them."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from agfgen.arrays import Floats, Integers, Precision
from agfgen.assembly.gather import sparse_struct
from agfgen.assembly.parts import SparsePart, rounded
from agfgen.jit.library import Struct
from agfgen.jit.team import run

_COARSEST = 50  # unknowns; few enough that BLAS leaves its threads asleep
_FEWEST_ROWS = 500  # of a slab
_MOST_SLABS = 32
_STRONG = 0.25  # against the largest coupling in the row
ACROSS_A_CONTRAST = 0.01  # a coupling that is weaker, against the geometric mean of its two diagonals


class Unevenness(NamedTuple):
    """The reasons why only strong couplings should join nodes."""

    is_graded: bool = False  # the nodes are unevenly spaced
    has_materials: bool = False  # a stiff body must keep its rigid motions until it is a single node


def with_small_indices(matrix: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    """pyamg takes only 32 bits."""
    matrix = scipy.sparse.csr_array(matrix)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    return matrix


def _graph(matrix: scipy.sparse.csr_array, block: int, unevenness: Unevenness) -> scipy.sparse.csr_array:
    """Of the nodes that may share an aggregate."""
    from pyamg.strength import classical_strength_of_connection, symmetric_strength_of_connection

    graph = matrix
    if block > 1:
        blocks = matrix.tobsr((block, block))
        graph = scipy.sparse.csr_array((np.linalg.norm(blocks.data, axis=(1, 2)), blocks.indices, blocks.indptr))
    elif unevenness.is_graded:
        strong = classical_strength_of_connection(matrix, _STRONG)
        graph = with_small_indices(matrix.multiply((strong + strong.T) != 0))
    return symmetric_strength_of_connection(graph, ACROSS_A_CONTRAST) if unevenness.has_materials else graph


def _coarsen(
    matrix: scipy.sparse.csr_array, modes: Floats, block: int, unevenness: Unevenness
) -> tuple[scipy.sparse.csr_array, Floats]:
    """A smoothed prolongation, and the modes on the coarse level."""
    from pyamg.aggregation import fit_candidates, standard_aggregation  # small problems never need it
    from pyamg.relaxation.relaxation import gauss_seidel

    aggregates, _ = standard_aggregation(_graph(matrix, block, unevenness))

    relaxed = np.array(modes.T, order="C")  # so that they feel the walls
    for mode in relaxed:
        gauss_seidel(matrix, mode, np.zeros(len(mode)), iterations=2, sweep="symmetric")
    tentative, coarse_modes = fit_candidates(aggregates, relaxed.T)

    row_sums = scipy.sparse.csr_array((abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape).sum(axis=1)
    weights = scipy.sparse.diags_array(np.divide(1.8, row_sums, out=np.zeros(len(row_sums)), where=row_sums > 0))
    prolongation = with_small_indices(tentative)
    for _ in range(2 if block == 1 else 1):
        prolongation = prolongation - weights @ (matrix @ prolongation)
    return with_small_indices(prolongation), coarse_modes


class Transfer:
    """A prolongation, `up`, and its transpose, `down`."""

    def __init__(self, prolongation: scipy.sparse.csr_array, copies: int, precision: Precision) -> None:
        self.up = SparsePart(rounded(prolongation, precision), copies)
        self.down = SparsePart(self.up.matrix.T.tocsr(), copies)


def _slabs(matrix: scipy.sparse.csr_array) -> Integers:
    """(slabs, 2): ranges of rows that are wider than the band. There is one, or a multiple of four."""
    filled = np.flatnonzero(np.diff(matrix.indptr))
    first_columns = np.minimum.reduceat(matrix.indices, matrix.indptr[filled])
    last_columns = np.maximum.reduceat(matrix.indices, matrix.indptr[filled])
    band = np.maximum(filled - first_columns, last_columns - filled).max(initial=_FEWEST_ROWS)
    size = matrix.shape[0]
    count = min(size // band, _MOST_SLABS) // 4 * 4 or 1
    ends = size * np.arange(count + 1) // count
    return np.column_stack([ends[:-1], ends[1:]])


def _inverse_diagonal(matrix: scipy.sparse.csr_array) -> Floats:
    diagonal = matrix.diagonal()
    return np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)


class GaussSeidel:
    """Sweeps every other slab of rows side by side, and then the rest."""

    def __init__(self, matrix: SparsePart, precision: Precision) -> None:
        scales = _inverse_diagonal(matrix.matrix).astype(precision)
        slabs = _slabs(matrix.matrix)
        alternating = np.vstack([slabs[::2], slabs[1::2]])
        self._source = matrix.source(precision)
        self._job = Struct(
            "agf_sweep_job", matrix=sparse_struct(matrix.matrix, precision), scales=scales, slabs=alternating
        )
        task_ends = np.arange(len(slabs) + 1)
        half = len(slabs) // 2
        self._rounds = [task_ends[: half + 1], task_ends[half:]] if half else [task_ends]

    def sweep(self, b: Floats, x: Floats, backward: bool) -> None:
        self._job.set(b=b, x=x, backward=backward)
        for task_ends in reversed(self._rounds) if backward else self._rounds:
            run(self._source, "gauss_seidel", self._job, task_ends)


class AlgebraicLevels:
    """Smoothed aggregation, on each of `copies` interleaved vectors. Its lists run from the finest level down.

    `modes`, (unknowns, modes), are the vectors of least energy, and `block` is the count of unknowns at one node.
    """

    def __init__(
        self,
        matrix: scipy.sparse.csr_array,
        modes: Floats,
        block: int,
        copies: int,
        unevenness: Unevenness,
        precision: Precision,
    ) -> None:
        matrix = with_small_indices(matrix)
        self._copies = copies
        self._matrices = [SparsePart(rounded(matrix, precision), copies)]
        self._transfers: list[Transfer] = []
        while matrix.shape[0] > _COARSEST:
            prolongation, modes = _coarsen(matrix, modes, block, unevenness)
            block = modes.shape[1]
            matrix = with_small_indices(prolongation.T.tocsr() @ (matrix @ prolongation))
            self._transfers.append(Transfer(prolongation, copies, precision))
            self._matrices.append(SparsePart(rounded(matrix, precision), copies))
        self._smoothers = [GaussSeidel(level, precision) for level in self._matrices[:-1]]
        scales = np.sqrt(_inverse_diagonal(matrix))
        scaled = scales[:, None] * matrix.toarray() * scales
        self._coarsest_inverse = scales[:, None] * scipy.linalg.pinv(scaled, rtol=1e-11) * scales

    def cycle(self, b: Floats, level: int = 0) -> Floats:
        """The second level is visited twice, which costs little because it is so much smaller."""
        if level == len(self._transfers):
            return np.einsum("ij,jc->ic", self._coarsest_inverse, b.reshape(-1, self._copies)).ravel().astype(b.dtype)
        smoother = self._smoothers[level]
        transfer = self._transfers[level]
        visits = 2 if level == 1 and len(self._transfers) > 2 else 1
        x = np.zeros_like(b)
        for _ in range(visits):
            smoother.sweep(b, x, backward=False)
            residual = self._matrices[level].apply(x, np.empty_like(b), scale=-1.0, base=b)
            correction = self.cycle(transfer.down @ residual, level + 1)
            transfer.up.apply(correction, x, base=x)
            smoother.sweep(b, x, backward=True)
        return x
