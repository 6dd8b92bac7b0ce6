"""Joins the surfaces that a shape unites or subtracts, and the planes that cross them, as one file's parts are."""

from dataclasses import replace

import numpy as np

from agfgen.arrays import Floats
from agfgen.mesh.grid import Grid
from agfgen.shapes.regions import PLANE, POLYHEDRON, Group, Placement, Region, Side, Wall, constant, group, polyhedron
from agfgen.shapes.surfaces.shells import Shells
from agfgen.shapes.surfaces.uniting import boxes_meet, unite

_NEARBY = 1e-3  # of a surface's size; those further apart cannot be in contact
_MANY_TRIANGLES = 48


def is_fusible(region: Region) -> bool:
    return isinstance(region, Side) and region.wall.kind == POLYHEDRON and region.wall.faces.shells is not None


def placed_shells(wall: Wall, names: list[str]) -> Shells:
    """The wall's one shell in the grid's coordinates, with places in `names` as its solids."""
    shells = wall.faces.shells
    vertices = shells.vertices @ np.linalg.inv(wall.placement.matrix).T + wall.placement.origin
    faces = shells.faces if np.linalg.det(wall.placement.matrix) > 0 else shells.faces[:, ::-1]
    patch_to_name = np.array([names.index(name) for name in wall.names])
    solids = patch_to_name[wall.faces.patches] if wall.faces.names else np.full(len(faces), patch_to_name[0])
    return replace(shells, vertices=vertices, faces=faces, solids=solids)


def side_of(shells: Shells, names: list[str], open_names: frozenset[str]) -> Side:
    unmoved = Placement(np.eye(3), np.zeros(3))
    return polyhedron(unmoved, tuple(names), shells.vertices[shells.faces], shells.solids, open_names, shells)


def _joined(walls: list[Wall], subtracts: bool) -> Side | None:
    """The union of the walls' insides, or the first less the others. None if that cannot be made."""
    names = list(dict.fromkeys(name for wall in walls for name in wall.names))
    parts = [placed_shells(wall, names) for wall in walls]
    starts = np.cumsum([0, *(len(part.vertices) for part in parts)])
    owners = np.full(len(parts), -1)
    if subtracts:
        owners[1:] = 0  # the others are cavities of the first
    separate = Shells(
        vertices=np.vstack([part.vertices for part in parts]),
        faces=np.vstack([part.faces + start for part, start in zip(parts, starts, strict=False)]),
        solids=np.concatenate([part.solids for part in parts]),
        ends=np.cumsum([len(part.faces) for part in parts]),
        owners=owners,
    )
    shells = unite(separate)
    if len(shells.ends) > 1:
        return None
    open_names = frozenset(name for wall in walls for name in wall.faces.open_names)
    return side_of(shells, names, open_names)


def _convex_cuts(region: Region) -> list[list[Side]]:
    """If a region is all space less some convex solids, the half spaces of each. Otherwise nothing."""
    sides = [region] if isinstance(region, Side) else region.members
    planes = [side for side in sides if isinstance(side, Side) and side.wall.kind == PLANE and not side.wall.crops]
    if not planes or len(planes) < len(sides):
        return []
    if isinstance(region, Group) and region.union:
        return [[~side for side in planes]]
    return [[~side] for side in planes]


def _heights(side: Side, points: Floats) -> Floats:
    """How far points are outside a half space."""
    normal = side.wall.placement.matrix[0]
    return (points - side.wall.placement.origin) @ normal / np.linalg.norm(normal) * (1 if side.negative else -1)


def _is_crossed_often(cut: list[Side], mesh: Wall) -> bool:
    """Whether many triangles reach the faces of a convex solid."""
    lower, upper = mesh.faces.bounds
    margin = _NEARBY * (upper - lower).max()
    corners = mesh.faces.bounds[list(np.ndindex(2, 2, 2)), range(3)]
    if any(_heights(side, corners).min() > margin for side in cut):
        return False
    shells = placed_shells(mesh, list(mesh.names))
    heights = np.array([_heights(side, shells.vertices) for side in cut])
    reaches = np.all([height[shells.faces].min(axis=1) < margin for height in heights], axis=0)
    leaves = heights.max(axis=0)[shells.faces].max(axis=1) > -margin
    return bool(np.count_nonzero(reaches & leaves) > _MANY_TRIANGLES)


def _as_mesh(cut: list[Side], grid: Grid) -> Region:
    """A convex solid, as far as it is within two cells of the grid."""
    from manifold3d import Manifold

    origin = grid.lower - 2 * grid.spacing
    solid = Manifold.cube(tuple(grid.upper + 2 * grid.spacing - origin))
    for side in cut:
        normal = side.wall.placement.matrix[0] * (-1 if side.negative else 1)
        solid = solid.trim_by_plane(tuple(normal / np.linalg.norm(normal)), float(_heights(side, origin)))
    mesh = solid.to_mesh64()
    faces = np.array(mesh.tri_verts, np.int64)
    if not len(faces):
        return constant(False, 3)
    vertices = np.array(mesh.vert_properties) + origin
    face_to_plane = np.argmin([abs(_heights(side, vertices))[faces].max(axis=1) for side in cut], axis=0)
    shells = Shells.single(vertices, faces, face_to_plane)
    return side_of(shells, [side.wall.name for side in cut], frozenset())


def _with_planes_as_meshes(members: list[Region], grid: Grid) -> list[Region]:
    """The members of an intersection. Where a plane crosses many triangles, the cutter would part them one by one."""
    meshes = [member.wall for member in members if isinstance(member, Side) and is_fusible(member)]
    changed: list[Region] = []
    for member in members:
        cuts = _convex_cuts(member)
        crossed = [any(_is_crossed_often(cut, mesh) for mesh in meshes) for cut in cuts]
        if not any(crossed):
            changed.append(member)
            continue
        for cut, is_crossed in zip(cuts, crossed, strict=True):
            changed.append(~_as_mesh(cut, grid) if is_crossed else ~group(False, cut, 3))
    return changed


def _fused_intersection(members: list[Region], grid: Grid) -> list[Region] | None:
    """Joins one body and the meshes that are taken from it, or those alone. None if there is nothing to join."""
    members = _with_planes_as_meshes(members, grid)
    sides = [member for member in members if isinstance(member, Side) and is_fusible(member)]
    lower, upper = np.array([side.wall.faces.bounds for side in sides]).swapaxes(0, 1)
    margins = _NEARBY * (upper - lower).max(axis=1, keepdims=True)
    sides = [side for side, meets in zip(sides, boxes_meet(lower - margins, upper + margins), strict=True) if meets]
    bodies = [side for side in sides if side.negative][:1]
    chosen = bodies + [side for side in sides if not side.negative]
    if len(chosen) < 2:
        return None
    joined = _joined([side.wall for side in chosen], subtracts=bool(bodies))
    if joined is None:
        return None
    taken = set(chosen)
    return [*(member for member in members if member not in taken), joined if bodies else ~joined]


def fused(region: Region, grid: Grid) -> Region:
    """The same region within the grid, with one mesh wherever the meshes in a group come near each other."""
    if isinstance(region, Side):
        return region
    members = [fused(member, grid) for member in region.members]
    if any(map(is_fusible, members)):
        # A union is the complement of the intersection of complements.
        factors = [~member for member in members] if region.union else members
        if joined := _fused_intersection(factors, grid):
            members = [~member for member in joined] if region.union else joined
    if tuple(members) == region.members:
        return region
    return group(region.union, members, 3) if region.known is None else replace(region, members=tuple(members))
