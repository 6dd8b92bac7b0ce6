"""The volumes, areas, names and bounds of simple shapes and their combinations."""

from functools import reduce
from math import asin, pi, sqrt
from operator import or_

import numpy as np
import pytest
import sympy as sp
from manufactured import popcorn, unit_domain
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import Ball, Box, Cylinder, HalfSpace, LevelSet
from agfgen.jit.library import recording

pytestmark = pytest.mark.filterwarnings("ignore:The grid does not resolve")

X, Y, Z = (axis - 0.5 for axis in (x, y, z))
MID = (0.5, 0.5, 0.5)
RADIUS = sp.sqrt(X**2 + Y**2)
ANGLE = sp.atan2(Y, X)
CUBE = Box((0.25,) * 3, (0.75,) * 3)
ROD = Cylinder(MID, (1, 0, 0), 0.25) & Box((0.3, 0, 0), (0.7, 1, 1))


def measures(domain, *names):
    return ag.assemble(1 * ag.dx(domain=domain)), ag.assemble(1 * ag.ds(*names, domain=domain))


FLAT = {  # dimension, cells, shape, volume, area of the walls
    "box on grid lines": (3, 4, CUBE, 0.125, 1.5),
    "box within rounding of them": (3, 4, CUBE.translate((1e-15, -1e-15, 3e-14)), 0.125, 1.5),
    "box just off them": (3, 4, CUBE.translate((1e-9, -1e-7, 1e-5)), 0.125, 1.5),
    "turned box": (3, 5, CUBE.rotate(0.7, (1, 2, 3), MID), 0.125, 1.5),
    "box turned a quarter": (3, 4, CUBE.rotate(pi / 2, (0, 1, 0), MID), 0.125, 1.5),
    "box inside one cell": (3, 2, ~Box((0.1,) * 3, (0.2,) * 3), 0.999, 0.06),
    "box that is the grid's": (2, 3, Box((0, 0), (1, 1)), 1, 0),
    "boxes side by side": (2, 7, Box((0.1, 0.1), (0.5, 0.9)) | Box((0.5, 0.1), (0.9, 0.5)), 0.48, 3.2),
    "boxes corner to corner": (2, 10, Box((0.1, 0.1), (0.5, 0.5)) | Box((0.5, 0.5), (0.9, 0.9)), 0.32, 3.2),
    "notch flush with a side": (3, 5, CUBE - Box((0.5,) * 3, (0.75,) * 3), 7 / 64, 1.5),
    "plane through vertices": (3, 4, HalfSpace((1, 0, 0), (1, 1, 1)), 1 / 6, sqrt(3) / 2),
    "plane all but on a facet": (2, 4, HalfSpace((0.5, 0.5), (1e-11, 1)), 0.5, 1),
    "nonlinear level set on facets": (2, 8, LevelSet(X**2 - 1 / 16), 0.5, 2),
    "and with its crest on one too": (2, 8, LevelSet((x - 0.75) ** 2 - 0.0625000000000005), 0.5, 1),
    "octahedron": (3, 6, LevelSet(abs(X) + abs(Y) + abs(Z) - 1 / 3), 4 / 81, 4 * sqrt(3) / 9),
    "square by Max": (2, 7, LevelSet(sp.Max(abs(X), abs(Y)) - 0.3), 0.36, 2.4),
    "cross by Min": (2, 7, LevelSet(sp.Min(abs(X), abs(Y)) - 0.1), 0.36, 3.2),
    "step by Piecewise": (2, 7, LevelSet(y - sp.Piecewise((0.3, x < 0.5), (0.6, True))), 0.45, 1.3),
    "step by Heaviside": (2, 8, LevelSet(y - 0.3 - 0.3 * sp.Heaviside(X)), 0.45, 1.3),
    "strip": (2, 5, Cylinder((0.5, 0.5), (1, 0), 0.2), 0.4, 2),
}
SPANDREL = 0.09 * (1 - pi / 4)
CURVED = {
    "saddle on facets": (2, 8, LevelSet(X * Y), 0.5, 2),
    "disc tangent to facets": (2, 8, Ball((0.5, 0.5), 0.25), pi / 16, pi / 2),
    "disc tangent to the box": (2, 5, ~Ball((0.5, 0.5), 0.5), 1 - pi / 4, pi),
    "shallow cap past a facet": (2, 8, Ball((0.43, 0.5), 0.25 + 1e-8), pi * (0.25 + 1e-8) ** 2, 2 * pi * (0.25 + 1e-8)),
    "discs that touch": (2, 9, Ball((0.3, 0.5), 0.2) | Ball((0.7, 0.5), 0.2), 0.08 * pi, 0.8 * pi),
    "one disc given twice": (2, 9, Ball((0.5, 0.5), 0.3) | LevelSet(RADIUS - 0.3), 0.09 * pi, 0.6 * pi),
    "fillet": (
        2,
        9,
        Box((0.5, 0.5), (2, 2)) - (Box((0, 0), (0.8, 0.8)) - Ball((0.8, 0.8), 0.3)),
        0.25 - SPANDREL,
        0.4 + 0.15 * pi,
    ),
    "ellipse": (
        2,
        9,
        Ball((0, 0), 0.2).scale((2, 1)).rotate(1).translate((0.5, 0.5)),
        0.08 * pi,
        1.6 * float(sp.elliptic_e(0.75)),
    ),
    "sector by atan2": (2, 9, LevelSet(sp.Max(RADIUS - 0.4, 2 - abs(ANGLE))), 0.16 * (pi - 2), 0.8 * (pi - 1)),
    "rounded square": (
        2,
        9,
        LevelSet(sp.sqrt(sp.Max(abs(X) - 0.2, 0) ** 2 + sp.Max(abs(Y) - 0.2, 0) ** 2) - 0.1),
        0.32 + 0.01 * pi,
        1.6 + 0.2 * pi,
    ),
    "root of a coordinate": (2, 6, LevelSet(y - sp.sqrt(x) / 2), 1 / 3, sqrt(17) / 4 + float(sp.asinh(4)) / 16),
    "ball tangent to facets": (3, 8, Ball(MID, 0.25), pi / 48, pi / 4),
    "ball inside one cell": (3, 3, ~Ball((0.48, 0.52, 0.51), 0.01), 1 - 4e-6 * pi / 3, 4e-4 * pi),
    "balls that touch": (3, 7, Ball((0.3, 0.5, 0.5), 0.2) | Ball((0.7, 0.5, 0.5), 0.2), 0.064 * pi / 3, 0.32 * pi),
    "lens": (
        3,
        9,
        (Ball((0.4, 0.5, 0.5), 0.3) & Ball((0.6, 0.5, 0.5), 0.3)).rotate(1, (1, 2, 2), MID),
        0.056 * pi / 3,
        0.24 * pi,
    ),
    "rod with flat ends": (3, 8, ROD, pi / 40, 0.325 * pi),
    "half a ball": (3, 5, Ball(MID, 0.3) & HalfSpace(MID, (1, 0, 0)), 0.018 * pi, 0.27 * pi),
    "corner bitten off a box": (3, 4, CUBE - Ball((0.75,) * 3, 0.2), 0.125 - 0.008 * pi / 6, 1.5 - 0.01 * pi),
    "turned rod": (3, 8, ROD.rotate(0.9, (1, 2, 3), MID), pi / 40, 0.325 * pi),
    "capsule": (3, 7, ROD | Ball((0.3, 0.5, 0.5), 0.25) | Ball((0.7, 0.5, 0.5), 0.25), pi / 40 + pi / 48, 0.45 * pi),
    "crossed cylinders": (3, 7, Cylinder(MID, (1, 0, 0), 0.3) & Cylinder(MID, (0, 1, 0), 0.3), 0.144, 1.44),
    "cone": (
        3,
        7,
        LevelSet(RADIUS + z - 0.9) & HalfSpace((0, 0, 0.5), (0, 0, -1)),
        0.064 * pi / 3,
        0.16 * pi * (1 + sqrt(2)),
    ),
    "torus on facets": (3, 8, LevelSet((RADIUS - 0.3) ** 2 + Z**2 - 1 / 64), 0.6 * pi**2 / 64, 0.15 * pi**2),
}
CASES = [pytest.param(case, marks=pytest.mark.slow) if case == "capsule" else case for case in FLAT | CURVED]


