"""A domain, or a slice of it, as straight-sided cells that other programs can draw."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.domain.cut_mesh import CutMesh
from agfgen.mesh.grid import face_name
from agfgen.viz.clipping import INTERFACE, INTERIOR, Clipped, Clipper, Section, embedded
from agfgen.viz.simplices import Polytopes, lattice
from agfgen.viz.transitions import Transitions
from agfgen.viz.welding import weld

# By dimension: VTK's names, and its order of a box's corners.
_BOXES = {1: "line", 2: "quad", 3: "hexahedron"}
_BOX_CORNERS = {1: [0, 1], 2: [0, 2, 3, 1], 3: [0, 4, 6, 2, 1, 5, 7, 3]}
_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_QUADRATIC_NODES = [0, 6, 8, 2, 3, 7, 5, 1, 4]  # of a square, as rows of `lattice(3, 2)`


@dataclass(frozen=True)
class Block:
    """Polytopes of one kind."""

    kind: str
    corners: Integers  # (polytopes, corners): numbers of points, in VTK's order
    pieces: Integers  # (polytopes,)
    labels: Integers  # (polytopes,): indices of the mesh's names, INTERIOR or INTERFACE


@dataclass(frozen=True)
class Tessellation:
    """Each point belongs to one piece, so that a field may jump between pieces."""

    pieces: Integers  # (points,)
    places: Floats  # (points, dim)
    blocks: list[Block]


class Layer(NamedTuple):
    """A section of some pieces, each split into `parts` along each axis."""

    pieces: Integers
    parts: int
    section: Section


class _Group(NamedTuple):
    """A Block whose points have no numbers yet."""

    kind: str
    polytopes: Polytopes
    labels: Integers


def _facing_out(clipper: Clipper, face: Clipped, dim: int, axis: int, end: int) -> Iterator[tuple[str, Polytopes]]:
    """The polytopes in some facets, which have this dimension."""
    direction = 1 if (axis + end) % 2 else -1
    boxes, fans, _ = clipper.transitions.divided(face.boxes)
    yield _BOXES[dim], boxes.with_corners(_BOX_CORNERS[dim][::direction])
    yield _SIMPLICES[dim], Polytopes.joined([face.simplices, fans]).with_corners(list(range(dim + 1))[::direction])


def _faces(clipper: Clipper, pieces: Integers, parts: int, section: Section) -> Iterator[_Group]:
    """The boundary that lies in facets of the cells: walls that follow the grid, and the box's faces."""
    mesh = clipper.mesh
    dim = mesh.dim - len(section) - 1
    for axis, end in np.ndindex(mesh.dim, 2):
        if axis in section:
            continue
        walls = clipper.clip_wall(np.intersect1d(clipper.walled(axis, end), pieces), parts, section, axis, end)
        for kind, polytopes in _facing_out(clipper, walls, dim, axis, end):
            yield _Group(kind, polytopes, clipper.labels_beyond(polytopes, axis, end))
        at_face = np.intersect1d(mesh.facets.at_box_face(axis, end), pieces)
        if len(at_face):
            face = clipper.clip(at_face, parts, section | {axis: end})
            label = mesh.names.index(face_name(axis, end))
            for kind, polytopes in _facing_out(clipper, face, dim, axis, end):
                yield _Group(kind, polytopes, clipper.patched(polytopes, np.full(len(polytopes), label)))


def _box_corners(parts: int, dim: int) -> Integers:
    """(parts^dim, 2^dim): as rows of `lattice(parts + 1, dim)`."""
    return (lattice(parts, dim)[:, None] + lattice(2, dim)) @ (parts + 1) ** np.arange(dim)[::-1]


def _whole(pieces: Integers, parts: int, dim: int, section: Section) -> Tessellation:
    places = embedded(lattice(parts + 1, dim) / parts, section)
    local_corners = _box_corners(parts, dim)[:, _BOX_CORNERS[dim]]
    first_points = len(places) * np.arange(len(pieces))
    corners = (first_points[:, None, None] + local_corners).reshape(-1, 2**dim)
    block = Block(_BOXES[dim], corners, np.repeat(pieces, parts**dim), np.full(len(corners), INTERIOR))
    return Tessellation(np.repeat(pieces, len(places)), np.tile(places, (len(pieces), 1)), [block])


