"""Shares out each face of the box among the patches, and the named walls that lie in it."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agfgen.cut.facets import Facets
from agfgen.cut.layout import Layout
from agfgen.cut.pieces import Pieces
from agfgen.cut.tree import View
from agfgen.mesh.lattice import Lattice
from agfgen.shapes.regions import PLANE, POLYHEDRON, Region, Side, Wall, constant, group, walls_of

_NOTHING = 1e-10  # of a facet


class _Claim(NamedTuple):
    name: str
    region: Region  # whose section by the face is where a wall of that name bounds the shape
    mesh: Wall | None = None  # the claims of one mesh cannot overlap
    from_outside: bool = False  # whether the region is seen from beyond the face

    def view(self, end: int, negated: bool = False) -> View:
        return View(~self.region if negated else self.region, 2 * end - 1 if self.from_outside else 1 - 2 * end)


def _decided(region: Region, is_negative: Mapping[Wall, bool], dim: int) -> Region:
    """The region if some walls had one sign everywhere."""
    if isinstance(region, Side):
        return constant(is_negative[region.wall] == region.negative, dim) if region.wall in is_negative else region
    return replace(region, members=tuple(_decided(member, is_negative, dim) for member in region.members))


def _lies_in(lattice: Lattice, plane: Wall, axis: int, end: int) -> bool:
    grid = lattice.grid
    slopes = abs(plane.placement.matrix[0] * grid.spacing)
    position = (plane.placement.origin[axis] - grid.lower[axis]) / grid.spacing[axis]
    is_parallel = np.count_nonzero(slopes >= 1e-15 * slopes[axis]) == 1
    return bool(is_parallel and abs(position - end * grid.cells[axis]) <= lattice.tolerance)


def _claims(layout: Layout, walls: list[Wall], hidden: Collection[str], face: Facets) -> Iterator[_Claim]:
    """A wall bounds the shape where the shape ends on passing through it."""
    grid = layout.grid
    region = layout.regions.domain
    for name, patch in reversed(list(layout.regions.patches.items())):
        yield _Claim(name, patch)
        yield _Claim(name, patch, from_outside=True)  # as it may end just at the face
    for wall in walls:
        if wall.kind == POLYHEDRON:
            names = {*hidden, *wall.faces.open_names}
            for name, is_within, prism in layout.footprints(wall, names, face.axis, face.end):
                near = _decided(region, {wall: is_within}, grid.dim)
                beyond = _decided(region, {wall: not is_within}, grid.dim)
                yield _Claim(name, group(False, [near, ~beyond, prism], grid.dim), wall)
    planes = [wall for wall in walls if wall.kind == PLANE and _lies_in(layout.lattice(0), wall, face.axis, face.end)]
    beyond = region
    for name in dict.fromkeys(plane.name for plane in planes):
        # Walls that were passed stay so, since in a union the shape ends only with the last of them.
        signs = {p: bool(p.placement.matrix[0, face.axis] > 0) != bool(face.end) for p in planes if p.name == name}
        beyond = _decided(beyond, signs, grid.dim)
        yield _Claim(name, group(False, [region, ~beyond], grid.dim))


def _section(pieces: Pieces, face: Facets, views: list[View]) -> Facets:
    """The same facets, as far as they are in all the views."""
    shape = pieces.splits.layout.pack(face.cut.lattice.level, *face.cut.shape.views, *views)
    cut = pieces.cut(shape, face.sides, face.axis, face.end)
    return replace(face, fractions=cut.fractions, cut=cut, members=np.arange(len(face)))


def _shared_out(pieces: Pieces, face: Facets, claims: list[_Claim]) -> Iterator[tuple[str | None, Facets]]:
    left = face.fractions.copy()
    is_claimed = np.zeros(len(left), bool)
    rivals: list[_Claim] = []
    for claim in claims:
        others = [rival for rival in rivals if claim.mesh is None or rival.mesh is not claim.mesh]
        part = _section(pieces, face, [claim.view(face.end), *(other.view(face.end, negated=True) for other in others)])
        has_some = part.fractions > _NOTHING * face.fractions
        has_all = has_some & ~is_claimed & (part.fractions > face.fractions - _NOTHING)
        yield claim.name, face.where(has_all)
        yield claim.name, part.where(has_some & ~has_all)
        left -= part.fractions
        is_claimed |= has_some
        if has_some.any():
            rivals.append(claim)
    yield None, face.where(~is_claimed)
    is_mixed = is_claimed & (left > _NOTHING)
    if is_mixed.any():
        rest = _section(pieces, face.where(is_mixed), [rival.view(face.end, negated=True) for rival in rivals])
        yield None, rest.where(rest.fractions > 0)


def share_faces(
    layout: Layout, pieces: Pieces, faces: list[Facets], hidden: Collection[str]
) -> Iterator[tuple[str | None, Facets]]:
    """The facets of the box's faces, each with the name of its patch, or of the wall in it if that name holds there.

    It does for a patch of a mesh, and for a name that is `hidden`, having no wall anywhere else. Other walls give way
    to the face, as the ends of a pipe do.
    """
    walls = [
        wall
        for wall in dict.fromkeys(walls_of(layout.regions.domain))
        if not wall.crops and (any(name in hidden for name in wall.names) or (wall.faces and wall.faces.open_names))
    ]
    claims_by_face: dict[tuple[int, int], list[_Claim]] = {}  # which all levels share
    for face in faces:
        if len(face) and (face.axis, face.end) not in claims_by_face:
            claims_by_face[face.axis, face.end] = list(_claims(layout, walls, hidden, face))
        claims = claims_by_face.get((face.axis, face.end))
        yield from _shared_out(pieces, face, claims) if claims else [(None, face)]
