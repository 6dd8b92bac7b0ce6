"""All the cells of one level, as the cutter sees them. Only a few of them may exist."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.mesh.grid import MOST_ROUNDING, Grid

_MOST_POSITIONS = 2**30 - 1  # along an axis, so that those of vertices and of midpoints have 32 bits
_FINEST_TOLERANCE = 1.37e-8  # of the finest cells


def deepest_level(grid: Grid) -> int:
    """Past it, positions or coordinates would run out of digits."""
    return math.floor(math.log2(min(_MOST_POSITIONS / max(grid.cells), MOST_ROUNDING / grid.rounding)))


@dataclass(frozen=True)
class Lattice:
    """The grid, halved `level` times, for trees that are `depth` deep. In its coordinates, cell i spans i to i + 1."""

    grid: Grid
    level: int
    depth: int

    @property
    def scale(self) -> int:
        """How many of its cells span one of the grid's."""
        return 1 << self.level

    @cached_property
    def spacing(self) -> Floats:
        return self.grid.spacing / self.scale

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(count * self.scale for count in self.grid.cells)

    @cached_property
    def tolerance(self) -> float:
        """As the grid's, in its own cells. It is one length on all levels, so they agree on who has a wall."""
        enough = max(_FINEST_TOLERANCE / 2**self.depth, 8 * self.grid.rounding)
        return min(self.grid.tolerance, enough) * self.scale

    def coordinates(self, points: Floats) -> Floats:
        return (points - self.grid.lower) / self.spacing

    def describe(self, coordinates: Floats | Integers) -> str:
        """As a point in a message."""
        return self.grid.describe(np.divide(coordinates, self.scale), self.level)
