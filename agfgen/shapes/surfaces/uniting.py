"""Makes one polyhedron of several shells, so that the cutter never meets two faces in one place.

Rounding leaves parts that touch a little apart in some places, and an exact union would keep a crack there, with two
walls. So faces in contact are first pressed into each other, by about as much as they are apart.
"""

from typing import TYPE_CHECKING

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.parallel.connectivity import components
from agfgen.shapes.surfaces.contacts import find_contacts, tolerances_of
from agfgen.shapes.surfaces.shells import Shells, shell_numbers
from agfgen.shapes.surfaces.triangles import areas_of, doubled_normals, signed_volumes

if TYPE_CHECKING:
    from manifold3d import Manifold

_OVERSHOOT = 1.5  # of a gap
_LEAST_PRESS = 64 * np.finfo(float).eps  # of the largest coordinate
_LEAST_SLOPE = 0.1  # at a vertex between contacts, bounds how far it moves along them


def boxes_meet(lower: Floats, upper: Floats) -> Flags:
    """Whether each box meets another."""
    order = np.argsort(lower[:, 0])
    stops = np.searchsorted(lower[order, 0], upper[order, 0], "right")
    crowded = np.zeros(len(order), bool)
    for place, shell in enumerate(order):
        others = order[place + 1 : stops[place]]
        met = others[((lower[others] <= upper[shell]) & (upper[others] >= lower[shell])).all(axis=1)]
        crowded[met] = True
        crowded[shell] |= len(met) > 0
    return crowded


def _crowded(shells: Shells, tolerances: Floats) -> Flags:
    """Whether each shell may meet another. Cavities and their owners always count."""
    triangles = shells.vertices[shells.faces]
    starts = np.append(0, shells.ends[:-1])
    lower = np.minimum.reduceat(triangles.min(axis=1) - tolerances[:, None], starts)
    upper = np.maximum.reduceat(triangles.max(axis=1) + tolerances[:, None], starts)
    crowded = boxes_meet(lower, upper) | (shells.owners >= 0)
    crowded[shells.owners[shells.owners >= 0]] = True
    return crowded


