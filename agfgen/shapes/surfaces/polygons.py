"""Splits the polygons of a mesh into triangles that do not overlap."""

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.shapes.surfaces.triangles import equal_rows

_STRAIGHT = 1e-4  # the sine below which rounding may have decided which way a corner turns


def _fans(polygons: Integers) -> Integers:
    """(polygons, triangles, 3), from each polygon's first corner."""
    corners = np.arange(1, polygons.shape[1] - 1)
    return polygons[:, np.column_stack([np.zeros_like(corners), corners, corners + 1])]


def _flattened(corners: Floats) -> Floats:
    """Each polygon as seen against its mean normal, so that it runs anticlockwise."""
    arms = corners - corners[:, :1]
    normals = np.cross(arms, np.roll(arms, -1, axis=1)).sum(axis=1)
    normals[~normals.any(axis=1)] = (0, 0, 1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    first = np.cross(normals, np.eye(3)[abs(normals).argmin(axis=1)])
    return arms @ np.stack([first, np.cross(normals, first)], axis=2)


def _least_turns(outlines: Floats) -> Floats:
    """The least sine of an angle in each fan. It is positive if the first corner sees all the others in order."""
    arms = outlines[:, 1:] - outlines[:, :1]
    lengths = np.linalg.norm(arms, axis=2)
    turns = arms[:, :-1, 0] * arms[:, 1:, 1] - arms[:, :-1, 1] * arms[:, 1:, 0]
    products = lengths[:, :-1] * lengths[:, 1:]
    return np.divide(turns, products, out=np.ones(turns.shape), where=products > 0).min(axis=1)


def _split(vertices: Floats, polygons: Integers) -> Integers:
    """Polygons with one count of corners. Any that will do is fanned, which is how most programs draw it."""
    triangles = _fans(polygons)
    outlines = _flattened(vertices[polygons])
    turns = _least_turns(outlines)
    unsound = np.flatnonzero(turns < _STRAIGHT)
    if polygons.shape[1] == 4:
        turned = unsound[_least_turns(np.roll(outlines[unsound], -1, axis=1)) > turns[unsound]]
        triangles[turned] = _fans(np.roll(polygons[turned], -1, axis=1))
        return triangles
    if len(unsound):
        from manifold3d import triangulate

        for row in unsound:
            triangles[row] = polygons[row, triangulate([outlines[row]], allow_convex=False)]
    return triangles


def _split_alike(vertices: Floats, polygons: Integers, points: Integers) -> Integers:
    """As `_split`, but a polygon that is given again, for its other side or another body, gets the same diagonals.

    `points` are the polygons with one number for equal vertices.
    """
    rows = np.arange(len(polygons))[:, None]
    size = points.shape[1]
    # Each polygon from its lowest point, towards the lower of that one's neighbours.
    from_lowest = (points.argmin(axis=1)[:, None] + np.arange(size)) % size
    cycles = points[rows, from_lowest]
    backward = cycles[:, 1] > cycles[:, -1]
    cycles[backward, 1:] = cycles[backward, :0:-1]
    keys = np.ascontiguousarray(cycles).view(f"V{cycles.itemsize * cycles.shape[1]}").ravel()
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    triangles = _split(vertices, polygons[firsts])[kinds]
    opposed = backward != backward[firsts[kinds]]
    triangles[opposed] = triangles[opposed, :, ::-1]
    return triangles


def triangulated(vertices: Floats, corners: Integers, counts: Integers) -> Integers:
    """Triangles in the order of the polygons, which have `counts` of the vertex numbers in `corners` each."""
    if np.all(counts == 3):
        return corners.reshape(-1, 3)
    vertices = vertices.astype(float)
    _, vertex_to_point = equal_rows(*(vertices.T + 0.0))  # adding zero removes -0
    starts = np.cumsum(counts) - counts
    triangle_starts = starts - 2 * np.arange(len(counts))
    triangles = np.empty((len(corners) - 2 * len(counts), 3), np.int64)
    for count in np.unique(counts):
        chosen = np.flatnonzero(counts == count)
        polygons = corners[starts[chosen, None] + np.arange(count)]
        places = triangle_starts[chosen, None] + np.arange(count - 2)
        if count == 3:
            triangles[places] = polygons[:, None]
        else:
            triangles[places] = _split_alike(vertices, polygons, vertex_to_point[polygons])
    return triangles
