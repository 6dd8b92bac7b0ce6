"""A domain, or a slice of it, as straight-sided cells that other programs can draw."""

from dataclasses import dataclass

import numpy as np

from agfgen.domain.mesh import Mesh, face_name
from agfgen.viz.clipping import Clipped, Clipper, Section, embedded
from agfgen.viz.simplices import Pieces, distinct, lattice

INTERIOR = -1
_BOXES = {1: ("line", [0, 1]), 2: ("quad", [0, 2, 3, 1]), 3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3])}
_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}


@dataclass(frozen=True)
class Block:
    """Pieces of one kind, with their corners in VTK's order."""

    kind: str
    corners: np.ndarray  # indices of points
    cells: np.ndarray
    labels: np.ndarray  # indices of the mesh's names, or INTERIOR


@dataclass(frozen=True)
class Tessellation:
    """Each point belongs to one cell, so that a field may jump between cells."""

    cells: np.ndarray
    places: np.ndarray
    blocks: list[Block]


def _faces(clipper: Clipper, cells: np.ndarray, parts: int, section: Section) -> list[tuple[str, Pieces, np.ndarray]]:
    """The boundary that lies in facets of the cells: the box's faces, and walls that follow the grid."""
    mesh, found = clipper.mesh, []
    dim = mesh.grid.dim - len(section) - 1
    for axis, end in np.ndindex(mesh.grid.dim, 2):
        if axis in section:
            continue
        walled = np.intersect1d(clipper.walled(axis, end), cells)
        faces: list[tuple[int | None, Clipped]] = [(None, clipper.clip_wall(walled, parts, section, axis, end))]
        for facets in mesh.box_faces:
            if (facets.axis, facets.end) == (axis, end):
                face = clipper.clip(np.intersect1d(mesh.number[facets.cells], cells), parts, section | {axis: end})
                faces.append((mesh.names.index(face_name(axis, end)), face))
        outward = slice(None, None, 1 if (axis + end) % 2 else -1)
        for label, face in faces:
            for kind, pieces, order in (
                (_BOXES[dim][0], face.boxes, _BOXES[dim][1]),
                (_SIMPLICES[dim], face.simplices, list(range(dim + 1))),
            ):
                if label is None:
                    labels = clipper.ask(clipper.beyond(pieces.cells, pieces.corners.mean(axis=1), axis, end))[1]
                else:
                    labels = np.full(len(pieces.cells), label)
                found.append((kind, Pieces(pieces.cells, pieces.corners[:, order[outward]]), labels))
    return found


def _whole(cells: np.ndarray, parts: int, dim: int, section: Section) -> Tessellation:
    kind, order = _BOXES[dim]
    places = embedded(lattice(parts + 1, dim) / parts, section)
    corners = (lattice(parts, dim)[:, None] + lattice(2, dim)[order]) @ (parts + 1) ** np.arange(dim)[::-1]
    corners = (len(places) * np.arange(len(cells))[:, None, None] + corners).reshape(-1, 2**dim)
    block = Block(kind, corners, np.repeat(cells, parts**dim), np.full(len(corners), INTERIOR))
    return Tessellation(np.repeat(cells, len(places)), np.tile(places, (len(cells), 1)), [block])


def tessellate(mesh: Mesh, parts: int, cells: np.ndarray | None = None, section: Section | None = None) -> Tessellation:
    """The interior and the boundary of a section of some cells, each split into `parts` along each axis."""
    cells, section = np.flatnonzero(mesh.owned) if cells is None else cells, section or {}
    if not len(cells):
        return Tessellation(cells, np.zeros((0, mesh.grid.dim)), [])
    clipper, dim, is_cut = Clipper(mesh), mesh.grid.dim - len(section), mesh.fractions[cells] < 1
    whole, cut = _whole(cells[~is_cut], parts, dim, section), clipper.clip(cells[is_cut], parts, section)
    (box, order), border = _BOXES[dim], cut.border
    groups = [
        (box, Pieces(cut.boxes.cells, cut.boxes.corners[:, order]), np.full(len(cut.boxes.cells), INTERIOR)),
        (_SIMPLICES[dim], cut.simplices, np.full(len(cut.simplices.cells), INTERIOR)),
        (_SIMPLICES[dim - 1], border, clipper.labels(border)),
        *_faces(clipper, cells, parts, section),
    ]
    owners = np.concatenate([np.repeat(pieces.cells, pieces.corners.shape[1]) for _, pieces, _ in groups])
    places = np.concatenate([pieces.corners.reshape(-1, mesh.grid.dim) for _, pieces, _ in groups])
    first, numbers = distinct(owners, np.rint(places * 2**20).astype(np.int64) @ 2 ** (21 * np.arange(mesh.grid.dim)))
    blocks, start = list(whole.blocks), 0
    for kind, pieces, labels in groups:
        count, width = pieces.corners.shape[:2]
        corners = len(whole.cells) + numbers[start : start + count * width].reshape(count, width)
        blocks.append(Block(kind, corners, pieces.cells, labels))
        start += count * width
    return Tessellation(
        np.concatenate([whole.cells, owners[first]]),
        np.concatenate([whole.places, places[first]]),
        [block for block in blocks if len(block.cells)],
    )
