"""The leaves that a rank knows, in one order that all ranks share."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, Selection, rows_of
from agfgen.mesh.lattice import Lattice
from agfgen.mesh.leaves import Leaves
from agfgen.mesh.partition import Partition
from agfgen.mesh.trees import Trees


class Pairs(NamedTuple):
    """Leaves that share a facet across one axis. The facet is a whole one of the finer leaf."""

    below: Integers
    above: Integers
    at_seam: Flags  # whether it lies in a periodic seam

    def where(self, keep: Flags) -> "Pairs":
        return self if keep.all() else Pairs(self.below[keep], self.above[keep], self.at_seam[keep])


class Forest:
    """Those of the trees' leaves that hold any domain, by their rising `keys`. `depth` is that of the trees."""

    def __init__(self, trees: Trees, keys: Integers, partition: Partition) -> None:
        self.grid = trees.grid
        self.trees = trees
        self.keys = keys
        self.leaves = trees.cells(keys)
        self.partition = partition
        self.depth = trees.depth

    def __len__(self) -> int:
        return len(self.keys)

    def only(self, kept: Selection) -> "Forest":
        return Forest(self.trees, self.keys[kept], self.partition)

    @cached_property
    def owned(self) -> Flags:
        """(leaves,): whether they are this rank's. The others are its halo."""
        return self.partition.is_own(self.leaves)

    @property
    def coarsest_resolution(self) -> int:
        """How many leaves of level 0 would span the box, along the axis that has most."""
        return max(self.grid.cells)

    @property
    def resolution(self) -> float:
        """The same for a uniform grid with as many leaves as the trees."""
        growth = self.trees.leaf_count / np.prod(self.grid.cells, dtype=float)
        return float(self.coarsest_resolution * growth ** (1 / self.grid.dim))

    @property
    def coarsest_sides(self) -> Floats:
        """(dim,): of a leaf of level 0. All leaves have these proportions."""
        return self.grid.spacing

    @property
    def finest_sides(self) -> Floats:
        return self.grid.spacing / 2**self.depth

    @property
    def tolerance(self) -> float:
        """Walls nearer than this to each other or to a facet, in the finest cells, are taken to coincide."""
        return Lattice(self.grid, self.depth, self.depth).tolerance

    def _keys_at(self, coordinates: Floats) -> Integers:
        counts = np.array(self.grid.cells) << self.depth
        finest = np.clip(np.floor(np.ldexp(coordinates, self.depth)), 0, counts - 1).astype(np.int32)
        return self.trees.find(Leaves.of_level(self.grid, self.depth, finest))

    def find(self, coordinates: Floats) -> Integers:
        """The leaf at each row of grid coordinates, or -1. A point beyond the box counts as the nearest one in it."""
        return rows_of(self._keys_at(coordinates), self.keys)

    def scales_at(self, coordinates: Floats) -> Floats:
        """Of the trees' leaves there, whether or not they hold any domain."""
        return self.trees.cells(self._keys_at(coordinates)).scales if self.depth else np.ones(len(coordinates))

    def wrapped(self, coordinates: Floats) -> Floats:
        """Moved by whole periods into the box."""
        return np.where(self.grid.wraps, coordinates % self.grid.cells, coordinates)

    def owners(self, points: Floats) -> Integers:
        """The rank to ask about each point in space."""
        keys = self._keys_at(self.wrapped(self.grid.coordinates(points)))
        return self.partition.owners(self.trees.cells(keys))

    def beside(self, leaves: Leaves, axis: int, end: int) -> Integers:
        """The leaf behind each one's facet at one end of an axis. It is -1 if there is none, or several."""
        found = rows_of(self.trees.find(leaves.next(axis, end)), self.keys)
        found[leaves.at_box_face(axis, end)] = -1
        return found

    def is_finer_at(self, leaves: Leaves, steps: Integers) -> Flags:
        """Whether the cell that lies so many `steps` from each leaf, and not past an end of the box, is split."""
        is_finer = self.trees.is_split(self.trees.find(leaves.moved(steps)))
        for axis in np.flatnonzero(steps).tolist():
            is_finer &= ~leaves.at_end(axis, int(steps[axis] > 0))
        return is_finer

    def pairs(self, axis: int) -> Pairs:
        leaves = self.leaves
        ahead = self.beside(leaves, axis, 1)
        below = np.flatnonzero(ahead >= 0).astype(np.int32)
        above = ahead[below]
        if self.depth:
            firsts = np.flatnonzero((leaves.levels > 0) & (leaves.positions[:, axis] % 2 == 0))
            behind = self.beside(leaves[firsts], axis, 0)
            is_coarser = (behind >= 0) & (leaves.levels[behind] < leaves.levels[firsts])
            below = np.concatenate([below, behind[is_coarser]], dtype=np.int32)
            above = np.concatenate([above, firsts[is_coarser]], dtype=np.int32)
        return Pairs(below, above, leaves.at_end(axis, 0)[above])
