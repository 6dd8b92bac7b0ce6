"""Integrals are split at every switch that depends on position alone, or say that they are not."""

import math
import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Mod, atan2, floor, pi
from sympy.abc import k, x, y, z

import agfgen as ag
from agfgen import Domain, Grid, assemble, dot, dS, ds, dx, grad

pytestmark = pytest.mark.filterwarnings("error::agfgen.AgfgenWarning")

SQUARE = Domain(Grid((0, 0), (1, 1), 8))
CENTRED = Domain(Grid((-1, -1), (1, 1), 7))
R = 0.9
DISC = Domain(Grid((-1, -1.1), (1.1, 1), 15), ag.Ball((0, 0), R))
J0_ZERO = 2.404825557695773  # Abramowitz and Stegun, table 9.5


def where(condition):
    return sp.Piecewise((1, condition), (0, True))


def root(function, lower, upper):
    return scipy.optimize.brentq(function, lower, upper, xtol=1e-15)


def stripes(lower, upper):
    """The length between two places on which Mod(x, 0.3) < 0.1."""
    return sum(max(0, min(upper, 0.3 * i + 0.1) - max(lower, 0.3 * i)) for i in range(-9, 9))


STRIPES = where(Mod(x, 0.3) < 0.1)
# Over the unit square.
AREAS = {
    "Mod": (STRIPES, 0.4),
    "bare Mod": (Mod(x, 0.3), 3 * 0.045 + 0.005),
    "Mod by a negative number": (Mod(x, -0.3), 3 * 0.045 + 0.005 - 0.3),
    "Mod by position": (Mod(1, x + 0.4), 0.1 - 2 * 0.045 + 0.5 - 0.375 + 0.4),
    "floor": (floor(3.3 * x), (1 + 2 + 0.3 * 3) / 3.3),
    "ceiling": (sp.ceiling(x + 1.5 * y), 1 + (2 / 3) + (1 / 12)),
    "frac": (sp.frac(2.5 * y), (1 + 0.125) / 2.5),
    "curved floor": (floor(2.1 * (x**2 + y**2)) * where(x**2 + y**2 < 0.9), math.pi / 4 * (0.9 - 1 / 2.1)),
    "floor of a hyperbola": (sp.Piecewise((floor(1 / x), x > 0.22), (0, True)), 1 / 2 + 2 / 6 + 3 / 12 + 4 * 0.03),
    "checkerboard": (where(sp.Eq(Mod(floor(x / 0.3) + floor(y / 0.3), 2), 0)), 0.6**2 + 0.4**2),
    "signs": ((-1) ** (floor(x / 0.3) + floor(y / 0.3)), 0.2**2),
    "zigzag": (abs(Mod(x, 0.3) - 0.15), 3 * 0.0225 + 0.01),
    "Mod of Mod": (Mod(Mod(x, 0.7) + 0.1, 0.3), 2 * 0.045 + 0.02 - 0.005 + 0.045),
    "Max of fracs": (sp.Max(sp.frac(3 * x), sp.frac(5 * y), 0.4), 0.4**3 + 2 / 3 * (1 - 0.4**3)),
    "step at a step": (sp.Heaviside(floor(3 * x) - 1), 0.5),
    "exclusive or": (where((x > 0.3) ^ (Mod(y, 0.4) > 0.1)), 2 * 0.7 * 0.3),
    "sum": (sp.Sum(sp.Heaviside(x - k / 7), (k, 1, 5)), 20 / 7),
    "CellSize": (where(x < 2.4 * ag.CellSize(SQUARE)), 0.3),
    "period of CellSize": (where(Mod(x, 2 * ag.CellSize(SQUARE)) < 0.7 * ag.CellSize(SQUARE)), 0.35),
    "besselj": (where(sp.besselj(0, 5 * x) > 0), J0_ZERO / 5),
    "high besselj": (where(sp.besselj(7, 14 * x) > 0), scipy.special.jn_zeros(7, 1)[0] / 14),
    "bessely": (where(sp.bessely(1, 7 * x) > 0), np.diff(scipy.special.yn_zeros(1, 2))[0] / 7),
    "gamma": (where(sp.gamma(3 * x) < 1), 1 / 3),
    "poles of gamma": (sp.sign(sp.gamma(3.3 * x - 2.1)), (-0.1 + 1 - 1 + 1.2) / 3.3),
    "loggamma": (where(sp.loggamma(3 * x) < 0), 1 / 3),
    "factorial": (where(sp.factorial(3.3 * x) > 2), 1 - 2 / 3.3),
    "erf": (where(sp.erf(x) < 0.5), scipy.special.erfinv(0.5)),
    "tan": (where(sp.tan(4 * x) > 1), (math.pi / 4 + 4 - 5 * math.pi / 4) / 4),
    "sinc": (where(sp.sinc(5 * x) > 0.5), root(lambda t: math.sin(t) - t / 2, 1, 3) / 5),
    "pole": (where(1 / (x - 0.3) > 2 + y), math.log(1.5)),
    "guarded asin": (sp.Piecewise((where(sp.asin(2 * x) > 0.5), x < 0.49), (0, True)), 0.49 - math.sin(0.5) / 2),
    "guarded root": (sp.Piecewise((where(y < sp.sqrt(x - 0.4)), x > 0.4), (0, True)), 2 / 3 * 0.6**1.5),
    "product": (sp.sign((x - 0.3) * (y - 0.4)), 0.4 * 0.2),
    "root of a square": (sp.sqrt((x - 0.3) ** 2), 0.29),
    "acos of cos": (sp.acos(sp.cos(5 * x)), (math.pi**2 - (2 * math.pi - 5) ** 2 / 2) / 5),
    "atan of tan": (sp.atan(sp.tan(4 * x)), (4 - math.pi) ** 2 / 8),
}


