"""Sorts welded triangles into shells, and turns the triangles of each shell the same way."""

from dataclasses import dataclass

import numpy as np

from agfgen.errors import AgfgenError
from agfgen.parallel.connectivity import components
from agfgen.shapes.surfaces.contacts import tolerances_of
from agfgen.shapes.surfaces.triangles import areas_of, edge_ends, edge_keys, equal_rows

_MOST_SLACK = 0.04  # radians; how far rounding is taken to turn a triangle, however narrow


@dataclass(frozen=True)
class Shells:
    vertices: np.ndarray
    faces: np.ndarray  # shell by shell
    solids: np.ndarray  # of each triangle
    ends: np.ndarray  # of each shell among the triangles
    owners: np.ndarray  # the shell that each one is a cavity of, or -1

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, self.ends[:-1])


def _pair(mates: np.ndarray, edges: np.ndarray, keys: np.ndarray) -> bool:
    """Mates the edges that share their key with just one other. Says whether there were any."""
    order = np.argsort(keys)
    keys = keys[order]
    same = np.concatenate([[False], keys[1:] == keys[:-1], [False]])
    places = np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
    first, second = edges[order[places]], edges[order[places + 1]]
    mates[first], mates[second] = second, first
    return len(places) > 0


def _oriented(faces: np.ndarray, mates: np.ndarray, areas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each triangle's shell, and whether it faces against the greater part of that shell's area."""
    count, starts = len(faces), faces.ravel()
    edges = np.flatnonzero(mates > np.arange(len(mates)))
    first, second, clash = edges // 3, mates[edges] // 3, starts[edges] == starts[mates[edges]]
    if not clash.any():
        return components(count, first, second), np.zeros(count, bool)
    # In the double cover, each side of a triangle is a node.
    sides = components(2 * count, np.r_[first, first + count], np.r_[second + count * clash, second + count * ~clash])
    front, back = sides[:count], sides[count:]
    if np.any(front == back):
        raise AgfgenError("It is one-sided, like a Möbius strip, so it has no clear inside. Export it as a solid.")
    shells = np.unique(np.minimum(front, back), return_inverse=True)[1]
    votes = np.bincount(shells, np.where(front < back, areas, -areas))
    return shells, (front < back) == (votes[shells] < 0)


def _pair_by_angle(
    vertices: np.ndarray, faces: np.ndarray, flipped: np.ndarray, mates: np.ndarray, edges: np.ndarray
) -> None:
    """Round an edge, triangles open and close wedges of solid. They are matched as brackets are."""
    start, end = (ends[edges] for ends in edge_ends(faces))
    low, high = np.minimum(start, end), np.maximum(start, end)
    first, hinges = equal_rows(low, high)
    axis = vertices[high] - vertices[low]
    axis /= np.linalg.norm(axis, axis=1)[:, None]
    wings = np.cross(axis, vertices[faces[edges // 3, (edges + 2) % 3]] - vertices[low])
    zero = wings[first[hinges]]
    angles = np.arctan2((np.cross(zero, wings) * axis).sum(axis=1), (zero * wings).sum(axis=1))
    angles = (angles + 0.1) % (2 * np.pi) + 7 * hinges  # the seam is put where faces seldom lie
    order = np.argsort(angles)
    ranks = np.empty(len(edges), np.int64)
    tolerances = tolerances_of(vertices, faces)[edges // 3]
    slack = (tolerances / np.maximum(np.linalg.norm(wings, axis=1), tolerances / _MOST_SLACK))[order]
    ranks[order] = np.cumsum(np.diff(angles[order], prepend=-1) > slack + np.roll(slack, 1))
    steps = np.where((start > end) != flipped[edges // 3], 1, -1)
    order = np.lexsort((steps * edges, steps, ranks))  # where faces coincide, one wedge closes before the next opens
    edges, steps, hinges = edges[order], steps[order], hinges[order]
    levels = hinges * (2 * len(edges) + 3) + np.cumsum(steps) + (steps < 0)
    order = np.argsort(levels, kind="stable")
    edges, steps, levels = edges[order], steps[order], levels[order]
    opens = np.flatnonzero((steps[:-1] > 0) & (levels[:-1] == levels[1:]))
    mates[edges[opens]], mates[edges[opens + 1]] = edges[opens + 1], edges[opens]
    left = mates[edges] < 0
    _pair(mates, edges[left], levels[left])  # the wedges across the seam


def find_shells(
    vertices: np.ndarray, faces: np.ndarray, solids: np.ndarray, areas: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The turned triangles, the shell of each, and the open edges as rows of start, end and triangle."""
    keys, mates = edge_keys(faces), np.full(faces.size, -1)
    _pair(mates, np.arange(faces.size), keys)
    left = np.flatnonzero(mates < 0)
    _pair(mates, left, equal_rows(keys[left], solids[left // 3])[1])
    by_angle = False
    while True:
        shells, flipped = _oriented(faces, mates, areas)
        left = np.flatnonzero(mates < 0)
        # Bodies that touch along an edge are each joined up elsewhere.
        if _pair(mates, left, equal_rows(keys[left], shells[left // 3])[1]) or _pair(mates, left, keys[left]):
            continue
        if by_angle or len(np.unique(keys[left])) == len(left):
            break
        _pair_by_angle(vertices, faces, flipped, mates, left)
        by_angle = True
    rim = np.column_stack([faces[left // 3, left % 3], faces[left // 3, (left + 1) % 3], left // 3])
    rim = np.where(flipped[left // 3, None], rim[:, [1, 0, 2]], rim)
    return np.where(flipped[:, None], faces[:, ::-1], faces), shells, rim


def _encloses(triangles: np.ndarray, points: np.ndarray) -> bool:
    """Whether a ray up from each point crosses the closed shell an odd number of times."""
    low, high = triangles[:, :, :2].min(axis=1), triangles[:, :, :2].max(axis=1)
    near = np.flatnonzero(((low <= points[:, :2].max(axis=0)) & (high >= points[:, :2].min(axis=0))).all(axis=1))
    low, high = low[near].T.copy(), high[near].T.copy()
    for point in points:
        over = (low[0] <= point[0]) & (point[0] <= high[0]) & (low[1] <= point[1]) & (point[1] <= high[1])
        x, y, z = np.moveaxis(triangles[near[over]] - point, 2, 0)
        weights = x[:, [1, 2, 0]] * y[:, [2, 0, 1]] - x[:, [2, 0, 1]] * y[:, [1, 2, 0]]
        met = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
        if np.count_nonzero(met & ((weights * z).sum(axis=1) * weights[:, 0] > 0)) % 2 == 0:
            return False
    return True


def _probes(triangles: np.ndarray, tolerance: float) -> np.ndarray:
    """Points just inside an outward shell: at its extremes and spread over it, and off any line of symmetry."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    sizes = np.linalg.norm(normals, axis=1)
    triangles, normals, sizes = (part[sizes > 1e-6 * sizes.max()] for part in (triangles, normals, sizes))
    corners = triangles.reshape(-1, 3)
    spread = np.linspace(0, len(corners) - 1, 58).astype(int)
    rows, first = np.divmod(np.unique(np.r_[corners.argmin(axis=0), corners.argmax(axis=0), spread]), 3)
    points = sum(w * triangles[rows, (first + k) % 3] for k, w in enumerate((0.997, 0.00113719, 0.00186281)))
    return points - 2 * tolerance * normals[rows] / sizes[rows, None]


def find_owners(vertices: np.ndarray, faces: np.ndarray, ends: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """For each outward shell, the solid shell that it is a cavity of, or -1. `volumes` have the signs first given."""
    owners = np.full(len(ends), -1)
    if np.all(volumes > 0) or np.all(volumes < 0):
        return owners
    shells = np.split(vertices[faces], ends[:-1])
    face_to_shell = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
    tolerances = np.split(tolerances_of(vertices, faces, face_to_shell), ends[:-1])
    areas = np.bincount(face_to_shell, areas_of(vertices, faces))
    low, high = (np.array([end(shell, axis=(0, 1)) for shell in shells]) for end in (np.min, np.max))
    order = np.argsort(-abs(volumes), kind="stable")
    for place, inner in enumerate(order):
        larger = order[:place][::-1]
        tolerance = tolerances[inner].max()
        around = ((low[larger] <= low[inner] + tolerance) & (high[larger] >= high[inner] - tolerance)).all(axis=1)
        around &= abs(volumes[larger]) > abs(volumes[inner]) + tolerance * areas[inner]
        for outer in larger[around]:
            if _encloses(shells[outer], _probes(shells[inner], tolerance)):
                opposite = (volumes[inner] > 0) != (volumes[outer] > 0)
                owners[inner] = owners[outer] if not opposite else outer if owners[outer] < 0 else -1
                break
    return owners
