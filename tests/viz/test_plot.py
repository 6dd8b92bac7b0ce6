"""Pictures are checked by their pixels and lines, against exact fields and shapes."""

from math import pi
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import colormaps, pyplot
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from sympy.abc import x, y, z

from agfgen import AgfgenError, Ball, Box, Domain, Function, FunctionSpace, Grid, HalfSpace, plot


@pytest.fixture(scope="module")
def disc():
    return Domain(Grid((-1, -1), (1, 1), 8), Ball((0, 0), 0.9))


@pytest.fixture(scope="module")
def ball():
    return Domain(Grid((-1, -1, -1), (1, 1, 1), 6), Ball((0, 0, 0), 0.8))


def field(domain, data):
    return Function(FunctionSpace(domain, "Q", 1, np.shape(data))).interpolate(data)


def pixels(figure, *points):
    figure.canvas.draw()
    image = np.asarray(figure.canvas.buffer_rgba())[::-1] / 255
    columns, rows = figure.axes[0].transData.transform(points).astype(int).T
    return image[rows, columns]


def segments(figure, label):
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == label)
    return line.get_xydata().reshape(-1, 3, 2)[:, :2]


def wall_length(figure):
    return np.linalg.norm(np.diff(segments(figure, "_boundary"), axis=1), axis=2).sum()


def test_scalar_is_coloured_by_value_and_clipped(disc):
    figure = plot(field(disc, x))
    expected = [colormaps["viridis"](0.25), colormaps["viridis"](0.75), (1, 1, 1, 1)]
    assert pixels(figure, (-0.45, 0.2), (0.45, -0.5), (0.7, 0.7)) == pytest.approx(np.array(expected), abs=0.02)
    assert wall_length(figure) == pytest.approx(1.8 * pi, rel=1e-4)
    assert pyplot.fignum_exists(figure.number)  # so that pyplot.show() shows it


@pytest.mark.parametrize("size", [1, 1e-6])
def test_streamlines_of_a_rotation_are_circles_in_the_domain(size):
    domain = Domain(Grid((-size, -size), (size, size), 8), Ball((0, 0), 0.9 * size))
    axes = plot(field(domain, (-y, x))).axes[0]
    (lines,) = (artist for artist in axes.collections if isinstance(artist, LineCollection))
    radii = [np.linalg.norm(line, axis=1) / size for line in lines.get_segments()]
    assert len(radii) > 5
    assert max(map(np.ptp, radii)) < 0.03 and max(map(np.max, radii)) < 0.91
    assert axes.collections[0].get_clim()[1] == pytest.approx(0.9 * size, rel=1e-4)


@pytest.mark.parametrize(
    "where, labels, radius, middle, slope",
    [({}, "xy", 0.8, 0, 5**0.5), ({"x": 0.48}, "yz", 0.64, 0.48, 20**0.5), ({"y": -0.64}, "xz", 0.48, -1.28, 17**0.5)],
)
def test_slices(ball, where, labels, radius, middle, slope):
    figure = plot(field(ball, x + 2 * y + 4 * z), **where)
    axes = figure.axes[0]
    assert axes.get_xlabel() + axes.get_ylabel() == labels
    assert wall_length(figure) == pytest.approx(2 * pi * radius, rel=1e-3)
    assert axes.collections[0].get_clim() == pytest.approx((middle - slope * radius, middle + slope * radius), abs=1e-3)


def test_slice_along_a_wall_shows_the_fluid_side():
    domain = Domain(Grid((0, 0, 0), (1, 1, 1), 4), Box((0.25, 0.25, 0), (0.75, 1, 0.5)))
    assert wall_length(plot(domain)) == pytest.approx(2.5)


def test_domain_shows_cells_and_links_to_roots():
    figure = plot(Domain(Grid((0, 0), (4, 2), (4, 2)), HalfSpace((2.3, 0), (1, 0))))
    keys = [patch.get_facecolor() for patch in figure.axes[0].get_legend().get_patches()]
    assert pixels(figure, (0.5, 0.3), (2.7, 0.3), (3.5, 0.3)) == pytest.approx(np.array(keys), abs=0.01)
    assert segments(figure, "link to root").tolist() == [[[2.5, 0.5], [1.5, 0.5]], [[2.5, 1.5], [1.5, 1.5]]]


def test_flow_fills_two_given_axes(disc):
    figure = Figure()
    flow = SimpleNamespace(velocity=field(disc, (0, 0)), pressure=field(disc, y))
    assert plot(flow, axes=figure.subplots(2)) is figure
    assert [axes.collections[0].colorbar.ax.get_ylabel() for axes in figure.axes] == ["velocity magnitude", "pressure"]
    assert figure.axes[0].collections[0].get_clim()[0] == 0
    assert pyplot.get_fignums() == []


def not_finite(domain):
    function = field(domain, 0)
    function.values = np.nan
    return function


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda disc, ball: plot(x), "interpolate"),
        (lambda disc, ball: plot(disc, z=0), "is 2D"),
        (lambda disc, ball: plot(ball, x=0, y=0), "only one"),
        (lambda disc, ball: plot(ball, z=2), "from -1 to 1"),
        (lambda disc, ball: plot(field(ball, 1), z=0.9), "misses the domain"),
        (lambda disc, ball: plot(ball, z="top"), "finite number"),
        (lambda disc, ball: plot(disc, axes=3), "one plain matplotlib Axes"),
        (lambda disc, ball: plot(not_finite(disc)), "not finite"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_figure(call, message, disc, ball):
    with pytest.raises(AgfgenError, match=message):
        call(disc, ball)
    assert pyplot.get_fignums() == []


def test_import_is_lazy_and_no_display_is_needed(python):
    script = (
        "import sys; from agfgen import *; print({'matplotlib', 'meshio'} & set(sys.modules));"
        "plot(Domain(Grid((0, 0), (1, 1), 2))).savefig('a.png')"
    )
    assert python.output("-c", script, MPLBACKEND=None, DISPLAY=None, WAYLAND_DISPLAY=None) == "set()"
    assert (python.folder / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("where", [0.13, 0.87])
def test_a_slice_along_a_flat_wall_shows_the_wall(where):
    domain = Domain(Grid((0, 0, 0), (1, 1, 1), 5), Box((0.13, 0.1, 0.3), (0.87, 0.7, 0.9)))
    outline = plot(domain, x=where).axes[0].lines[-1].get_xydata()
    assert [*np.nanmin(outline, axis=0), *np.nanmax(outline, axis=0)] == pytest.approx([0.1, 0.3, 0.7, 0.9], abs=1e-3)