@pytest.mark.parametrize("name", AREAS)
def test_switch_in_the_square(name):
    integrand, expected = AREAS[name]
    assert assemble(integrand * dx(domain=SQUARE)) == pytest.approx(expected, rel=1e-9)


ANGLE = atan2(y, x)
# The share of the full turn on which each holds.
SECTORS = {
    "sector": (ANGLE < 0.7, (math.pi + 0.7) / math.tau),
    "arg": (sp.arg(x + sp.I * y) > 2, (math.pi - 2) / math.tau),
    "spokes": (Mod(ANGLE, pi / 3) < 0.4, 2.4 / math.tau),
    "wave": (sp.sin(3 * ANGLE + 1) > 0.5, 1 / 3),
    "atan": (sp.atan(y / x) > 0.4, (math.pi - 0.8) / math.tau),
}


@pytest.mark.parametrize("name", SECTORS)
def test_sectors_of_cut_cells_and_walls(name):
    condition, share = SECTORS[name]
    assert assemble(where(condition) * dx(domain=DISC)) == pytest.approx(share * math.pi * R**2, rel=1e-9)
    assert assemble(where(condition) * ds(domain=DISC)) == pytest.approx(share * math.tau * R, rel=1e-9)


def test_cut_of_atan2():
    halves = [
        scipy.integrate.dblquad(lambda b, a: math.atan2(b - 0.3, a - 2), 0, 1, *ends, epsabs=1e-12)[0]
        for ends in ((0, 0.3), (0.3, 1))
    ]
    assert assemble(atan2(y - 0.3, x - 2) * dx(domain=SQUARE)) == pytest.approx(sum(halves), rel=1e-10)
    assert assemble(ANGLE * y * ds(domain=DISC)) == pytest.approx(math.tau * R**2, rel=1e-9)


def test_curves_within_switches():
    lattice = where((Mod(x, 0.5) - 0.27) ** 2 + (Mod(y, 0.5) - 0.24) ** 2 < 0.04)
    assert assemble(lattice * dx(domain=CENTRED)) == pytest.approx(16 * math.pi * 0.04, rel=1e-4)
    flower = where(sp.sqrt(x**2 + y**2) < 0.6 + 0.1 * sp.cos(5 * ANGLE))
    assert assemble(flower * dx(domain=DISC)) == pytest.approx(math.pi * (0.36 + 0.005), rel=1e-7)
    spot = where(sp.besselj(0, 4 * sp.sqrt(x**2 + y**2)) > 0)
    assert assemble(spot * dx(domain=DISC)) == pytest.approx(math.pi * (J0_ZERO / 4) ** 2, rel=1e-9)


