"""The part of the grid in which one case of a switch may hold. Too large a zone costs only time."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from agfgen.cut.switches.levels import Level
from agfgen.mesh.grid import Grid
from agfgen.mesh.leaves import Leaves
from agfgen.shapes.regions import Group, Side, everything, overlap


@dataclass(frozen=True, eq=False)
class Zone:
    """Those parts of some cells that are within a box and on given sides of some walls.

    A zone includes its border, as an integral over facets may lie wholly in that.
    """

    leaves: Leaves  # all that are active
    cells: np.ndarray
    box: np.ndarray  # its two corners
    sides: tuple[Side, ...] = ()
    settled: Mapping[Hashable, int] = field(default_factory=dict)  # the cases that led here

    @property
    def grid(self) -> Grid:
        return self.leaves.grid

    @cached_property
    def _margin(self) -> np.ndarray:
        return self.grid.tolerance * self.grid.spacing

    @cached_property
    def boxes(self) -> np.ndarray:
        """Round its part of each cell: (cell, axis, end)."""
        leaves = self.leaves[self.cells]
        boxes = np.empty((len(self.cells), self.grid.dim, 2))
        for axis, end in np.ndindex(self.grid.dim, 2):
            along = self.grid.lower[axis] + self.grid.spacing[axis] * leaves.scales * (leaves.positions[:, axis] + end)
            boxes[:, axis, end] = np.clip(along + (2 * end - 1) * self._margin[axis], *self.box[:, axis])
        return boxes

    @cached_property
    def bounds(self) -> np.ndarray:
        """The two corners of a box that holds it."""
        if len(self.cells) == len(self.leaves):
            return self.box
        return np.array([self.boxes[:, :, 0].min(axis=0), self.boxes[:, :, 1].max(axis=0)])

    def only(self, chosen: np.ndarray) -> "Zone":
        return self if chosen.all() else replace(self, cells=self.cells[chosen])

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
