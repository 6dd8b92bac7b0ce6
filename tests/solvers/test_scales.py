"""Units and contrasts: a solve is right in every field and region, or it says that it is not."""

import numpy as np
import pytest
import random_systems
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy.abc import x, y

import agfgen as ag
from agfgen import div, dot, ds, dx, grad, inner, lhs, nitsche, rhs, sym
from agfgen.solvers import strategies

all_solvers = pytest.mark.parametrize("solver", ["auto", "direct", "iterative"])


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Small systems then iterate, and lend their solvers, as large ones do."""
    monkeypatch.setitem(strategies.SMALL_LIMIT, 2, 100)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def square(cells=24, shape=None):
    return ag.Domain(ag.Grid((0, 0), (1, 1), cells), shape)


def arguments(space):
    return ag.TrialFunction(space), ag.TestFunction(space)


def relative(exact, uh):
    return ag.errornorm(exact, uh) / ag.errornorm(exact, ag.Function(uh.space))


def error_or_none(exact, equation, **options):
    try:
        return relative(exact, ag.solve(equation, **options))
    except ag.AgfgenError:
        return None


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(st.integers(0, 10**6))
def test_random_coupled_problems_are_right_or_give_notice(seed):
    assert len(random_systems.outcomes(seed)) == 2 * len(random_systems.SOLVERS)


def in_series(k):
    u, v = arguments(ag.FunctionSpace(square(), "Q", 2))
    F = dot(k * grad(u), grad(v)) * dx + nitsche(k * grad(u), u, v, x, ds("xmin", "xmax"))
    return lhs(F) == rhs(F)


@all_solvers
@pytest.mark.parametrize("new", [1e-12, slow(1e-7), slow(1e-3), 1e7])
def test_an_old_solver_does_not_hide_the_error_after_a_change(solver, new):
    c = ag.Constant(1.0)
    equation = in_series(sp.Piecewise((c, x < 0.5), (1, True)))
    ag.solve(equation, solver=solver)
    c.value = new
    flux = 2 / (1 + 1 / new)
    exact = sp.Piecewise((flux * x / new, x < 0.5), (1 - flux * (1 - x), True))
    error = error_or_none(exact, equation, solver=solver)
    assert solver == "iterative" if error is None else error < 1e-6


@all_solvers
@pytest.mark.parametrize("contrast", [slow(1e3), 1e6, slow(1e8), slow(1e10), slow(1e11), 1e13, slow(1e18)])
def test_a_conductor_that_floats(solver, contrast):
    flux = 2 / (1 + 1 / contrast)
    exact = sp.Piecewise(
        (flux * x, x < 0.25), (0.5 + flux / contrast * (x - 0.5), x < 0.75), (1 - flux * (1 - x), True)
    )
    k = sp.Piecewise((contrast, (x > 0.25) & (x < 0.75)), (1, True))
    error = error_or_none(exact, in_series(k), solver=solver)
    assert contrast > 1e6 if error is None else error < max(1e-6, min(1e-13 * contrast, 1e-3))


@all_solvers
@pytest.mark.parametrize("ratio", [1e-2, slow(1e-4), slow(1e-8), slow(1e-12)])
def test_a_direction_that_barely_conducts(solver, ratio):
    u, v = arguments(ag.FunctionSpace(square(), "Q", 2))

    def form(w):
        return (grad(w)[0] * grad(v)[0] + ratio * grad(w)[1] * grad(v)[1]) * dx + w * v * ds("ymin", "ymax")

    error = error_or_none(x + y**2, form(u) == form(x + y**2), solver=solver)
    assert ratio < (1e-2 if solver == "iterative" else 1e-4) if error is None else error < 1e-4


@all_solvers
@pytest.mark.parametrize("ratio", [1e2, slow(1e7), slow(1e13)])
def test_a_solid_that_is_all_but_incompressible(solver, ratio):
    u, v = arguments(ag.FunctionSpace(square(12), "Q", 2, (2,)))
    exact = sp.Matrix([y**2, x**2])

    def form(w):
        return (inner(sym(grad(w)), grad(v)) + ratio * div(w) * div(v)) * dx + dot(w, v) * ds

    error = error_or_none(exact, form(u) == form(exact), solver=solver)
    assert ratio > 1e2 if error is None else error < 1e-4


@all_solvers
@pytest.mark.parametrize("c", [1e-24, slow(1e12), slow(1e24)])
@pytest.mark.parametrize("as_vector", [False, True])
def test_fields_in_very_different_units(solver, c, as_vector):
    domain = square(16, ag.Ball((0.5, 0.5), 0.43))
    space = ag.FunctionSpace(domain, "Q", 2)
    a, b = ag.TrialFunctions(space * space)
    v, q = ag.TestFunctions(space * space)
    if as_vector:
        (a, b), (v, q) = arguments(ag.FunctionSpace(domain, "Q", 2, (2,)))
    exact = x**2 + y, (1 + x * y) / c

    def form(a, b):
        return (dot(grad(a), grad(v)) - c * b * v + c**2 * dot(grad(b), grad(q))) * dx + (a * v + c**2 * b * q) * ds

    found = ag.solve(form(a, b) == form(*exact), solver=solver)
    for known, uh in zip(exact, found, strict=True):
        assert ag.assemble((uh - known) ** 2 * dx) < 1e-14 * ag.assemble(known**2 * dx(domain=domain))


@all_solvers
@pytest.mark.parametrize("viscosity, weight", [slow(1e12, 1), slow(1e-12, 1), slow(1, 1e14), (1e9, -1e-14)])
def test_stokes_flow_with_its_equations_scaled_apart(solver, viscosity, weight):
    domain = square(16, ag.Ball((0.5, 0.5), 0.43))
    exact = sp.Matrix([y**2, x**2])
    space = ag.FunctionSpace(domain, "Q", 2, (2,), "serendipity") * ag.FunctionSpace(domain, "Q", 1)
    u, p = ag.TrialFunctions(space)
    v, q = ag.TestFunctions(space)
    n = ag.FacetNormal(domain)
    q = weight * q
    F = (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    F += nitsche(viscosity * grad(u), u, v, exact) + (p * dot(v, n) + q * dot(u - exact, n)) * ds
    uh, ph = ag.solve(lhs(F) == rhs(F), solver=solver)
    assert max(relative(exact, uh), relative(2 * viscosity * (x + y - 1), ph)) < 1e-6


@all_solvers
@pytest.mark.parametrize("faint", [1e-20, 0])
def test_a_region_with_faint_data_is_as_accurate_as_the_rest(solver, faint):
    domain = square(24, ag.Box((0.03, 0.05), (0.95, 0.4)) | ag.Box((0.03, 0.6), (0.95, 0.93)))
    size = sp.Piecewise((faint, y < 0.5), (1, True))
    flow = ag.Stokes(domain, velocity={"*": size * sp.Matrix([y**2, x**2])}).solve(solver=solver)
    found = flow.velocity.at([(0.3, 0.2), (0.3, 0.8)])
    assert found == pytest.approx(np.array([(0.04 * faint, 0.09 * faint), (0.64, 0.09)]), rel=1e-6, abs=0)


@pytest.mark.filterwarnings("ignore:The grid does not resolve")
def test_the_pressure_at_the_end_of_a_hairline_slit():
    """The slit is 0.003 cells wide, and the pressure in it is 2 (x + y) like that in the chamber."""
    slit = ag.Box((0.1, 0.51), (0.9, 0.51015)).rotate(0.2, center=(0.5, 0.5))
    domain = square(20, slit | ag.Ball((0.15, 0.45), 0.1))
    flow = ag.Stokes(domain, velocity={"*": (y**2, x**2)}).solve(solver="direct")
    mean = ag.assemble(2 * (x + y) * dx(domain=domain)) / ag.assemble(1 * dx(domain=domain))
    assert ag.errornorm(2 * (x + y) - mean, flow.pressure) < 1e-4


def test_a_field_that_is_lost_in_cancelling_terms_is_pointed_out():
    space = ag.FunctionSpace(square(8), "Q", 2)
    a, b = ag.TrialFunctions(space * space)
    v, q = ag.TestFunctions(space * space)
    F = (dot(grad(a), grad(v)) + (a - 1 + 1e18 * (b - 0.3 - x)) * v + (b - 0.3 - x) * q) * dx
    with pytest.warns(ag.AgfgenWarning, match="field 0, so it is known only to within"):
        ag.solve(lhs(F) == rhs(F), solver="direct")


@pytest.mark.parametrize("weight", [1e-30, 1e30])
def test_newton_converges_in_each_field_whatever_its_equation_is_scaled_by(weight):
    space = ag.FunctionSpace(square(6), "Q", 1)
    a, b = ag.Function(space * space)
    v, q = ag.TestFunctions(space * space)
    b.values = 5
    F = (dot(grad(a), grad(v)) + (a - 1) * v + weight * (dot(grad(b), grad(q)) + (b**3 - 8) * q)) * dx
    ag.solve(F == 0, (a, b))
    assert max(relative(1, a), relative(2, b)) < 1e-9


def test_newton_is_not_stopped_by_a_preconditioner_that_hides_the_error():
    """The conductor in the middle is at 0.5, by symmetry."""
    space = ag.FunctionSpace(square(), "Q", 2)
    u = ag.Function(space)
    v = ag.TestFunction(space)
    c = ag.Constant(1.0)
    k = sp.Piecewise((c, (x > 0.25) & (x < 0.75)), (1, True)) * (1 + (u - 0.5) ** 2)
    F = dot(k * grad(u), grad(v)) * dx + 100 * (u - x) * v * ds("xmin", "xmax")
    for c.value in (1.0, 1e8):
        u.values = 0
        ag.solve(F == 0, u)
        assert u.at((0.5, 0.5)) == pytest.approx(0.5, abs=1e-5)