def test_only_the_domain_counts():
    # Neither switch makes sense in the whole box.
    ring = Domain(DISC.grid, ag.Ball((0, 0), R) - ag.Ball((0, 0), 0.4))
    assert assemble(floor(0.3 / (x**2 + y**2)) * dx(domain=ring)) == pytest.approx(math.pi * (0.3 - 0.16), rel=1e-9)
    assert assemble(where(sp.sqrt(1 - x**2 - y**2) > 0.8) * dx(domain=DISC)) == pytest.approx(math.pi * 0.36, rel=1e-9)


def test_facets():
    assert assemble(STRIPES * ds("ymin", "ymax", domain=SQUARE)) == pytest.approx(0.8)
    # Of the facets across x, those at 3/8 and 5/8 are in a stripe.
    assert assemble(STRIPES * dS(domain=SQUARE)) == pytest.approx(7 * 0.4 + 2)
    cut = Domain(SQUARE.grid, ag.HalfSpace((0.67, 0), (1, 0)))
    assert assemble(STRIPES * dS(domain=cut)) == pytest.approx(7 * 0.27 + 2)


@pytest.mark.parametrize("guard", [sp.Eq(x, 1), x >= 1])
def test_branch_that_is_taken_only_on_a_face(guard):
    assert assemble(sp.Piecewise((Mod(y, 0.3), guard), (0, True)) * ds(domain=SQUARE)) == pytest.approx(0.14)


@pytest.mark.slow
def test_three_dimensions():
    ball = Domain(Grid((-1, -1.1, -1.05), (1.1, 1, 1), 6), ag.Ball((0, 0, 0), R))
    layers = [(0.3 * i, 0.3 * i + 0.1) for i in range(-3, 3)]
    volume = sum(math.pi * (R**2 * (b - a) - (b**3 - a**3) / 3) for a, b in layers)
    slanted = where(Mod((x + 2 * y + 2 * z) / 3, 0.3) < 0.1)
    assert assemble(slanted * dx(domain=ball)) == pytest.approx(volume, rel=1e-6)
    assert assemble(slanted * ds(domain=ball)) == pytest.approx(math.tau * R * 0.6, rel=1e-6)
    spokes = where(Mod(ANGLE, pi / 2) < 0.4)
    assert assemble(spokes * dx(domain=ball)) == pytest.approx(1.6 / math.tau * 4 / 3 * math.pi * R**3, rel=1e-7)
    cube = Domain(Grid((0, 0, 0), (1, 1, 1), 2))
    blocks = (-1) ** (floor(x / 0.3) + floor(y / 0.3) + floor(z / 0.3))
    assert assemble(blocks * dx(domain=cube)) == pytest.approx(0.2**3)
    assert assemble(blocks * dS(domain=cube)) == pytest.approx(-3 * 0.2**2)
    assert assemble(where(sp.besselj(0, 5 * z) > 0) * dx(domain=cube)) == pytest.approx(J0_ZERO / 5)


def test_constants_may_change_between_assemblies():
    period = ag.Constant(0.3)
    space = ag.FunctionSpace(SQUARE, "Q", 1)
    form = where(Mod(x, period) < 0.1) * ag.TrialFunction(space) * ag.TestFunction(space) * dx
    for period.value, area in ((0.3, 0.4), (0.47, 0.26), (2, 0.1), (0.05, 1)):
        assert assemble(form).sum() == pytest.approx(area)


def test_solve_with_a_striped_source():
    # In one dimension, linear elements are exact at the nodes if the load is. Green's function gives u(1).
    space = ag.FunctionSpace(SQUARE, "Q", 1)
    u, v = ag.TrialFunction(space), ag.TestFunction(space)
    uh = ag.solve(dot(grad(u), grad(v)) * dx + u * v * ds("xmin") == STRIPES * v * dx)
    assert uh.at((1, 0.5)) == pytest.approx(sum(0.1 * (1 + 0.3 * i + 0.05) for i in range(4)), rel=1e-8)


