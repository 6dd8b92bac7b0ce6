"""Which cells of a grid are halved, and which of their parts in turn. Every rank knows all of this."""

import math
from collections.abc import Sequence

import numpy as np

from agfgen.arrays import Flags, Integers, distinct, rows_of
from agfgen.mesh.grid import Grid
from agfgen.mesh.leaves import Leaves, child_numbers, child_steps


def children_of(positions: Integers) -> Integers:
    """(cells × 2^dim, dim): positions on the next level, cell after cell."""
    dim = positions.shape[1]
    return (2 * positions[:, None] + child_steps(dim)).reshape(-1, dim)


def _sorted_set(positions: Integers) -> Integers:
    return positions[distinct(*positions.T[::-1])[0]]


def _parents_round(grid: Grid, level: int, positions: Integers) -> Integers:
    """Of some cells of one level, and of all cells that touch those. Most are listed several times."""
    outward = 2 * (positions % 2) - 1
    parents = (positions[:, None] // 2 + outward[:, None] * child_steps(grid.dim)).reshape(-1, grid.dim)
    counts = np.array(grid.cells, np.int32) << level - 1
    return np.where(grid.wraps, parents % counts, parents.clip(0, counts - 1))


class Trees:
    """Each cell of the grid is the root of a tree. Leaves that touch, if only at a corner, differ by at most one level.

    A cell's *key* is its number among all cells, split or not: level by level, and then row by row.

    Attributes
    ----------
    split : for each level but the last, the positions of the cells that are halved, (cells, dim).
    depth : the last level.
    """

    def __init__(self, grid: Grid, wanted: Sequence[Integers] = ()) -> None:
        """The coarsest trees in which the `wanted` cells of each level are split."""
        self.grid = grid
        self.split: list[Integers] = []
        needed: Integers = np.zeros((0, grid.dim), np.int32)
        for level in reversed(range(len(wanted))):
            positions = _sorted_set(np.concatenate([needed, wanted[level]], dtype=np.int32))
            if len(positions):
                self.split.insert(0, positions)
            if level:
                needed = _parents_round(grid, level, positions)
        self.depth = len(self.split)
        self._root_count = math.prod(grid.cells)
        self._number_cells()

    def _number_cells(self) -> None:
        dim = self.grid.dim
        counts = [len(positions) * 2**dim for positions in self.split]
        levels = np.repeat(np.arange(1, self.depth + 1, dtype=np.int8), counts)
        self._offspring = Leaves(self.grid, levels, np.empty((len(levels), dim), np.int32))  # all cells but the roots
        self._offspring_to_split = np.full(len(levels), -1, np.int32)
        self._split_to_children = np.empty((len(levels) // 2**dim, 2**dim), np.int64)  # their keys
        self._split_roots = self._root_keys(self.split[0]) if self.depth else np.zeros(0, np.int64)
        start = 0
        for level, parents in enumerate(self.split):
            children = children_of(parents)
            order = np.lexsort(children.T[::-1])
            self._offspring.positions[start : start + len(order)] = children[order]
            self._split_to_children.ravel()[start + order] = self._root_count + start + np.arange(len(order))
            if level:
                keys = self.find(Leaves.of_level(self.grid, level, parents))
                self._offspring_to_split[keys - self._root_count] = start // 2**dim + np.arange(len(parents))
            start += len(order)

    def with_split(self, wanted: Sequence[Integers]) -> "Trees":
        """With these cells of each level split as well."""
        shallow, deep = sorted([self.split, list(wanted)], key=len)
        shared = [np.concatenate(pair) for pair in zip(shallow, deep, strict=False)]
        return Trees(self.grid, shared + deep[len(shared) :])

    @property
    def leaf_count(self) -> int:
        return self._root_count + len(self._offspring) - len(self._split_to_children)

    def _root_keys(self, positions: Integers) -> Integers:
        keys = positions[:, 0].astype(np.int64)
        for along, count in zip(positions.T[1:], self.grid.cells[1:], strict=True):
            keys *= count
            keys += along
        return keys

    def roots(self, positions: Integers) -> Integers:
        """The keys of the grid's cells at these positions, less those that are split."""
        keys = self._root_keys(positions)
        return keys[~self.is_split(keys)]

    def finer_leaves(self) -> tuple[Integers, Leaves]:
        """All leaves but those of level 0, after their keys."""
        rows = np.flatnonzero(self._offspring_to_split < 0)
        return self._root_count + rows, self._offspring[rows]

    def _split_numbers(self, keys: Integers) -> Integers:
        """Rows of `_split_to_children`, or -1 for leaves."""
        numbers = rows_of(keys, self._split_roots)
        is_offspring = keys >= self._root_count
        numbers[is_offspring] = self._offspring_to_split[keys[is_offspring] - self._root_count]
        return numbers

    def is_split(self, keys: Integers) -> Flags:
        return self._split_numbers(keys) >= 0

    def children(self, keys: Integers) -> Integers:
        """(cells, 2^dim): the keys of the children of split cells."""
        return self._split_to_children[self._split_numbers(keys)]

    def find(self, cells: Leaves) -> Integers:
        """The key of each cell, or if the trees end above it, of the leaf that holds it."""
        keys = self._root_keys(cells.grid_cells)
        if not self.depth:
            return keys
        rows = np.arange(len(keys))
        splits = rows_of(keys, self._split_roots)
        for level in range(1, cells.depth + 1):
            goes_on = (splits >= 0) & (cells.levels[rows] >= level)
            rows = rows[goes_on]
            ancestors = cells.positions.take(rows, axis=0) >> (cells.levels[rows] - level)[:, None]
            found = self._split_to_children[splits[goes_on], child_numbers(ancestors)]
            keys[rows] = found
            splits = self._offspring_to_split[found - self._root_count]
        return keys

    def cells(self, keys: Integers) -> Leaves:
        """Those that have these keys."""
        levels = np.zeros(len(keys), np.int8)
        positions = np.empty((len(keys), self.grid.dim), np.int32)
        rest = np.minimum(keys, self._root_count).astype(np.int32 if self._root_count < 2**31 else np.int64)
        for axis in reversed(range(self.grid.dim)):
            rest, positions[:, axis] = np.divmod(rest, self.grid.cells[axis])
        rows = np.flatnonzero(keys >= self._root_count)
        offspring = self._offspring[keys[rows] - self._root_count]
        levels[rows] = offspring.levels
        positions[rows] = offspring.positions
        return Leaves(self.grid, levels, positions)
