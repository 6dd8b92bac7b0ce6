"""Level sets with kinks, above all the usual signed distance functions."""

from math import pi, sqrt

import numpy as np
import pytest
import sympy as sp
from distances import DISTANCES, box, length, smooth_union
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy.abc import x, y, z

import agfgen as ag
from agfgen.case.expression import parse
from agfgen.case.shapes import coordinates

pytestmark = pytest.mark.filterwarnings("ignore:The grid does not resolve")

PLANAR = [name for name, (dim, *_) in DISTANCES.items() if dim == 2]
ALL = [pytest.param(name, marks=pytest.mark.slow) if name == "rounded prism" else name for name in DISTANCES]


def measures(shape, dim, cells):
    domain = ag.Domain(ag.Grid([-1] * dim, [1] * dim, cells), shape)
    return ag.assemble(1 * ag.dx(domain=domain)), ag.assemble(1 * ag.ds("surface", domain=domain))


@pytest.mark.parametrize("name", ALL)
def test_distance_function_with_its_walls_on_grid_lines(name):
    dim, distance, *expected = DISTANCES[name]
    assert measures(ag.LevelSet(distance((x, y, z)[:dim])), dim, 10) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", [*PLANAR, "box", "capped cylinder", "rounded cylinder", "cone", "hexagonal prism"])
def test_the_space_round_a_moved_distance_function(name):
    dim, distance, volume, area = DISTANCES[name]
    shape = ag.LevelSet(distance((x, y, z)[:dim])).rotate(0.7, (1, 2, 3) if dim == 3 else None)
    shape = ~shape.translate((0.013, -0.02, 0.007)[:dim])
    assert measures(shape, dim, 9) == pytest.approx((2**dim - volume, area), rel=1e-8)


@pytest.mark.parametrize("name", ["rectangle", "rectangle by clamping", "rounded rectangle", "hexagon", "triangle"])
def test_distance_function_of_turned_coordinates(name):
    _, distance, volume, area = DISTANCES[name]
    level = distance((0.8 * x + 0.6 * y - 0.03, 0.8 * y - 0.6 * x + 0.02))
    assert measures(ag.LevelSet(-level), 2, 15) == pytest.approx((4 - volume, area), rel=1e-10)


@pytest.mark.parametrize("size, origin", [(1e-9, 0), (1e9, 0), (1, 1e5)])
def test_units_and_origin_do_not_matter(size, origin):
    level = box((x - origin, y - origin), (0.5 * size, 0.3 * size)) - 0.2 * size
    domain = ag.Domain(ag.Grid([origin - size] * 2, [origin + size] * 2, 10), ag.LevelSet(level))
    assert ag.assemble(1 * ag.ds(domain=domain)) / size == pytest.approx(3.2 + 0.4 * pi, rel=1e-9)


CORNER = "sqrt(max({0},0)^2 + max({1},0)^2) + min(max({0},{1}),0)"
NESTED = "abs(" * 18 + "x" + ")-0.01" * 18 + "+abs(y)-0.4"