def test_errornorm_of_a_sawtooth():
    zero = ag.Function(ag.FunctionSpace(SQUARE, "Q", 1))
    assert ag.errornorm(Mod(x, 0.3), zero) ** 2 == pytest.approx((3 * 0.3**3 + 0.1**3) / 3)
    assert ag.errornorm(Mod(x, 0.3) ** 2 + floor(3 * y), zero, "H10") ** 2 == pytest.approx(
        4 * (3 * 0.3**3 + 0.1**3) / 3
    )


def test_stokes_inflow_through_slots():
    slots = where(Mod(y, 0.3) < 0.1)
    flow = ag.Stokes(SQUARE, velocity={"xmin": (slots, 0), "*": (0, 0)}, traction={"xmax": (0, 0)}).solve()
    assert flow.flux("xmax") == pytest.approx(0.4, rel=1e-7)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(-40, 40), st.integers(-20, 20), st.integers(3, 12), st.integers(1, 12), st.integers(1, 9))
def test_nested_steps_against_exact_fractions(slope, shift, outer, inner, cells):
    def teeth(t, number, mod, whole):
        line = number(slope, 10) * t + number(shift, 7)
        return abs(mod(line + whole(number(inner, 3) * t) * number(2, 7), number(outer, 10)) - number(1, 5))

    def exact(t):
        return teeth(t, Fraction, lambda a, b: a % b, math.floor)

    # Every break is a multiple of 1 / parts, and between breaks the midpoint rule is exact.
    parts = math.lcm(inner, 7 * max(abs(slope), 1))
    expected = sum(exact(Fraction(2 * i + 1, 2 * parts)) for i in range(parts)) / parts
    integrand = teeth(x, lambda above, below: ag.Constant(above / below), Mod, floor)
    domain = Domain(Grid((0, 0), (1, 1), (cells, 1)))
    assert assemble(integrand * dx(domain=domain)) == pytest.approx(float(expected), abs=1e-10)


@pytest.mark.parametrize(
    ("integrand", "cause"),
    [
        (floor(1 / x), "may jump more than 1,000 times in the cell at"),
        (Mod(x, 1e-7), "may jump more than 1,000 times"),
        (sp.sign(sp.gamma(x - 80.5)), "poles of the gamma function"),
        (where(sp.sin(1 / x) > 0), "is not split at all its switches"),
        (abs(x**2 - 2 * x * y + y**2), "no clear slope near"),
    ],
)
def test_switch_that_cannot_be_split_warns(integrand, cause):
    with pytest.warns(ag.AgfgenWarning, match=cause):
        assemble(integrand * dx(domain=SQUARE))


def test_other_switches_are_split_beside_one_that_is_not():
    with pytest.warns(ag.AgfgenWarning, match="only roughly right"):
        assert assemble((STRIPES + Mod(y, 1e-12)) * dx(domain=SQUARE)) == pytest.approx(0.4)


def test_switches_on_fields_get_the_plain_rule_in_silence():
    f = ag.Function(ag.FunctionSpace(SQUARE, "Q", 1)).interpolate(x - 0.5)
    n = ag.FacetNormal(SQUARE)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert assemble(sp.Max(f, 0) * dx) == pytest.approx(1 / 8)
        assert assemble(floor(4 * f) * dx) == pytest.approx(-0.5)
        assert assemble(abs(ag.Coefficient(lambda x, y: x - 0.5)) * dx(domain=SQUARE)) == pytest.approx(1 / 4)
        # What depends on position alone is still split, wherever it stands.
        assert assemble(sp.Piecewise((STRIPES, f > 0), (0, True)) * dx) == pytest.approx(stripes(0.5, 1))
        assert assemble(where((n[1] > 0) & (Mod(x, 0.3) < 0.1)) * ds) == pytest.approx(0.4)
        assert assemble(sp.Max(f, y, 0.6) * dx) == pytest.approx(0.68)
