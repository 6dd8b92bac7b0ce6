"""Lays a closed mesh of triangles, or in 2D of segments, over a grid."""

from collections.abc import Collection, Iterator

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.codegen.source import Source, plain_source
from agfgen.errors import AgfgenError
from agfgen.jit.library import Struct, load
from agfgen.mesh.grid import Grid
from agfgen.mesh.window import Window
from agfgen.shapes.regions import POLYHEDRON, Faces, Placement, Region, Side, Wall, walls_of
from agfgen.shapes.surfaces.triangles import edge_ends, equal_rows

_SINGLE_PRECISION = 1.2e-7  # of mesh files, relative to a coordinate
_HALVINGS = 2**12
_MOST_SNAP = 1e-4  # cells
_ROUGHNESS = 1e-5  # of a flat end, relative to a coordinate, once a CAD program has turned it and printed six digits
_MOST_FLATTENING = 5e-3  # cells


def cutter_source(dim: int, polyhedra: bool = False) -> Source:
    return plain_source("cut/cutter.c.j2", dim=dim, polyhedra=polyhedra)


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


def _corners(window: Window, wall: Wall) -> Floats:
    """In cells. A corner that misses a grid plane only by its file's rounding is put on it."""
    grid = window.grid
    placement = wall.placement
    spans = np.isclose((wall.box_around(True) - [grid.lower, grid.upper]) / grid.extent, 0, atol=1e-6).all(axis=0)
    aligned = np.count_nonzero(placement.matrix - np.diag(np.diag(placement.matrix))) == 0
    needed = np.array([placement.own_box(grid.points(box)) for box in window.boxes()])
    faces = wall.faces.simplices(tuple((grid.wraps & spans & aligned).tolist()), needed.reshape(-1, 2, grid.dim))
    to_cells = np.linalg.inv(placement.matrix) / grid.spacing[:, None]
    own = faces.reshape(-1, grid.dim)
    corners = np.einsum("ij,pj->pi", to_cells, own) + (placement.origin - grid.lower) / grid.spacing
    furthest = abs(placement.own_box(wall.faces.bounds)).max(axis=0)  # not of `own`, which may differ between ranks
    reach = np.clip(_SINGLE_PRECISION * abs(to_cells) @ furthest, grid.tolerance, _MOST_SNAP)
    nearest = np.rint(corners)
    np.copyto(corners, nearest, where=abs(corners - nearest) <= reach)
    nearest = np.rint(corners * _HALVINGS) / _HALVINGS  # or on a face of a box that the cutter splits off
    np.copyto(corners, nearest, where=abs(corners - nearest) <= 4 * grid.tolerance)
    corners = corners.reshape(faces.shape)
    if wall.faces.has_rough_ends:
        _flatten_ends(grid, corners, np.minimum(_ROUGHNESS * abs(to_cells) @ furthest, _MOST_FLATTENING))
    return corners if np.linalg.det(to_cells) > 0 else np.ascontiguousarray(corners[:, ::-1])


def _index(window: Window, corners: Floats, name: str, labels: Integers | None) -> Struct:
    """An `agf_mesh`: the faces that touch each cell of the window, and whether a point in the cell is inside."""
    grid = window.grid
    boxes = window.boxes()
    ends = (boxes[0, 0], boxes[-1, 1]) if len(boxes) else (0, 0)
    points = corners.reshape(-1, grid.dim)
    lower = np.clip(np.floor(points.min(axis=0, initial=np.inf)) - 1, *ends).astype(int)
    size = np.maximum(np.clip(np.ceil(points.max(axis=0, initial=-np.inf)) + 1, *ends).astype(int) - lower, 0)
    starts = np.zeros(size.prod() + 1, np.int64)
    windings = np.zeros(size, np.int32)
    layout: dict[str, object] = {"count": len(corners), "lower": tuple(lower), "size": tuple(size)}
    layout |= {"corners": corners, "starts": starts, "windings": windings, "labels": labels}
    kernel = load(cutter_source(grid.dim, True))
    kernel.index_faces(Struct("agf_mesh", **layout))
    np.cumsum(starts, out=starts)
    np.cumsum(windings, axis=-1, out=windings)
    tangled = np.argwhere((windings < 0) | (windings > 1))
    if len(tangled):
        raise AgfgenError(
            f"The surface {name!r} passes through itself near {grid.describe(lower + tangled[0] + 0.5)}, so it has "
            "no clear inside. Export its parts as separate solids, or unite them first."
        )
    members = np.empty(starts[-1] + 1, np.int32)
    mesh = Struct("agf_mesh", members=members, **layout)
    kernel.index_faces(mesh)
    return mesh


