"""A domain, or a slice of it, as straight-sided cells that other programs can draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Floats, Integers, distinct
from agfgen.domain.cut_mesh import CutMesh
from agfgen.mesh.grid import face_name
from agfgen.viz.clipping import Clipped, Clipper, Section, embedded
from agfgen.viz.simplices import Polytopes, lattice

INTERIOR = -1
# By dimension: VTK's names, and its order of a box's corners.
_BOXES = {1: "line", 2: "quad", 3: "hexahedron"}
_BOX_CORNERS = {1: [0, 1], 2: [0, 2, 3, 1], 3: [0, 4, 6, 2, 1, 5, 7, 3]}
_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}


@dataclass(frozen=True)
class Block:
    """Polytopes of one kind."""

    kind: str
    corners: Integers  # (polytopes, corners): numbers of points, in VTK's order
    pieces: Integers  # (polytopes,)
    labels: Integers  # (polytopes,): indices of the mesh's names, or INTERIOR


@dataclass(frozen=True)
class Tessellation:
    """Each point belongs to one piece, so that a field may jump between pieces."""

    pieces: Integers  # (points,)
    places: Floats  # (points, dim)
    blocks: list[Block]


class _Group(NamedTuple):
    """A Block whose points have no numbers yet."""

    kind: str
    polytopes: Polytopes
    labels: Integers


def _facing_out(face: Clipped, dim: int, axis: int, end: int) -> Iterator[tuple[str, Polytopes]]:
    """The polytopes in some facets, which have this dimension."""
    direction = 1 if (axis + end) % 2 else -1
    yield _BOXES[dim], face.boxes.with_corners(_BOX_CORNERS[dim][::direction])
    yield _SIMPLICES[dim], face.simplices.with_corners(list(range(dim + 1))[::direction])


def _faces(clipper: Clipper, pieces: Integers, parts: int, section: Section) -> Iterator[_Group]:
    """The boundary that lies in facets of the cells: walls that follow the grid, and the box's faces."""
    mesh = clipper.mesh
    dim = mesh.dim - len(section) - 1
    box_faces = {(facets.axis, facets.end): facets for facets in mesh.facets.box_faces}
    for axis, end in np.ndindex(mesh.dim, 2):
        if axis in section:
            continue
        walls = clipper.clip_wall(np.intersect1d(clipper.walled(axis, end), pieces), parts, section, axis, end)
        for kind, polytopes in _facing_out(walls, dim, axis, end):
            yield _Group(kind, polytopes, clipper.labels_beyond(polytopes, axis, end))
        if (axis, end) in box_faces:
            face = clipper.clip(np.intersect1d(box_faces[axis, end].cells, pieces), parts, section | {axis: end})
            label = mesh.names.index(face_name(axis, end))
            for kind, polytopes in _facing_out(face, dim, axis, end):
                yield _Group(kind, polytopes, np.full(len(polytopes), label))


def _whole(pieces: Integers, parts: int, dim: int, section: Section) -> Tessellation:
    places = embedded(lattice(parts + 1, dim) / parts, section)
    strides = (parts + 1) ** np.arange(dim)[::-1]
    local_corners = (lattice(parts, dim)[:, None] + lattice(2, dim)[_BOX_CORNERS[dim]]) @ strides
    first_points = len(places) * np.arange(len(pieces))
    corners = (first_points[:, None, None] + local_corners).reshape(-1, 2**dim)
    block = Block(_BOXES[dim], corners, np.repeat(pieces, parts**dim), np.full(len(corners), INTERIOR))
    return Tessellation(np.repeat(pieces, len(places)), np.tile(places, (len(pieces), 1)), [block])


def _extended(whole: Tessellation, groups: list[_Group]) -> Tessellation:
    """With the groups added. Their corners that have the same piece and place become one point."""
    dim = whole.places.shape[1]
    owners = np.concatenate([np.repeat(g.polytopes.owners, g.polytopes.corners.shape[1]) for g in groups])
    places = np.concatenate([group.polytopes.corners.reshape(-1, dim) for group in groups])
    place_keys = np.rint(places * 2**20).astype(np.int64) @ 2 ** (21 * np.arange(dim))
    first, corner_to_point = distinct(owners, place_keys)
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


def tessellate(mesh: CutMesh, parts: int, pieces: Integers, section: Section) -> Tessellation:
    """The interior and the boundary of a section of some pieces, each split into `parts` along each axis."""
    if not len(pieces):
        return Tessellation(pieces, np.zeros((0, mesh.dim)), [])
    dim = mesh.dim - len(section)
    is_cut = mesh.fractions[pieces] < 1
    clipper = Clipper(mesh)
    boxes, simplices, border = clipper.clip(pieces[is_cut], parts, section)
    groups = [
        _Group(_BOXES[dim], boxes.with_corners(_BOX_CORNERS[dim]), np.full(len(boxes), INTERIOR)),
        _Group(_SIMPLICES[dim], simplices, np.full(len(simplices), INTERIOR)),
        _Group(_SIMPLICES[dim - 1], border, clipper.labels(border)),
        *_faces(clipper, pieces, parts, section),
    ]
    return _extended(_whole(pieces[~is_cut], parts, dim, section), groups)
