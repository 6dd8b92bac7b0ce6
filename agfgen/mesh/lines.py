"""The lines that nodes form along each axis, and how they are thinned out. Multigrid does that on stretched cells."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Integers, new_numbers
from agfgen.mesh.forest import Forest
from agfgen.mesh.leaves import Leaves


def _first_outside(neighbours: Integers, skipped: Flags) -> Integers:
    """From each node, the first one along its line that is not `skipped`, or -1."""
    is_passed = np.append(skipped, False)
    found = neighbours.copy()
    walking = np.flatnonzero(is_passed[found])
    while len(walking):
        found[walking] = neighbours[found[walking]]
        walking = walking[is_passed[found[walking]]]
    return found


def _reversed(ahead: Integers) -> Integers:
    behind = np.full(len(ahead) + 1, -1, ahead.dtype)
    behind[ahead] = np.arange(len(ahead))
    return behind[:-1]


class Thinning(NamedTuple):
    lines: "Lines"  # of the nodes that are left
    kept: Integers  # their numbers before
    interpolation: scipy.sparse.csr_array  # (nodes before, nodes that are left)


@dataclass(frozen=True, eq=False)
class Lines:
    """A *step* is a leaf's side divided by the element's order, so it has another length on each level."""

    coordinates: Integers  # (nodes, dim): in steps of the finest leaves
    steps: Integers  # (nodes,): each one's own step, in the same unit
    extent: Integers  # (dim,): of the box, in the same unit
    ahead: Integers  # (dim, nodes): the next node along each axis, or -1 where the line ends

    @classmethod
    def of_nodes(cls, forest: Forest, leaves: Leaves, offsets: Integers, order: int, ahead: Integers) -> "Lines":
        """Each node has a leaf, and `offsets` in steps from its lowest corner."""
        steps = 1 << forest.depth - leaves.levels.astype(np.int64)
        coordinates = (order * leaves.positions.astype(np.int64) + offsets) * steps[:, None]
        extent = order * np.array(forest.grid.cells, np.int64) << forest.depth
        return cls(np.where(forest.grid.wraps, coordinates % extent, coordinates), steps, extent, ahead)

    def thinned(self, axis: int, interval: int) -> Thinning:
        """Leaves a node every `interval` steps along an axis.

        A node also stays if its line ends before such a one, as at a wall, so nothing is interpolated across a solid.
        """
        along = self.coordinates[:, axis]
        is_between = along % (interval * self.steps) > 0
        above = _first_outside(self.ahead[axis], is_between)
        below = _first_outside(_reversed(self.ahead[axis]), is_between)
        is_dropped = is_between & (above >= 0) & (below >= 0)
        dropped = np.flatnonzero(is_dropped)
        kept = np.flatnonzero(~is_dropped)
        old_to_new = np.append(new_numbers(~is_dropped), np.int32(-1))

        to_below = (along[dropped] - along[below[dropped]]) % self.extent[axis]
        to_above = (along[above[dropped]] - along[dropped]) % self.extent[axis]
        shares_above = to_below / (to_below + to_above)
        weights = np.concatenate([np.ones(len(kept)), 1 - shares_above, shares_above])
        rows = np.concatenate([kept, dropped, dropped], dtype=np.int32)
        columns = old_to_new[np.concatenate([kept, below[dropped], above[dropped]])]
        interpolation = scipy.sparse.csr_array((weights, (rows, columns)), shape=(len(along), len(kept)))

        ahead = self.ahead.copy()
        ahead[axis] = _first_outside(ahead[axis], is_dropped)
        lines = Lines(self.coordinates[kept], self.steps[kept], self.extent, old_to_new[ahead[:, kept]])
        return Thinning(lines, kept, interpolation)
