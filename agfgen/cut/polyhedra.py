"""A closed mesh of triangles, or in 2D of segments, in the coordinates of a grid's cells."""

from collections.abc import Collection, Iterator

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.mesh.grid import Grid
from agfgen.mesh.lattice import Lattice
from agfgen.shapes.regions import Wall
from agfgen.shapes.surfaces.triangles import edge_ends, equal_rows

_SINGLE_PRECISION = 1.2e-7  # of mesh files, relative to a coordinate
_HALVINGS = 2**12
_MOST_SNAP = 1e-4  # cells
_ROUGHNESS = 1e-5  # of a flat end, relative to a coordinate, once a CAD program has turned it and printed six digits
_MOST_FLATTENING = 5e-3  # cells


def _flatten_ends(grid: Grid, triangles: Floats, reach: Floats) -> None:
    """Puts each flat end that all but lies in a face of the box into it, in place. Everything is in cells.

    A curved wall that touches the face is left alone. It is told by having far more area a little further off.
    """
    for axis, end in np.ndindex(3, 2):
        face = end * grid.cells[axis]
        gaps = abs(triangles[:, :, axis] - face)
        if not np.any((gaps > 0) & (gaps <= reach[axis])):
            continue
        is_near = gaps.max(axis=1) <= 100 * reach[axis]
        near = triangles[is_near]
        areas = abs(np.cross(near[:, 1] - near[:, 0], near[:, 2] - near[:, 0])[:, axis])
        if areas[gaps[is_near].max(axis=1) <= reach[axis]].sum() > areas.sum() / 2:
            triangles[:, :, axis][gaps <= reach[axis]] = face


def _snap(corners: Floats, halvings: Floats | float, reach: Floats | float) -> None:
    """Moves them, in place, onto the planes that divide each cell into so many parts, if those are within reach."""
    nearest = np.rint(corners * halvings) / halvings
    np.copyto(corners, nearest, where=abs(corners - nearest) <= reach)


def corners_in_cells(lattice: Lattice, boxes: Integers, wall: Wall) -> Floats:
    """(faces, dim, dim): of those faces that some boxes of the grid's cells need. All ranks ask together.

    A corner that misses a plane between cells only by its file's rounding is put on it.
    """
    grid = lattice.grid
    placement = wall.placement
    spans = np.isclose((wall.box_around(True) - [grid.lower, grid.upper]) / grid.extent, 0, atol=1e-6).all(axis=0)
    aligned = np.count_nonzero(placement.matrix - np.diag(np.diag(placement.matrix))) == 0
    needed = np.array([placement.own_box(grid.points(box)) for box in boxes])
    faces = wall.faces.simplices(tuple((grid.wraps & spans & aligned).tolist()), needed.reshape(-1, 2, grid.dim))
    to_cells = np.linalg.inv(placement.matrix) / grid.spacing[:, None]
    own = faces.reshape(-1, grid.dim)
    corners = np.einsum("ij,pj->pi", to_cells, own) + (placement.origin - grid.lower) / grid.spacing
    furthest = abs(placement.own_box(wall.faces.bounds)).max(axis=0)  # not of `own`, which may differ between ranks
    reach = np.clip(_SINGLE_PRECISION * abs(to_cells) @ furthest, lattice.tolerance, _MOST_SNAP)
    levels = np.minimum(np.floor(np.log2(_MOST_SNAP / reach)), lattice.depth)  # the last whose cells dwarf the reach
    _snap(corners, 2**levels, reach)
    _snap(corners, _HALVINGS * 2**lattice.depth, 4 * lattice.tolerance)  # the faces of boxes that the cutter splits off
    corners = corners.reshape(faces.shape)
    if wall.faces.has_rough_ends:
        _flatten_ends(grid, corners, np.minimum(_ROUGHNESS * abs(to_cells) @ furthest, _MOST_FLATTENING))
    return corners if np.linalg.det(to_cells) > 0 else np.ascontiguousarray(corners[:, ::-1])


def prism(triangles: Floats, axis: int) -> Floats:
    """The faces of what triangles in a grid plane, which face up the axis, sweep across it. All are in cells."""
    points = triangles.reshape(-1, 3)
    firsts, kinds = equal_rows(*(points.T + 0.0))
    starts, ends = edge_ends(kinds.reshape(-1, 3))
    on_rim = ~np.isin(starts << 32 | ends, ends << 32 | starts)
    start = points[firsts[starts[on_rim]]]
    end = points[firsts[ends[on_rim]]]
    step = 1.5 * np.eye(3)[axis]  # which keeps its ends out of the cells beside the plane
    lower_sides = np.stack([start - step, end - step, end + step], axis=1)
    upper_sides = np.stack([start - step, end + step, start + step], axis=1)
    return np.concatenate([triangles + step, triangles[:, ::-1] - step, lower_sides, upper_sides])


def footprints(
    wall: Wall, corners: Floats, names: Collection[str], axis: int, plane: int
) -> Iterator[tuple[str, bool, Floats]]:
    """For the triangles of each name that lie in a plane between the grid's cells: the name, whether the mesh's inside
    is below them, and the faces of a prism whose section they are."""
    if wall.faces.patches is None:  # a scan's mesh has no faces of its own there
        return
    flush = np.flatnonzero((corners[:, :, axis] == plane).all(axis=1))
    triangles = corners[flush]
    rises = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])[:, axis]
    for name in dict.fromkeys(wall.names):
        if name not in names:
            continue
        is_named = (np.array(wall.names) == name)[wall.faces.patches[flush]] if wall.faces.names else True
        for sign in (1, -1):
            chosen = is_named & (sign * rises > 0)
            if chosen.any():
                yield name, sign > 0, prism(triangles[chosen, ::sign], axis)
