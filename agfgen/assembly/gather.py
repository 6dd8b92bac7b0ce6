"""Sums local matrices into sparse rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Floats, Integers, Precision
from agfgen.jit.library import Struct, load
from agfgen.jit.staples import gather_source
from agfgen.jit.team import balanced_ends
from agfgen.parallel.ordered import stacked_map
from agfgen.spaces.dofmap import DofMap

_CAPACITY = 1 << 18  # entries in one go
_WORK_OF_A_SPAN = 120_000  # entries of local matrices
_MOST_SPANS = 400


@dataclass(frozen=True)
class LocalMatrices:
    """With the pieces of their rows and of their columns. One matrix may serve all the pieces."""

    row_pieces: Integers
    column_pieces: Integers
    values: Floats  # (pieces or 1, row component, column component, row node, column node)

    def addresses(self) -> Integers:
        stride = self.values.strides[0] if len(self.values) > 1 else 0
        return self.values.ctypes.data + stride * np.arange(len(self.row_pieces), dtype=np.int64)

    def only(self, chosen: Flags) -> "LocalMatrices":
        """Of one that serves all its pieces."""
        return LocalMatrices(self.row_pieces[chosen], self.column_pieces[chosen], self.values)


def _struct(name: str, matrix: scipy.sparse.csr_array, values: Floats) -> Struct:
    return Struct(
        name,
        rows=matrix.shape[0],
        columns=matrix.shape[1],
        starts=matrix.indptr.astype(np.int64, copy=False),
        indices=matrix.indices.astype(np.int32, copy=False),
        values=values,
    )


def rows_struct(matrix: scipy.sparse.csr_array) -> Struct:
    """For the kernels that set things up, which read it in double precision."""
    return _struct("agf_rows", matrix, matrix.data)


def sparse_struct(matrix: scipy.sparse.csr_array, precision: Precision) -> Struct:
    """For products with vectors of that precision."""
    matrix.sum_duplicates()  # or scipy may sort the indices later, and leave a copy of the values behind
    return _struct("agf_sparse", matrix, matrix.data.astype(precision, copy=False))


def _stride(blocks: Floats) -> int:
    return blocks[0].size if len(blocks) > 1 else 0


def add_rows(sums: Floats, rows: Integers, blocks: Floats) -> None:
    """sums[rows] += blocks, where rows may repeat, and one block may serve for all."""
    if len(rows):
        kernel = load(gather_source(1, 1))
        kernel.add_rows(len(rows), sums[0].size, rows.astype(np.int32, copy=False), blocks, _stride(blocks), sums)


def add_vectors(sums: Floats, dofmap: DofMap, pieces: Integers, vectors: Floats) -> None:
    """Adds local `vectors`, (pieces or 1, components, nodes), to `sums` at all nodes, (nodes, components)."""
    pieces = pieces.astype(np.int32, copy=False)
    kernel = load(gather_source(1, 1))
    kernel.add_vectors(len(pieces), *vectors.shape[1:], pieces, dofmap.piece_to_nodes, vectors, _stride(vectors), sums)


def _reaching(matrices: Sequence[LocalMatrices], test: DofMap, nodes: Integers) -> list[LocalMatrices]:
    """Less the whole cells that cannot add to the rows at some free nodes."""
    matters = np.arange(test.count, dtype=np.int32) >= test.free
    matters[nodes] = True
    reaches = np.asarray(matters[test.piece_to_nodes].any(axis=1))
    return [each.only(reaches[each.row_pieces]) if len(each.values) == 1 else each for each in matrices]


class _Rows:
    """Those of a sum of local matrices and a `base`, not yet worked out."""

    def __init__(
        self, matrices: Sequence[LocalMatrices], test: DofMap, trial: DofMap, base: scipy.sparse.csr_array | None
    ) -> None:
        self._height, width = matrices[0].values.shape[1:3]
        self._kernel = load(gather_source(self._height, width))
        row_nodes = test.piece_to_nodes[np.concatenate([each.row_pieces for each in matrices])]
        column_nodes = trial.piece_to_nodes[np.concatenate([each.column_pieces for each in matrices])]
        use_starts = np.empty(test.count + 1, np.int64)
        uses = np.empty(row_nodes.size, np.int64)
        self._kernel.find_uses(row_nodes.size, row_nodes, test.count, use_starts, uses)
        self._pieces = Struct(
            "agf_pieces",
            row_nodes=row_nodes.shape[1],
            column_nodes=column_nodes.shape[1],
            has_repeats=any(len(each.values) < len(each.row_pieces) for each in matrices),
            columns=column_nodes,
            addresses=np.concatenate([each.addresses() for each in matrices]),
            use_starts=use_starts,
            uses=uses,
            dependents=rows_struct(test.dependents),
            constraints=rows_struct(trial.constraints),
            base=None if base is None else rows_struct(base),
        )
        # (free nodes + 1,): a running total, which about follows the count of entries too.
        self._work = (use_starts[: test.free + 1] + test.dependents.indptr // 8) * column_nodes.shape[1] * width
        if base is not None:
            self._work += base.indptr[:: self._height] // self._height

    def spans(self, nodes: Integers) -> list[Integers]:
        """Some runs of the nodes, and at least one."""
        work = np.append(0, np.cumsum(np.diff(self._work)[nodes]))
        ends = balanced_ends(work, max(_WORK_OF_A_SPAN // self._height, work[-1] // _MOST_SPANS))
        return [nodes[first:last] for first, last in pairwise(ends)] or [nodes]

    def at(self, nodes: Integers) -> tuple[Integers, Integers, Floats]:
        """The lengths of their rows, and the columns and values in them."""
        lengths = np.empty(len(nodes) * self._height, np.int64)
        indices = np.empty(_CAPACITY, np.int32)
        values = np.empty(_CAPACITY)
        done = 0
        used = 0
        while True:
            room = lengths[done * self._height :], indices[used:], values[used:]
            done += self._kernel.gather_rows(self._pieces, len(nodes) - done, nodes[done:], len(values) - used, *room)
            used = lengths[: done * self._height].sum()
            if done == len(nodes):
                return lengths.astype(np.int32), indices[:used], values[:used]
            indices = np.resize(indices, 2 * len(indices))
            values = np.resize(values, 2 * len(values))


def gather(
    matrices: Sequence[LocalMatrices],
    test: DofMap,
    trial: DofMap,
    nodes: Integers | None = None,
    base: scipy.sparse.csr_array | None = None,
) -> scipy.sparse.csr_array:
    """The matrix in the free unknowns, with a whole `base` added, or only its rows at `nodes`."""
    height, width = matrices[0].values.shape[1:3]
    rows = _Rows(matrices if nodes is None else _reaching(matrices, test, nodes), test, trial, base)
    wanted = np.arange(test.free, dtype=np.int32) if nodes is None else nodes.astype(np.int32)
    lengths, indices, values = stacked_map(rows.at, rows.spans(wanted))
    starts = np.zeros(len(lengths) + 1, np.int32 if len(values) < 2**31 else np.int64)
    np.cumsum(lengths, out=starts[1:], dtype=starts.dtype)
    matrix = scipy.sparse.csr_array((values, indices, starts), shape=(len(wanted) * height, trial.free * width))
    matrix.has_canonical_format = True
    return matrix
