"""`write`: fields and domains as files for ParaView."""

import os
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.geometry.domain import Domain
from agfgen.io.series import add_step
from agfgen.io.tessellation import INTERIOR, Tessellation, tessellate
from agfgen.io.vtu import BOUNDARY, escaped, geometry_arrays, write_vtu
from agfgen.spaces.function import Function

_of_series: WeakKeyDictionary[Domain, tuple[int, Tessellation]] = WeakKeyDictionary()


def _checked_path(path: Any, time: Any) -> Path:
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str) or "\0" in name or Path(name).suffix.lower() not in (".vtu", ".pvd"):
        raise AgfgenError(f"write needs a path that ends in .vtu, or .pvd for a time series, not {brief(repr(path))}.")
    if Path(name).suffix.lower() == ".pvd":
        if time is None:
            raise AgfgenError(f"{name} is a time series. Give each step's time, as in write(path, time=0.5, u=uh).")
        escaped(Path(name).name)
    elif time is not None:
        raise AgfgenError(f"time= makes a series, whose path must end in .pvd, unlike {name}. No field is named time.")
    return Path(name)


def _domain_of(fields: dict[str, Any]) -> Domain:
    if not fields:
        raise AgfgenError("There is nothing to write. Name each field, as in write(path, u=uh) or domain=domain.")
    for name, field in fields.items():
        if not isinstance(field, Function | Domain):
            cure = "Put an expression into one with Function(V).interpolate(expression)."
            if hasattr(field, "velocity"):
                cure = "Pass velocity=flow.velocity and pressure=flow.pressure."
            raise AgfgenError(f"{name} must be a Function or a Domain, not {brief(repr(field))}. {cure}")
        if not escaped(name).strip():
            raise AgfgenError("A field's name is blank. Give it one that ParaView can list.")
    domains = {name: field if isinstance(field, Domain) else field.space.domain for name, field in fields.items()}
    (first, domain), *others = domains.items()
    for name, other in others:
        if other is not domain:
            raise AgfgenError(f"{first} and {name} belong to different Domains. Write each to a file of its own.")
    return domain


def write(path: str | os.PathLike[str], /, *unnamed: Any, time: float | None = None, **fields: Any) -> None:
    """Writes Functions of one Domain, clipped to it, for ParaView. A Domain as a field adds its cuts and aggregates.

    `write("u.vtu", u=uh)` makes one file. `write("run.pvd", time=t, u=uh)` makes `t` the last step of a series.
    """
    if unnamed:
        raise AgfgenError("Each field needs a name, as in write(path, u=uh).")
    target, domain = _checked_path(path, time), _domain_of(fields)
    time = None if time is None else checks.real(time, "time")
    functions = {name: field for name, field in fields.items() if isinstance(field, Function)}
    arrays = geometry_arrays(domain._mesh) if len(functions) < len(fields) else {}
    for name in functions.keys() & {BOUNDARY, *arrays}:
        raise AgfgenError(f"The file has an array of its own named {name!r}. Give that field another name.")

    order = max([2, *(function.space.order for function in functions.values())])
    parts = order if domain.dim == 3 else 2 * order
    known = _of_series.get(domain)
    pieces = known[1] if known and known[0] == parts else tessellate(domain._mesh, parts)
    if not any(block.labels[0] == INTERIOR for block in pieces.blocks):
        raise AgfgenError("The domain is too small against its cells to be drawn. Fit the grid more closely round it.")
    if time is None:
        write_vtu(target, domain._mesh, pieces, functions, arrays)
    else:
        _of_series[domain] = parts, pieces
        add_step(target, time, lambda step: write_vtu(step, domain._mesh, pieces, functions, arrays))
