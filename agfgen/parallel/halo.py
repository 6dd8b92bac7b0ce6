"""Items that a rank holds a copy of, although another owns them."""

import math
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from agfgen.arrays import Flags, Integers, new_numbers, ranges
from agfgen.parallel.rows import owners
from agfgen.parallel.world import COMM, DISTRIBUTED, MPI, RANK, PETSc, Scalar, meet

if TYPE_CHECKING:
    from mpi4py.MPI import Datatype
    from petsc4py.PETSc import SF


@cache
def _row_type(dtype: np.dtype, width: int) -> "Datatype":
    entry = MPI.Datatype.fromcode(dtype.char)
    return entry if width == 1 else entry.Create_contiguous(width).Commit()


class Halo:
    """A rank's item `ghosts[i]` is a copy of item `sources[i]` on rank `ranks[i]`, which is among its first `size`.

    The methods are collective, and work in place on an array with a row for each item. If a second array of `copies`
    is given, `ghosts` are rows of that.
    """

    def __init__(self, size: int, ghosts: Integers, ranks: Integers, sources: Integers) -> None:
        self.size = size
        self.ghosts = ghosts  # (ghosts,), as are the next two
        self.ranks = ranks
        self.sources = sources

    @classmethod
    def of_numbers(cls, starts: Integers, numbers: Integers) -> "Halo":
        """Ghosts in an array of their own, by their `numbers` in a row of all ranks' items."""
        ranks = owners(starts, numbers)
        return cls(starts[RANK + 1] - starts[RANK], np.arange(len(numbers)), ranks, numbers - starts[ranks])

    @cached_property
    def _star_forest(self) -> "SF":
        meet()
        forest = PETSc.SF().create(COMM)
        remote = np.column_stack([self.ranks, self.sources])
        forest.setGraph(self.size, self.ghosts.astype(PETSc.IntType), remote.astype(PETSc.IntType).ravel())
        return forest

    def _exchange(self, kind: str, operation: str, source: NDArray[Scalar], target: NDArray[Scalar]) -> None:
        if not DISTRIBUTED:
            return
        sent, received = (array.view(np.int8) if array.dtype == bool else array for array in (source, target))
        unit = _row_type(sent.dtype, math.prod(sent.shape[1:]))
        for phase in ("Begin", "End"):
            getattr(self._star_forest, kind + phase)(unit, sent, received, getattr(MPI, operation))

    def update(self, array: NDArray[Scalar], copies: NDArray[Scalar] | None = None) -> NDArray[Scalar]:
        """Ghosts take their owners' values."""
        assert len(array) == self.size
        self._exchange("bcast", "REPLACE", array, array if copies is None else copies)
        return array

    def add_up(self, array: NDArray[Scalar], copies: NDArray[Scalar]) -> NDArray[Scalar]:
        """Owners gain their ghosts' values."""
        assert len(array) == self.size
        if DISTRIBUTED and array.dtype == np.float32:  # PETSc adds up rows only in its own precision
            items, halo = self._copied_items
            sums = halo.add_up(array[items].astype(float), copies.astype(float))
            array[items] = sums
        else:
            self._exchange("reduce", "SUM", copies, array)
        return array

    @cached_property
    def _copied_items(self) -> tuple[Integers, "Halo"]:
        """This rank's own that are ghosts of any, and the halo of those alone."""
        room = self.ghosts.max(initial=-1) + 1
        is_copied = self.add_up(np.zeros(self.size), np.ones(room)) > 0
        sources = np.zeros(room, np.int32)
        self.update(new_numbers(is_copied), sources)
        items = np.flatnonzero(is_copied)
        return items, Halo(len(items), self.ghosts, self.ranks, sources[self.ghosts])

    def only(self, used: Flags) -> "Halo":
        """Less the ghosts that are not marked as used."""
        kept = used[self.ghosts]
        return Halo(self.size, self.ghosts[kept], self.ranks[kept], self.sources[kept])

    def expanded(self, counts: Integers) -> "Halo":
        """Of the rows of a table that has so many for each item, in the items' order."""
        starts = np.cumsum(counts) - counts
        ghosts, rows = ranges(starts[self.ghosts], counts[self.ghosts])
        sources, _ = ranges(self.update(starts.copy())[self.ghosts], counts[self.ghosts])
        return Halo(int(counts.sum()), ghosts, self.ranks[rows], sources)

    def renumbered(self, numbers: Integers) -> "Halo":
        """Of the items that get new numbers, from 0 up. The others have -1."""
        kept = numbers[self.ghosts] >= 0
        at_owner = self.update(numbers.copy())
        ghosts = self.ghosts[kept]
        size = int(numbers.max(initial=-1)) + 1
        return Halo(size, numbers[ghosts], self.ranks[kept], at_owner[ghosts])
