"""The cells that a rank knows: a box of its own, and a halo of other ranks' cells. In a plain run, all are its own."""

from functools import cached_property

import numpy as np

from agfgen.mesh.grid import Grid
from agfgen.parallel.halo import Halo
from agfgen.parallel.world import RANK

# Layers of cells. They hold the roots that a rank's nodes depend on, and the smoother's patches that begin in its box.
HALO = {2: 16, 3: 6}


def _indices(grid: Grid, box: np.ndarray) -> list[np.ndarray]:
    """Along each axis, in the grid's order even across a periodic seam."""
    if np.any(box[0] == box[1]):
        return [np.zeros(0, int)] * grid.dim
    spans = [np.arange(lower - HALO[grid.dim], upper + HALO[grid.dim]) for lower, upper in box.T]
    return [
        np.unique(span % count if wraps else span.clip(0, count - 1))
        for span, count, wraps in zip(spans, grid.cells, grid.wraps, strict=True)
    ]


class Window:
    """`boxes` holds each rank's lower and upper corner. Arrays over the window have `shape`, or are flat."""

    def __init__(self, grid: Grid, boxes: np.ndarray) -> None:
        self.grid, self.boxes, self.box = grid, boxes, boxes[RANK]
        self.indices = _indices(grid, self.box)
        self.shape = tuple(map(len, self.indices))
        self.size = int(np.prod(self.shape))
        self.own = tuple(slice(*np.searchsorted(i, ends)) for i, ends in zip(self.indices, self.box.T, strict=True))
        self._places = [np.full(count + 1, -1) for count in grid.cells]
        for places, indices, wraps in zip(self._places, self.indices, grid.wraps, strict=True):
            places[indices] = np.arange(len(indices))
            places[-1] = places[0] if wraps else -1

    @cached_property
    def owned(self) -> np.ndarray:
        owned = np.zeros(self.shape, bool)
        owned[self.own] = True
        return owned.ravel()

    def positions(self, flat: np.ndarray) -> np.ndarray:
        """In the grid."""
        if not len(flat):
            return np.zeros((0, self.grid.dim), np.int32)
        places = np.unravel_index(flat, self.shape)
        return np.column_stack([i[place] for i, place in zip(self.indices, places, strict=True)]).astype(np.int32)

    def flat(self, positions: np.ndarray) -> np.ndarray:
        """-1 for a cell that is not in the window. A position may be one past the end of an axis."""
        flat, known = np.zeros(len(positions), int), np.ones(len(positions), bool)
        for places, size, along in zip(self._places, self.shape, positions.T, strict=True):
            flat, known = flat * size + (place := places[along]), known & (place >= 0)
        return np.where(known, flat, -1)

    def ahead(self, axis: int, flat: np.ndarray) -> np.ndarray:
        """The next cells along an axis, or -1."""
        stride = max(1, int(np.prod(self.shape[axis + 1 :])))
        place = flat // stride % max(1, self.shape[axis])
        following = self._places[axis][self.indices[axis][place] + 1]
        return np.where(following >= 0, flat + stride * (following - place), -1)

    def owners(self, positions: np.ndarray) -> np.ndarray:
        """The rank whose box holds each position, which is in cells and may be beyond the grid."""
        counts, ranks = np.array(self.grid.cells), np.zeros(len(positions), int)
        cells = np.clip(np.floor(np.where(self.grid.wraps, positions % counts, positions)), 0, counts - 1)
        for rank, (lower, upper) in enumerate(self.boxes[1:], 1):
            ranks[np.all((lower <= cells) & (cells < upper), axis=1)] = rank
        return ranks

    @cached_property
    def halo(self) -> Halo:
        found = [np.zeros((3, 0), int)]
        for rank, box in enumerate(self.boxes):
            shared = [i[(lower <= i) & (i < upper)] for i, (lower, upper) in zip(self.indices, box.T, strict=True)]
            if rank != RANK and all(map(len, shared)):
                here, there = (
                    np.ravel_multi_index(np.ix_(*map(np.searchsorted, known, shared)), tuple(map(len, known))).ravel()
                    for known in (self.indices, _indices(self.grid, box))
                )
                found.append(np.array([here, np.full(len(here), rank), there]))
        return Halo(self.size, *np.hstack(found))

    def pieces(self) -> np.ndarray:
        """The window as boxes in the grid. There are several if it crosses a periodic seam."""
        runs = [np.split(i, np.flatnonzero(np.diff(i) > 1) + 1) * bool(len(i)) for i in self.indices]
        corners = [
            [(run[k][0], run[k][-1] + 1) for run, k in zip(runs, pick, strict=True)]
            for pick in np.ndindex(*map(len, runs))
        ]
        return np.array(corners, int).reshape(-1, self.grid.dim, 2).swapaxes(1, 2)
