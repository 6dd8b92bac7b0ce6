"""`write`: fields and domains as files for ParaView."""

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from agfgen import checks
from agfgen.domain.domain import Domain
from agfgen.errors import AgfgenError, brief
from agfgen.io.atomic import whole_file
from agfgen.parallel import world
from agfgen.spaces.function import Function
from agfgen.viz.paraview.pvtu import write_pvtu
from agfgen.viz.paraview.series import add_step
from agfgen.viz.paraview.vtu import BOUNDARY, escaped, geometry_arrays, write_vtu
from agfgen.viz.tessellation import INTERIOR, Tessellation, tessellate

SUFFIX = ".pvtu" if world.SIZE > 1 else ".vtu"

_of_series: WeakKeyDictionary[Domain, tuple[int, Tessellation]] = WeakKeyDictionary()


def _checked_path(path: Any, time: Any) -> Path:
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str) or "\0" in name or Path(name).suffix.lower() not in (".vtu", ".pvtu", ".pvd"):
        raise AgfgenError(
            f"write needs a path that ends in .vtu or .pvtu, or .pvd for a time series, not {brief(repr(path))}."
        )
    if Path(name).suffix.lower() == ".pvd":
        if time is None:
            raise AgfgenError(f"{name} is a time series. Give each step's time, as in write(path, time=0.5, u=uh).")
        escaped(Path(name).name)
    elif time is not None:
        raise AgfgenError(f"time= makes a series, whose path must end in .pvd, unlike {name}. No field is named time.")
    elif world.SIZE > 1 or name.lower().endswith(".pvtu"):
        escaped(Path(name).name)
        return Path(name).with_suffix(".pvtu")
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


def write_fields(path: Path, fields: dict[str, Any], pending: ExitStack, repeatedly: bool = False) -> None:
    """The files get their names when `pending` closes."""
    domain = _domain_of(fields)
    functions = {name: field for name, field in fields.items() if isinstance(field, Function)}
    arrays = geometry_arrays(domain.mesh) if len(functions) < len(fields) else {}
    for name in functions.keys() & {BOUNDARY, *arrays}:
        raise AgfgenError(f"The file has an array of its own named {name!r}. Give that field another name.")

    order = max([2, *(function.space.order for function in functions.values())])
    parts, known = order if domain.dim == 3 else 2 * order, _of_series.get(domain)
    pieces = known[1] if known and known[0] == parts else tessellate(domain.mesh, parts)
    labels = world.distinct(np.concatenate([np.zeros(0, int), *(block.labels for block in pieces.blocks)])).tolist()
    if INTERIOR not in labels:
        raise AgfgenError("The domain is too small against its cells to be drawn. Fit the grid more closely round it.")
    if repeatedly:
        _of_series[domain] = parts, pieces
    nodal = {name: (function, function.storage.nodal_values()) for name, function in functions.items()}
    piece = partial(write_vtu, mesh=domain.mesh, pieces=pieces, labels=labels, functions=nodal, cell_arrays=arrays)
    if path.suffix == ".pvtu":
        write_pvtu(path, piece if pieces.blocks else None, pending)
    else:
        piece(pending.enter_context(whole_file(path)))


def write(path: str | os.PathLike[str], /, *unnamed: Any, time: float | None = None, **fields: Any) -> None:
    """Writes Functions of one Domain, clipped to it, for ParaView. A Domain as a field adds its cuts and aggregates.

    `write("u.vtu", u=uh)` makes one file. `write("run.pvd", time=t, u=uh)` makes `t` the last step of a series.
    """
    if unnamed:
        raise AgfgenError("Each field needs a name, as in write(path, u=uh).")
    target = _checked_path(path, time)
    world.check_alike("The path or a name given to write", (str(target), list(fields)))
    with ExitStack() as pending:
        if time is not None:
            target = add_step(target, checks.real(time, "time"), SUFFIX, pending)
        write_fields(target, fields, pending, repeatedly=time is not None)
        with world.apart():
            pending.close()
