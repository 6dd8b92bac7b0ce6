"""The shape that a surface of triangles encloses."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agfgen.arrays import Floats, Integers
from agfgen.errors import AgfgenError, brief, choices
from agfgen.io.surfaces.files import read_mesh
from agfgen.io.surfaces.parsing import Part, check_count, check_part
from agfgen.shapes import regions
from agfgen.shapes.base import DEFAULT_NAME, Recipe, Shape, checked_name
from agfgen.shapes.regions import Placement, Region, group
from agfgen.shapes.surfaces.mending import mend
from agfgen.shapes.surfaces.repeats import Solid
from agfgen.shapes.surfaces.shells import Shells
from agfgen.shapes.surfaces.uniting import unite

Names = str | Mapping[str, str] | None


def _from_arrays(source: Any) -> Part:
    try:
        vertices, faces = map(np.asarray, source)
    except (TypeError, ValueError):
        raise AgfgenError(f"Give the path of a file, or vertices and faces, not {brief(repr(source), 80)}.") from None
    if vertices.shape[1:] != (3,) or vertices.dtype.kind not in "fiu":
        raise AgfgenError(f"The vertices must be numbers of shape (n, 3), not {vertices.dtype} of {vertices.shape}.")
    if faces.size and (faces.shape[1:] != (3,) or faces.dtype.kind not in "iu"):
        raise AgfgenError(f"The faces must be integers of shape (m, 3), not {faces.dtype} of {faces.shape}.")
    return Part("", vertices, faces)


def _joined(parts: list[Part]) -> tuple[tuple[str, ...], Floats, Integers, Integers]:
    """The names of the solids, all vertices, all faces, and the solid of each face."""
    parts = [part for part in parts if part.faces.size]
    if not parts:
        raise AgfgenError("It has no triangles. Export the body as a mesh of triangles.")
    counts = [len(part.faces) for part in parts]
    check_count(sum(counts))
    for part in parts:
        check_part(part.vertices, part.faces)
    names = [part.name or DEFAULT_NAME for part in parts]
    name_to_solid = {name: number for number, name in enumerate(dict.fromkeys(names))}
    part_to_solid = np.array([name_to_solid[name] for name in names], np.int64)
    starts = np.cumsum([0, *(len(part.vertices) for part in parts)])
    vertices = np.vstack([part.vertices for part in parts])
    faces = np.vstack([part.faces.astype(np.int64) + start for part, start in zip(parts, starts, strict=False)])
    return tuple(name_to_solid), vertices, faces, np.repeat(part_to_solid, counts)


def _boundary_names(name: Names, solids: tuple[str, ...]) -> list[str]:
    if name is None:
        return [checked_name(solid) for solid in solids]
    if not isinstance(name, Mapping):
        return [checked_name(name)] * len(solids)
    for key in name:
        if key not in solids and key != "*":
            raise AgfgenError(f"It has no solid called {brief(repr(key))}. {brief(choices(key, solids), 500)}")
    return [checked_name(name.get(solid, name.get("*", DEFAULT_NAME))) for solid in solids]


def _patch_names(shells: Shells, names: list[str]) -> list[str]:
    """The boundary names that share a shell with another."""
    patches: set[str] = set()
    for solids in shells.split(shells.solids):
        found = {names[solid] for solid in np.unique(solids)}
        if len(found) > 1:
            patches |= found
    return sorted(patches)


@dataclass(frozen=True)
class _Mesh:
    """A mended surface, as saved files hold it."""

    shells: Shells
    solids: tuple[str, ...]  # their names in the file
    names: list[str]  # the boundary name of each solid
    patches: list[str] | None  # None in older saved files, whose shells are not united, so that their Functions fit


def _mended(source: object, faces: object, name: Names) -> _Mesh:
    """Errors and warnings start with the name of the file."""
    title = "The surface"
    try:
        if faces is not None:
            parts = [_from_arrays((source, faces))]
        elif isinstance(source, str | os.PathLike):
            title = str(os.fspath(source))
            parts = read_mesh(Path(source))
        else:
            parts = [_from_arrays(source)]
        solids, vertices, triangles, face_to_solid = _joined(parts)
        names = _boundary_names(name, solids)
        shells = mend(vertices, triangles, face_to_solid, list(map(Solid, solids, names)), title)
        return _Mesh(unite(shells), solids, names, _patch_names(shells, names))
    except AgfgenError as error:
        raise AgfgenError(f"{title}: {error}") from None


class Surface(Shape, kind="surface"):
    """What a mesh of triangles encloses, in 3D.

    The polyhedron is integrated exactly, with its sharp edges. Ordinary faults are mended: unwelded vertices,
    T-junctions, flipped or repeated triangles, and, with a warning, holes and stray triangles. Bodies that touch or
    overlap are united. Files have no units, so `scale(1e-3)` turns millimetres into metres. `save` stores the mended
    triangles, so `load` does not need the file.

    Parameters
    ----------
    source : str, os.PathLike, array_like or tuple
        An STL (ASCII or binary), OBJ or PLY file; or the vertices, of shape (n, 3); or a pair of vertices and faces.
    faces : array_like of int, optional
        If `source` is the vertices: the three vertex numbers of each triangle, from 0, of shape (m, 3). Text or a
        mapping in this place is taken as `name`.
    name : str, mapping or None, default "surface"
        One boundary name for all solids; or a mapping from the names in `solids` to boundary names, in which "*" stands
        for the rest, which are otherwise "surface"; or None for the file's own names.

    Attributes
    ----------
    solids : list of str
        The names that the file gives its solids.

    Raises
    ------
    AgfgenError
        If the file is damaged, has more than 10 million triangles, or has no clear inside, as a sheet has none.

    Examples
    --------
    A corner of the unit cube has the volume 1/6.

    >>> import agfgen as ag
    >>> vertices = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
    >>> corner = ag.Surface(vertices, [(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)])
    >>> domain = ag.Domain(ag.Grid(*corner.bounds, 4), corner)
    >>> round(float(ag.assemble(1 * ag.dx(domain=domain))), 4)
    0.1667
    """

    dim = 3

    def __init__(
        self,
        source: str | os.PathLike[str] | ArrayLike | tuple[ArrayLike, ArrayLike] | _Mesh,
        faces: ArrayLike | Names = None,
        name: Names = DEFAULT_NAME,
    ) -> None:
        if isinstance(faces, str | Mapping):  # other shapes take their name by position too
            name = faces
            faces = None
        self._mesh = source if isinstance(source, _Mesh) else _mended(source, faces, name)
        present = np.unique(self._mesh.shells.solids)
        self.wall_names = tuple(dict.fromkeys(self._mesh.names[solid] for solid in present))

    def __repr__(self) -> str:
        names = ", ".join(map(repr, self.wall_names))
        return f"<Surface {names}: {len(self._mesh.shells.faces):,} triangles>"

    @property
    def solids(self) -> list[str]:
        """The names that the file gives its solids.

        Returns
        -------
        list of str
            The solids of an ASCII STL file, or the objects of an OBJ file (its groups, if it has no objects). One
            without a name is called "surface".

        Examples
        --------
        >>> import agfgen as ag
        >>> from pathlib import Path
        >>> vertices = ["v 0 0 0", "v 1 0 0", "v 0 1 0", "v 0 0 1"]
        >>> faces = ["o floor", "f 1 3 2", "o roof", "f 1 2 4", "f 1 4 3", "f 2 3 4"]
        >>> _ = Path("tent.obj").write_text("\\n".join(vertices + faces))
        >>> ag.Surface("tent.obj").solids
        ['floor', 'roof']
        """
        return list(self._mesh.solids)

    def _arguments(self) -> Recipe:
        mesh = self._mesh
        arrays = {field.name: getattr(mesh.shells, field.name) for field in fields(Shells)}
        return {"shells": arrays, "solids": mesh.solids, "names": mesh.names, "patches": mesh.patches}

    @classmethod
    def from_recipe(cls, **arguments: Any) -> Shape:
        shells = Shells(**{key: np.asarray(value) for key, value in arguments["shells"].items()})
        patches = arguments.get("patches")
        patches = None if patches is None else list(patches)
        mesh = _Mesh(shells, tuple(arguments["solids"]), list(arguments["names"]), patches)
        return cls(mesh)

    def region(self, placement: Placement) -> Region:
        mesh = self._mesh
        shells = mesh.shells
        open_names = frozenset(_patch_names(shells, mesh.names) if mesh.patches is None else mesh.patches)
        fusible = None if mesh.patches is None or len(shells.ends) > 1 else shells
        has_rough_ends = mesh.patches is not None  # a surface that was saved without patches keeps the cut that it had
        corners = shells.vertices[shells.faces]
        sides = []
        for solids, triangles in zip(shells.split(shells.solids), shells.split(corners), strict=True):
            present, patches = np.unique(solids, return_inverse=True)
            names = tuple(mesh.names[solid] for solid in present)
            sides.append(regions.polyhedron(placement, names, triangles, patches, open_names, fusible, has_rough_ends))
        bodies: dict[int, list[Region]] = {int(shell): [sides[shell]] for shell in np.flatnonzero(shells.owners < 0)}
        for cavity in np.flatnonzero(shells.owners >= 0):
            bodies[int(shells.owners[cavity])].append(~sides[cavity])
        return group(True, (group(False, members, 3) for members in bodies.values()), 3)
