"""Sorts welded triangles into shells, and turns the triangles of each shell the same way."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from agfgen.arrays import Flags, Floats, Integers
from agfgen.errors import AgfgenError
from agfgen.parallel.connectivity import components
from agfgen.shapes.surfaces.contacts import tolerances_of
from agfgen.shapes.surfaces.triangles import areas_of, edge_ends, edge_keys, equal_rows, lone_pairs

_MOST_SLACK = 0.04  # radians; how far rounding is taken to turn a triangle, however narrow

Scalar = TypeVar("Scalar", bound=np.generic)


@dataclass(frozen=True)
class Shells:
    """Closed meshes that face outward. Saved files hold these fields by name."""

    vertices: Floats  # (vertices, 3)
    faces: Integers  # (triangles, 3), shell by shell
    solids: Integers  # (triangles,): the named solid that each is part of
    ends: Integers  # (shells,): where each one's triangles end
    owners: Integers  # (shells,): the shell that each one is a cavity of, or -1

    @classmethod
    def single(cls, vertices: Floats, faces: Integers, solids: Integers) -> "Shells":
        return cls(vertices, faces, solids, ends=np.array([len(faces)]), owners=np.array([-1]))

    def split(self, rows: NDArray[Scalar]) -> list[NDArray[Scalar]]:
        """A table with a row for each triangle, as one for each shell."""
        return np.split(rows, self.ends[:-1])


def shell_numbers(ends: Integers) -> Integers:
    """The shell of each triangle, from where each shell's triangles end."""
    return np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))


def _pair(mates: Integers, edges: Integers, keys: Integers) -> bool:
    """Mates the edges that share their key with just one other. Says whether there were any.

    `mates` holds for each edge the one that it is joined to, or -1.
    """
    order = np.argsort(keys)
    pairs = lone_pairs(keys[order])
    first = edges[order[pairs]]
    second = edges[order[pairs + 1]]
    mates[first] = second
    mates[second] = first
    return len(pairs) > 0


def _oriented(faces: Integers, mates: Integers, areas: Floats) -> tuple[Integers, Flags]:
    """Each triangle's shell, and whether it faces against the greater part of that shell's area."""
    count = len(faces)
    starts = faces.ravel()
    edges = np.flatnonzero(mates > np.arange(len(mates)))
    first = edges // 3
    second = mates[edges] // 3
    clash = starts[edges] == starts[mates[edges]]  # neighbours that agree run along their edge in opposite ways
    if not clash.any():
        return components(count, first, second), np.zeros(count, bool)
    # In the double cover, each side of a triangle is a node.
    joined_to_front = np.where(clash, second + count, second)
    joined_to_back = np.where(clash, second, second + count)
    sides = components(2 * count, np.r_[first, first + count], np.r_[joined_to_front, joined_to_back])
    front, back = np.split(sides, 2)
    if np.any(front == back):
        raise AgfgenError("It is one-sided, like a Möbius strip, so it has no clear inside. Export it as a solid.")
    shells = np.unique(np.minimum(front, back), return_inverse=True)[1]
    votes = np.bincount(shells, np.where(front < back, areas, -areas))
    return shells, (front < back) == (votes[shells] < 0)


