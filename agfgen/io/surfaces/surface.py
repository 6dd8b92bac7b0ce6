"""The shape that a surface of triangles encloses."""

import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from agfgen.errors import AgfgenError, brief, choices
from agfgen.io.surfaces.files import Part, check_count, check_part, read_mesh
from agfgen.shapes import regions
from agfgen.shapes.regions import Placement, Region, group
from agfgen.shapes.shape import DEFAULT_NAME, Shape, _checked_name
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
    return "", vertices, faces


def _joined(parts: list[Part]) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, np.ndarray]:
    """The names of the solids, all vertices, all faces, and the solid of each face."""
    if not (parts := [(name or DEFAULT_NAME, vertices, faces) for name, vertices, faces in parts if faces.size]):
        raise AgfgenError("It has no triangles. Export the body as a mesh of triangles.")
    names, points, triangles = zip(*parts, strict=True)
    check_count(sum(map(len, triangles)))
    for _, vertices, faces in parts:
        check_part(vertices, faces)
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    starts = np.cumsum([0, *map(len, points)])
    faces = np.vstack([part.astype(np.int64) + start for part, start in zip(triangles, starts, strict=False)])
    solids = np.repeat(np.array([numbers[name] for name in names], np.int64), [len(part) for part in triangles])
    return tuple(numbers), np.vstack(points), faces, solids


def _boundary_names(name: Names, solids: tuple[str, ...]) -> list[str]:
    if name is None:
        return [_checked_name(solid) for solid in solids]
    if not isinstance(name, Mapping):
        return [_checked_name(name)] * len(solids)
    for key in name:
        if key not in solids and key != "*":
            raise AgfgenError(f"It has no solid called {brief(repr(key))}. {brief(choices(key, solids), 500)}")
    return [_checked_name(name.get(solid, name.get("*", DEFAULT_NAME))) for solid in solids]


def _patch_names(shells: Shells, names: list[str]) -> list[str]:
    """The boundary names that share a shell with another."""
    of_shells = ({names[solid] for solid in np.unique(solids)} for solids in shells.split(shells.solids))
    return sorted({name for found in of_shells if len(found) > 1 for name in found})


class Surface(Shape, kind="surface"):
    """What an STL, OBJ or PLY file encloses, or arrays of vertices and faces. Ordinary faults are mended.

    `name` is one boundary name, a mapping from the names in `solids` to boundary names, or None to use those names.
    """

    def __init__(self, source: Any, faces: Any = None, name: Names = DEFAULT_NAME) -> None:
        from_file = isinstance(source, str | os.PathLike)
        if isinstance(faces, str | Mapping):  # other shapes take their name by position too
            faces, name = None, faces
        title = str(os.fspath(source)) if from_file and faces is None else "The surface"
        try:
            if faces is not None:
                parts = [_from_arrays((source, faces))]
            else:
                parts = read_mesh(Path(source)) if from_file else [_from_arrays(source)]
            solids, *arrays = _joined(parts)
            names = _boundary_names(name, solids)
            shells = mend(arrays[0], arrays[1], arrays[2], list(map(Solid, solids, names)), title)
            self._take(unite(shells), solids, names, _patch_names(shells, names))
        except AgfgenError as error:
            raise AgfgenError(f"{title}: {error}") from None

    def _take(self, shells: Shells, solids: tuple[str, ...], names: list[str], patches: list[str] | None) -> None:
        """Older saved files have no `patches`. Their shells are not united, so that their Functions still fit."""
        self._patches = patches
        self._shells, self._solids, self._solid_names = shells, solids, names
        self.dim, self.wall_names = 3, tuple(dict.fromkeys(names[solid] for solid in np.unique(shells.solids)))

    @property
    def solids(self) -> list[str]:
        """The names that the file gives its solids. One without a name is called "surface"."""
        return list(self._solids)

    def _arguments(self) -> dict[str, Any]:
        arrays = {field.name: getattr(self._shells, field.name) for field in fields(Shells)}
        return {"shells": arrays, "solids": self._solids, "names": self._solid_names, "patches": self._patches}

    @classmethod
    def from_recipe(cls, **arguments: Any) -> Shape:
        surface = cls.__new__(cls)
        shells = Shells(**{key: np.asarray(value) for key, value in arguments["shells"].items()})
        patches = arguments.get("patches")
        patches = None if patches is None else list(patches)
        surface._take(shells, tuple(arguments["solids"]), list(arguments["names"]), patches)
        return surface

    def _region(self, placement: Placement) -> Region:
        shells = self._shells
        is_old = self._patches is None
        open_names = frozenset(_patch_names(shells, self._solid_names) if self._patches is None else self._patches)
        fusible = None if is_old or len(shells.ends) > 1 else shells
        sides = []
        for solids, triangles in zip(*map(shells.split, (shells.solids, shells.vertices[shells.faces])), strict=True):
            present, patches = np.unique(solids, return_inverse=True)
            names = tuple(self._solid_names[solid] for solid in present)
            sides.append(regions.polyhedron(placement, names, triangles, patches, open_names, fusible))
        bodies: dict[int, list[Region]] = {int(shell): [sides[shell]] for shell in np.flatnonzero(shells.owners < 0)}
        for cavity in np.flatnonzero(shells.owners >= 0):
            bodies[int(shells.owners[cavity])].append(~sides[cavity])
        return group(True, (group(False, members, 3) for members in bodies.values()), 3)
