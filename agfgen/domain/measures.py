"""The cells and facets that each measure stands for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agfgen.cut.facets import Facets
from agfgen.cut.rules import Entities, whole_entities
from agfgen.domain.mesh import Mesh, face_name
from agfgen.errors import AgfgenError, choices
from agfgen.parallel import world


class Piece(NamedTuple):
    """Some of the boundary. Where a named wall lies in a face of the box, `names` are the face's and the wall's."""

    names: tuple[str, ...]
    area: float


def piece_key(face: str | None, wall: str | None) -> str:
    """What `ds` takes for the piece in this face, or in none, and on this wall, or on none."""
    return f"{face or ''}∩{wall or ''}"


def _by_aggregate(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    return np.argsort(mesh.aggregates.roots[cells], kind="stable")


def _cells(mesh: Mesh, parts: tuple[str, ...]) -> Iterator[Entities]:
    chosen = mesh.aggregates.holds_cut if parts else True
    yield whole_entities(mesh.grid, np.flatnonzero((mesh.fractions == 1) & mesh.owned & chosen))
    cells = mesh.number[mesh.near_wall]
    members = np.flatnonzero((cells >= 0) & (mesh.fractions[cells] < 1))
    members = members[_by_aggregate(mesh, cells[members])]
    yield mesh.cut.entities(members, cells[members])


def _facets(mesh: Mesh, facets: Facets, whole: bool = False) -> Iterator[Entities]:
    full = (facets.fractions == 1) | whole
    for is_whole, group in ((True, facets.where(full)), (False, facets.where(~full))):
        cells, others = mesh.number[group.cells], None if group.others is None else mesh.number[group.others]
        if is_whole:
            yield whole_entities(mesh.grid, cells, group.axis, group.end, others)
        else:
            yield group.cut.entities(group.members, cells, others)


def check_names(mesh: Mesh, names: tuple[str, ...]) -> None:
    for name in names:
        face, sign, wall = name.partition("∩")
        if name not in mesh.names and not (sign and {face, wall} <= {"", *mesh.names}):
            raise AgfgenError(f"The domain has no boundary named {name!r}. {choices(name, mesh.names)}")


def _boundary(mesh: Mesh, parts: tuple[str, ...]) -> Iterator[Entities]:
    check_names(mesh, parts)
    chosen = np.array([not parts or name in parts or piece_key(None, name) in parts for name in mesh.names])
    for wall, facets in mesh.face_parts:
        face = face_name(facets.axis, facets.end)
        if not parts or {face, wall, piece_key(face, wall)}.intersection(parts):
            yield from _facets(mesh, facets)
    for facets, (_, labels) in zip(mesh.seam_walls, mesh.seam_wall_labels, strict=True):
        yield from _facets(mesh, facets.where(chosen[labels]))
    cells = mesh.number[mesh.near_wall[mesh.cut.usual.wall_cells]]
    walls = np.flatnonzero((cells >= 0) & chosen[mesh.cut.usual.wall_labels])
    walls = walls[_by_aggregate(mesh, cells[walls])]
    yield mesh.cut.wall_entities(mesh.cut.usual.wall_cells[walls], mesh.cut.usual.wall_labels[walls], cells[walls])


def _interior_facets(mesh: Mesh, parts: tuple[str, ...]) -> Iterator[Entities]:
    to_root, holds_cut = mesh.aggregates.to_root, mesh.aggregates.holds_cut
    for facets in mesh.joints:
        below, above = mesh.number[facets.cells], mesh.number[facets.others]
        if parts == ("aggregated",):
            # Comparing offsets, not roots, also serves an aggregate that meets itself across a seam.
            apart = np.any(to_root[below] - to_root[above] != (np.arange(mesh.grid.dim) == facets.axis), axis=1)
            facets = facets.where(apart & (holds_cut[below] | holds_cut[above]))
        elif parts == ("cut",):
            facets = facets.where((mesh.fractions[below] < 1) | (mesh.fractions[above] < 1))
        yield from _facets(mesh, facets, whole=parts == ("cut",))


def entities_of(mesh: Mesh, kind: str, parts: tuple[str, ...] = ()) -> list[Entities]:
    """The non-empty groups of entities that make up dx, ds or dS, or the named parts of one."""
    groups = {"dx": _cells, "ds": _boundary, "dS": _interior_facets}[kind](mesh, parts)
    return [entities for entities in groups if len(entities.cells)]


def _wall_areas(mesh: Mesh) -> np.ndarray:
    """Of this rank, for each name."""
    cut = mesh.cut.usual
    active = mesh.number[mesh.near_wall[cut.wall_cells]] >= 0
    areas = np.bincount(cut.wall_labels, cut.walls.sums() * active, len(mesh.names)).astype(float)
    for facets, (_, labels) in zip(mesh.seam_walls, mesh.seam_wall_labels, strict=True):
        areas += np.bincount(labels, facets.fractions * facets.cut.full, len(mesh.names))
    return areas


def boundary_pieces(mesh: Mesh) -> dict[str, Piece]:
    """The pieces that are not empty and make up the boundary, by the keys that `ds` knows them by.

    A name that shares nothing with another is the key of its own piece.
    """
    count = len(mesh.names)
    areas = np.zeros((2 * mesh.grid.dim + 1, count + 1))  # by face and wall; the last row and column are for none
    areas[-1, :-1] = _wall_areas(mesh)
    for wall, facets in mesh.face_parts:
        column = count if wall is None else mesh.names.index(wall)
        areas[2 * facets.axis + facets.end, column] += facets.fractions.sum() * facets.cut.full
    areas = world.total(areas.ravel()).reshape(areas.shape)
    faces = [*mesh.names[: 2 * mesh.grid.dim], None]
    walls = [*mesh.names, None]
    found = [(faces[row], walls[column], areas[row, column]) for row, column in np.argwhere(areas > mesh.least_area)]
    sharing = {name for face, wall, _ in found if face and wall for name in (face, wall)}
    pieces: dict[str, Piece] = {}
    for face, wall, area in found:
        names = tuple(dict.fromkeys(filter(None, (face, wall))))
        key = piece_key(face, wall) if names[0] in sharing else names[0]
        pieces[key] = Piece(names, float(area) + (pieces[key].area if key in pieces else 0))
    return pieces