def _whole_as_quadratic(pieces: Integers) -> Tessellation:
    places = lattice(3, 2) / 2
    nodes = len(places) * np.arange(len(pieces))[:, None] + _QUADRATIC_NODES
    block = Block("quad9", nodes, pieces, np.full(len(pieces), INTERIOR))
    return Tessellation(np.repeat(pieces, len(places)), np.tile(places, (len(pieces), 1)), [block])


def _whole_as_boxes(pieces: Integers, parts: int, dim: int, section: Section) -> Polytopes:
    corners = embedded(lattice(parts + 1, dim) / parts, section)[_box_corners(parts, dim)]
    return Polytopes(np.repeat(pieces, parts**dim), np.tile(corners, (len(pieces), 1, 1)))


def _extended(whole: Tessellation, groups: list[_Group]) -> Tessellation:
    """With the groups added. Their corners that have the same piece and place become one point."""
    dim = whole.places.shape[1]
    owners = np.concatenate([np.repeat(g.polytopes.owners, g.polytopes.corners.shape[1]) for g in groups])
    places = np.concatenate([group.polytopes.corners.reshape(-1, dim) for group in groups])
    first, corner_to_point = weld(places, 2**20, owners)
    blocks = list(whole.blocks)
    start = 0
    for kind, polytopes, labels in groups:
        count, width = polytopes.corners.shape[:2]
        corners = len(whole.pieces) + corner_to_point[start : start + count * width].reshape(count, width)
        blocks.append(Block(kind, corners, polytopes.owners, labels))
        start += count * width
    return Tessellation(
        np.concatenate([whole.pieces, owners[first]]),
        np.concatenate([whole.places, places[first]]),
        [block for block in blocks if len(block.pieces)],
    )


def _tessellated(clipper: Clipper, layer: Layer, with_interfaces: bool, quadratic: bool = False) -> Tessellation:
    """The interior and the boundary."""
    pieces, parts, section = layer
    dim = clipper.mesh.dim - len(section)
    is_cut = clipper.mesh.fractions[pieces] < 1
    is_graded = clipper.transitions.touches_finer[pieces] & ~is_cut
    clipped = clipper.clip(pieces[is_cut], parts, section)
    graded = _whole_as_boxes(pieces[is_graded], parts, dim, section)
    boxes, cones, pyramids = clipper.transitions.divided(Polytopes.joined([clipped.boxes, graded]))
    interior = [
        (_BOXES[dim], boxes.with_corners(_BOX_CORNERS[dim])),
        (_SIMPLICES[dim], Polytopes.joined([clipped.simplices, cones])),
        ("pyramid", pyramids),
    ]
    labels = clipper.labels(clipped.border)
    is_shown = (labels != INTERFACE) | with_interfaces
    groups = [
        *(_Group(kind, polytopes, np.full(len(polytopes), INTERIOR)) for kind, polytopes in interior),
        _Group(_SIMPLICES[dim - 1], clipped.border[is_shown], labels[is_shown]),
        *_faces(clipper, pieces, parts, section),
    ]
    whole = pieces[~is_cut & ~is_graded]
    return _extended(_whole_as_quadratic(whole) if quadratic else _whole(whole, parts, dim, section), groups)


def _joined(parts: list[Tessellation], dim: int) -> Tessellation:
    blocks = []
    first_point = 0
    for part in parts:
        blocks += [replace(block, corners=first_point + block.corners) for block in part.blocks]
        first_point += len(part.pieces)
    pieces = np.concatenate([np.zeros(0, int), *(part.pieces for part in parts)])
    return Tessellation(pieces, np.concatenate([np.zeros((0, dim)), *(part.places for part in parts)]), blocks)


def tessellate(mesh: CutMesh, parts: int, quadratic: bool) -> Tessellation:
    """A rank's own pieces, each split into `parts` along each axis. Where levels change, both sides share points.

    With 2 parts in 2D, each whole cell may stay one `quadratic` cell, which has the same points.
    """
    pieces = np.flatnonzero(mesh.owned)
    if not len(pieces):
        return _joined([], mesh.dim)
    clipper = Clipper(mesh, Transitions(mesh, parts))
    return _tessellated(clipper, Layer(pieces, parts, {}), with_interfaces=False, quadratic=quadratic)


def tessellate_layers(mesh: CutMesh, layers: list[Layer]) -> Tessellation:
    """For a picture, in which cells need not share their points."""
    if not layers:
        return _joined([], mesh.dim)
    clipper = Clipper(mesh, Transitions(mesh, None))
    return _joined([_tessellated(clipper, layer, with_interfaces=True) for layer in layers], mesh.dim)
