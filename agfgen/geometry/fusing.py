"""Joins the surfaces that a shape unites or subtracts, as the parts of one file are joined."""

from dataclasses import replace

import numpy as np

from agfgen.geometry.regions import POLYHEDRON, Placement, Region, Side, Wall, group, polyhedron
from agfgen.geometry.shells import Shells
from agfgen.geometry.uniting import boxes_meet, unite

_NEARBY = 1e-3  # of a surface's size; those further apart cannot be in contact


def _is_fusible(region: Region) -> bool:
    return isinstance(region, Side) and region.wall.kind == POLYHEDRON and region.wall.faces.shells is not None


def _placed(wall: Wall, names: list[str]) -> Shells:
    """The wall's one shell in the grid's coordinates, with places in `names` as its solids."""
    shells = wall.faces.shells
    vertices = shells.vertices @ np.linalg.inv(wall.placement.matrix).T + wall.placement.origin
    faces = shells.faces if np.linalg.det(wall.placement.matrix) > 0 else shells.faces[:, ::-1]
    places = np.array([names.index(name) for name in wall.names])
    solids = places[wall.faces.patches] if wall.faces.names else np.full(len(faces), places[0])
    return replace(shells, vertices=vertices, faces=faces, solids=solids)


def _joined(walls: list[Wall], subtracts: bool) -> Side | None:
    """The union of the walls' insides, or the first less the others. None if that cannot be made."""
    names = list(dict.fromkeys(name for wall in walls for name in wall.names))
    parts = [_placed(wall, names) for wall in walls]
    starts = np.cumsum([0, *(len(part.vertices) for part in parts)])
    shells = unite(
        Shells(
            np.vstack([part.vertices for part in parts]),
            np.vstack([part.faces + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.solids for part in parts]),
            np.cumsum([len(part.faces) for part in parts]),
            np.array([-1, *[0 if subtracts else -1] * (len(parts) - 1)]),
        )
    )
    if len(shells.ends) > 1:
        return None
    open_names = frozenset(name for wall in walls for name in wall.faces.open_names)
    unmoved = Placement(np.eye(3), np.zeros(3))
    return polyhedron(unmoved, tuple(names), shells.vertices[shells.faces], shells.solids, open_names, shells)


def fused(region: Region) -> Region:
    """The same region, with one mesh wherever the meshes in a group come near each other."""
    if isinstance(region, Side):
        return region
    members = [fused(member) for member in region.members]
    sides = [member for member in members if isinstance(member, Side) and _is_fusible(member)]
    if len(sides) > 1:
        lower, upper = np.array([side.wall.faces.bounds for side in sides]).swapaxes(0, 1)
        margins = _NEARBY * (upper - lower).max(axis=1, keepdims=True)
        sides = [side for side, meets in zip(sides, boxes_meet(lower - margins, upper + margins), strict=True) if meets]
        # A union is the complement of an intersection, which is of some bodies, less some others.
        bodies = [side for side in sides if side.negative != region.union][:1]
        chosen = bodies + [side for side in sides if side.negative == region.union]
        if len(chosen) > 1 and (joined := _joined([side.wall for side in chosen], bool(bodies))):
            members = [member for member in members if member not in chosen]
            members.append(joined if chosen[0].negative else ~joined)
    if tuple(members) == region.members:
        return region
    return group(region.union, members, region.dim) if region.known is None else replace(region, members=tuple(members))
