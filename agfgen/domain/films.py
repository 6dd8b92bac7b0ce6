"""Finds films of "bulk" that the rounding of a surface's file leaves between two materials, or one and a wall."""

import numpy as np

from agfgen.arrays import Floats
from agfgen.cut.fusing import is_fusible
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.cutting import cut_mesh
from agfgen.domain.geometry import Geometry
from agfgen.mesh.trees import Trees
from agfgen.shapes.regions import Side

_ROUNDING = 1e-5  # of the surfaces' coordinates; as for the bodies of one file, a narrower gap is a contact
_LEAST_AREA = 0.01  # of a facet
_SEALED = 0.1  # a film's wet facets, against its walls. A sliver beside a facet has as much of one as of the other.
_MARGIN = 4  # on a film's mean thickness
_TRIES = 3


def _wall_areas(mesh: CutMesh) -> Floats:
    """(pieces,): of walls and interfaces within the cell, in about its facets."""
    areas = np.zeros(len(mesh))
    for group in mesh.cut_cells.groups:
        rules = group.cut.usual
        owners = np.repeat(group.member_to_piece[rules.wall_members], rules.walls.counts)
        weights = rules.walls.weights[rules.walls.indices()] / group.cut.lattice.spacing.prod() ** (1 - 1 / mesh.dim)
        areas += np.bincount(owners[owners >= 0], weights[owners >= 0], len(mesh))
    return areas


def _thickest_film(mesh: CutMesh, widest: float) -> float:
    """Or 0, if none is under the `widest`."""
    areas = _wall_areas(mesh)
    links = mesh.links
    wetness = np.bincount(links.below, links.wetness, len(mesh)) + np.bincount(links.above, links.wetness, len(mesh))
    is_bulk = mesh.materials == len(mesh.material_names) - 1
    sheets = np.flatnonzero(is_bulk & mesh.owned & (areas > _LEAST_AREA) & (wetness < _SEALED * areas))
    thicknesses = 2 * mesh.fractions[sheets] / areas[sheets] * mesh.leaves[sheets].volumes ** (1 / mesh.dim)
    return mesh.largest(np.append(thicknesses[thicknesses < widest], 0.0))


def cut_without_films(geometry: Geometry, trees: Trees, root_fraction: float) -> tuple[Geometry, CutMesh]:
    """The geometry has its `overlap` settled: if there were films, the materials have grown over them."""
    mesh = cut_mesh(geometry, trees, root_fraction)
    if geometry.overlap is not None:
        return geometry, mesh
    settled = geometry.overlapping(0.0)
    surfaces = [wall for wall in geometry.regions.walls if is_fusible(Side(wall))]
    if not surfaces or not geometry.regions.materials:
        return settled, mesh
    widest = _ROUNDING * max(abs(wall.faces.bounds).max() for wall in surfaces)
    overlap = 0.0
    for _ in range(_TRIES):
        thickness = _thickest_film(mesh, widest)
        if not thickness:
            break
        overlap += _MARGIN * thickness
        settled = geometry.overlapping(overlap)
        mesh = cut_mesh(settled, trees, root_fraction)
    return settled, mesh
