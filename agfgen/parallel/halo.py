"""Items that a rank holds a copy of, although another owns them."""

import math
from functools import cache, cached_property
from typing import Any

import numpy as np

from agfgen.parallel.rows import owners
from agfgen.parallel.world import COMM, DISTRIBUTED, MPI, RANK, PETSc, meet


@cache
def _row_type(dtype: np.dtype, width: int) -> Any:
    entry = MPI.Datatype.fromcode(dtype.char)
    return entry if width == 1 else entry.Create_contiguous(width).Commit()


class Halo:
    """A rank's item `ghosts[i]` is a copy of item `sources[i]` on rank `ranks[i]`, which is among its first `size`.

    The methods are collective, and work in place on an array with a row for each item. If a second array of `copies`
    is given, `ghosts` are rows of that.
    """

    def __init__(self, size: int, ghosts: np.ndarray, ranks: np.ndarray, sources: np.ndarray) -> None:
        self.size, self.ghosts, self.ranks, self.sources = size, ghosts, ranks, sources

    @classmethod
    def of_numbers(cls, starts: np.ndarray, numbers: np.ndarray) -> "Halo":
        """Ghosts in an array of their own, by their `numbers` in a row of all ranks' items."""
        ranks = owners(starts, numbers)
        return cls(starts[RANK + 1] - starts[RANK], np.arange(len(numbers)), ranks, numbers - starts[ranks])

    @cached_property
    def _forest(self) -> Any:
        meet()
        forest, remote = PETSc.SF().create(COMM), np.column_stack([self.ranks, self.sources])
        forest.setGraph(self.size, self.ghosts.astype(PETSc.IntType), remote.astype(PETSc.IntType).ravel())
        return forest

    def _exchange(self, kind: str, operation: str, source: np.ndarray, target: np.ndarray) -> None:
        if DISTRIBUTED:
            source, target = (array.view(np.int8) if array.dtype == bool else array for array in (source, target))
            unit = _row_type(source.dtype, math.prod(source.shape[1:]))
            for stage in ("Begin", "End"):
                getattr(self._forest, kind + stage)(unit, source, target, getattr(MPI, operation))

    def update(self, array: np.ndarray, copies: np.ndarray | None = None) -> np.ndarray:
        """Ghosts take their owners' values."""
        assert len(array) == self.size
        self._exchange("bcast", "REPLACE", array, array if copies is None else copies)
        return array

    def add_up(self, array: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Owners gain their ghosts' values."""
        assert len(array) == self.size
        self._exchange("reduce", "SUM", copies, array)
        return array

    def only(self, used: np.ndarray) -> "Halo":
        """Less the ghosts that are not marked as used."""
        kept = used[self.ghosts]
        return Halo(self.size, self.ghosts[kept], self.ranks[kept], self.sources[kept])

    def renumbered(self, numbers: np.ndarray) -> "Halo":
        """Of the items that get new numbers, from 0 up. The others have -1."""
        kept, theirs = numbers[self.ghosts] >= 0, self.update(numbers.copy())
        ghosts = self.ghosts[kept]
        return Halo(int(numbers.max(initial=-1)) + 1, numbers[ghosts], self.ranks[kept], theirs[ghosts])
