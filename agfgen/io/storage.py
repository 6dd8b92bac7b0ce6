"""Saves and loads Functions with their spaces and domain. docs/storage.md gives the format."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from agfgen.errors import AgfgenError, brief
from agfgen.geometry.domain import Domain
from agfgen.geometry.grid import Grid
from agfgen.geometry.shapes import Shape
from agfgen.io.atomic import whole_file
from agfgen.io.expressions import decode, encode
from agfgen.spaces.function import Function
from agfgen.spaces.space import FunctionSpace

FORMAT, VERSION = "agfgen functions", 1


def _as_data(thing: Any, arrays: dict[str, np.ndarray]) -> Any:
    """For JSON. Large arrays go into `arrays`."""
    if isinstance(thing, Mapping):
        return {key: _as_data(value, arrays) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [_as_data(item, arrays) for item in thing]
    if isinstance(thing, sp.Basic):
        return {"expression": encode(thing)}
    if isinstance(thing, np.ndarray) and thing.size > 9:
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
            return Shape._kinds[fields.pop("kind")]._from_recipe(**fields) if "kind" in fields else fields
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
    arrays: dict[str, np.ndarray] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "grid": {key: getattr(domain.grid, key) for key in ("lower", "upper", "cells", "periodic")},
        "shape": domain._recipe,
        "root_fraction": domain._mesh.root_fraction,
        "several": several,
        "spaces": [{key: getattr(f.space, key) for key in ("family", "order", "shape", "extension")} for f in group],
    }
    arrays["header"] = np.frombuffer(json.dumps(_as_data(header, arrays)).encode(), np.uint8)
    # Cell by cell, so that the file does not depend on how nodes are numbered or aggregated.
    arrays["cells"] = domain._mesh.positions
    for index, function in enumerate(group):
        arrays[f"values{index}"] = function._storage.nodal_values()[function.space._nodes.of_cells]
    with whole_file(path) as temporary, open(temporary, "wb") as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def _rebuild(header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> list[Function]:
    domain = Domain(Grid(**header["grid"]), _from_data(header["shape"], arrays), header["root_fraction"])
    stored = np.ravel_multi_index(tuple(arrays["cells"].T), domain.grid.cells)
    if len(stored) < len(domain._mesh.positions):  # the regions that `permeability` left out
        cells = domain._mesh.number[stored]
        domain = domain._only(np.unique(domain._mesh.regions[cells[cells >= 0]]))
    rows = np.full(len(domain._mesh.number), len(stored))
    rows[stored] = np.arange(len(stored))
    rows = rows[domain._mesh.number >= 0]
    functions = [Function(FunctionSpace(domain, **space)) for space in header["spaces"]]
    for index, function in enumerate(functions):
        cells, nodes = np.divmod(function.space._nodes.homes, function.space._element.size)
        function.values = arrays[f"values{index}"][rows[cells], nodes].ravel()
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
