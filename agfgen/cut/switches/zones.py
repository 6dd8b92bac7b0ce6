"""The part of the grid in which one case of a switch may hold. Too large a zone costs only time."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from agfgen.cut.switches.levels import Level
from agfgen.mesh.grid import Grid
from agfgen.shapes.regions import Group, Side, everything, overlap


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
        return self.grid.tolerance * self.grid.spacing

    @cached_property
    def _layers(self) -> np.ndarray:
        """The positions of its cells: (axis, cell)."""
        return self.positions.take(self.cells, axis=0).T

    def _ends(self, axis: int, layers: np.ndarray) -> np.ndarray:
        """Where its part of some layers of cells begins and ends: (layer, end)."""
        ends = self.grid.lower[axis] + self.grid.spacing[axis] * (layers[:, None] + [0, 1])
        return np.clip(ends + self._margin[axis] * np.array([-1, 1]), *self.box[:, axis])

    @cached_property
    def boxes(self) -> np.ndarray:
        """Round its part of each cell: (cell, axis, end)."""
        boxes = np.empty((len(self.cells), self.grid.dim, 2))
        for axis, layers in enumerate(self._layers):
            boxes[:, axis] = self._ends(axis, np.arange(self.grid.cells[axis])).take(layers, axis=0)
        return boxes

    @cached_property
    def bounds(self) -> np.ndarray:
        """The two corners of a box that holds it."""
        if len(self.cells) == len(self.positions):
            return self.box
        extremes = [
            self._ends(axis, np.array([layers.min(), layers.max()])) for axis, layers in enumerate(self._layers)
        ]
        return np.array([ends.diagonal() for ends in extremes]).T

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
