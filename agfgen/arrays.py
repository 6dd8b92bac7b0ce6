"""Types of arrays, and numberings of their rows. Shapes are given where arrays are made, as in `(pieces, dim)`."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating]
Integers: TypeAlias = NDArray[np.integer]
Flags: TypeAlias = NDArray[np.bool_]
Selection: TypeAlias = Integers | Flags | slice  # picks rows of a table
Precision: TypeAlias = np.dtype[np.floating]
Point: TypeAlias = Sequence[float] | Floats  # or a direction, as users give it

SINGLE: Precision = np.dtype(np.float32)
DOUBLE: Precision = np.dtype(np.float64)


def distinct(*keys: Integers | Floats) -> tuple[Integers, Integers]:
    """The first of each group of entries that agree in every key, and each entry's group. The last key sorts first."""
    order = np.lexsort(keys)
    is_new = np.arange(len(order)) == 0
    for key in keys:
        is_new[1:] |= np.diff(key[order]) != 0
    groups = np.empty(len(order), np.int64)
    groups[order] = np.cumsum(is_new) - 1
    return order[is_new], groups


def new_numbers(kept: Flags) -> Integers:
    """For each row of a table, its number among those that are kept, or -1."""
    return np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, -1)


def ranges(starts: Integers, counts: Integers) -> tuple[Integers, Integers]:
    """The numbers in some ranges, one range after another, and the range that each is in."""
    rows = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    steps = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    return (starts[rows] + steps).astype(starts.dtype), rows


def rows_of(keys: Integers, table: Integers) -> Integers:
    """The row of each key in a rising table, or -1."""
    if not len(table):
        return np.full(len(keys), -1, np.int32)
    span = int(table[-1] - table[0]) + 1
    if span > 8 * len(keys):
        rows = np.minimum(np.searchsorted(table, keys), len(table) - 1).astype(np.int32)
        return np.where(table[rows] == keys, rows, np.int32(-1))
    direct = np.full(span + 2, -1, np.int32)  # which is far quicker than a search. Its ends take keys out of range.
    direct[table - (table[0] - 1)] = np.arange(len(table), dtype=np.int32)
    return direct.take(keys - (table[0] - 1), mode="clip")


def columns_of(table: Floats, columns: Integers) -> Floats:
    """Its rows are contiguous. `take` would first copy a table whose rows lie apart."""
    return np.array([row[columns] for row in table])
