"""Joins loose triangles: equal vertices, near vertices, T-junctions, and triangles that are given twice.

Edge 3 t + k runs from corner k of triangle t to the next corner.
"""

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.geometry.connectivity import components

NEAR = 1e-5  # of the surface's size: text files often have only six digits
_MAX_CANDIDATES = 5_000_000  # of vertices that may lie on an open edge


def edge_ends(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return faces.ravel(), faces[:, [1, 2, 0]].ravel()


def edge_keys(faces: np.ndarray) -> np.ndarray:
    """One number for each edge, whichever way it runs."""
    start, end = edge_ends(faces)
    return np.minimum(start, end) << 32 | np.maximum(start, end)


def equal_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind, and the kind of each row. Sorting a hash is several times faster than sorting rows."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        mixed ^= column.view(np.uint64)
        mixed ^= mixed >> np.uint64(31)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    order = np.argsort(mixed)
    new = np.zeros(len(order), bool)
    new[:1] = True
    for column in columns:
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    kinds = np.empty(len(order), np.int64)
    kinds[order] = np.cumsum(new) - 1
    return order[new], kinds


def _open_edges(faces: np.ndarray) -> np.ndarray:
    keys = edge_keys(faces)
    ordered = np.sort(keys)
    if np.array_equal(ordered[::2], ordered[1::2]):
        return np.zeros(0, np.int64)
    kinds, counts = np.unique(ordered, return_counts=True)
    odd = kinds[counts % 2 == 1]
    return np.flatnonzero(odd[np.searchsorted(odd, keys) % len(odd)] == keys)


def _proper(faces: np.ndarray, solids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kept = (faces[:, 0] != faces[:, 1]) & (faces[:, 1] != faces[:, 2]) & (faces[:, 2] != faces[:, 0])
    return faces[kept], solids[kept]


def _without_twins(faces: np.ndarray, solids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, kinds = equal_rows(*np.sort(faces, axis=1).T, solids)
    if len(first) == len(faces):
        return faces, solids
    turns = np.where((faces < faces[:, [1, 2, 0]]).sum(axis=1) == 2, 1, -1)
    net = np.sign(np.bincount(kinds, turns))[kinds]
    two_sided = np.bincount(solids, abs(net))[solids] == 0  # cancelling would leave nothing of such a solid
    kept = np.flatnonzero(turns == np.where(two_sided, 1, net))
    kept = np.sort(kept[np.unique(kinds[kept], return_index=True)[1]])
    if len(_open_edges(faces[kept])) and not len(_open_edges(faces)):  # each twin closes a body of its own
        return faces, solids
    return faces[kept], solids[kept]


def _near_welded(vertices: np.ndarray, faces: np.ndarray, edges: np.ndarray, tolerance: float) -> np.ndarray:
    start, end = (ends[edges] for ends in edge_ends(faces))
    longest = np.zeros(len(vertices))
    for ends in (start, end):
        np.maximum.at(longest, ends, np.linalg.norm(vertices[start] - vertices[end], axis=1))
    loose = np.flatnonzero(longest)
    distances, others = scipy.spatial.KDTree(vertices[loose]).query(vertices[loose], 8, distance_upper_bound=tolerance)
    rows, columns = np.nonzero(distances < longest[loose, None] / 10)  # fine detail must not melt
    clusters = components(len(loose), rows, others[rows, columns])
    target = np.arange(len(vertices))
    target[loose] = loose[np.unique(clusters, return_index=True)[1]][clusters]
    return target[faces]


def _junctions(
    vertices: np.ndarray, faces: np.ndarray, edges: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Open edges, and the vertices of other open edges that lie on them, in order along each edge."""
    start, end = (ends[edges] for ends in edge_ends(faces))
    loose = np.union1d(start, end)
    tree, along = scipy.spatial.KDTree(vertices[loose]), vertices[end] - vertices[start]
    middles, lengths = vertices[start] + along / 2, np.linalg.norm(along, axis=1)
    counts = tree.query_ball_point(middles, lengths / 2 * (1 - 1e-9), return_length=True)
    if not 0 < counts.sum() <= _MAX_CANDIDATES:
        return edges[:0], edges[:0]
    some = np.flatnonzero(counts)
    points = loose[np.concatenate(tree.query_ball_point(middles[some], lengths[some] / 2 * (1 - 1e-9)))]
    rows = np.repeat(some, counts[some])
    offsets = vertices[points] - vertices[start[rows]]
    places = (offsets * along[rows]).sum(axis=1) / lengths[rows] ** 2
    gaps = np.linalg.norm(offsets - places[:, None] * along[rows], axis=1)
    on = gaps < np.minimum(tolerance, lengths[rows] * np.minimum(places, 1 - places) / 100)
    on &= (faces[edges[rows] // 3] != points[:, None]).all(axis=1)
    order = np.lexsort((places[on], rows[on]))
    return edges[rows[on][order]], points[on][order]


def _split(
    faces: np.ndarray, solids: np.ndarray, edges: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fans each triangle out over the points on one of its edges."""
    chosen = np.zeros(len(faces), np.int64)
    chosen[edges // 3] = edges
    edges, points = (part[chosen[edges // 3] == edges] for part in (edges, points))
    owners = edges // 3
    start, end, apex = (faces[owners, (edges + k) % 3] for k in range(3))
    first, last = np.diff(edges, prepend=-1) > 0, np.diff(edges, append=-1) != 0
    added = np.column_stack([np.where(first, start, np.roll(points, 1)), points, apex])
    faces = faces.copy()
    faces[owners[last]] = np.column_stack([points, end, apex])[last]
    return np.vstack([faces, added]), np.concatenate([solids, solids[owners]])


def weld(vertices: np.ndarray, faces: np.ndarray, solids: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`solids` holds the number of each triangle's solid."""
    first, kinds = equal_rows(*(column.astype(float) + 0.0 for column in vertices.T))  # adding zero removes -0
    vertices = vertices[first].astype(float)
    faces, solids = _without_twins(*_proper(kinds[faces], solids))
    if len(edges := _open_edges(faces)):
        used = vertices[np.bincount(faces.ravel(), minlength=len(vertices)) > 0]
        tolerance = NEAR * np.ptp(used, axis=0).max() + 2e-7 * abs(used).max()
        faces, solids = _without_twins(*_proper(_near_welded(vertices, faces, edges, tolerance), solids))
        for _ in range(3):  # once for each edge of a triangle
            if not len(edges := _open_edges(faces)):
                break
            edges, points = _junctions(vertices, faces, edges, tolerance)
            if not len(edges):
                break
            faces, solids = _split(faces, solids, edges, points)
    return vertices, faces, solids
