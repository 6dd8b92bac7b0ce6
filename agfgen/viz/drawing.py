"""Draws fields and cells into matplotlib Axes. matplotlib is slow to import, so that waits for a call."""

from typing import TYPE_CHECKING

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.spaces.function import Function
from agfgen.viz.planes import IS_DIVIDED, Plane, as_shown, colour_range, drawn_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.lines import Line2D

_COLOURS = {"outside": "#e4e4e4", "whole": "#a9cce8", "cut": "#f6c177"}
_LINK_COLOUR = "#a3261c"
_PIXELS = 700
_FILL = 0.94  # of the side of a finer cell; the rest is its border
_THINNEST = 1 / 16  # links, against those of the grid's own cells, so that a zoom still shows them
_MOST_LINES = 160  # cells along an axis; beyond this, the grid's lines would hide the rest


def _lines(axes: "Axes", segments: Floats) -> "Line2D":
    """One artist for any number of segments."""
    gaps = np.full((len(segments), 1, 2), np.nan)
    across, up = np.concatenate([segments, gaps], axis=1).reshape(-1, 2).T
    return axes.plot(across, up, solid_capstyle="round", snap=False)[0]


def draw_walls(axes: "Axes", plane: Plane) -> None:
    _lines(axes, plane.walls).set(color="black", linewidth=0.9, label="_boundary", zorder=3)


def _colour(axes: "Axes", plane: Plane, function: Function) -> tuple["Collection", float]:
    """The coloured area, and the largest value shown. Under MPI it is a raster, whose size the grid does not set."""
    from matplotlib.tri import Triangulation

    if IS_DIVIDED:
        across, up, points = plane.raster(_PIXELS)
        values = function.at(points.reshape(-1, plane.domain.dim), outside=np.nan).reshape(len(across) ** 2, -1)
        shown = as_shown(values)
    else:
        values, shown = plane.values_of(function)
    low, high = colour_range(shown, is_scalar=values.shape[1] == 1)
    largest = float(np.nanmax(shown, initial=0))
    if IS_DIVIDED:
        return axes.pcolormesh(across, up, shown.reshape(len(up), -1), vmin=low, vmax=high), largest
    is_absent = np.isnan(shown[plane.triangles[:, 0]])
    triangles = Triangulation(plane.points[:, 0], plane.points[:, 1], plane.triangles, is_absent)
    return axes.tripcolor(triangles, shown, shading="gouraud", vmin=low, vmax=high), largest


def _draw_streamlines(axes: "Axes", plane: Plane, function: Function, top_speed: float) -> None:
    across, up, points = plane.raster(300)
    in_plane = function.at(points, outside=np.nan)[..., plane.axes] / (top_speed or 1)
    in_plane[np.linalg.norm(in_plane, axis=-1) < 1e-6] = np.nan  # what is left of a flow through the slice is noise
    u, v = np.ma.masked_invalid(in_plane).transpose(2, 0, 1)
    extent = plane.upper - plane.lower
    density = tuple(np.maximum(1.2 * extent / extent.max(), 0.6))
    axes.streamplot(across, up, u, v, color="white", linewidth=0.6, arrowsize=0.7, density=density)


def draw_field(axes: "Axes", plane: Plane, function: Function, name: str) -> None:
    colours, largest = _colour(axes, plane, function)
    colours.set(rasterized=True, in_layout=False)  # to measure it, matplotlib would make a path of each triangle
    width, height = plane.upper - plane.lower
    stretch = max(1, height / width)
    bar = axes.inset_axes((1 + 0.025 * stretch, 0, 0.03 * stretch, 1))
    label = name if function.space.components == 1 else f"{name} magnitude".strip()
    axes.figure.colorbar(colours, cax=bar, label=label)
    is_vector = function.space.shape == (plane.domain.dim,)
    if is_vector and plane.domain.mesh.largest(np.array([largest])) > 0:
        _draw_streamlines(axes, plane, function, largest)


def _draw_grid(axes: "Axes", plane: Plane, pieces: Integers, thinning: float) -> None:
    """With these pieces, which lie in the grid's own cells."""
    from matplotlib.colors import ListedColormap

    mesh = plane.domain.mesh
    centres = drawn_rows(mesh.leaves[pieces].points(0.5))[:, plane.axes]
    is_cut = drawn_rows(mesh.fractions[pieces]) < 1
    edges = [np.linspace(plane.lower[axis], plane.upper[axis], plane.counts[axis] + 1) for axis in range(2)]
    states, *_ = np.histogram2d(centres[:, 0], centres[:, 1], bins=edges, weights=1 + is_cut)
    axes.pcolormesh(*edges, states.T, cmap=ListedColormap(list(_COLOURS.values())), vmin=0, vmax=2, rasterized=True)
    if plane.counts.max() <= _MOST_LINES:
        axes.vlines(edges[0], plane.lower[1], plane.upper[1], color="white", linewidth=0.6 * thinning)
        axes.hlines(edges[1], plane.lower[0], plane.upper[0], color="white", linewidth=0.6 * thinning)


def _draw_finer_cells(axes: "Axes", plane: Plane, pieces: Integers) -> None:
    """Their borders are gaps and not lines, so that they are in proportion at any zoom."""
    from matplotlib.collections import PolyCollection

    mesh = plane.domain.mesh
    leaves = mesh.leaves[pieces]
    centres = drawn_rows(leaves.points(0.5))[:, None, plane.axes]
    to_corners = drawn_rows(leaves.sides)[:, None, plane.axes] * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
    is_cut = drawn_rows(mesh.fractions[pieces]) < 1
    insides = centres + _FILL * to_corners
    layers = {"white": centres + to_corners, _COLOURS["whole"]: insides[~is_cut], _COLOURS["cut"]: insides[is_cut]}
    for colour, corners in layers.items():
        if len(corners):
            axes.add_collection(PolyCollection(corners, facecolors=colour, linewidths=0, snap=False, rasterized=True))


def _draw_links(axes: "Axes", plane: Plane, pieces: Integers, thinning: float) -> "Line2D":
    mesh = plane.domain.mesh
    steps = mesh.aggregates.steps_to_root[pieces]
    is_joined = np.asarray(steps.any(axis=1))
    joined = mesh.leaves[pieces[is_joined]]
    segments = np.stack([joined.points(0.5), joined.points(0.5 + steps[is_joined])], axis=1)
    links = _lines(axes, drawn_rows(segments)[:, :, plane.axes])
    links.set(color=_LINK_COLOUR, linewidth=1.2 * thinning, label="link to root")
    links.set(marker="o", markersize=3.5 * thinning, markeredgewidth=0, markevery=slice(1, None, 3))
    return links


def draw_cells(axes: "Axes", plane: Plane) -> None:
    """Whole and cut cells, and the links from cells to their roots."""
    from matplotlib.patches import Patch

    mesh = plane.domain.mesh
    scales = mesh.leaves[plane.pieces].scales
    _draw_grid(axes, plane, plane.pieces[scales == 1], thinning=min(1, 40 / plane.counts.max()))
    _draw_finer_cells(axes, plane, plane.pieces[scales < 1])
    links = []
    for level in mesh.levels:
        scale = 0.5**level
        thinning = min(1, 40 * max(scale, _THINNEST) / plane.counts.max())
        links.append(_draw_links(axes, plane, plane.pieces[scales == scale], thinning))
    keys = [Patch(color=_COLOURS[label], label=label) for label in ("whole", "cut", "outside")]
    axes.legend(handles=[*keys, links[0]], loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