@pytest.mark.parametrize(
    "text, dim, expected",
    [
        (CORNER.format("abs(x)-0.5", "abs(y)-0.3"), 2, (0.6, 3.2)),
        (CORNER.format("abs(x)-0.5", "abs(y)-0.3") + "-0.2", 2, DISTANCES["rounded rectangle"][2:]),
        (CORNER.format("sqrt(x^2+y^2)-0.5", "abs(z)-0.3"), 3, DISTANCES["capped cylinder"][2:]),
        ("if(abs(x) < 0.5 and abs(y) < 0.3, -1, 1) * sqrt(min((abs(x)-0.5)^2, (abs(y)-0.3)^2))", 2, (0.6, 3.2)),
        # A saw of 17 teeth on each side, between the two ends of a diamond. All its walls are at 45 degrees.
        (NESTED, 2, (2 * 0.41**2 + 4 * 0.17 * 0.405, 4 * 0.58 * sqrt(2))),
    ],
)
def test_as_a_case_file_writes_it(text, dim, expected):
    assert measures(ag.LevelSet(parse(text, coordinates(dim))), dim, 10) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "level, expected",
    [
        ((x + y - 0.5) ** 3, (4 - 1.125, 1.5 * sqrt(2))),
        ((x - 0.13) ** 2 * (y - 0.5), (3, 2)),
        (sp.Min(x - 0.13, 0) ** 3, (2.26, 2)),
        (-(sp.Max(x - 0.13, 0) ** 2), (1.74, 2)),
        (sp.sqrt((x - 0.13) ** 2) + sp.sqrt(y**2) - 0.5, (0.5, 2 * sqrt(2))),
        (sp.Piecewise((-1, sp.Eq(sp.Max(x - 0.13, 0), 0)), (1, True)), (2.26, 2)),
        (sp.sign(sp.Max(x - 0.13, 0)) - 0.5, (2.26, 2)),
        (length((x - 0.5, y)) - length((x + 0.1, y)), (1.6, 2)),
    ],
    ids=str,
)
def test_levels_that_touch_zero_or_rest_on_it(level, expected):
    assert measures(ag.LevelSet(level), 2, 10) == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_a_blend_with_a_far_body_leaves_a_box_as_it_is():
    level = smooth_union(box((x + 0.4, y), (0.3, 0.5)), length((x - 0.6, y)) - 0.2, 0.1)
    assert measures(ag.LevelSet(level), 2, 15) == pytest.approx((0.6 + 0.04 * pi, 3.2 + 0.4 * pi), rel=1e-10)


def unevaluated(function, *args):
    return function(*args, evaluate=False)


# Each is the same operation on expressions and on arrays. All keep the pieces flat, so nothing is compiled.
OPERATIONS = [
    (lambda a, b: a - b, np.subtract),
    (lambda a, b: unevaluated(sp.Min, a, b), np.minimum),
    (lambda a, b: unevaluated(sp.Max, a, 0) + b, lambda a, b: np.maximum(a, 0) + b),
    (lambda a, b: unevaluated(sp.Min, a, 0), lambda a, b: np.minimum(a, 0)),
    (lambda a, b: unevaluated(sp.Abs, a) - b, lambda a, b: abs(a) - b),
    (lambda a, b: unevaluated(sp.sign, a) * b, lambda a, b: np.sign(a) * b),
    (
        lambda a, b: unevaluated(sp.Piecewise, (b, unevaluated(sp.Le, a, 0)), (a, True)),
        lambda a, b: np.where(a <= 0, b, a),
    ),
]
# Binary fractions, with which the arrays hold no rounding.
POINTS = (np.random.default_rng(0).integers(-(2**12), 2**12, (500, 2)) + np.array([0.5, 0.125])) / 2**12


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.sampled_from(OPERATIONS), st.integers(1, 3), st.integers(1, 5)), min_size=2, max_size=5))
def test_random_kinks_keep_their_sign_at_each_point(steps):
    planes = [(1, 0, -0.25), (0, 1, 0.5), (1, -1, 0), (-0.5, -1, 0.25), (-1, 0, -0.25)]
    levels = [a * x + b * y + c for a, b, c in planes]
    values = [POINTS @ (a, b) + c for a, b, c in planes]
    for (symbolic, numeric), first, second in steps:
        levels.append(symbolic(levels[-first], levels[-second]))
        values.append(numeric(values[-first], values[-second]))
    anchor = ag.Box((1.5, -1), (2, 1))  # so that the domain is never empty
    domain = ag.Domain(ag.Grid((-1, -1), (2, 1), 3), ag.LevelSet(levels[-1]) | anchor)
    assert np.array_equal(domain.contains(POINTS), values[-1] < 0)


def folded(depth):
    """It has 2^depth zeros."""
    level = x
    for step in range(depth):
        level = unevaluated(sp.Abs, level) - 0.5 ** (step + 1)
    return level


@pytest.mark.parametrize(
    "level, message",
    [
        pytest.param(folded(18) + y, "more than 5000 smooth pieces", marks=pytest.mark.slow),
        (sp.floor(3 * x) ** 2 * y, "cannot hold floor"),
        (sp.exp(z) * y, "unknown in 2D"),
        (sp.Piecewise((y, x < 0)), "needs a last case"),
    ],
    ids=["too many pieces", "step in a factor", "z in a factor", "no last case"],
)
def test_mistakes_are_named(level, message):
    with pytest.raises(ag.AgfgenError, match=message):
        measures(ag.LevelSet(level), 2, 4)
