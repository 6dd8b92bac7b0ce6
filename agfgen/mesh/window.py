"""The cells that a rank knows while it cuts: a box of its own, and a halo of other ranks' cells."""

import itertools
from functools import cached_property

import numpy as np

from agfgen.arrays import Flags, Integers
from agfgen.mesh.grid import Grid
from agfgen.mesh.partition import Partition
from agfgen.parallel.halo import Halo

# Layers of cells. They hold the roots that a rank's nodes depend on, and the smoother's patches that begin in its box.
HALO = {2: 16, 3: 6}


def _known_layers(grid: Grid, box: Integers) -> list[Integers]:
    """Along each axis, in the grid's order even across a periodic seam."""
    if np.any(box[0] == box[1]):
        return [np.zeros(0, int)] * grid.dim
    layers = []
    for (lower, upper), count, wraps in zip(box.T, grid.cells, grid.wraps, strict=True):
        span = np.arange(lower - HALO[grid.dim], upper + HALO[grid.dim])
        layers.append(np.unique(span % count if wraps else span.clip(0, count - 1)))
    return layers


def _flat_indices(known: list[Integers], chosen: list[Integers]) -> Integers:
    """Of all combinations of some layers, in a window of the `known` ones."""
    places = np.ix_(*map(np.searchsorted, known, chosen))
    return np.ravel_multi_index(places, tuple(map(len, known))).ravel()


class Window:
    """Arrays over the window have `shape`, or are flat. In a plain run, it is the whole grid.

    `layers` holds the grid's index of each of its layers along each axis, and `own` slices the rank's box out of it.
    """

    def __init__(self, grid: Grid, partition: Partition) -> None:
        self.grid = grid
        self.partition = partition
        self.box = partition.own_box
        self.layers = _known_layers(grid, self.box)
        self.shape = tuple(map(len, self.layers))
        self.size = int(np.prod(self.shape))
        self.own = tuple(
            slice(*np.searchsorted(layers, ends)) for layers, ends in zip(self.layers, self.box.T, strict=True)
        )

    @cached_property
    def owned(self) -> Flags:
        owned = np.zeros(self.shape, bool)
        owned[self.own] = True
        return owned.ravel()

    def positions(self, flat: Integers) -> Integers:
        """(cells, dim): in the grid."""
        if not len(flat):
            return np.zeros((0, self.grid.dim), np.int32)
        places = np.unravel_index(flat, self.shape)
        columns = [layers[place] for layers, place in zip(self.layers, places, strict=True)]
        return np.column_stack(columns).astype(np.int32)

    def ahead(self, axis: int, flat: Integers) -> Integers:
        """The next cells along an axis, or -1."""
        layers = self.layers[axis]
        layer_to_place = np.full(self.grid.cells[axis] + 1, -1)
        layer_to_place[layers] = np.arange(len(layers))
        if self.grid.wraps[axis]:
            layer_to_place[-1] = layer_to_place[0]
        stride = max(1, int(np.prod(self.shape[axis + 1 :])))
        place = flat // stride % max(1, len(layers))
        following = layer_to_place[layers[place] + 1]
        return np.where(following >= 0, flat + stride * (following - place), -1)

    @cached_property
    def halo(self) -> Halo:
        ghosts = [np.zeros((3, 0), int)]
        for rank, box in self.partition.other_boxes.items():
            shared = [
                layers[(lower <= layers) & (layers < upper)]
                for layers, (lower, upper) in zip(self.layers, box.T, strict=True)
            ]
            if all(map(len, shared)):
                here = _flat_indices(self.layers, shared)
                there = _flat_indices(_known_layers(self.grid, box), shared)
                ghosts.append(np.array([here, np.full(len(here), rank), there]))
        return Halo(self.size, *np.hstack(ghosts))

    def boxes(self) -> Integers:
        """(boxes, 2, dim): the window as boxes in the grid. There are several if it crosses a periodic seam."""
        if not self.size:
            return np.zeros((0, 2, self.grid.dim), int)
        runs = [np.split(layers, np.flatnonzero(np.diff(layers) > 1) + 1) for layers in self.layers]
        ranges = [[(run[0], run[-1] + 1) for run in along] for along in runs]
        return np.array(list(itertools.product(*ranges))).swapaxes(1, 2)
