"""Saves and loads Functions with their spaces and domain. docs/storage.md gives the format."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from agfgen.domain.domain import Domain
from agfgen.errors import AgfgenError, brief
from agfgen.io.storage.archive import read_rows, write_archive
from agfgen.io.storage.expressions import decode, encode
from agfgen.mesh.grid import Grid
from agfgen.parallel import world
from agfgen.parallel.slabs import Slabs
from agfgen.shapes.shape import Shape
from agfgen.spaces.function import Function
from agfgen.spaces.space import FunctionSpace

FORMAT, VERSION = "agfgen functions", 1


def _as_data(thing: Any, arrays: dict[str, Any]) -> Any:
    """For JSON. Large arrays go into `arrays`."""
    if isinstance(thing, Mapping):
        return {key: _as_data(value, arrays) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [_as_data(item, arrays) for item in thing]
    if isinstance(thing, sp.Basic):
        return {"expression": encode(thing)}
    if isinstance(thing, Slabs) or (isinstance(thing, np.ndarray) and thing.size > 9):
        arrays[name := f"array{len(arrays)}"] = thing
        return {"array": name}
    return thing.tolist() if isinstance(thing, np.ndarray | np.generic) else thing


def _from_data(data: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    match data:
        case {"expression": rows}:
            return decode(rows)
        case {"array": name}:
            return arrays[name]
        case list():
            return [_from_data(item, arrays) for item in data]
        case dict():
            fields = {key: _from_data(value, arrays) for key, value in data.items()}
            return Shape.kinds[fields.pop("kind")].from_recipe(**fields) if "kind" in fields else fields
    return data


def _checked_path(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise AgfgenError(f"The first argument must be the path of a file, not {brief(repr(path))}.")
    return os.fspath(path)


def save(path: str | os.PathLike[str], functions: Any) -> None:
    """Writes a Function, or a tuple of Functions on one domain, with all that `load` needs to rebuild it."""
    path, several = _checked_path(path), isinstance(functions, tuple | list)
    group = list(functions) if several else [functions]
    if not all(isinstance(function, Function) for function in group) or len({f.space.domain for f in group}) != 1:
        raise AgfgenError(f"save takes a Function, or a tuple of Functions on one Domain, not {brief(functions)}.")
    domain = group[0].space.domain
    arrays: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "grid": {key: getattr(domain.grid, key) for key in ("lower", "upper", "cells", "periodic")},
        "shape": domain.recipe,
        "root_fraction": domain.mesh.root_fraction,
        "several": several,
        "spaces": [{key: getattr(f.space, key) for key in ("family", "order", "shape", "extension")} for f in group],
    }
    arrays["header"] = np.frombuffer(json.dumps(_as_data(header, arrays)).encode(), np.uint8)
    # Cell by cell, so that the file does not depend on how nodes are numbered or aggregated.
    owned = domain.mesh.owned
    rows = {"cells": domain.mesh.positions[owned]}
    for index, function in enumerate(group):
        rows[f"values{index}"] = function.storage.nodal_values()[function.space.dofmap.piece_to_nodes[owned]]
    count = world.count(owned.sum())
    write_archive(path, arrays | {name: Slabs(own, (count, *own.shape[1:])) for name, own in rows.items()})


def _stored_rows(archive: zipfile.ZipFile, domain: Domain) -> np.ndarray:
    """For each active cell, its row in the file, or -1."""
    mesh, rows = domain.mesh, np.full(len(domain.mesh.positions) + 1, -1)
    for first, positions in read_rows(archive, "cells"):
        rows[mesh.number[mesh.window.flat(positions)]] = first + np.arange(len(positions))
    return rows[:-1]


def _fill(function: Function, archive: zipfile.ZipFile, name: str, rows: np.ndarray) -> None:
    nodes, filled = function.space.dofmap, 0
    cells, local = np.divmod(nodes.homes[: nodes.owned], function.space.element.size)
    values, wanted = function.values.reshape(-1, function.space.components), rows[cells]
    for first, stored in read_rows(archive, name):
        here = np.flatnonzero((first <= wanted) & (wanted < first + len(stored)))
        values[here], filled = stored[wanted[here] - first, local[here]], filled + len(here)
    if filled < len(values):
        raise ValueError("cells are missing")


def _rebuild(header: dict[str, Any], arrays: Any) -> list[Function]:
    domain = Domain(Grid(**header["grid"]), _from_data(header["shape"], arrays), header["root_fraction"])
    stored = domain.mesh.regions_with(_stored_rows(arrays.zip, domain) >= 0)
    domain = domain._only(np.flatnonzero(stored)) if stored.any() else domain  # `permeability` leaves some out
    functions, rows = (
        [Function(FunctionSpace(domain, **space)) for space in header["spaces"]],
        _stored_rows(arrays.zip, domain),
    )
    with world.apart():
        for index, function in enumerate(functions):
            _fill(function, arrays.zip, f"values{index}", rows)
    return functions


def load(path: str | os.PathLike[str]) -> Any:
    """What `save` wrote: a Function or a tuple of them. `function.space.domain` is the domain."""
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
