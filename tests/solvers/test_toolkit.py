"""What a new PDE needs: derivatives, coefficients and Nitsche terms."""

import math

import numpy as np
import pytest
import sympy as sp
from disc_problems import DISC, MIXED, QUADRATIC, SQUARE, VECTORS, R, V, arguments, close, poisson
from scipy.interpolate import RegularGridInterpolator
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import (
    AgfgenError,
    Coefficient,
    Constant,
    Domain,
    Function,
    FunctionSpace,
    Grid,
    Identity,
    assemble,
    derivative,
    div,
    dot,
    dS,
    ds,
    dx,
    errornorm,
    grad,
    inner,
    lhs,
    nitsche,
    rhs,
    solve,
    sym,
)

# Derivatives


def test_first_and_second_derivatives_match_those_by_hand():
    w = Function(V).interpolate(QUADRATIC)
    u, v = arguments(V)
    measure = dx(degree=7)
    first = derivative((w**2 * dot(grad(w), grad(w)) / 2 + sp.sin(w)) * measure, w)
    by_hand = w * dot(grad(w), grad(w)) * v + w**2 * dot(grad(w), grad(v)) + sp.cos(w) * v
    assert close(assemble(first), assemble(by_hand * measure))
    by_hand = (dot(grad(w), grad(w)) - sp.sin(w)) * u * v + w**2 * dot(grad(u), grad(v))
    by_hand += 2 * w * dot(grad(w), u * grad(v) + v * grad(u))
    assert close(assemble(derivative(first, w)), assemble(by_hand * measure))


def slope(form, functions, direction, step=1e-6):
    start = np.concatenate([f.values for f in functions])
    values = []
    for sign in (1, -1, 0):
        parts = np.split(start + sign * step * direction, np.cumsum([f.space.dim for f in functions]))
        for function, part in zip(functions, parts, strict=False):
            function.values = part
        values.append(assemble(form))
    return (values[0] - values[1]) / (2 * step)