def _ranks_round_hinges(vertices: Floats, faces: Integers, edges: Integers) -> tuple[Integers, Integers]:
    """For each edge, its hinge, which is the line that it shares with others, and its triangle's rank by angle.

    Ranks rise from hinge to hinge. Triangles that coincide to within rounding get the same.
    """
    start, end = (ends[edges] for ends in edge_ends(faces))
    low = np.minimum(start, end)
    high = np.maximum(start, end)
    first, hinges = equal_rows(low, high)
    axis = vertices[high] - vertices[low]
    axis /= np.linalg.norm(axis, axis=1)[:, None]
    tips = faces[edges // 3, (edges + 2) % 3]
    wings = np.cross(axis, vertices[tips] - vertices[low])
    zero = wings[first[hinges]]
    angles = np.arctan2((np.cross(zero, wings) * axis).sum(axis=1), (zero * wings).sum(axis=1))
    angles = (angles + 0.1) % (2 * np.pi) + 7 * hinges  # the seam is put where faces seldom lie
    order = np.argsort(angles)
    tolerances = tolerances_of(vertices, faces)[edges // 3]
    slack = (tolerances / np.maximum(np.linalg.norm(wings, axis=1), tolerances / _MOST_SLACK))[order]
    ranks = np.empty(len(edges), np.int64)
    ranks[order] = np.cumsum(np.diff(angles[order], prepend=-1) > slack + np.roll(slack, 1))
    return hinges, ranks


def _pair_by_angle(vertices: Floats, faces: Integers, flipped: Flags, mates: Integers, edges: Integers) -> None:
    """Round an edge, triangles open and close wedges of solid. They are matched as brackets are."""
    hinges, ranks = _ranks_round_hinges(vertices, faces, edges)
    start, end = (ends[edges] for ends in edge_ends(faces))
    steps = np.where((start > end) != flipped[edges // 3], 1, -1)  # 1 opens a wedge
    order = np.lexsort((steps * edges, steps, ranks))  # where faces coincide, one wedge closes before the next opens
    depths = np.cumsum(steps[order]) + (steps[order] < 0)
    levels = hinges[order] * (2 * len(edges) + 3) + depths
    by_level = np.argsort(levels, kind="stable")
    levels = levels[by_level]
    edges = edges[order[by_level]]
    steps = steps[order[by_level]]
    opens = np.flatnonzero((steps[:-1] > 0) & (levels[:-1] == levels[1:]))
    mates[edges[opens]] = edges[opens + 1]
    mates[edges[opens + 1]] = edges[opens]
    left = mates[edges] < 0
    _pair(mates, edges[left], levels[left])  # the wedges across the seam


def find_shells(
    vertices: Floats, faces: Integers, solids: Integers, areas: Floats
) -> tuple[Integers, Integers, Integers]:
    """The turned triangles, the shell of each, and the open edges as rows of start, end and triangle."""
    keys = edge_keys(faces)
    mates = np.full(faces.size, -1)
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


def _encloses(triangles: Floats, points: Floats) -> bool:
    """Whether a ray up from each point crosses the closed shell an odd number of times."""
    low = triangles[:, :, :2].min(axis=1)
    high = triangles[:, :, :2].max(axis=1)
    near = np.flatnonzero(((low <= points[:, :2].max(axis=0)) & (high >= points[:, :2].min(axis=0))).all(axis=1))
    low = low[near].T.copy()
    high = high[near].T.copy()
    for point in points:
        over = (low[0] <= point[0]) & (point[0] <= high[0]) & (low[1] <= point[1]) & (point[1] <= high[1])
        x, y, z = np.moveaxis(triangles[near[over]] - point, 2, 0)
        weights = x[:, [1, 2, 0]] * y[:, [2, 0, 1]] - x[:, [2, 0, 1]] * y[:, [1, 2, 0]]
        met = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
        above = (weights * z).sum(axis=1) * weights[:, 0] > 0
        if np.count_nonzero(met & above) % 2 == 0:
            return False
    return True


def _probes(triangles: Floats, tolerance: float) -> Floats:
    """Points just inside an outward shell: at its extremes and spread over it, and off any line of symmetry."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    sizes = np.linalg.norm(normals, axis=1)
    sound = sizes > 1e-6 * sizes.max()
    triangles = triangles[sound]
    normals = normals[sound]
    sizes = sizes[sound]
    corners = triangles.reshape(-1, 3)
    spread = np.linspace(0, len(corners) - 1, 58).astype(int)
    rows, first = np.divmod(np.unique(np.r_[corners.argmin(axis=0), corners.argmax(axis=0), spread]), 3)
    points = sum(w * triangles[rows, (first + k) % 3] for k, w in enumerate((0.997, 0.00113719, 0.00186281)))
    return points - 2 * tolerance * normals[rows] / sizes[rows, None]


def find_owners(vertices: Floats, faces: Integers, ends: Integers, volumes: Floats) -> Integers:
    """For each outward shell, the solid shell that it is a cavity of, or -1. `volumes` have the signs first given."""
    owners = np.full(len(ends), -1)
    if np.all(volumes > 0) or np.all(volumes < 0):
        return owners
    shells = np.split(vertices[faces], ends[:-1])
    face_to_shell = shell_numbers(ends)
    tolerances = np.split(tolerances_of(vertices, faces, face_to_shell), ends[:-1])
    areas = np.bincount(face_to_shell, areas_of(vertices, faces))
    low = np.array([shell.min(axis=(0, 1)) for shell in shells])
    high = np.array([shell.max(axis=(0, 1)) for shell in shells])
    order = np.argsort(-abs(volumes), kind="stable")
    for place, inner in enumerate(order):
        larger = order[:place][::-1]
        tolerance = tolerances[inner].max()
        around = ((low[larger] <= low[inner] + tolerance) & (high[larger] >= high[inner] - tolerance)).all(axis=1)
        around &= abs(volumes[larger]) > abs(volumes[inner]) + tolerance * areas[inner]
        for outer in larger[around]:
            if _encloses(shells[outer], _probes(shells[inner], tolerance)):
                if (volumes[inner] > 0) == (volumes[outer] > 0):
                    owners[inner] = owners[outer]
                elif owners[outer] < 0:  # otherwise it is an island in a cavity
                    owners[inner] = outer
                break
    return owners
