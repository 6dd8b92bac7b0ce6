"""Types of arrays, and numberings of their rows. Shapes are given where arrays are made, as in `(pieces, dim)`."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating]
Integers: TypeAlias = NDArray[np.integer]
Flags: TypeAlias = NDArray[np.bool_]
Selection: TypeAlias = Integers | Flags | slice  # picks rows of a table
Point: TypeAlias = Sequence[float] | Floats  # or a direction, as users give it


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
