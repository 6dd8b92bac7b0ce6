"""The leaves that a rank knows, in one order that all ranks share."""

from functools import cached_property

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, Selection
from agfgen.mesh.leaves import Leaves
from agfgen.mesh.partition import Partition


class Forest:
    """Each cell of the grid is the root of a tree, and `leaves` are those of the trees' leaves that hold any domain.

    They are sorted by `keys`: by their cell of the grid, with the last axis running fastest, and in it along Morton's
    curve. `depth` is the largest level on any rank.
    """

    def __init__(self, leaves: Leaves, partition: Partition, depth: int = 0) -> None:
        self.grid = leaves.grid
        self.leaves = leaves
        self.partition = partition
        self.depth = depth

    def __len__(self) -> int:
        return len(self.leaves)

    def only(self, kept: Selection) -> "Forest":
        return Forest(self.leaves[kept], self.partition, self.depth)

    def _keys_at(self, finest: Integers) -> Integers:
        """Of rows of positions at the level `depth`."""
        keys = np.ravel_multi_index(tuple((finest >> self.depth).T), self.grid.cells)
        for bit in reversed(range(self.depth)):
            for along in finest.T:
                keys = 2 * keys + (along >> bit & 1)
        return np.asarray(keys)

    @cached_property
    def keys(self) -> Integers:
        """(leaves,): rising, and the same on every rank that knows the leaf."""
        missing_levels = self.depth - self.leaves.levels[:, None]
        return self._keys_at(self.leaves.positions.astype(np.int64) << missing_levels)

    @property
    def owned(self) -> Flags:
        """(leaves,): whether they are this rank's. The others are its halo."""
        return self.partition.is_own(self.leaves.grid_cells)

    @property
    def resolution(self) -> int:
        """How many of the finest leaves would span the box, along the axis that has most."""
        return max(self.grid.cells) << self.depth

    @property
    def coarsest_sides(self) -> Floats:
        """(dim,): of a leaf of level 0. All leaves have these proportions."""
        return self.grid.spacing

    @property
    def finest_sides(self) -> Floats:
        return self.grid.spacing / 2**self.depth

    def _finest_cells(self, coordinates: Floats) -> Integers:
        counts = np.array(self.grid.cells) << self.depth
        return np.clip(np.floor(np.ldexp(coordinates, self.depth)), 0, counts - 1).astype(np.int64)

    def find(self, coordinates: Floats) -> Integers:
        """The leaf at each row of grid coordinates, or -1. A point beyond the box counts as the nearest one in it."""
        if not len(self):
            return np.full(len(coordinates), -1)
        keys = self._keys_at(self._finest_cells(coordinates))
        found = np.searchsorted(self.keys, keys, "right") - 1
        missing_levels = self.depth - self.leaves.levels[found].astype(np.int64)
        is_within = keys < self.keys[found] + (1 << self.grid.dim * missing_levels)
        return np.where(is_within, found, -1)

    def wrapped(self, coordinates: Floats) -> Floats:
        """Moved by whole periods into the box."""
        return np.where(self.grid.wraps, coordinates % self.grid.cells, coordinates)

    def owners(self, points: Floats) -> Integers:
        """The rank to ask about each point in space."""
        finest = self._finest_cells(self.wrapped(self.grid.coordinates(points)))
        return self.partition.owners(finest >> self.depth)
