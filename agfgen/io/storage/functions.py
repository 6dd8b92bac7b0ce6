"""Saves and loads Functions with their spaces and domain. docs/storage.md gives the format."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from agfgen import checks
from agfgen.arrays import Integers
from agfgen.domain.domain import Domain, checked_root_fraction
from agfgen.domain.geometry import Geometry
from agfgen.errors import AgfgenError, brief
from agfgen.io.images import image  # noqa: F401  a kind of shape is known once its module is imported
from agfgen.io.storage.archive import read_rows, write_archive
from agfgen.io.storage.cells import own_rows, split_rows, stored_rows, stored_trees
from agfgen.io.storage.expressions import decode, encode
from agfgen.io.surfaces import surface  # noqa: F401
from agfgen.mesh.grid import Grid
from agfgen.parallel.slabs import Entries, Slabs
from agfgen.shapes import primitives  # noqa: F401
from agfgen.shapes.base import Shape
from agfgen.spaces.function import Function
from agfgen.spaces.space import FunctionSpace

FORMAT = "agfgen functions"
VERSION = 2
_SPACE_KEYS = ("family", "order", "shape", "extension", "on")


def _as_data(thing: object, arrays: dict[str, Entries | Slabs]) -> object:
    """For JSON. Large arrays go into `arrays`."""
    if isinstance(thing, Mapping):
        return {key: _as_data(value, arrays) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [_as_data(item, arrays) for item in thing]
    if isinstance(thing, sp.Basic):
        return {"expression": encode(thing)}
    if isinstance(thing, Slabs) or (isinstance(thing, np.ndarray) and thing.size > 9):
        name = f"array{len(arrays)}"
        arrays[name] = thing
        return {"array": name}
    return thing.tolist() if isinstance(thing, np.ndarray | np.generic) else thing


def _from_data(data: object, arrays: Mapping[str, Entries]) -> Any:
    match data:
        case {"expression": rows}:
            return decode(rows)
        case {"array": name}:
            return arrays[name]
        case list():
            return [_from_data(item, arrays) for item in data]
        case dict():
            fields = {key: _from_data(value, arrays) for key, value in data.items()}
            if "kind" not in fields:
                return fields
            kind = fields.pop("kind")
            if kind not in Shape.kinds:
                raise AgfgenError(f"It has a shape of the kind {brief(repr(kind))}. Import the class for that first.")
            return Shape.kinds[kind].from_recipe(**fields)
    return data


def _checked_path(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise AgfgenError(f"The first argument must be the path of a file, not {brief(repr(path))}.")
    return os.fspath(path)


def save(path: str | os.PathLike[str], functions: Function | Sequence[Function]) -> None:
    """Writes Functions with all that `load` needs to rebuild them: their spaces, their cells and their shape.

    Parameters
    ----------
    path : str or path
        The file is written whole or not at all.
    functions : Function, or a tuple of Functions on one Domain
        What to write.

    Examples
    --------
    >>> import agfgen as ag
    >>> V = ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 2)), "Q", 1)
    >>> ag.save("pair.agf", (ag.Function(V), ag.Function(V)))
    >>> len(ag.load("pair.agf"))
    2
    """
    path = _checked_path(path)
    several = isinstance(functions, tuple | list)
    group = list(functions) if isinstance(functions, Sequence) else [functions]
    if not all(isinstance(function, Function) for function in group) or len({f.space.domain for f in group}) != 1:
        raise AgfgenError(f"save takes a Function, or a tuple of Functions on one Domain, not {brief(functions)}.")
    domain = group[0].space.domain
    arrays: dict[str, Entries | Slabs] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "grid": {key: getattr(domain.grid, key) for key in ("lower", "upper", "cells", "periodic")},
        "shape": domain.geometry.recipe,
        "materials": list(domain.geometry.material_recipes.items()),
        "patches": list(domain.geometry.patch_recipes.items()),
        "splits_cells": domain.geometry.splits_cells,
        "overlap": domain.geometry.overlap,
        "root_fraction": domain.mesh.root_fraction,
        "several": several,
        "spaces": [{key: getattr(f.space, key) for key in _SPACE_KEYS} for f in group],
    }
    arrays["header"] = np.frombuffer(json.dumps(_as_data(header, arrays)).encode(), np.uint8)
    # Cell by cell, so that the file does not depend on how nodes are numbered or aggregated.
    mesh = domain.mesh
    arrays["split"] = split_rows(mesh.forest.trees)
    tables: dict[str, Entries] = own_rows(mesh)
    for index, function in enumerate(group):
        tables[f"values{index}"] = function.storage.nodal_values()[function.space.dofmap.piece_to_nodes[mesh.owned]]
    count = mesh.count(mesh.owned)
    write_archive(path, arrays | {name: Slabs(own, (count, *own.shape[1:])) for name, own in tables.items()})


def _fill(function: Function, archive: zipfile.ZipFile, name: str, piece_to_row: Integers) -> None:
    dofmap = function.space.dofmap
    node_to_row = piece_to_row[dofmap.node_to_piece]
    node_to_local = dofmap.node_to_local
    values = function.values.reshape(-1, function.space.components)
    filled = 0
    for first, stored in read_rows(archive, name):
        nodes = np.flatnonzero((first <= node_to_row) & (node_to_row < first + len(stored)))
        values[nodes] = stored[node_to_row[nodes] - first, node_to_local[nodes]]
        filled += len(nodes)
    if filled < len(values):
        raise ValueError("cells are missing")


def _rebuild(header: dict[str, Any], arrays: np.lib.npyio.NpzFile) -> list[Function]:
    archive = arrays.zip
    assert archive is not None
    grid = Grid(**header["grid"])
    materials, patches = (dict(_from_data(header.get(key, []), arrays)) for key in ("materials", "patches"))
    geometry = Geometry.of(grid, _from_data(header["shape"], arrays), materials, patches)
    geometry = replace(geometry, splits_cells=bool(header.get("splits_cells")))
    geometry = geometry.overlapping(checks.real(header.get("overlap", 0), "The overlap"))
    trees = stored_trees(grid, arrays, header["version"])
    domain = Domain.on_trees(geometry, trees, checked_root_fraction(header["root_fraction"]))
    domain.warn_of_shortcomings()
    is_stored = domain.mesh.regions_with(stored_rows(archive, domain.mesh) >= 0)
    if is_stored.any():  # `permeability` leaves some regions out
        domain = domain.of_regions(np.flatnonzero(is_stored))
    piece_to_row = stored_rows(archive, domain.mesh)
    functions = [Function(FunctionSpace(domain, **space)) for space in header["spaces"]]

    def fill_all(listed: list[Function]) -> None:
        for index, function in enumerate(listed):
            _fill(function, archive, f"values{index}", piece_to_row)

    domain.mesh.map(fill_all, [functions])
    return functions


def load(path: str | os.PathLike[str]) -> Any:  # one Function or a tuple, and a union would make each caller test it
    """Reads what `save` wrote, with this or any earlier release, on any count of ranks.

    Parameters
    ----------
    path : str or path
        Of the file.

    Returns
    -------
    Function or tuple of Function
        As they were given to `save`. ``function.space.domain`` is their Domain.

    Examples
    --------
    >>> import agfgen as ag
    >>> from sympy.abc import x, y
    >>> V = ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 2)), "Q", 1)
    >>> ag.save("u.agf", ag.Function(V).interpolate(x * y))
    >>> float(ag.load("u.agf").at((0.5, 0.5)))
    0.25
    """
    path = _checked_path(path)
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError("another format")
            if header["version"] > VERSION:
                raise AgfgenError(
                    f"{path} has format version {header['version']}, and this agfgen reads up to {VERSION}. Upgrade it."
                )
            try:
                functions = _rebuild(header, arrays)
            except AgfgenError as error:
                raise AgfgenError(f"{path} is damaged, or cannot be rebuilt here: {error}") from None
            return tuple(functions) if header["several"] else functions[0]
    except OSError as error:
        raise AgfgenError(f"{path} cannot be read: {error.strerror or error}.") from None
    except (LookupError, TypeError, ValueError, EOFError, RecursionError, zipfile.BadZipFile, zlib.error):
        raise AgfgenError(f"{path} is damaged, or is not a file that agfgen's save wrote.") from None
