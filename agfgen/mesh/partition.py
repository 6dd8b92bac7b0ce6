"""Divides a grid's box into a box for each rank, by repeated bisection, so that the boxes hold equal work."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.mesh.grid import Grid
from agfgen.mesh.leaves import Leaves
from agfgen.parallel import world

# Along an axis of a box: the positions at which any work begins, rising, and the work at each.
Profile = Callable[[Integers, int], tuple[Integers, Floats]]


def _bisect(box: Integers, ranks: int, profile: Profile) -> list[Integers]:
    """Along the longest axis that the work can be divided on."""
    axes = np.argsort(box[0] - box[1], kind="stable").tolist() if ranks > 1 else []
    for axis in axes:
        layers, work = profile(box, axis)
        if len(layers) < 2:
            continue
        ranks_below = ranks // 2
        sums = np.cumsum(work)
        first_above = 1 + np.argmin(abs(sums[:-1] - sums[-1] * ranks_below / ranks))
        below = box.copy()
        above = box.copy()
        below[1, axis] = above[0, axis] = layers[first_above]
        return _bisect(below, ranks_below, profile) + _bisect(above, ranks - ranks_below, profile)
    return [box] + [np.zeros_like(box) for _ in range(ranks - 1)]


def _is_within(box: Integers, corners: Integers) -> Flags:
    return np.asarray(np.all((box[0] <= corners) & (corners < box[1]), axis=1))


def _by_layer(layers: Integers, work: Floats) -> tuple[Integers, Floats]:
    found, numbers = np.unique(layers, return_inverse=True)
    return found, np.bincount(numbers, work, len(found)).astype(float)


@dataclass(frozen=True, eq=False)
class Partition:
    """A cell belongs to the rank whose box holds its lowest corner. The boxes count in cells of the level `depth`."""

    boxes: Integers  # (ranks, 2, dim): the lower and the upper corner of each rank's box, which may be empty
    depth: int

    @classmethod
    def even(cls, grid: Grid, depth: int = 0) -> "Partition":
        """With equal counts of the grid's own cells."""

        def profile(box: Integers, axis: int) -> tuple[Integers, Floats]:
            layers = np.arange(*box[:, axis])
            return layers, np.ones(len(layers))

        whole = np.array([[0] * grid.dim, grid.cells])
        return cls(np.array(_bisect(whole, world.SIZE, profile)) << depth, depth)

    @classmethod
    def balanced(cls, leaves: Leaves, work: Floats, depth: int) -> "Partition":
        """Each rank gives some of the leaves, with the work in each."""
        corners = leaves.corners(depth)

        def profile(box: Integers, axis: int) -> tuple[Integers, Floats]:
            is_within = _is_within(box, corners)
            shares = world.collect(_by_layer(corners[is_within, axis], work[is_within]))
            return _by_layer(*map(np.concatenate, zip(*shares, strict=True)))

        whole = np.array([[0] * leaves.grid.dim, leaves.grid.cells]) << depth
        return cls(np.array(_bisect(whole, world.SIZE, profile)), depth)

    @property
    def is_divided(self) -> bool:
        return len(self.boxes) > 1

    @property
    def own_box(self) -> Integers:
        return self.boxes[world.RANK]

    @property
    def own_roots(self) -> Integers:
        """(2, dim): the box of the grid's own cells that are this rank's."""
        return -(-self.own_box >> self.depth)

    def is_own(self, cells: Leaves) -> Flags:
        if not self.is_divided:
            return np.ones(len(cells), bool)
        return _is_within(self.own_box, cells.corners(self.depth))

    def owners(self, cells: Leaves) -> Integers:
        corners = cells.corners(self.depth)
        ranks = np.zeros(len(cells), int)
        for rank, box in enumerate(self.boxes[1:], 1):
            ranks[_is_within(box, corners)] = rank
        return ranks
