"""Cycles in single precision give answers of double precision, and give way to it where they cannot."""

import numpy as np
import pytest
import sympy as sp
from multigrid_problems import round_a_ball, stokes
from sympy.abc import x, y

import agfgen as ag
from agfgen import dI, dot, ds, dx, grad
from agfgen.arrays import DOUBLE, SINGLE
from agfgen.solvers import strategies
from agfgen.solvers.options import default_tolerance


@pytest.fixture
def precisions(monkeypatch):
    """Of each multigrid that is set up."""
    listed = []
    build = strategies.multigrid_for

    def noted(equations, joint, precision):
        listed.append(precision)
        return build(equations, joint, precision)

    monkeypatch.setattr(strategies, "multigrid_for", noted)
    return listed


@pytest.mark.parametrize("cells", [(48, 48), (9, 9, 9)], ids=str)
def test_an_ordinary_flow_needs_only_single_precision(cells, precisions):
    assert stokes(round_a_ball(cells)) < 45
    assert precisions == [SINGLE]


@pytest.mark.parametrize(
    "width, viscosity, force, precision",
    [(1e-6, 1e-3, 1e-40, SINGLE), (1e3, 1e9, 1e45, SINGLE), (1e-9, 1e-30, 1, DOUBLE), (1, 1e30, 1, DOUBLE)],
)
def test_units_far_outside_its_range(width, viscosity, force, precision, precisions):
    slit = ag.Domain(
        ag.Grid((0, 0), (width, width), 40, "x"), ag.Box((-width, 0.11 * width), (2 * width, 0.91 * width))
    )
    flow = ag.Stokes(slit, viscosity=viscosity, force=(force, 0), velocity={"*": 0}).solve(solver="iterative")
    top_speed = force * (0.8 * width) ** 2 / (8 * viscosity)
    assert flow.velocity.at((0.3 * width, 0.51 * width))[0] / top_speed == pytest.approx(1, abs=1e-8)
    assert precisions == [precision]


def floating_layer(contrast):
    """The temperature in the middle of a layer that conducts far better than those round it."""
    domain = ag.Domain(ag.Grid((0, 0), (1, 1), 48), materials={"layer": ag.Box((0.31, -1), (0.71, 2))})
    V = ag.FunctionSpace(domain, "Q", 2)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    flux = ag.ByMaterial({"layer": contrast, "*": 1}) * grad(u)
    F = dot(flux, grad(v)) * dx + ag.nitsche(flux, u, v, x, ds("xmin", "xmax")) + ag.nitsche(flux, u, v, 0, dI)
    found = ag.solve(ag.lhs(F) == ag.rhs(F), solver="iterative").at((0.51, 0.4))
    return found / ((0.31 + 0.2 / contrast) / (0.6 + 0.4 / contrast))


def test_a_high_contrast_is_foreseen(precisions):
    assert floating_layer(1e7) == pytest.approx(1, abs=1e-5)
    assert precisions == [DOUBLE]


def test_a_wrong_guess_costs_no_accuracy(precisions, monkeypatch):
    monkeypatch.setattr(strategies, "precision_for", lambda *_: SINGLE)
    assert floating_layer(1e7) == pytest.approx(1, abs=1e-5)
    assert precisions == [SINGLE, DOUBLE]


def test_patches_that_are_not_symmetric(precisions):
    domain = round_a_ball((10, 10, 10))
    V = ag.FunctionSpace(domain, "Q", 2)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    exact = x * y + x**2 - y**2
    wind = sp.Matrix([6, 3, 0])
    F = (dot(grad(u), grad(v)) + dot(wind, grad(u) - grad(exact, 3)) * v) * dx + ag.nitsche(grad(u), u, v, exact)
    info = {}
    assert ag.errornorm(exact, ag.solve(ag.lhs(F) == ag.rhs(F), solver="iterative", info=info)) < 1e-8
    assert info["iterations"] < 30 and precisions == [SINGLE]


def test_the_looser_tolerance_of_a_large_system_keeps_each_field_to_five_digits():
    pipe = ag.Domain(ag.Grid((0, -1, -1), (2, 1, 1), 23), ag.Cylinder((0, 0, 0), (1, 0, 0), 0.97, name="wall"))
    problem = ag.Stokes(pipe, velocity={"wall": 0}, traction={"xmin": (8, 0, 0), "xmax": (0, 0, 0)})
    assert default_tolerance(problem.space) > 3e-8
    flow = problem.solve()
    assert flow.flux("xmax") == pytest.approx(np.pi * 0.97**4 / 2, rel=1e-6)
    assert flow.force("wall")[0] == pytest.approx(8 * np.pi * 0.97**2, rel=1e-6)
    assert ag.errornorm(8 - 4 * x, flow.pressure) < 1e-5 * ag.errornorm(0, flow.pressure)


@pytest.mark.parametrize("shape", [(), (3,)])
def test_a_small_rise_on_a_large_level_keeps_its_gradient(shape):
    ball = ag.Domain(ag.Grid((-1, -1, -1), (1, 1, 1), 28 if shape else 40), ag.Ball((0, 0, 0), 0.99))
    V = ag.FunctionSpace(ball, "Q", 2, shape)
    assert default_tolerance(V) > 1e-8
    rise = 0.01 * (1 - x**2 - 2 * y**2)
    exact = sp.Matrix([300 + rise, rise - 70, 0]) if shape else 300 + rise
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    F = (ag.inner(grad(u), grad(v)) + ag.inner(ag.laplacian(exact), v)) * dx + ag.nitsche(grad(u), u, v, exact)
    assert ag.errornorm(exact, ag.solve(ag.lhs(F) == ag.rhs(F)), "H10") < 3e-4 * 0.04  # which is the gradient's norm
