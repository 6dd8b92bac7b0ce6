"""`plot`: fields, flows and domains as matplotlib figures. matplotlib is slow to import, so that waits for a call."""

from typing import TYPE_CHECKING, Any

import numpy as np

from agfgen.domain.domain import Domain
from agfgen.errors import AgfgenError, brief
from agfgen.forms.terminals import AXES
from agfgen.parallel import world
from agfgen.spaces.function import Function, evaluate
from agfgen.viz.planes import Plane, drawn_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OUTSIDE, _WHOLE, _CUT, _LINK = "#e4e4e4", "#a9cce8", "#f6c177", "#a3261c"
_PIXELS = 700
_MOST_LINES = 160  # cells along an axis; beyond this, the grid's lines and the aggregates' links would hide the rest


def _lines(axes: "Axes", segments: np.ndarray, **style: Any) -> Any:
    """One artist for any number of segments."""
    gaps = np.full((len(segments), 1, 2), np.nan)
    across, up = np.concatenate([segments, gaps], axis=1).reshape(-1, 2).T
    return axes.plot(across, up, solid_capstyle="round", snap=False, **style)[0]


def _colour(axes: "Axes", plane: Plane, function: Function) -> tuple[Any, float]:
    """The coloured area, and the largest value shown. Under MPI it is a raster, whose size the grid does not set."""
    from matplotlib.tri import Triangulation

    if world.SIZE > 1:
        across, up, points = plane.raster(_PIXELS)
        values = function.at(points.reshape(-1, plane.domain.dim), outside=np.nan).reshape(len(across) ** 2, -1)
    else:
        values = evaluate(function, function.storage.nodal_values(), plane.pieces.cells, plane.pieces.places)
    is_scalar = values.shape[1] == 1
    shown = values[:, 0] if is_scalar else np.linalg.norm(values, axis=1)
    known = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
    low, high = known.min() if is_scalar else 0, known.max()
    if high - low <= 1e-10 * abs(high):  # a constant, whose rounding would otherwise fill the colour scale
        margin = (abs(high) or 1) / 10
        low, high = low - margin * is_scalar, high + margin
    if world.SIZE > 1:
        return axes.pcolormesh(across, up, shown.reshape(len(up), -1), vmin=low, vmax=high), known.max()
    triangles = Triangulation(plane.points[:, 0], plane.points[:, 1], plane.triangles)
    return axes.tripcolor(triangles, shown, shading="gouraud", vmin=low, vmax=high), known.max()


def _draw_field(axes: "Axes", plane: Plane, function: Function, name: str) -> None:
    colours, largest = _colour(axes, plane, function)
    colours.set_rasterized(True)
    width, height = plane.upper - plane.lower
    bar = axes.inset_axes((1 + 0.025 * max(1, height / width), 0, 0.03 * max(1, height / width), 1))
    axes.figure.colorbar(
        colours, cax=bar, label=name if function.space.components == 1 else f"{name} magnitude".strip()
    )
    if function.space.shape == (plane.domain.dim,) and world.anywhere(largest > 0):
        across, up, points = plane.raster(300)
        along = function.at(points, outside=np.nan)[..., plane.axes] / (largest or 1)
        along[np.linalg.norm(along, axis=-1) < 1e-6] = np.nan  # what is left of a flow through the slice is noise
        density = np.maximum(1.2 * np.array([width, height]) / max(width, height), 0.6)
        style: dict[str, Any] = {"color": "white", "linewidth": 0.6, "arrowsize": 0.7, "density": tuple(density)}
        axes.streamplot(across, up, *np.ma.masked_invalid(along).transpose(2, 0, 1), **style)


