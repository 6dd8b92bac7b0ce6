"""Finds the points that are one."""

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.jit.library import load
from agfgen.jit.staples import OUTPUT


def weld(points: Floats, scale: float, owners: Integers | None = None) -> tuple[Integers, Integers]:
    """The first of each group of points, and each point's group.

    The points of a group have the same owner, and the same coordinates once those are scaled and rounded.
    """
    firsts = np.empty(len(points), np.int64)
    groups = np.empty(len(points), np.int64)
    owners = None if owners is None else owners.astype(np.int32, copy=False)
    points = np.ascontiguousarray(points, float)
    count = load(OUTPUT).weld(*points.shape, points, scale, owners, firsts, groups)
    return firsts[:count], groups
