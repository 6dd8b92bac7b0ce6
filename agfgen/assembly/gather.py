"""Sums local matrices into sparse rows."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from agfgen.codegen.source import Source, plain_source
from agfgen.jit.library import Struct, load
from agfgen.parallel.threads import parallel_map, spans
from agfgen.spaces.dofmap import DofMap

_CAPACITY = 1 << 20  # entries in one go


@dataclass(frozen=True)
class Piece:
    """Local matrices with the cells of their rows and columns. One matrix may serve all the cells."""

    row_cells: np.ndarray
    column_cells: np.ndarray
    matrices: np.ndarray  # (cells or 1, row component, column component, row node, column node)

    def addresses(self) -> np.ndarray:
        stride = self.matrices.strides[0] if len(self.matrices) > 1 else 0
        return self.matrices.ctypes.data + stride * np.arange(len(self.row_cells), dtype=np.int64)


def sparse_struct(matrix: scipy.sparse.csr_array) -> Struct:
    return Struct(
        "agf_sparse",
        rows=matrix.shape[0],
        columns=matrix.shape[1],
        starts=matrix.indptr.astype(np.int64, copy=False),
        indices=matrix.indices.astype(np.int32, copy=False),
        values=matrix.data,
    )


def gather_source(rows: int, columns: int) -> Source:
    return plain_source("linalg/gather.c.j2", rows=rows, columns=columns)


def gather(
    pieces: Sequence[Piece], test: DofMap, trial: DofMap, nodes: np.ndarray | None = None
) -> scipy.sparse.csr_array:
    """The matrix in the free unknowns, or only its rows at `nodes`."""
    height, width, row_nodes, column_nodes = pieces[0].matrices.shape[1:]
    kernel = load(gather_source(height, width))
    rows = test.piece_to_nodes[np.concatenate([piece.row_cells for piece in pieces])]
    use_starts, uses = np.empty(test.count + 1, np.int64), np.empty(rows.size, np.int64)
    kernel.find_uses(rows.size, rows, test.count, use_starts, uses)
    dependents, constraints = sparse_struct(test.dependents), sparse_struct(trial.constraints)
    packed = Struct(
        "agf_pieces",
        row_nodes=row_nodes,
        column_nodes=column_nodes,
        columns=trial.piece_to_nodes[np.concatenate([piece.column_cells for piece in pieces])],
        addresses=np.concatenate([piece.addresses() for piece in pieces]),
        use_starts=use_starts,
        uses=uses,
        dependents=dependents,
        constraints=constraints,
    )
    wanted = np.arange(test.free, dtype=np.int32) if nodes is None else nodes.astype(np.int32)
    starts, scratch = np.zeros(len(wanted) * height + 1, np.int64), threading.local()

    def work(span: tuple[int, int]) -> list[tuple[np.ndarray, np.ndarray]]:
        (first, last), chunks = span, []
        while first < last:
            # Large arrays get fresh pages, which are slow, so a thread fills each pair before it takes the next.
            indices, values = vars(scratch).get("room") or (np.empty(_CAPACITY, np.int32), np.empty(_CAPACITY))
            lengths = starts[1 + first * height :]
            done = kernel.gather_rows(packed, last - first, wanted[first:], len(values), lengths, indices, values)
            used, first = lengths[: done * height].sum(), first + done
            chunks.append((indices[:used], values[:used]))
            scratch.room = indices[used:], values[used:]
            if first < last:
                capacity = _CAPACITY if done else _CAPACITY + 2 * len(values)
                scratch.room = np.empty(capacity, np.int32), np.empty(capacity)
        return chunks

    parts = parallel_map(work, spans(len(wanted), max(2000, len(wanted) // 12)))
    chunks = [chunk for part in parts for chunk in part]
    ends = np.cumsum([0, *(len(values) for _, values in chunks)])
    indices, values = np.empty(ends[-1], np.int32), np.empty(ends[-1])

    def place(number: int) -> None:
        indices[ends[number] : ends[number + 1]], values[ends[number] : ends[number + 1]] = chunks[number]

    parallel_map(place, range(len(chunks)))
    starts = np.cumsum(starts, dtype=np.int32 if len(values) < 2**31 else np.int64)
    matrix = scipy.sparse.csr_array((values, indices, starts), shape=(len(wanted) * height, trial.free * width))
    matrix.has_canonical_format = True
    return matrix
