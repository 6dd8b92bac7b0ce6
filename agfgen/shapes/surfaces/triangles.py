"""Measures and edges of triangles, which are rows of three vertex numbers.

Edge 3 t + k runs from corner k of triangle t to the next corner.
"""

import numpy as np


def doubled_normals(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    corner = vertices[faces[:, 0]]
    return np.cross(vertices[faces[:, 1]] - corner, vertices[faces[:, 2]] - corner)


def areas_of(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    return np.linalg.norm(doubled_normals(vertices, faces), axis=1) / 2


def signed_volumes(vertices: np.ndarray, faces: np.ndarray, shells: np.ndarray) -> np.ndarray:
    anchors = np.zeros(shells.max() + 1, np.int64)  # a vertex of each shell, to keep digits far from the origin
    anchors[shells] = faces[:, 0]
    arms = vertices[faces[:, 0]] - vertices[anchors[shells]]
    return np.bincount(shells, (doubled_normals(vertices, faces) * arms).sum(axis=1)) / 6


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


def open_edges(faces: np.ndarray) -> np.ndarray:
    """Those that an odd number of triangles share."""
    keys = edge_keys(faces)
    ordered = np.sort(keys)
    if np.array_equal(ordered[::2], ordered[1::2]):
        return np.zeros(0, np.int64)
    kinds, counts = np.unique(ordered, return_counts=True)
    odd = kinds[counts % 2 == 1]
    return np.flatnonzero(odd[np.searchsorted(odd, keys) % len(odd)] == keys)
