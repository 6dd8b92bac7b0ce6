"""Joins loose triangles: equal vertices, near vertices, T-junctions, and triangles that are given twice."""

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.arrays import Floats, Integers
from agfgen.parallel.connectivity import components
from agfgen.shapes.surfaces.contacts import NEAR
from agfgen.shapes.surfaces.triangles import edge_ends, equal_rows, open_edges
from agfgen.shapes.surfaces.twins import without_twins

_MAX_CANDIDATES = 5_000_000  # of vertices that may lie on an open edge


def _proper(faces: Integers, solids: Integers) -> tuple[Integers, Integers]:
    """Without the triangles that have a vertex twice."""
    kept = (faces[:, 0] != faces[:, 1]) & (faces[:, 1] != faces[:, 2]) & (faces[:, 2] != faces[:, 0])
    return faces[kept], solids[kept]


def _near_welded(vertices: Floats, faces: Integers, edges: Integers, tolerance: float) -> Integers:
    """The faces, with one vertex for each cluster of those on the open `edges`."""
    start, end = (ends[edges] for ends in edge_ends(faces))
    longest = np.zeros(len(vertices))
    for ends in (start, end):
        np.maximum.at(longest, ends, np.linalg.norm(vertices[start] - vertices[end], axis=1))
    loose = np.flatnonzero(longest)
    distances, others = scipy.spatial.KDTree(vertices[loose]).query(vertices[loose], 8, distance_upper_bound=tolerance)
    rows, columns = np.nonzero(distances < longest[loose, None] / 10)  # fine detail must not melt
    clusters = components(len(loose), rows, others[rows, columns])
    vertex_to_kept = np.arange(len(vertices))
    vertex_to_kept[loose] = loose[np.unique(clusters, return_index=True)[1]][clusters]
    return vertex_to_kept[faces]


def _junctions(vertices: Floats, faces: Integers, edges: Integers, tolerance: float) -> tuple[Integers, Integers]:
    """Open edges, and the vertices of other open edges that lie on them, in order along each edge."""
    start, end = (ends[edges] for ends in edge_ends(faces))
    loose = np.union1d(start, end)
    tree = scipy.spatial.KDTree(vertices[loose])
    along = vertices[end] - vertices[start]
    middles = vertices[start] + along / 2
    lengths = np.linalg.norm(along, axis=1)
    radii = lengths / 2 * (1 - 1e-9)  # which leaves out an edge's own ends
    counts = tree.query_ball_point(middles, radii, return_length=True)
    if not 0 < counts.sum() <= _MAX_CANDIDATES:
        return edges[:0], edges[:0]
    some = np.flatnonzero(counts)
    points = loose[np.concatenate(tree.query_ball_point(middles[some], radii[some]))]
    rows = np.repeat(some, counts[some])
    offsets = vertices[points] - vertices[start[rows]]
    shares = (offsets * along[rows]).sum(axis=1) / lengths[rows] ** 2
    gaps = np.linalg.norm(offsets - shares[:, None] * along[rows], axis=1)
    on = gaps < np.minimum(tolerance, lengths[rows] * np.minimum(shares, 1 - shares) / 100)
    on &= (faces[edges[rows] // 3] != points[:, None]).all(axis=1)
    order = np.lexsort((shares[on], rows[on]))
    return edges[rows[on][order]], points[on][order]


def _split(faces: Integers, solids: Integers, edges: Integers, points: Integers) -> tuple[Integers, Integers]:
    """Fans each triangle out over the points on one of its edges."""
    chosen = np.zeros(len(faces), np.int64)
    chosen[edges // 3] = edges
    now = chosen[edges // 3] == edges
    edges = edges[now]
    points = points[now]
    triangles = edges // 3
    start, end, apex = (faces[triangles, (edges + k) % 3] for k in range(3))
    first = np.diff(edges, prepend=-1) > 0
    last = np.diff(edges, append=-1) != 0
    added = np.column_stack([np.where(first, start, np.roll(points, 1)), points, apex])
    faces = faces.copy()
    faces[triangles[last]] = np.column_stack([points, end, apex])[last]
    return np.vstack([faces, added]), np.concatenate([solids, solids[triangles]])


def weld(vertices: Floats, faces: Integers, solids: Integers) -> tuple[Floats, Integers, Integers]:
    """`solids` holds the number of each triangle's solid."""
    first, kinds = equal_rows(*(column.astype(float) + 0.0 for column in vertices.T))  # adding zero removes -0
    vertices = vertices[first].astype(float)
    faces, solids = without_twins(vertices, *_proper(kinds[faces], solids))
    edges = open_edges(faces)
    if len(edges):
        used = vertices[np.bincount(faces.ravel(), minlength=len(vertices)) > 0]
        tolerance = NEAR * np.ptp(used, axis=0).max() + 2e-7 * abs(used).max()
        faces, solids = _proper(_near_welded(vertices, faces, edges, tolerance), solids)
        faces, solids = without_twins(vertices, faces, solids)
        for _ in range(3):  # once for each edge of a triangle
            edges = open_edges(faces)
            if not len(edges):
                break
            edges, points = _junctions(vertices, faces, edges, tolerance)
            if not len(edges):
                break
            faces, solids = _split(faces, solids, edges, points)
    return vertices, faces, solids