@pytest.mark.parametrize("case", CASES)
def test_volume_and_wall_area(case):
    dim, cells, shape, *expected = (FLAT | CURVED)[case]
    tolerance = 1e-11 if case in FLAT else 1e-7
    if case == "capsule":  # its walls are tangent along two circles
        tolerance = 1e-6
    assert measures(unit_domain(dim, cells, shape), "surface") == pytest.approx(expected, rel=tolerance, abs=1e-13)


def test_star_across_the_cut_of_atan2():
    star = unit_domain(2, 15, LevelSet(RADIUS - 0.3 - 0.05 * sp.cos(5 * ANGLE + 1)))
    angles = np.linspace(0, 2 * pi, 400, endpoint=False)  # the trapezoidal rule is exact to rounding here
    length = 2 * pi * np.hypot(0.3 + 0.05 * np.cos(5 * angles), 0.25 * np.sin(5 * angles)).mean()
    assert measures(star) == pytest.approx((pi * (0.09 + 0.05**2 / 2), length), rel=1e-9)


def test_popcorn_flake():
    assert measures(unit_domain(3, 12, popcorn())) == pytest.approx((0.242535990721, 2.086578639), rel=1e-8)


def test_each_wall_keeps_its_name():
    shape = Ball((0.5, 0.5), 0.4, "arc") & HalfSpace((0.7, 0), (1, 0), "chord") & ~Ball((3, 3), 1, "far")
    domain = unit_domain(2, 9, shape)
    assert domain.boundaries == ["arc", "chord"]
    areas = [measures(domain, name)[1] for name in ("arc", "chord", "far", "xmin")]
    assert areas == pytest.approx([0.4 * (pi + 2 * asin(0.5)), 0.4 * sqrt(3), 0, 0])


