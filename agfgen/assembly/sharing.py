"""Under MPI a rank integrates its own cells, which touch some nodes of other ranks. Vectors hold only its own."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Floats, Integers, Precision
from agfgen.jit.library import ffi
from agfgen.parallel import world
from agfgen.parallel.halo import Halo
from agfgen.parallel.rows import own_rows, with_columns
from agfgen.spaces.dofmap import DofMap

Layout = Sequence[tuple[DofMap, int]]  # the nodes of each part of a vector, and the unknowns at each
GhostView = tuple[int, object]  # an `agf_ghosts`: the count of own entries, and a pointer to those past them


def global_numbers(layout: Layout) -> tuple[Integers, Integers]:
    """Of the unknowns that a rank knows, and where each rank's own begin. They run rank by rank, then part by part."""
    sizes = np.array([np.diff(nodes.rank_starts) * width for nodes, width in layout])
    starts = np.append(0, np.cumsum(sizes.sum(axis=0)))
    part_starts = starts[:-1] + np.cumsum(sizes, axis=0) - sizes  # (parts, ranks)
    numbers = []
    for (nodes, width), firsts in zip(layout, part_starts, strict=True):
        own = firsts[world.RANK] + width * np.arange(nodes.owned)
        ghosts = firsts[nodes.halo.ranks] + width * nodes.halo.sources
        numbers.append((np.concatenate([own, ghosts])[:, None] + np.arange(width)).ravel())
    return np.concatenate(numbers), starts


def summed_rows(matrix: scipy.sparse.csr_array, rows: Layout, columns: Layout) -> scipy.sparse.csr_array:
    """A rank's own rows of the sum of all ranks' matrices, with columns by their global numbers."""
    if world.SIZE > 1:
        numbers, starts = global_numbers(columns)
        matrix = own_rows(with_columns(matrix, numbers, starts[-1]), *global_numbers(rows))
    matrix.sum_duplicates()
    return matrix


class Ghosts:
    """Room for the entries of a vector that are other ranks', with `width` for each item of the halo."""

    def __init__(self, halo: Halo, width: int) -> None:
        self.halo = halo
        self._width = width
        self._rooms: dict[Precision, Floats] = {}

    @classmethod
    def at(cls, nodes: DofMap, width: int, used: Flags) -> "Ghosts":
        """Of the free nodes that are marked as used."""
        return cls(nodes.halo.only(used[nodes.owned :]), width)

    def values(self, precision: Precision) -> Floats:
        """(items, width)"""
        if precision not in self._rooms:
            self._rooms[precision] = np.zeros((self.halo.ghosts.max(initial=-1) + 1, self._width), precision)
        return self._rooms[precision]

    def _view(self, values: Floats) -> GhostView:
        return self.halo.size * self._width, ffi.from_buffer(values)

    def fetch(self, x: Floats) -> GhostView:
        values = self.values(x.dtype)
        self.halo.update(x.reshape(-1, self._width), values)
        return self._view(values)

    def clear(self, precision: Precision) -> GhostView:
        values = self.values(precision)
        values[:] = 0
        return self._view(values)

    def add_to(self, x: Floats) -> None:
        self.halo.add_up(x.reshape(-1, self._width), self.values(x.dtype))
