"""The part of the grid in which one case of a switch may hold. Too large a zone costs only time."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from agfgen.geometry.grid import Grid
from agfgen.geometry.levels import Level
from agfgen.geometry.regions import Group, Side, everything, overlap


@dataclass(frozen=True, eq=False)
class Zone:
    """Those parts of some cells that are within a box and on given sides of some walls.

    A zone includes its border, as an integral over facets may lie wholly in that.
    """

    grid: Grid
    positions: np.ndarray  # of all active cells
    cells: np.ndarray
    box: np.ndarray  # its two corners
    sides: tuple[Side, ...] = ()
    settled: Mapping[Hashable, int] = field(default_factory=dict)  # the cases that led here

    @cached_property
    def _margin(self) -> np.ndarray:
        return self.grid._tolerance * self.grid.spacing

    @cached_property
    def boxes(self) -> np.ndarray:
        """Round its part of each cell: (cell, axis, end)."""
        corners = self.grid.lower + self.grid.spacing * self.positions[self.cells]
        ends = [corners - self._margin, corners + self.grid.spacing + self._margin]
        return np.stack([np.clip(end, *self.box) for end in ends], axis=-1)

    @cached_property
    def bounds(self) -> np.ndarray:
        positions = self.positions[self.cells]
        corners = np.array([positions.min(axis=0), positions.max(axis=0) + 1])
        ends = self.grid.lower + self.grid.spacing * corners + [-self._margin, self._margin]
        return overlap([ends, self.box], self.grid.dim)

    def only(self, chosen: np.ndarray) -> "Zone":
        return replace(self, cells=self.cells[chosen])

    def where(self, case: Hashable, outcome: int) -> "Zone":
        """With a note that a switch has one outcome here, in case it comes up again."""
        return replace(self, settled={**self.settled, case: outcome})

    def beside(self, level: Level, sign: int) -> "Zone":
        """Less what is on the other side of a level, as far as its wall can tell."""
        if (axis := level.axis) is not None and level.affine is not None:
            limit = everything(self.grid.dim)
            end = int(sign * level.affine[axis] < 0)
            limit[end, axis] = level.root + (2 * end - 1) * self._margin[axis]
            return replace(self, box=overlap([self.box, limit], self.grid.dim))
        if level.factors != [level.expression]:
            return self
        return replace(self, sides=(*self.sides, level.below if sign < 0 else ~level.below))

    def around(self, parts: Sequence["Zone"]) -> "Zone":
        """One zone that holds some parts of this one."""
        filled = [part for part in parts if len(part.cells)]
        if len(filled) == 1:
            return filled[0]
        return replace(self, cells=np.unique(np.concatenate([self.cells[:0], *(part.cells for part in filled)])))

    def kink(self, level: Level) -> Group:
        """A region that is everything, but in which the cutter meets the level's wall, within this zone."""
        dim = self.grid.dim
        bare = Group(True, (level.below, ~level.below), dim)
        members = (*(~side for side in self.sides), *bare.members)
        return Group(True, members, dim, (everything(dim), overlap([bare.bounds[1], self.bounds], dim)))
