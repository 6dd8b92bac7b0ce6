"""Bounds of regions that are bounded although none of their parts is, such as a cylinder between two planes."""

import numpy as np

from agfgen.arrays import Floats
from agfgen.shapes.regions import PLANE, ROUND, Group, Placement, Region, Side, everything, hull

_FACETS = 256  # of the prism that stands in for a cylinder


def _prism_round(cylinder: Placement) -> tuple[Floats, Floats]:
    """Normals and points of planes that touch a cylinder all round."""
    angles = np.arange(_FACETS) * 2 * np.pi / _FACETS
    circle = np.stack([np.cos(angles), np.sin(angles), np.zeros(_FACETS)], axis=1)
    return circle @ cylinder.matrix, cylinder.origin + circle @ np.linalg.pinv(cylinder.matrix).T


def _half_spaces(region: Region) -> tuple[Floats, Floats]:
    """Normals and points, both (planes, dim), of half spaces that each hold all of the region."""
    if isinstance(region, Side) and region.wall.kind == PLANE:
        placement = region.wall.placement
        return placement.matrix[:1] * (1 if region.negative else -1), placement.origin[None]
    box = tight_bounds(region)
    if isinstance(region, Side) and region.wall.kind == ROUND and region.negative and not np.isfinite(box).all():
        return _prism_round(region.wall.placement)
    identity = np.eye(box.shape[1])
    finite = np.isfinite(box).ravel()
    normals = np.vstack([-identity, identity])[finite]
    return normals, abs(normals) * box.ravel()[finite, None]


def tight_bounds(region: Region) -> Floats:
    """The lower and upper corner, (2, dim), of a box round the region. They may be infinite."""
    box = region.bounds[0]
    if np.isfinite(box).all() or not isinstance(region, Group) or not region.members:
        return box
    if region.union:
        return hull(map(tight_bounds, region.members), region.dim)
    from scipy.optimize import linprog  # slow to import, and rarely needed

    planes = [_half_spaces(member) for member in region.members]
    normals = np.vstack([normals for normals, _ in planes])
    points = np.vstack([points for _, points in planes])
    box = everything(region.dim)
    if not len(normals):
        return box
    # The solver's tolerances are absolute, so it works in coordinates of unit size.
    centre = points.mean(axis=0)
    scale = np.ptp(points, axis=0).max() or 1.0
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    limits = np.sum(normals * (points - centre), axis=1) / scale
    for end, axis in np.ndindex(box.shape):
        cost = (-1 if end else 1) * np.eye(region.dim)[axis]
        result = linprog(cost, normals, limits, bounds=(None, None))
        if result.success:
            box[end, axis] = centre[axis] + scale * result.x[axis]
    return box
