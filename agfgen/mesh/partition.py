"""Divides a grid's cells into a box for each rank, by repeated bisection, so that the boxes hold equal work."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.parallel import world

MAX_CELLS = 2**27 * world.SIZE  # so that every vertex, edge and face of a rank has a 32-bit number

Profile = Callable[[Integers, int], Floats]  # the work in each layer of a box along an axis


def _bisect(box: Integers, ranks: int, profile: Profile) -> list[Integers]:
    extent = box[1] - box[0]
    if ranks == 1 or extent.max() < 2:
        return [box] + [np.zeros_like(box) for _ in range(ranks - 1)]
    axis = int(np.argmax(extent))
    ranks_below = ranks // 2
    work = np.cumsum(profile(box, axis))
    layers_below = 1 + np.argmin(abs(work[:-1] - work[-1] * ranks_below / ranks))
    below = box.copy()
    above = box.copy()
    below[1, axis] = above[0, axis] = box[0, axis] + layers_below
    return _bisect(below, ranks_below, profile) + _bisect(above, ranks - ranks_below, profile)


@dataclass(frozen=True, eq=False)
class Partition:
    """Which rank owns which cells of a grid."""

    boxes: Integers  # (ranks, 2, dim): the lower and the upper corner of each rank's box, which may be empty

    @classmethod
    def even(cls, counts: tuple[int, ...]) -> "Partition":
        """For cells that all cost the same."""
        whole = np.array([[0] * len(counts), counts])
        return cls(np.array(_bisect(whole, world.SIZE, lambda box, axis: np.ones(np.ptp(box[:, axis])))))

    @property
    def own_box(self) -> Integers:
        return self.boxes[world.RANK]

    @property
    def other_boxes(self) -> dict[int, Integers]:
        """By rank."""
        return {rank: box for rank, box in enumerate(self.boxes) if rank != world.RANK}

    def balanced(self, work: Floats) -> "Partition":
        """The same grid divided anew, given the work in each cell of each rank's present box."""
        counts = self.boxes[:, 1].max(axis=0)

        def profile(box: Integers, axis: int) -> Floats:
            known = np.clip(box, *self.own_box)
            known_work = work[tuple(map(slice, *(known - self.own_box[0])))]
            other_axes = tuple(other for other in range(len(counts)) if other != axis)
            layers = np.zeros(counts[axis])
            layers[slice(*known[:, axis])] = known_work.sum(other_axes, float)
            return world.total(layers[slice(*box[:, axis])])

        return Partition(np.array(_bisect(np.array([np.zeros_like(counts), counts]), world.SIZE, profile)))

    def is_own(self, cells: Integers) -> Flags:
        """Of rows of positions in the grid."""
        lower, upper = self.own_box
        return np.asarray(np.all((lower <= cells) & (cells < upper), axis=1))

    def owners(self, cells: Integers) -> Integers:
        """The rank of each row of positions in the grid."""
        ranks = np.zeros(len(cells), int)
        for rank, (lower, upper) in enumerate(self.boxes[1:], 1):
            ranks[np.all((lower <= cells) & (cells < upper), axis=1)] = rank
        return ranks
