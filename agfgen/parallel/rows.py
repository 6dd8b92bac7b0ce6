"""Moves rows of arrays and of sparse matrices between ranks. No step needs room for all columns."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats, Integers
from agfgen.parallel.world import RANK, SIZE, collect_on_first, offsets, swap

Table: TypeAlias = Any  # an array or a scipy.sparse.csr_array, which has no type stubs


def _joined(pieces: list[Table]) -> Table:
    return scipy.sparse.vstack(pieces, format="csr") if scipy.sparse.issparse(pieces[0]) else np.concatenate(pieces)


def _swapped(parcels: list[Table]) -> list[Table]:
    own = parcels[RANK]  # which is by far the largest, and need not be packed
    parcels[RANK] = None
    received = swap(parcels)
    received[RANK] = own
    return received


def _rows_by_rank(ranks: Integers) -> list[Integers]:
    order = np.argsort(ranks, kind="stable")
    return np.split(order, np.searchsorted(ranks[order], np.arange(1, SIZE)))


def send(ranks: Integers, *tables: Table) -> list[Table]:
    """Sends row i of each table to `ranks[i]`, and returns the tables that arrive."""
    parcels = [[table[rows] for table in tables] for rows in _rows_by_rank(ranks)]
    received = _swapped(parcels)
    return [_joined(list(pieces)) for pieces in zip(*received, strict=True)]


def ask(ranks: Integers, questions: Table, answer: Callable[[Table], Table]) -> Table:
    """Row i of the result is what `answer` gives for question i on `ranks[i]`. It is called once on every rank."""
    groups = _rows_by_rank(ranks)
    asked = _swapped([questions[group] for group in groups])
    answers = answer(np.concatenate(asked))
    ends = np.cumsum([0, *map(len, asked)])
    replies = _joined(_swapped([answers[ends[rank] : ends[rank + 1]] for rank in range(SIZE)]))
    return replies[np.argsort(np.concatenate(groups))]


def owners(starts: Integers, numbers: Integers) -> Integers:
    """The rank that has each number, if rank i has those from `starts[i]` on."""
    return np.searchsorted(starts, numbers, "right") - 1


def with_columns(matrix: scipy.sparse.csr_array, numbers: Integers, count: int) -> scipy.sparse.csr_array:
    """Column j becomes number `numbers[j]` of `count`."""
    indices = numbers.astype(np.int32 if count < 2**31 else np.int64)[matrix.indices]
    return scipy.sparse.csr_array((matrix.data, indices, matrix.indptr), shape=(matrix.shape[0], count))


def own_rows(matrix: scipy.sparse.csr_array, numbers: Integers, starts: Integers) -> scipy.sparse.csr_array:
    """A rank's rows of the sum of all ranks' matrices, whose rows have these `numbers`. A column may come twice."""
    filled = np.flatnonzero(np.diff(matrix.indptr))
    ranks = owners(starts, numbers[filled])
    leaving = filled[ranks != RANK]
    staying = filled[ranks == RANK]
    arrived, rows = send(ranks[ranks != RANK], numbers[leaving], matrix[leaving])
    labels = np.concatenate([numbers[staying], arrived]) - starts[RANK]
    order = np.argsort(labels, kind="stable")
    kept = np.concatenate([staying, len(numbers) + np.arange(len(arrived))])
    rows = _joined([matrix, rows])[kept[order]]
    count = starts[RANK + 1] - starts[RANK]
    ends = rows.indptr[np.searchsorted(labels[order], np.arange(count + 1))]
    return scipy.sparse.csr_array((rows.data, rows.indices, ends), shape=(count, matrix.shape[1]))


def at_columns(matrix: scipy.sparse.csr_array, vector: Floats) -> Floats:
    """For each entry of a rank's own rows, the value at its column of a vector that is divided like the rows."""
    if SIZE == 1:
        return vector[matrix.indices]
    starts = offsets(len(vector))
    columns, entry_to_column = np.unique(matrix.indices, return_inverse=True)
    return ask(owners(starts, columns), columns, lambda asked: vector[asked - starts[RANK]])[entry_to_column]


def whole_on_first(rows: Table) -> Table:
    """All ranks' rows on the first rank, and None on the others."""
    pieces = collect_on_first(rows)
    return None if RANK else _joined(pieces)
