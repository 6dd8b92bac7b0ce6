"""`plot`: fields, results and domains as matplotlib figures. matplotlib is slow to import, so that waits for a call."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from agfgen.domain.domain import Domain
from agfgen.errors import AgfgenError, brief
from agfgen.forms.terminals import AXES
from agfgen.problems.problem import Result
from agfgen.spaces.function import Function
from agfgen.viz.drawing import draw_cells, draw_field, draw_walls
from agfgen.viz.planes import IS_DRAWN_HERE, Plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _panels(thing: object) -> Mapping[str, Function | Domain]:
    if isinstance(thing, Function | Domain):
        return {"": thing}
    if isinstance(thing, Result):
        return thing.fields
    found = {name: getattr(thing, name, None) for name in ("velocity", "pressure")}
    fields = {name: field for name, field in found.items() if isinstance(field, Function)}
    if len(fields) == len(found):
        return fields
    cure = "Call its solve() first." if hasattr(thing, "solve") else "Use Function(V).interpolate for an expression."
    raise AgfgenError(f"plot draws a Function, a Domain or a solved flow, not {brief(repr(thing))}. {cure}")


def _check_finite(function: Function) -> None:
    if function.space.domain.mesh.total(not np.isfinite(function.values).all()):
        raise AgfgenError("The function has values that are not finite. Check the data or the solve that made it.")


def _checked_axes(axes: object, count: int) -> list["Axes"]:
    from matplotlib.axes import Axes

    found = list(np.ravel(np.array(axes, object)))
    if len(found) != count or not all(isinstance(one, Axes) and one.name == "rectilinear" for one in found):
        wanted = "one plain matplotlib Axes" if count == 1 else "two plain matplotlib Axes, for velocity and pressure"
        raise AgfgenError(f"axes must be {wanted}, not {brief(repr(axes))}.")
    return found


def _new_axes(plane: Plane, count: int) -> list["Axes"]:
    from matplotlib import pyplot

    width, height = np.maximum(plane.inches, 1) + np.array([2.4, 0.9])  # with the labels and the colour bar
    rows, columns = (count, 1) if plane.is_wide else (1, count)
    figure = pyplot.figure(figsize=(columns * width, rows * height), layout="compressed")
    return list(figure.subplots(rows, columns, squeeze=False).ravel())


def _draw(axes: "Axes", plane: Plane, name: str, panel: Function | Domain) -> None:
    if isinstance(panel, Domain):
        draw_cells(axes, plane)
    else:
        draw_field(axes, plane, panel, name)
    draw_walls(axes, plane)
    x_limits, y_limits = zip(plane.lower, plane.upper, strict=True)
    x_label, y_label = (AXES[axis] for axis in plane.axes)
    axes.set(xlim=x_limits, ylim=y_limits, xlabel=x_label, ylabel=y_label, aspect="equal")
    if plane.caption:
        axes.set_title(plane.caption)


def plot(
    thing: Function | Domain | Result,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    axes: "Axes | Sequence[Axes] | None" = None,
) -> "Figure":
    """Draws a Function, a Domain's cells and aggregates, or a solved flow's velocity and pressure.

    Parameters
    ----------
    thing : Function, Domain or Flow
        What to draw.
    x, y, z : float, optional
        In 3D, one of them places the slice that is drawn. By default it is the middle in z.
    axes : matplotlib.axes.Axes or a pair of them, optional
        Where to draw. A flow needs two.

    Returns
    -------
    matplotlib.figure.Figure
        Under MPI, only that of the first rank holds the picture, and only it saves a file.

    Examples
    --------
    >>> import agfgen as ag
    >>> figure = ag.plot(ag.Domain(ag.Grid((0, 0), (2, 1), (16, 8)), ~ag.Ball((1, 0.5), 0.3)))
    >>> [float(limit) for limit in figure.axes[0].get_xlim()]
    [0.0, 2.0]
    """
    panels = _panels(thing)
    for panel in panels.values():
        if isinstance(panel, Function):
            _check_finite(panel)
    targets = None if axes is None else _checked_axes(axes, len(panels))
    where = {name: value for name, value in zip(AXES, (x, y, z), strict=True) if value is not None}
    domains = [panel if isinstance(panel, Domain) else panel.space.domain for panel in panels.values()]
    planes = {domain: Plane(domain, where) for domain in dict.fromkeys(domains)}
    targets = targets or _new_axes(planes[domains[0]], len(panels))
    for target, domain, (name, panel) in zip(targets, domains, panels.items(), strict=True):
        _draw(target, planes[domain], name, panel)
    figure = targets[0].figure.figure  # the whole one, also for Axes in a subfigure
    if not IS_DRAWN_HERE:  # its picture is empty, and must not replace that of the first rank
        vars(figure)["savefig"] = lambda *arguments, **options: None
    return figure
