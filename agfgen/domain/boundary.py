"""The named parts of a domain's boundary, and their areas."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Floats
from agfgen.cut.cutter import CutSet
from agfgen.domain.cut_mesh import CutMesh
from agfgen.errors import AgfgenError, choices
from agfgen.parallel import world
from agfgen.shapes.regions import PLANE, Wall


class Part(NamedTuple):
    """Some of the boundary. Where a named wall lies in a face of the box, `names` are the face's and the wall's."""

    names: tuple[str, ...]
    area: float


def part_key(face: str | None, wall: str | None) -> str:
    """What `ds` takes for the part in this face, or in none, and on this wall, or on none."""
    return f"{face or ''}∩{wall or ''}"


def check_names(mesh: CutMesh, names: tuple[str, ...]) -> None:
    for name in names:
        face, sign, wall = name.partition("∩")
        is_key = sign and {face, wall} <= {"", *mesh.names}
        if name not in mesh.names and not is_key:
            raise AgfgenError(f"The domain has no boundary named {name!r}. {choices(name, mesh.names)}")


def _areas(mesh: CutMesh, unit: Callable[[CutSet], float]) -> Floats:
    """(faces of the box + 1, names + 1): by face and by wall. The last row and the last column are for none."""
    count = len(mesh.names)
    areas = np.zeros((2 * mesh.dim + 1, count + 1))
    for group in mesh.cut_cells.groups:
        walls = group.walls.below(count)
        areas[-1, :-1] += np.bincount(walls.labels, walls.areas, count) / unit(group.cut)
    for facets, _, labels in mesh.beyond_seams:
        areas[-1, :-1] += np.bincount(labels, facets.areas, count) / unit(facets.cut)
    for wall, facets in mesh.facets.face_parts:
        column = count if wall is None else mesh.names.index(wall)
        row = -1 if wall in mesh.layout.regions.patches else 2 * facets.axis + facets.end
        areas[row, column] += facets.fractions.sum() * facets.cut.full / unit(facets.cut)
    return world.total(areas)


def _parts(mesh: CutMesh) -> dict[str, Part]:
    areas = _areas(mesh, unit=lambda cut: 1)
    faces = [*mesh.names[: 2 * mesh.dim], None]
    walls = [*mesh.names, None]
    present = np.argwhere(_areas(mesh, unit=lambda cut: cut.least_area) > 1)
    found = [(faces[row], walls[column], float(areas[row, column])) for row, column in present]
    sharing = {name for face, wall, _ in found if face and wall for name in (face, wall)}
    parts: dict[str, Part] = {}
    for face, wall, area in found:
        names = tuple(dict.fromkeys(filter(None, (face, wall))))
        key = part_key(face, wall) if names[0] in sharing else names[0]
        earlier = parts[key].area if key in parts else 0
        parts[key] = Part(names, earlier + area)
    return parts


class Boundary:
    """It is measured at once, so that under MPI one rank alone can ask about it.

    Attributes
    ----------
    parts : those that are not empty and make up the boundary, by the keys that `ds` knows them by. A name that shares
        nothing with another is the key of its own part.
    areas : of each name that has any.
    curved : the names and keys of walls that are not planes.
    patches : the names of the domain's patches, and of open patches of surfaces.
    """

    def __init__(self, mesh: CutMesh, walls: list[Wall]) -> None:
        self.parts = _parts(mesh)
        areas = dict.fromkeys(mesh.names, 0.0)
        for part in self.parts.values():
            for name in part.names:
                areas[name] += part.area
        self.areas = {name: area for name, area in areas.items() if area}
        curved = {name for wall in walls if wall.kind != PLANE for name in wall.names}
        if curved:  # the terms for a curved wall hold on a flat one too
            walled = world.distinct(mesh.cut_cells.walls.labels)
            curved |= {mesh.names[label] for label in walled} & mesh.layout.regions.patches.keys()
        self.curved = curved | {part_key(None, name) for name in curved}
        self.patches = {name for wall in walls if wall.faces for name in wall.faces.open_names}
        self.patches |= mesh.layout.regions.patches.keys()

    @property
    def names(self) -> list[str]:
        """A wall that lies wholly in a face of the box gives way to the face, unless it is a patch."""
        leading = {part.names[0] for part in self.parts.values()}
        return [name for name in self.areas if name in leading or name in self.patches]