DENSITIES = {
    "powers": lambda w: w**w + sp.sqrt(1 + w**2) + 2**w / w,
    "functions": lambda w: sp.atan2(w, 2 + x) + sp.erf(w) * sp.log(w) + sp.tanh(grad(w)[0]),
    "abs": lambda w: abs(w - 1.1) ** 3 + abs(w * x - 0.2) ** 3,
    "min and max": lambda w: sp.Max(w - 1.1, 0) ** 3 + sp.Min(w, 1 + x / 7, 1.2) * w,
    "piecewise": lambda w: sp.Piecewise(((w - 1.1) ** 3, w > 1.1), (x * w**2, x > 0), (0, True)),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_derivatives_match_finite_differences(name):
    w = Function(V).interpolate(QUADRATIC + 0.0123)
    energy = DENSITIES[name](w) * dx(degree=5)
    direction = Function(V).interpolate(sp.cos(x + 2 * y))
    first = derivative(energy, w)
    expected = slope(energy, [w], direction.values)
    assert assemble(first) @ direction.values == pytest.approx(expected, rel=1e-6)
    assert assemble(derivative(energy, w, direction)) == pytest.approx(expected, rel=1e-6)
    assert close(assemble(derivative(first, w)) @ direction.values, slope(first, [w], direction.values), 1e-6)


def test_mixed_derivatives_on_every_measure():
    w, p = Function(VECTORS * FunctionSpace(DISC, "DP", 1))
    random = np.random.default_rng(0)
    w.interpolate((x * y, sp.sin(x)))
    p.values = random.normal(size=p.space.dim)
    energy = p**2 * div(w) * dx(degree=5) + dot(w, ag.FacetNormal(DISC)) ** 2 * p * ds(degree=5)
    energy += ag.jump(p) ** 2 * ag.avg(div(w)) * dS(degree=5)
    first = derivative(energy, (w, p))
    direction = random.normal(size=w.space.dim + p.space.dim)
    assert assemble(first) @ direction == pytest.approx(slope(energy, (w, p), direction), rel=1e-6)
    assert close(assemble(derivative(first, (w, p))) @ direction, slope(first, (w, p), direction), 1e-6)


def test_bad_derivatives_are_named():
    w = Function(V)
    u, v = arguments(V)
    for cause, call in {
        "whole Function": lambda: derivative(w**2 * dx, 2 * w),
        "trial function already": lambda: derivative(w * u * v * dx, w),
        "shape of the variable": lambda: derivative(w**2 * dx, w, Function(VECTORS)),
        "no measure": lambda: derivative(w**2, w),
    }.items():
        with pytest.raises(AgfgenError, match=cause):
            call()


def test_lhs_and_rhs_split_a_form():
    old = Function(V).interpolate(x * y)
    u, v = arguments(V)
    F = ((u - old) / 0.1 * v + dot(grad(u + old), grad(v)) / 2) * dx + (u - x) * v * ds
    assert close(assemble(lhs(F)), assemble((10 * u * v + dot(grad(u), grad(v)) / 2) * dx + u * v * ds))
    assert close(assemble(rhs(F)), assemble((10 * old * v - dot(grad(old), grad(v)) / 2) * dx + x * v * ds))


def test_a_form_with_no_data_has_a_zero_rhs():
    u, v = arguments(V)
    assert not solve(lhs(u * v * dx) == rhs(u * v * dx)).values.any()


@pytest.mark.parametrize("term", [lambda u: u**2, sp.sin, abs, sp.sign, lambda u: sp.Piecewise((u, u > 0), (0, True))])
def test_lhs_does_not_hide_a_nonlinear_term(term):
    u, v = arguments(V)
    with pytest.raises(AgfgenError, match="not linear"):
        assemble(lhs((u + term(u) - 1) * v * dx))


# Coefficients


def test_every_kind_of_coefficient_in_one_form():
    table = RegularGridInterpolator(([0, 1], [0, 1]), [[0, 0], [0, 1]], bounds_error=False, fill_value=None)
    kinds = [
        Function(FunctionSpace(SQUARE, "DP", 2)).interpolate(x * y),
        Function(FunctionSpace(SQUARE, "S", 3, (2, 2))).interpolate(((0, x * y), (0, 0)))[0, 1],
        dot(Constant((0, 1)), sp.Matrix([1, x * y])),
        Coefficient(lambda x, y: x * y),
        Coefficient(table),
        Coefficient(lambda x, y: (1, x * y), (2,))[1],
        Coefficient(lambda points: points[:, :, None] * points[:, None, :], (2, 2))[0, 1],
    ]
    u, v = arguments(space := FunctionSpace(SQUARE, "Q", 1))
    w = Function(space).interpolate(x).values
    assert [w @ assemble(k * u * v * dx) @ w for k in kinds] == pytest.approx([1 / 8] * len(kinds))


def test_a_python_function_serves_as_data():
    u, v = arguments(V)
    F = dot(grad(u), grad(v)) * dx + nitsche(grad(u), u, v, lambda x, y: x * y)
    assert errornorm(x * y, solve(lhs(F) == rhs(F))) < 1e-8
    assert errornorm(x * y, Function(V).interpolate(lambda x, y: x * y)) < 1e-12


def test_bad_python_functions_are_named():
    for cause, call in {
        "needs a Python function": lambda: Coefficient(3),
        "must return real values": lambda: assemble(Coefficient(lambda points: points) * dx(domain=SQUARE)),
        "not a finite": lambda: assemble(Coefficient(lambda x, y: x * np.nan) * dx(domain=SQUARE)),
        "cannot be differentiated": lambda: grad(Coefficient(np.hypot) * Function(V)),
        "must be a number": lambda: Function(V).interpolate(dx),
    }.items():
        with pytest.raises(AgfgenError, match=cause):
            call()


CAP = math.acos(0.3 / R)  # half the angle of the rim where x > 0.3
STEP = sp.Piecewise((1, x > 0.3), (0, True))
KINKS = {
    "abs": (abs(x - 0.3), dx(domain=SQUARE), 0.29),
    "max": (sp.Max(x, 2 * y), dx(domain=SQUARE), 13 / 12),
    "min of three": (sp.Min(x, y, 0.6), dx(domain=SQUARE), (1 - 0.4**3) / 3),
    "circle": (sp.Piecewise((1, x**2 + y**2 < 0.49), (0, True)), dx(domain=SQUARE), math.pi * 0.49 / 4),
    "on a grid line": (sp.Heaviside(x - 0.5), dx(domain=SQUARE), 0.5),
    "cut cells": (STEP, dx(domain=DISC), R**2 * (CAP - math.sin(2 * CAP) / 2)),
    "box faces": (abs(x - 0.3), ds(domain=SQUARE), 2 * 0.29 + 1),
    "wall": (STEP, ds(domain=DISC), 2 * R * CAP),
    "facets": (abs(x - 0.3), dS(domain=SQUARE), 3 * 0.29 + 0.05 + 0.2 + 0.45),
    "cut facets": (sp.Max(x - 0.3, 0), dS(domain=Domain(SQUARE.grid, ag.HalfSpace((0.4, 0), (1, 0)))), 3 * 0.005),
    "3D": (sp.Max(1 - x - y - z, 0), dx(domain=Domain(Grid((0, 0, 0), (1, 1, 1), 2))), 1 / 24),
}


@pytest.mark.parametrize("name", KINKS)
def test_kinked_data_is_integrated_exactly(name):
    integrand, measure, expected = KINKS[name]
    assert assemble(integrand * measure) == pytest.approx(expected, rel=1e-9)


def test_a_kink_follows_its_constant_in_a_matrix():
    place = Constant(0.3)
    u, v = arguments(FunctionSpace(SQUARE, "Q", 1))
    form = sp.Piecewise((1, x < place), (0, True)) * u * v * dx
    for place.value in (0.3, 0.6, 2):
        assert assemble(form).sum() == pytest.approx(min(place.value, 1), rel=1e-12)


@pytest.mark.filterwarnings("ignore:The grid does not resolve")
def test_level_sets_with_poles_have_the_right_area():
    hyperbola = Domain(Grid((-1, -1), (1, 1), 15), ag.LevelSet(y - 0.1 / x))
    assert assemble(1 * dx(domain=hyperbola)) == pytest.approx(2, rel=1e-8)
    assert assemble(sp.Heaviside(x) * dx(domain=hyperbola)) == pytest.approx(1.1 + 0.1 * math.log(10), rel=1e-8)
    # From x = 0 the curve rises to y = 1, stays above the box up to the pole, and returns to y = -1.
    rise, pole, back = ((angle - 0.4) / 2 for angle in (math.pi / 4, math.pi / 2, 3 * math.pi / 4))
    area = rise + math.log(math.cos(0.4) * 2**0.5) / 2 + 2 * (pole - rise)
    area += 1 - back - math.log(-math.cos(2.4) * 2**0.5) / 2
    tangent = Domain(Grid((0, -1), (1, 1), 16), ag.LevelSet(y - sp.tan(2 * x + 0.4)))
    assert assemble(1 * dx(domain=tangent)) == pytest.approx(area, rel=1e-8)


# Nitsche's terms


def test_nitsche_is_consistent_symmetric_and_positive():
    a, L = poisson(V, QUADRATIC, sp.Matrix([[30, 2], [2, 1]]))
    assert errornorm(QUADRATIC, solve(a == L)) < 1e-8
    matrix = assemble(a).toarray()
    assert close(matrix.T, matrix) and np.linalg.eigvalsh(matrix)[0] > 0


def test_nitsche_with_a_given_penalty_is_the_textbook_form():
    u, v = arguments(V)
    n = ag.FacetNormal(DISC)
    h = ag.CellSize(DISC)
    textbook = 3 * (17 / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    assert close(assemble(nitsche(3 * grad(u), u, v, penalty=17)), assemble(textbook))


def test_nitsche_along_one_direction_leaves_the_other_free():
    """A tilted block on rollers, pulled at its end, is in uniaxial stress."""
    c = math.cos(0.3)
    s = math.sin(0.3)
    block = ag.HalfSpace((0, 0), (-1, 0), "rollers") & ag.HalfSpace((0, 0), (0, -1), "rollers")
    block &= ag.HalfSpace((1, 0), (1, 0), "end") & ag.HalfSpace((0, 1), (0, 1), "free")
    domain = Domain(Grid((-0.4, -0.1), (1.1, 1.4), 8), block.rotate(0.3))
    u, v = arguments(FunctionSpace(domain, "Q", 1, (2,)))
    n = ag.FacetNormal(domain)
    stress = 2 * sym(grad(u)) + 2 * div(u) * Identity(2)
    a = inner(stress, grad(v)) * dx + nitsche(stress, u, v, 0, ds("rollers"), along=n)
    turn = sp.Matrix([[c, -s], [s, c]])
    exact = turn * sp.diag(1 / 3, -1 / 6) * turn.T * sp.Matrix([x, y])
    assert errornorm(exact, solve(a == dot(n, v) * ds("end"))) < 1e-10


def test_nitsche_keeps_a_mixed_problem_symmetric():
    u, p = ag.TrialFunctions(MIXED)
    v, q = ag.TestFunctions(MIXED)
    stress = 2 * sym(grad(u)) - p * Identity(2)
    velocity = sp.Matrix([y**2, 0])
    F = (inner(stress, grad(v)) - q * div(u)) * dx + nitsche(stress, (u, p), (v, q), velocity)
    uh, ph = solve(lhs(F) == rhs(F))
    assert errornorm(velocity, uh) < 1e-8 and errornorm(2 * x, ph) < 1e-7
    matrix = assemble(lhs(F))
    assert close(matrix.T, matrix)


def test_bad_nitsche_terms_are_named():
    u, v = arguments(V)
    for cause, call in {
        "must be ds": lambda: nitsche(grad(u), u, v, 0, dx),
        "like grad": lambda: nitsche(u, u, v),
        "does not depend on the gradient": lambda: nitsche((u, u), u, v),
        "one test function for each": lambda: nitsche(grad(u), u, (v, v)),
        "must be a scalar": lambda: nitsche(grad(u), u, v, (1, 2)),
        "only for a vector": lambda: nitsche(grad(u), u, v, along=(1, 0)),
        "rim": lambda: assemble(nitsche(grad(u), u, v, 0, ds("rym"))),
    }.items():
        with pytest.raises(AgfgenError, match=cause):
            call()
