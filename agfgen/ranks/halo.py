"""Items that a rank holds a copy of, although another owns them."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from agfgen.ranks.rows import owners
from agfgen.ranks.world import COMM, DISTRIBUTED, MPI, PETSc, meet


@cache
def _row_type(dtype: np.dtype, width: int) -> Any:
    entry = MPI.Datatype.fromcode(dtype.char)
    return entry if width == 1 else entry.Create_contiguous(width).Commit()


class Halo:
    """Of `size` items, number `ghosts[i]` is a copy of number `sources[i]` on rank `ranks[i]`.

    The methods are collective, and work in place on an array with a row for each item.
    """

    def __init__(self, size: int, ghosts: np.ndarray, ranks: np.ndarray, sources: np.ndarray) -> None:
        self.size, self.ghosts, self.ranks, self.sources = size, ghosts, ranks, sources

    @classmethod
    def behind(cls, starts: np.ndarray, owned: int, numbers: np.ndarray) -> "Halo":
        """Ghosts that follow a rank's own items. They have these `numbers` in a row of all ranks' items."""
        ranks = owners(starts, numbers)
        return cls(owned + len(numbers), owned + np.arange(len(numbers)), ranks, numbers - starts[ranks])

    @cached_property
    def _forest(self) -> Any:
        meet()
        forest, remote = PETSc.SF().create(COMM), np.column_stack([self.ranks, self.sources])
        forest.setGraph(self.size, self.ghosts.astype(PETSc.IntType), remote.astype(PETSc.IntType).ravel())
        return forest

    def _exchange(self, kind: str, array: np.ndarray, operation: str) -> np.ndarray:
        if DISTRIBUTED:
            assert len(array) == self.size and array.flags.c_contiguous
            plain = array.view(np.int8) if array.dtype == bool else array
            unit = _row_type(plain.dtype, int(np.prod(array.shape[1:])))
            for stage in ("Begin", "End"):
                getattr(self._forest, kind + stage)(unit, plain, plain, getattr(MPI, operation))
        return array

    def update(self, array: np.ndarray) -> np.ndarray:
        """Ghosts take their owners' values."""
        return self._exchange("bcast", array, "REPLACE")

    def add_up(self, array: np.ndarray) -> np.ndarray:
        """Owners gain their ghosts' values."""
        return self._exchange("reduce", array, "SUM")

    def only(self, used: np.ndarray) -> "Halo":
        """Less the ghosts that are not marked as used."""
        kept = used[self.ghosts]
        return Halo(self.size, self.ghosts[kept], self.ranks[kept], self.sources[kept])

    def renumbered(self, numbers: np.ndarray) -> "Halo":
        """Of the items that get new numbers, from 0 up. The others have -1."""
        kept, theirs = numbers[self.ghosts] >= 0, self.update(numbers.copy())
        ghosts = self.ghosts[kept]
        return Halo(int(numbers.max(initial=-1)) + 1, numbers[ghosts], self.ranks[kept], theirs[ghosts])