def _draw_cells(axes: "Axes", plane: Plane) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    mesh, cells, spacing = plane.domain.mesh, plane.cells, plane.domain.grid.spacing[plane.axes]
    positions, to_root = (drawn_rows(rows[cells]) for rows in (mesh.positions, mesh.aggregates.to_root))
    positions, states = positions[:, plane.axes], np.zeros(plane.counts, np.int8)
    states[tuple(positions.T)] = 1 + drawn_rows(mesh.fractions[cells] < 1)
    edges = [plane.lower[axis] + spacing[axis] * np.arange(plane.counts[axis] + 1) for axis in range(2)]
    colours = ListedColormap([_OUTSIDE, _WHOLE, _CUT])
    axes.pcolormesh(*edges, states.T, cmap=colours, vmin=0, vmax=2, rasterized=True)
    thin = min(1, 40 / plane.counts.max())
    if plane.counts.max() <= _MOST_LINES:
        axes.vlines(edges[0], *edges[1][[0, -1]], color="white", linewidth=0.6 * thin)
        axes.hlines(edges[1], *edges[0][[0, -1]], color="white", linewidth=0.6 * thin)
    joined = to_root.any(axis=1)
    starts = plane.lower + spacing * (positions[joined] + 0.5)
    ends = starts + spacing * to_root[joined][:, plane.axes]
    style = {"color": _LINK, "linewidth": 1.2 * thin, "marker": "o", "markersize": 3.5 * thin, "markeredgewidth": 0}
    links = _lines(axes, np.stack([starts, ends], axis=1), markevery=slice(1, None, 3), label="link to root", **style)
    keys = [Patch(color=c, label=label) for c, label in ((_WHOLE, "whole"), (_CUT, "cut"), (_OUTSIDE, "outside"))]
    axes.legend(handles=[*keys, links], loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")


def _panels(thing: Any) -> dict[str, Any]:
    if isinstance(thing, Function | Domain):
        return {"": thing}
    panels = {name: getattr(thing, name, None) for name in ("velocity", "pressure")}
    if all(isinstance(panel, Function) for panel in panels.values()):
        return panels
    cure = "Call its solve() first." if hasattr(thing, "solve") else "Use Function(V).interpolate for an expression."
    raise AgfgenError(f"plot draws a Function, a Domain or a solved flow, not {brief(repr(thing))}. {cure}")


def _checked_axes(axes: Any, count: int) -> list["Axes"]:
    from matplotlib.axes import Axes

    found = list(np.ravel(np.array(axes, object)))
    if len(found) != count or not all(isinstance(one, Axes) and one.name == "rectilinear" for one in found):
        wanted = "one plain matplotlib Axes" if count == 1 else "two plain matplotlib Axes, for velocity and pressure"
        raise AgfgenError(f"axes must be {wanted}, not {brief(repr(axes))}.")
    return found


def _new_axes(plane: Plane, count: int) -> list["Axes"]:
    from matplotlib import pyplot

    extent = plane.upper - plane.lower
    is_wide = extent[0] > 1.4 * extent[1]
    width, height = np.maximum(extent * min(7.5 / extent[0], 4 / extent[1]), 1) + np.array([2.4, 0.9])
    rows, columns = (count, 1) if is_wide else (1, count)
    figure = pyplot.figure(figsize=(columns * width, rows * height), layout="compressed")
    return list(figure.subplots(rows, columns, squeeze=False).ravel())


def plot(
    thing: Any, *, x: float | None = None, y: float | None = None, z: float | None = None, axes: Any = None
) -> "Figure":
    """Draws a Function, a Domain's cells and aggregates, or a solved flow's velocity and pressure.

    In 3D it draws the slice at `x`, `y` or `z`, by default the middle in z. `axes` are matplotlib Axes to draw in.
    """
    panels = _panels(thing)
    if world.anywhere(any(isinstance(one, Function) and not np.isfinite(one.values).all() for one in panels.values())):
        raise AgfgenError("The function has values that are not finite. Check the data or the solve that made it.")
    targets = None if axes is None else _checked_axes(axes, len(panels))
    where = {name: value for name, value in zip(AXES, (x, y, z), strict=True) if value is not None}
    domains = [panel if isinstance(panel, Domain) else panel.space.domain for panel in panels.values()]
    planes = {domain: Plane(domain, where) for domain in dict.fromkeys(domains)}
    targets = targets or _new_axes(planes[domains[0]], len(panels))
    for target, domain, (name, panel) in zip(targets, domains, panels.items(), strict=True):
        plane = planes[domain]
        if isinstance(panel, Domain):
            _draw_cells(target, plane)
        else:
            _draw_field(target, plane, panel, name)
        _lines(target, plane.walls, color="black", linewidth=0.9, label="_boundary", zorder=3)
        limits, (across, up) = np.array([plane.lower, plane.upper]).T, (AXES[axis] for axis in plane.axes)
        target.set(xlim=limits[0], ylim=limits[1], xlabel=across, ylabel=up, aspect="equal")
        if plane.caption:
            target.set_title(plane.caption)
    figure: Any = targets[0].figure.figure
    if world.RANK:  # its picture is empty, and must not replace that of the first rank
        figure.savefig = lambda *arguments, **options: None
    return figure
