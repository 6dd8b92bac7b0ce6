"""Moves the flat walls of a region outwards, so that bodies which rounding has left a little apart overlap."""

from dataclasses import replace

import numpy as np

from agfgen.arrays import Floats
from agfgen.cut.fusing import is_fusible, placed_shells, side_of
from agfgen.shapes.regions import PLANE, Region, Side
from agfgen.shapes.surfaces.shells import Shells

_FLAT = 1e-3  # the share of a vertex's normals below which a direction is only their rounding


def _mitres(shells: Shells) -> Floats:
    """(vertices, 3): the least steps that move all faces round each vertex out by about 1."""
    first, second, third = shells.vertices[shells.faces].swapaxes(0, 1)
    normals = np.cross(second - first, third - first)
    areas = np.linalg.norm(normals, axis=1, keepdims=True)
    normals /= np.maximum(areas, np.finfo(float).tiny)
    weighted = normals * areas**0.25  # so that the noisy normals of needles count for little
    products = np.zeros((len(shells.vertices), 3, 3))
    sums = np.zeros((len(shells.vertices), 3))
    np.add.at(products, shells.faces, (weighted[:, :, None] * normals[:, None])[:, None])
    np.add.at(sums, shells.faces, weighted[:, None])
    return np.einsum("vij,vj->vi", np.linalg.pinv(products, _FLAT, hermitian=True), sums)


def _grown_side(side: Side, distance: float) -> Side:
    wall = side.wall
    step = distance if side.negative else -distance
    if wall.kind == PLANE and not wall.crops:
        normal = wall.placement.matrix[0]
        origin = wall.placement.origin + step * normal / np.linalg.norm(normal)
        return replace(side, wall=replace(wall, placement=replace(wall.placement, origin=origin)))
    if not is_fusible(side):
        return side
    shells = placed_shells(wall, list(wall.names))
    moved = replace(shells, vertices=shells.vertices + step * _mitres(shells))
    return replace(side_of(moved, list(wall.names), frozenset()), negative=side.negative)


def grown(region: Region, distance: float) -> Region:
    """Its planes and surfaces move. Curved walls stay, as no triangle lies in one."""
    if isinstance(region, Side):
        return _grown_side(region, distance)
    return replace(region, members=tuple(grown(member, distance) for member in region.members), known=None)
