"""Sums local matrices into sparse rows."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats, Integers, Precision
from agfgen.codegen.source import Source, plain_source
from agfgen.jit.library import Library, Struct, load
from agfgen.parallel.threads import parallel_map, spans
from agfgen.spaces.dofmap import DofMap

_CAPACITY = 1 << 20  # entries in one go


@dataclass(frozen=True)
class LocalMatrices:
    """With the pieces of their rows and of their columns. One matrix may serve all the pieces."""

    row_pieces: Integers
    column_pieces: Integers
    values: Floats  # (pieces or 1, row component, column component, row node, column node)

    def addresses(self) -> Integers:
        stride = self.values.strides[0] if len(self.values) > 1 else 0
        return self.values.ctypes.data + stride * np.arange(len(self.row_pieces), dtype=np.int64)


class _Entries(NamedTuple):
    """Of consecutive rows of a sparse matrix, or room for them."""

    indices: Integers
    values: Floats

    @classmethod
    def room(cls, capacity: int) -> "_Entries":
        return cls(np.empty(capacity, np.int32), np.empty(capacity))

    def between(self, start: int, stop: int | None = None) -> "_Entries":
        return _Entries(self.indices[start:stop], self.values[start:stop])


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
    """For products with vectors of that precision. The matrix must not change afterwards."""
    return _struct("agf_sparse", matrix, matrix.data.astype(precision, copy=False))


def gather_source(rows: int, columns: int) -> Source:
    return plain_source("linalg/gather.c.j2", rows=rows, columns=columns)


def _packed(matrices: Sequence[LocalMatrices], test: DofMap, trial: DofMap, kernel: Library) -> Struct:
    row_nodes = test.piece_to_nodes[np.concatenate([each.row_pieces for each in matrices])]
    column_nodes = trial.piece_to_nodes[np.concatenate([each.column_pieces for each in matrices])]
    use_starts = np.empty(test.count + 1, np.int64)
    uses = np.empty(row_nodes.size, np.int64)
    kernel.find_uses(row_nodes.size, row_nodes, test.count, use_starts, uses)
    return Struct(
        "agf_pieces",
        row_nodes=row_nodes.shape[1],
        column_nodes=column_nodes.shape[1],
        columns=column_nodes,
        addresses=np.concatenate([each.addresses() for each in matrices]),
        use_starts=use_starts,
        uses=uses,
        dependents=rows_struct(test.dependents),
        constraints=rows_struct(trial.constraints),
    )


def _joined(chunks: list[_Entries]) -> _Entries:
    ends = np.cumsum([0, *(len(chunk.values) for chunk in chunks)])
    joined = _Entries.room(ends[-1])

    def copy_in(number: int) -> None:
        target = joined.between(ends[number], ends[number + 1])
        target.indices[:] = chunks[number].indices
        target.values[:] = chunks[number].values

    parallel_map(copy_in, range(len(chunks)))
    return joined


def gather(
    matrices: Sequence[LocalMatrices], test: DofMap, trial: DofMap, nodes: Integers | None = None
) -> scipy.sparse.csr_array:
    """The matrix in the free unknowns, or only its rows at `nodes`."""
    height, width = matrices[0].values.shape[1:3]
    kernel = load(gather_source(height, width))
    packed = _packed(matrices, test, trial, kernel)
    wanted = np.arange(test.free, dtype=np.int32) if nodes is None else nodes.astype(np.int32)
    row_lengths = np.zeros(1 + len(wanted) * height, np.int64)  # after a zero, so that they add up to the rows' starts
    scratch = threading.local()

    def gather_span(span: tuple[int, int]) -> list[_Entries]:
        first, last = span
        chunks = []
        while first < last:
            # Large arrays get fresh pages, which are slow, so a thread fills its room before it takes more.
            room = getattr(scratch, "room", None) or _Entries.room(_CAPACITY)
            lengths = row_lengths[1 + first * height :]
            done = kernel.gather_rows(packed, last - first, wanted[first:], len(room.values), lengths, *room)
            used = lengths[: done * height].sum()
            first += done
            chunks.append(room.between(0, used))
            if first == last:
                scratch.room = room.between(used)
            else:
                scratch.room = _Entries.room(_CAPACITY if done else _CAPACITY + 2 * len(room.values))
        return chunks

    by_span = parallel_map(gather_span, spans(len(wanted), max(2000, len(wanted) // 12)))
    indices, values = _joined([chunk for chunks in by_span for chunk in chunks])
    starts = np.cumsum(row_lengths, dtype=np.int32 if len(values) < 2**31 else np.int64)
    matrix = scipy.sparse.csr_array((values, indices, starts), shape=(len(wanted) * height, trial.free * width))
    matrix.has_canonical_format = True
    return matrix
