"""Measures and edges of triangles, which are rows of three vertex numbers.

Edge 3 t + k runs from corner k of triangle t to the next corner.
"""

import numpy as np

from agfgen.arrays import Floats, Integers


def doubled_normals(vertices: Floats, faces: Integers) -> Floats:
    corner = vertices[faces[:, 0]]
    return np.cross(vertices[faces[:, 1]] - corner, vertices[faces[:, 2]] - corner)


def areas_of(vertices: Floats, faces: Integers) -> Floats:
    return np.linalg.norm(doubled_normals(vertices, faces), axis=1) / 2


def signed_volumes(vertices: Floats, faces: Integers, face_to_shell: Integers) -> Floats:
    """Of each shell: positive if its triangles face outward."""
    anchors = np.zeros(face_to_shell.max() + 1, np.int64)  # a vertex of each shell, to keep digits far from the origin
    anchors[face_to_shell] = faces[:, 0]
    arms = vertices[faces[:, 0]] - vertices[anchors[face_to_shell]]
    return np.bincount(face_to_shell, (doubled_normals(vertices, faces) * arms).sum(axis=1)) / 6


def edge_ends(faces: Integers) -> tuple[Integers, Integers]:
    """The vertex at which each edge starts, and that at which it ends."""
    return faces.ravel(), faces[:, [1, 2, 0]].ravel()


def edge_keys(faces: Integers) -> Integers:
    """One number for each edge, whichever way it runs."""
    start, end = edge_ends(faces)
    return np.minimum(start, end) << 32 | np.maximum(start, end)


def lone_pairs(ordered: Integers) -> Integers:
    """Where, in sorted keys, a key starts that occurs just twice."""
    same = np.concatenate([[False], ordered[1:] == ordered[:-1], [False]])
    return np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])


def equal_rows(*columns: Floats | Integers) -> tuple[Integers, Integers]:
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


def open_edges(faces: Integers) -> Integers:
    """Those that an odd number of triangles share."""
    keys = edge_keys(faces)
    ordered = np.sort(keys)
    if np.array_equal(ordered[::2], ordered[1::2]):
        return np.zeros(0, np.int64)
    kinds, counts = np.unique(ordered, return_counts=True)
    odd = kinds[counts % 2 == 1]
    return np.flatnonzero(odd[np.searchsorted(odd, keys) % len(odd)] == keys)