def test_a_shared_wall_is_counted_once_and_takes_the_name_of_the_shape_it_bounds():
    domain = unit_domain(2, 7, Box((0.2, 0.2), (0.5, 0.6), "left") | Box((0.5, 0.2), (0.8, 0.4), "right"))
    assert [measures(domain, name)[1] for name in ("left", "right")] == pytest.approx([1.2, 0.8])


def test_box_faces_are_cut_and_keep_walls_that_lie_in_them():
    domain = unit_domain(3, 5, Cylinder(MID, (1, 0, 0), 0.3) & Box((0, 0, 0), (1, 1, 1), "ends"))
    assert domain.boundaries == ["xmin", "xmax", "surface"]
    assert measures(domain, "xmax")[1] == pytest.approx(0.09 * pi, rel=1e-9)


@pytest.mark.slow
def test_a_thousand_balls_need_no_kernel():
    centres = (np.indices((10, 10, 10)).reshape(3, -1).T + np.random.default_rng(0).uniform(0.45, 0.55, (1000, 3))) / 10
    with recording() as sources:
        domain = unit_domain(
            3, 20, reduce(or_, (Ball(centre, 0.04) for centre in centres)) & HalfSpace((0.1, 0, 0), (1, 0, 0))
        )
    assert not [source for source in sources if "level_set" in source.name]
    assert measures(domain) == pytest.approx((400 * pi * 0.04**3 / 3, 400 * pi * 0.04**2), rel=1e-7)


@pytest.mark.parametrize(
    "shape, lower, upper",
    [
        (Ball((1, 2), 3) | Box((0, 0), (5, 1)), (-2, -1), (5, 5)),
        (Box((0, 0), (2, 1)).rotate(pi / 2).translate((1, 0)), (0, 0), (1, 2)),
        (Ball((1, 0, 0), 1).scale((1, 2, -3)), (0, -2, -3), (2, 2, 3)),
        (ROD, (0.3, 0.25, 0.25), (0.7, 0.75, 0.75)),
        (HalfSpace((1, 0), (1, 1)) & HalfSpace((1, 0), (1, -1)) & HalfSpace((0, 0), (-1, 0)), (0, -1), (1, 1)),
    ],
)
def test_bounds(shape, lower, upper):
    assert np.array(shape.bounds) == pytest.approx(np.array([lower, upper]))


def test_shapes_print_as_they_were_made():
    shape = Ball((0, 0), 1, "disc") - Box((0, 0), (1, 2))
    assert repr(shape) == "(Ball((0.0, 0.0), 1.0, name='disc') & ~Box((0.0, 0.0), (1.0, 2.0), name='surface'))"
    assert repr(LevelSet(x - 1).scale(2)) == "<moved LevelSet(x - 1, name='surface')>"
    assert repr(HalfSpace((0, 0), (2, 0))) == "HalfSpace((0.0, 0.0), (1.0, 0.0), name='surface')"
    assert repr(Cylinder((0, 0), (0, 3), 2)) == "Cylinder((0.0, 0.0), (0.0, 1.0), 2.0, name='surface')"


def test_report():
    report = str(unit_domain(2, 4, ~Box((0.25, -1), (0.6, 2), "wall")))
    for fact in (
        "8 whole, 4 cut, 4 outside",
        "0.6 of a cell",
        "2 cells",
        "fluid regions       2",
        "wall              2",
    ):
        assert fact in report


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: Ball((0, 0), -1), "radius must be positive"),
        (lambda: Box((0, 0), (1, 0)), "above its lower"),
        (lambda: HalfSpace((0, 0), (0, 0)), "no direction"),
        (lambda: Ball((0, 0), 1) | Ball(MID, 1), "2D and 3D"),
        (lambda: unit_domain(3, 2, Ball((0, 0), 1)), "2D and 3D"),
        (lambda: (~Ball((0, 0), 1)).bounds, "unbounded"),
        (lambda: LevelSet("x - 1"), "never evaluated"),
        (lambda: unit_domain(2, 4, LevelSet(x + z)), "unknown in 2D"),
        (lambda: unit_domain(2, 4, LevelSet(sp.floor(3 * x) - y)), "cannot hold floor"),
        (lambda: unit_domain(2, 4, LevelSet(y - sp.sqrt(0.4 - x))), "not a real number at"),
        (lambda: unit_domain(2, 4, LevelSet(sp.sqrt(x - 0.5) - 0.4)), "not a real number at"),
        (lambda: unit_domain(2, 4, Ball((5, 5), 1)), "empty"),
        (lambda: unit_domain(2, 4, Ball((0.5, 0.5), 0.3) - Ball((0.5, 0.5), 0.3)), "empty"),
        (lambda: ag.Grid((0, 0), (1, 1), 10**6), "too many"),
        (lambda: ag.Grid((0, 0), (1, 1), 4, periodic=("z",)), "names axes"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ag.AgfgenError, match=message):
        mistake()
