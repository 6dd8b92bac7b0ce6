"""`write`: fields and domains as files for ParaView."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from agfgen import checks
from agfgen.domain.domain import Domain
from agfgen.errors import AgfgenError, brief
from agfgen.io.atomic import whole_file
from agfgen.parallel import world
from agfgen.progress import report, stage
from agfgen.spaces.evaluation import Evaluator
from agfgen.spaces.function import Function
from agfgen.viz.clipping import INTERIOR
from agfgen.viz.paraview.encoding import escaped
from agfgen.viz.paraview.pvtu import Arrays, write_pvtu
from agfgen.viz.paraview.series import list_step
from agfgen.viz.paraview.vtu import BOUNDARY, MATERIAL, geometry_arrays, write_vtu
from agfgen.viz.tessellation import Tessellation, tessellate

SUFFIX = ".pvtu" if world.SIZE > 1 else ".vtu"

_of_series: WeakKeyDictionary[Domain, tuple[int, Tessellation]] = WeakKeyDictionary()


def _checked_path(path: object, time: float | None) -> Path:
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


def _domain_of(fields: Mapping[str, Function | Domain]) -> Domain:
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


def write_fields(
    path: Path, fields: Mapping[str, Function | Domain], pending: ExitStack, repeatedly: bool = False
) -> None:
    """The files get their names when `pending` closes."""
    domain = _domain_of(fields)
    functions = {name: field for name, field in fields.items() if isinstance(field, Function)}
    arrays = geometry_arrays(domain.mesh) if len(functions) < len(fields) else {}
    if len(domain.mesh.material_names) > 1:
        arrays[MATERIAL] = domain.mesh.materials.astype(np.int32)
    for name in functions.keys() & {BOUNDARY, *arrays}:
        raise AgfgenError(f"The file has an array of its own named {name!r}. Give that field another name.")

    order = max([2, *(function.space.order for function in functions.values())])
    # Quadratic cells would leave cracks between levels, and VTK 9.3 gets the volume of a quadratic cube wrong.
    quadratic = order == domain.dim == 2 and not domain.mesh.forest.depth
    parts = order if domain.dim == 3 or quadratic else 2 * order
    known_parts, tessellation = _of_series.get(domain, (0, None))
    if tessellation is None or known_parts != parts:
        tessellation = tessellate(domain.mesh, parts, quadratic)
    own_labels = np.concatenate([np.zeros(0, int), *(block.labels for block in tessellation.blocks)])
    labels = world.distinct(own_labels).tolist()
    if INTERIOR not in labels:
        raise AgfgenError("The domain is too small against its cells to be drawn. Fit the grid more closely round it.")
    if repeatedly:
        _of_series[domain] = parts, tessellation
    evaluators = {name: Evaluator(function.storage) for name, function in functions.items()}

    def write_own(target: Path) -> Arrays:
        return write_vtu(target, domain.mesh, tessellation, labels, evaluators, arrays)

    if path.suffix == ".pvtu":
        write_pvtu(path, write_own if tessellation.blocks else None, pending)
    else:
        write_own(pending.enter_context(whole_file(path)))


def write(
    path: str | os.PathLike[str], /, *unnamed: object, time: float | None = None, **fields: Function | Domain
) -> None:
    """Writes Functions of one Domain, clipped to it, for ParaView.

    Parameters
    ----------
    path : str or path
        It ends in .vtu, or in .pvd for a time series. Under MPI a .vtu becomes a .pvtu, with a file for each rank.
    time : float, optional
        For a series, the time of this step. It becomes the last one: steps at later times are dropped.
    **fields : Function or Domain
        By the names that ParaView shows. A Domain adds its cut fractions, aggregates, regions and levels.

    Examples
    --------
    >>> import agfgen as ag
    >>> from pathlib import Path
    >>> u = ag.Function(ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 2)), "Q", 1))
    >>> for t in (0, 0.5):
    ...     ag.write("run.pvd", time=t, u=u.interpolate(t))
    >>> sorted(file.name for file in Path().glob("run*"))
    ['run.pvd', 'run_000000.vtu', 'run_000001.vtu']
    """
    if unnamed:
        raise AgfgenError("Each field needs a name, as in write(path, u=uh).")
    target = _checked_path(path, time)
    world.check_alike("The path or a name given to write", (str(target), list(fields)))
    with stage("writing"), ExitStack() as pending:
        if time is not None:
            target = world.on_first(partial(list_step, target, checks.real(time, "time"), SUFFIX, pending))
        report(detail=target.name)
        write_fields(target, fields, pending, repeatedly=time is not None)
        with world.apart():
            pending.close()
