"""Cells of a grid, or of its halvings, and where they are."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, Selection
from agfgen.mesh.grid import Grid


def rows_by_level(levels: Integers) -> Iterator[tuple[int, Integers]]:
    """Each level that occurs, with its rows."""
    for level in range(int(levels.min(initial=127)), int(levels.max(initial=0)) + 1):
        rows = np.flatnonzero(levels == level)
        if len(rows):
            yield level, rows


@cache
def child_steps(dim: int) -> Integers:
    """(2^dim, dim): from a cell's first child to each of them, in the order of their numbers."""
    return np.array(list(np.ndindex((2,) * dim)), np.int32)


def child_numbers(positions: Integers) -> Integers:
    """Which of its parent's children each cell is."""
    numbers = positions[:, 0] & 1
    for along in positions.T[1:]:
        numbers = 2 * numbers + (along & 1)
    return numbers


class Frame(NamedTuple):
    """What kernels need to place cells of one level: a point is `origin + cell_sides * (offsets[cell] + place)`."""

    origin: Floats
    cell_sides: Floats
    offsets: Integers  # (cells, dim)


@dataclass(frozen=True, eq=False)
class Leaves:
    """A table of cells. A *place* is a point in a cell's own coordinates, which run from 0 to 1.

    Methods that take places want a row for each cell, or one for all.
    """

    grid: Grid
    levels: Integers  # (cells,): how often a cell of the grid was halved
    positions: Integers  # (cells, dim): among the cells of that level

    @classmethod
    def of_level(cls, grid: Grid, level: int, positions: Integers) -> "Leaves":
        return cls(grid, np.full(len(positions), level, np.int8), positions)

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, rows: Selection) -> "Leaves":
        if isinstance(rows, np.ndarray) and rows.dtype != bool:  # for which `take` is several times quicker
            return Leaves(self.grid, self.levels[rows], self.positions.take(rows, axis=0))
        return Leaves(self.grid, self.levels[rows], self.positions[rows])

    @cached_property
    def depth(self) -> int:
        return int(self.levels.max(initial=0))

    @property
    def scales(self) -> Floats:
        """(cells,): their sides, against those of the grid's cells."""
        if not self.depth:
            return np.broadcast_to(1.0, len(self))
        return np.ldexp(1.0, -self.levels)

    @property
    def sides(self) -> Floats:
        """(cells, dim): their lengths in space."""
        return self.grid.spacing * self.scales[:, None]

    @property
    def volumes(self) -> Floats:
        return np.prod(self.grid.spacing) * self.scales**self.grid.dim

    @property
    def shortest_sides(self) -> Floats:
        return self.grid.spacing.min() * self.scales

    @property
    def longest_sides(self) -> Floats:
        return self.grid.spacing.max() * self.scales

    @property
    def grid_cells(self) -> Integers:
        """(cells, dim): the position of the grid's cell that holds each."""
        return self.positions >> self.levels[:, None] if self.depth else self.positions

    @property
    def halves(self) -> Integers:
        """(cells, dim): whether each is the lower (0) or the upper (1) half of its parent."""
        return self.positions & 1

    def corners(self, depth: int) -> Integers:
        """(cells, dim): their lowest corners, in cells of the level `depth`."""
        return self.positions << depth - self.levels[:, None] if depth else self.positions

    def _counts(self, axis: int) -> Integers | int:
        """Of the cells of each one's level that would span the box."""
        return self.grid.cells[axis] << self.levels.astype(np.int32) if self.depth else self.grid.cells[axis]

    def at_end(self, axis: int, end: int) -> Flags:
        """Whether they are the first (0) or the last (1) along an axis."""
        return np.asarray(self.positions[:, axis] == (self._counts(axis) - 1 if end else 0))

    def at_box_face(self, axis: int, end: int) -> Flags:
        """Whether their facets at one end of an axis lie in a face of the box. A periodic seam is none."""
        return self.at_end(axis, end) & ~self.grid.wraps[axis]

    def moved(self, steps: Integers) -> "Leaves":
        """By so many cells along each axis, (dim,). They pass through a periodic seam, and stop at other faces."""
        positions = self.positions.copy()
        for axis in np.flatnonzero(steps).tolist():
            along = positions[:, axis] + int(steps[axis])
            counts = self._counts(axis)
            positions[:, axis] = along % counts if self.grid.wraps[axis] else along.clip(0, counts - 1)
        return Leaves(self.grid, self.levels, positions)

    def next(self, axis: int, end: int) -> "Leaves":
        """The cells of the same levels behind their facets at one end of an axis."""
        return self.moved((2 * end - 1) * (np.arange(self.grid.dim) == axis))

    def facing(self, others: "Leaves", axis: int, end: int) -> "Leaves":
        """For neighbours at one end of an axis: each cell itself, or its child at the facet if the other is finer."""
        is_coarser = self.levels < others.levels
        if not is_coarser.any():
            return self
        children = others.next(axis, 1 - end)
        positions = np.where(is_coarser[:, None], children.positions, self.positions)
        return Leaves(self.grid, np.maximum(self.levels, others.levels), positions)

    def steps_to(self, others: "Leaves", axes: Integers, end: int) -> Floats:
        """(cells, dim): from their centres to those of neighbours at one end of each one's axis, in their own cells."""
        ratios = (others.scales / self.scales)[:, None]
        steps = (others.positions + 0.5) * ratios - (self.positions + 0.5)
        return np.where(np.arange(self.grid.dim) == axes[:, None], (end - 0.5) * (1 + ratios), steps)

    def coordinates(self, places: Floats | float) -> Floats:
        """(cells, dim): places, as grid coordinates."""
        coordinates = np.add(self.positions, places, dtype=float)
        if self.depth:
            coordinates *= self.scales[:, None]
        return coordinates

    def places(self, coordinates: Floats) -> Floats:
        """The inverse of `coordinates`."""
        return coordinates / self.scales[:, None] - self.positions

    def points(self, places: Floats | float) -> Floats:
        """(cells, dim): places, as points in space."""
        return self.grid.points(self.coordinates(places))

    def relative_centres(self) -> Floats:
        """(cells, dim): from 0 to 1 across the grid's box."""
        return self.coordinates(0.5) / self.grid.cells

    def describe(self, row: int, place: Floats | float = 0.5) -> str:
        """A place in one cell, as a point in a message."""
        return self.grid.describe(self[row : row + 1].coordinates(place)[0], int(self.levels[row]))

    def by_level(self) -> Iterator[Integers]:
        """The rows of each level that has any."""
        return (rows for _, rows in rows_by_level(self.levels))

    def frame(self) -> Frame:
        """Of cells that all have one level."""
        assert self.levels.min(initial=self.depth) == self.depth
        return Frame(self.grid.lower, self.grid.spacing / 2**self.depth, self.positions)