def _snug_axes(triangles: Floats) -> Floats:
    """A rotation that lays long slivers along an axis. In tilted ones' boxes, each would meet all the others."""
    sample = triangles[:: len(triangles) // 20_000 + 1]
    edges = (sample - np.roll(sample, 1, axis=1)).reshape(-1, 3)
    axes = np.linalg.eigh(edges.T @ edges)[1]
    axes *= np.sign(np.linalg.det(axes))

    def box_areas(turned: Floats) -> float:
        extents = np.ptp(turned, axis=1)
        return float((extents * np.roll(extents, 1, axis=1)).sum())

    return axes if box_areas(sample @ axes) < box_areas(sample) / 2 else np.eye(3)


def _steps(count: int, faces: Integers, normals: Floats) -> Floats:
    """For each of `count` vertices, a move that takes each of its faces a unit or more along that face's normal."""
    touched, corner_to_touched = np.unique(faces.ravel(), return_inverse=True)
    normals = np.repeat(normals, 3, axis=0)
    products = np.zeros((len(touched), 3, 3))
    sums = np.zeros((len(touched), 3))
    np.add.at(products, corner_to_touched, normals[:, :, None] * normals[:, None])
    np.add.at(sums, corner_to_touched, normals)
    products += 1e-3 * np.einsum("vii->v", products)[:, None, None] * np.eye(3)  # most vertices are on one plane
    moves = np.linalg.solve(products, sums[:, :, None])[:, :, 0]
    slopes = np.full(len(touched), np.inf)
    np.minimum.at(slopes, corner_to_touched, (moves[corner_to_touched] * normals).sum(axis=1))
    steps = np.zeros((count, 3))
    steps[touched] = moves / np.maximum(slopes, _LEAST_SLOPE)[:, None]
    return steps


def _presses(vertices: Floats, faces: Integers, shells: Integers, bodies: Integers, tolerances: Floats) -> Floats:
    """The moves that close the gaps between bodies, and open the skins between a body's own shells.

    Only the smaller triangle of a pair moves, since that is the one more likely to be buried whole.
    """
    contacts = find_contacts(vertices[faces], tolerances, shells)
    touching = np.flatnonzero(contacts.partners >= 0)
    is_skin = bodies[touching] == bodies[contacts.partners[touching]]
    gaps = np.where(is_skin, -contacts.least_gaps[touching], contacts.most_gaps[touching])
    widest = np.zeros(shells.max() + 1)
    np.maximum.at(widest, shells[touching], gaps)
    depths = _OVERSHOOT * widest + _LEAST_PRESS * abs(vertices).max()
    moved = touching[np.isfinite(gaps)]
    lengths = np.zeros(len(vertices))
    lengths[faces[moved]] = depths[shells[moved], None]
    normals = doubled_normals(vertices, faces[touching])
    normals *= (np.where(is_skin, -1, 1) / np.linalg.norm(normals, axis=1))[:, None]
    return lengths[:, None] * _steps(len(vertices), faces[touching], normals)


def _manifold(vertices: Floats, faces: Integers, solids: Integers) -> "Manifold":
    from manifold3d import Manifold, Mesh64

    first = faces.min()
    points = np.array(vertices[first : faces.max() + 1])
    return Manifold(Mesh64(points, np.array(faces - first, np.uint64), face_id=solids.astype(np.uint64)))


def _union(vertices: Floats, shells: Shells, chosen: Flags) -> Shells | None:
    """The chosen shells' union, or None if the library cannot make it."""
    from manifold3d import Manifold, ManifoldError, OpType

    faces = shells.split(shells.faces)
    solids = shells.split(shells.solids)
    try:
        manifolds = {shell: _manifold(vertices, faces[shell], solids[shell]) for shell in np.flatnonzero(chosen)}
    except ManifoldError:
        return None
    bodies = {shell: [manifold] for shell, manifold in manifolds.items() if shells.owners[shell] < 0}
    for cavity in np.flatnonzero(chosen & (shells.owners >= 0)):
        bodies[shells.owners[cavity]].append(manifolds[cavity])
    hollowed = [Manifold.batch_boolean(members, OpType.Subtract) for members in bodies.values()]
    mesh = Manifold.batch_boolean(hollowed, OpType.Add).to_mesh64()
    if not len(mesh.tri_verts):
        return None
    return Shells.single(
        np.array(mesh.vert_properties), np.array(mesh.tri_verts, np.int64), np.array(mesh.face_id, np.int32)
    )


def _is_substantial(vertices: Floats, faces: Integers, tolerance: float) -> Flags:
    """Whether each triangle belongs to more than a speck, such as is left where the corners of parts meet."""
    pieces = components(len(vertices), faces[:, :2], faces[:, 1:])[faces[:, 0]]
    volumes = signed_volumes(vertices, faces, pieces)
    thicknesses = np.where(volumes < 0, tolerance, 1e-6 * tolerance)  # a thin solid may be a foil
    return (abs(volumes) > thicknesses * np.bincount(pieces, areas_of(vertices, faces)) / 2)[pieces]


def _pressed_union(shells: Shells, face_to_shell: Integers, tolerances: Floats, chosen: Flags) -> Shells | None:
    """As `_union`, once the faces in contact are pressed into each other."""
    # Each shell gets vertices of its own, since it moves on its own.
    keys, corners = np.unique((face_to_shell[:, None] << 32 | shells.faces).ravel(), return_inverse=True)
    given = shells.vertices[keys & 0xFFFFFFFF]
    apart = Shells(given, corners.reshape(-1, 3), shells.solids, shells.ends, shells.owners)
    joined = chosen[face_to_shell]
    face_to_shell = face_to_shell[joined]
    owners = shells.owners[face_to_shell]
    faces = np.where(owners[:, None] < 0, apart.faces[joined], apart.faces[joined, ::-1])

    lower = given.min(axis=0)
    upper = given.max(axis=0)
    origin = np.where(abs(lower) > 2 * (upper - lower).max(), lower, 0)  # the library's tolerance grows with distance
    axes = _snug_axes(given[faces])
    bodies = np.where(owners < 0, face_to_shell, owners)
    moves = _presses((given - origin) @ axes, faces, face_to_shell, bodies, tolerances[joined]) @ axes.T
    # Flat ends must stay in the faces of a grid that is fitted to them. A cavity may have to break through one.
    is_solid = shells.owners[keys >> 32, None] < 0
    moves[((given == lower) | (given == upper)) & is_solid] = 0
    union = _union((given - origin + moves) @ axes, apart, chosen)
    if union is None:
        return None

    kept = _is_substantial(union.vertices, union.faces, tolerances[joined].min())
    if not kept.any():
        return None
    return Shells.single(union.vertices @ axes.T + origin, union.faces[kept], union.solids[kept])


def unite(shells: Shells) -> Shells:
    """The same shape as one shell, in which cavities face inward. Shells that cannot be united stay as they are."""
    if len(shells.ends) == 1:
        return shells
    face_to_shell = shell_numbers(shells.ends)
    tolerances = tolerances_of(shells.vertices, shells.faces, face_to_shell)
    crowded = _crowded(shells, tolerances)
    joined = crowded[face_to_shell]
    vertices = shells.vertices
    faces = shells.faces[~joined]
    solids = shells.solids[~joined]
    if joined.any():
        union = _pressed_union(shells, face_to_shell, tolerances, crowded)
        if union is None:
            return shells
        faces = np.vstack([faces, union.faces + len(vertices)])
        vertices = np.vstack([vertices, union.vertices])
        solids = np.concatenate([solids, union.solids])
    used, corners = np.unique(faces.ravel(), return_inverse=True)
    faces = corners.reshape(-1, 3).astype(np.int32)
    return Shells.single(vertices[used], faces, solids)
