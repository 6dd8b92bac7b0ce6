"""Checks that each part of a split cell is enclosed by its own walls and facets.

One is not if a solid parts it from another only by a line or a point, as the tip of a wedge does on a facet.
"""

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.cut.cutter import CutSet, is_flush
from agfgen.cut.pieces import Pieces

_OPENING = 1e-4  # of a facet: well above the error of the cut rules, and too small to matter


def _net_normals(cut: CutSet) -> Floats:
    """(members, dim): of their walls, less those that lie in their facets."""
    rule = cut.usual.walls
    assert rule.normals is not None
    weights = np.where(is_flush(rule.points.T, rule.normals.T), 0, rule.weights)
    members = np.repeat(cut.usual.wall_members, rule.counts)
    sums = [np.bincount(members, weights * along, len(cut.positions)) for along in rule.normals]
    return np.column_stack(sums).astype(float)


def are_open(pieces: Pieces, chosen: Integers, cut: CutSet) -> Flags:
    """For pieces of one level and one material, which are the members of `cut`."""
    layout = pieces.splits.layout
    material = int(pieces.materials[chosen[0]])
    defects = _net_normals(cut) * cut.lattice.spacing / cut.full
    for end, outward in enumerate((-1, 1)):
        shape = layout.pack(cut.lattice.level, *layout.regions.views(material, -outward))
        for axis in range(cut.dim):
            defects[:, axis] += outward * pieces.cut(shape, [chosen], axis, end).fractions
    return np.asarray(abs(defects).max(axis=1) > _OPENING)
