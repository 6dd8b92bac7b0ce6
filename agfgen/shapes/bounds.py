"""Bounds of regions that are bounded although none of their parts is, such as a cylinder between two planes."""

import numpy as np

from agfgen.shapes.regions import PLANE, ROUND, Group, Region, Side, everything, hull

_FACETS = 256  # of the prism that stands in for a cylinder


def _half_spaces(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """Normals and points of half spaces that each hold all of the region."""
    if isinstance(region, Side) and region.wall.kind == PLANE:
        placement = region.wall.placement
        return placement.matrix[:1] * (1 if region.negative else -1), placement.origin[None]
    box = tight_bounds(region)
    if isinstance(region, Side) and region.wall.kind == ROUND and region.negative and not np.isfinite(box).all():
        placement, angles = region.wall.placement, np.arange(_FACETS) * 2 * np.pi / _FACETS
        circle = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
        return circle @ placement.matrix, placement.origin + circle @ np.linalg.pinv(placement.matrix).T
    axes, finite = np.vstack([-np.eye(box.shape[1]), np.eye(box.shape[1])]), np.isfinite(box).ravel()
    return axes[finite], abs(axes[finite]) * box.ravel()[finite, None]


def tight_bounds(region: Region) -> np.ndarray:
    box = region.bounds[0]
    if np.isfinite(box).all() or not isinstance(region, Group) or not region.members:
        return box
    if region.union:
        return hull(map(tight_bounds, region.members), region.dim)
    from scipy.optimize import linprog  # slow to import, and rarely needed

    normals, points = map(np.vstack, zip(*map(_half_spaces, region.members), strict=True))
    box = everything(region.dim)
    if not len(normals):
        return box
    # The solver's tolerances are absolute, so it works in coordinates of unit size.
    centre, scale = points.mean(axis=0), np.ptp(points, axis=0).max() or 1.0
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    limits = np.sum(normals * (points - centre), axis=1) / scale
    for end, axis in np.ndindex(box.shape):
        result = linprog((1 - 2 * end) * np.eye(region.dim)[axis], normals, limits, bounds=(None, None))
        if result.success:
            box[end, axis] = centre[axis] + scale * result.x[axis]
    return box