def lay_out(window: Window, region: Region) -> None:
    """Takes the faces of the region's meshes that the window needs. All ranks do so together."""
    for wall in dict.fromkeys(walls_of(region)):
        if wall.kind == POLYHEDRON:
            wall.faces.laid_out.clear()
            wall.faces.laid_out.update(window=window, corners=_corners(window, wall))


def laid_out(grid: Grid, wall: Wall, shift: Integers | int, labels: dict[str, int]) -> Struct:
    """The wall's `agf_mesh`, moved by whole cells. A wall belongs to one domain, which asks for it several times."""
    key = tuple(np.broadcast_to(shift, grid.dim).tolist())
    known = wall.faces.laid_out
    if key not in known:
        face_labels = None
        if wall.faces.names:
            face_labels = np.array([labels[name] for name in wall.faces.names], np.int32)[wall.faces.patches]
        corners = known["corners"] + shift if any(key) else known["corners"]
        known[key] = _index(known["window"], corners, wall.name, face_labels)
    return known[key]


def _prism(window: Window, name: str, triangles: Floats, axis: int) -> Side:
    """What triangles in a grid plane, which face up the axis, sweep across it. They are in cells."""
    grid = window.grid
    points = triangles.reshape(-1, 3)
    firsts, kinds = equal_rows(*(points.T + 0.0))
    starts, ends = edge_ends(kinds.reshape(-1, 3))
    on_rim = ~np.isin(starts << 32 | ends, ends << 32 | starts)
    start = points[firsts[starts[on_rim]]]
    end = points[firsts[ends[on_rim]]]
    step = 1.5 * np.eye(3)[axis]  # which keeps its ends out of the cells beside the plane
    lower_sides = np.stack([start - step, end - step, end + step], axis=1)
    upper_sides = np.stack([start - step, end + step, start + step], axis=1)
    corners = np.concatenate([triangles + step, triangles[:, ::-1] - step, lower_sides, upper_sides])
    bounds = grid.points(np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]))
    faces = Faces(lambda wraps, boxes: corners, bounds, laid_out={"window": window, "corners": corners})
    return Side(Wall(POLYHEDRON, Placement(np.diag(1 / grid.spacing), grid.lower), name, faces=faces))


def footprints(wall: Wall, names: Collection[str], axis: int, end: int) -> Iterator[tuple[str, bool, Side]]:
    """For the triangles of each name that lie in a face of the box: the name, whether the mesh's inside is on the
    box's side of them, and a prism whose section they are."""
    if wall.faces.patches is None:  # a scan's mesh has no faces of its own there
        return
    window = wall.faces.laid_out["window"]
    corners = wall.faces.laid_out["corners"]
    flush = np.flatnonzero((corners[:, :, axis] == end * window.grid.cells[axis]).all(axis=1))
    triangles = corners[flush]
    rises = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])[:, axis]
    for name in dict.fromkeys(wall.names):
        if name not in names:
            continue
        is_named = (np.array(wall.names) == name)[wall.faces.patches[flush]] if wall.faces.names else True
        for sign in (1, -1):
            chosen = is_named & (sign * rises > 0)
            if chosen.any():
                yield name, (sign > 0) == bool(end), _prism(window, name, triangles[chosen, ::sign], axis)
