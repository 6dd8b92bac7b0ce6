"""Cells of a grid, or of its halvings, and where they are."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, Selection
from agfgen.mesh.grid import Grid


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
    def of_grid(cls, grid: Grid, positions: Integers) -> "Leaves":
        return cls(grid, np.zeros(len(positions), np.int8), positions)

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, rows: Selection) -> "Leaves":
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

    def at_box_face(self, axis: int, end: int) -> Flags:
        """Whether their facets at one end of an axis lie in a face of the box. A periodic seam is none."""
        is_at_end = (self.positions[:, axis] + end) * self.scales == end * self.grid.cells[axis]
        return is_at_end & ~self.grid.wraps[axis]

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
        return self.grid.describe(self[row : row + 1].coordinates(place)[0])

    def by_level(self) -> Iterator[Integers]:
        """The rows of each level that has any."""
        for level in range(self.depth + 1):
            rows = np.flatnonzero(self.levels == level)
            if len(rows):
                yield rows

    def frame(self) -> Frame:
        """Of cells that all have one level."""
        assert self.levels.min(initial=self.depth) == self.depth
        return Frame(self.grid.lower, self.grid.spacing / 2**self.depth, self.positions)
