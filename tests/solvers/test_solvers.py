"""The choice of a solver, the multigrid, and how they fail."""

import numpy as np
import pytest
import scipy.sparse
import sympy as sp
from manufactured import body, stokes_with_solution, swirl, unit_domain
from sympy.abc import x, y

import agfgen as ag
from agfgen import div, dot, ds, dx, grad, inner, sym


def disc(dim, cells):
    return unit_domain(dim, cells, ag.Ball((0.49, 0.51, 0.5)[:dim], 0.43))


def poisson(domain, exact, family="Q", order=2, penalty=200):
    V = ag.FunctionSpace(domain, family, order)
    u = ag.TrialFunction(V)
    v = ag.TestFunction(V)
    n = ag.FacetNormal(domain)
    h = ag.CellSize(domain)
    weak = ag.Constant(penalty) / h * v - dot(grad(v), n)
    a = dot(grad(u), grad(v)) * dx + (u * weak - dot(grad(u), n) * v) * ds
    return a == -ag.laplacian(exact) * v * dx + exact * weak * ds


@pytest.mark.parametrize("dim, cells, family, order", [(2, 96, "Q", 2), (2, 80, "S", 3), (3, 14, "Q", 2)])
def test_own_poisson_form_reaches_the_multigrid(dim, cells, family, order):
    exact = x**2 - 3 * x * y + 1
    info = {}
    uh = ag.solve(poisson(disc(dim, cells), exact, family, order), info=info)
    assert 0 < info["iterations"] < 60
    assert ag.errornorm(exact, uh, "H1") < 1e-6


@pytest.mark.parametrize(
    "pressure, sign, strain", [("DP", 1, grad), ("DP", -1, lambda u: 2 * sym(grad(u))), ("Q", 1, grad)]
)
def test_own_stokes_form_reaches_the_multigrid(pressure, sign, strain):
    """The pressure comes first, and the continuity equation may have either sign."""
    domain = disc(2, 56)
    g = sp.Matrix([y**2, x**2])
    info = {}
    W = ag.FunctionSpace(domain, pressure, 1) * ag.FunctionSpace(domain, "Q", 2, (2,), "serendipity")
    p, u = ag.TrialFunctions(W)
    q, v = ag.TestFunctions(W)
    n = ag.FacetNormal(domain)
    h = ag.CellSize(domain)
    q = sign * q
    mu = 1e-3
    weak = mu * (100 / h * v - strain(v) * n) + q * n
    a = (mu * inner(strain(u), grad(v)) - p * div(v) - q * div(u)) * dx + (
        dot(u, weak) - dot(mu * strain(u) * n - p * n, v)
    ) * ds
    if pressure == "DP":
        a -= 0.01 * h / mu * ag.jump(p) * ag.jump(q) * ag.dS("aggregated")
    ph, uh = ag.solve(a == dot(g, weak) * ds, info=info)
    assert 0 < info["iterations"] < 90
    assert ag.errornorm(g, uh, "H1") < 1e-6
    assert ag.errornorm(2 * mu * (x + y - 1), ph) < 1e-6 * mu


def test_iterations_do_not_grow_with_the_grid():
    def iterations(cells):
        problem = stokes_with_solution(unit_domain(2, cells, ~body(2)), *swirl(2))
        return problem.solve(solver="iterative", tolerance=1e-9).iterations

    assert iterations(128) <= 1.25 * iterations(32)


def test_default_tolerance_is_far_below_the_discretisation_error():
    problem = stokes_with_solution(unit_domain(2, 64, ~body(2)), *swirl(2), order=3)
    direct = problem.solve(solver="direct")
    iterative = problem.solve(solver="iterative")
    assert (direct.iterations, iterative.iterations > 0) == (0, True)
    for exact, field in zip(swirl(2), ("velocity", "pressure"), strict=True):
        gap = ag.errornorm(getattr(direct, field), getattr(iterative, field))
        assert gap < 0.05 * ag.errornorm(exact, getattr(direct, field))


def test_a_huge_ambient_pressure_does_not_swamp_the_velocity():
    domain = unit_domain(2, 48, None)
    profile = (y * (1 - y), 0)
    flow = ag.Stokes(domain, velocity={"xmin": profile, "*": (0, 0)}, traction={"xmax": (-1e7, 0)}).solve()
    assert flow.iterations > 0
    assert ag.errornorm(profile, flow.velocity) < 1e-6


def test_results_do_not_depend_on_the_threads(monkeypatch):
    def solution(threads):
        monkeypatch.setenv("AGFGEN_THREADS", threads)
        return ag.solve(poisson(disc(3, 20), x * y)).values

    assert np.array_equal(solution("1"), solution("3"))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_pure_neumann_problem_gets_zero_mean_but_a_weak_reaction_does_not(solver):
    domain = unit_domain(2, 24, None)
    V = ag.FunctionSpace(domain, "Q", 2)
    u = ag.TrialFunction(V)
    v = ag.TestFunction(V)
    stiffness = dot(grad(u), grad(v)) * dx
    load = v * ds("xmax") - v * ds("xmin")
    assert ag.errornorm(x - 0.5, ag.solve(stiffness == load, solver=solver)) < 1e-8
    assert ag.errornorm(3, ag.solve(stiffness + 1e-4 * u * v * dx == 3e-4 * v * dx, solver=solver)) < 1e-5
    with pytest.raises(ag.AgfgenError, match="add up to 1"):
        ag.solve(stiffness == v * dx, solver=solver)


def test_a_solve_that_does_not_converge_raises():
    with pytest.raises(ag.AgfgenError, match="did not converge: after 2 iterations"):
        ag.solve(poisson(disc(2, 32), x * y), solver="iterative", max_iterations=2)


def test_an_indefinite_system_falls_back_to_the_direct_solver():
    equation = poisson(disc(2, 80), x * y, penalty=0.5)
    info = {}
    assert ag.errornorm(x * y, ag.solve(equation, info=info)) < 1e-8
    assert info["iterations"] == 0
    with pytest.raises(ag.AgfgenError, match="penalty"):
        ag.solve(equation, solver="iterative")


def test_a_singular_system_raises():
    V = ag.FunctionSpace(disc(2, 8), "Q", 1, (2,))
    u = ag.TrialFunction(V)
    v = ag.TestFunction(V)
    with pytest.raises(ag.AgfgenError, match="singular"):  # any flow without divergence can be added
        ag.solve(div(u) * div(v) * dx == div(v) * dx)


@pytest.mark.parametrize("size", [30, 900])
def test_condition_number_of_the_second_difference(size):
    matrix = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    assert ag.condition_number(matrix) == pytest.approx(np.tan(np.pi / (2 * size + 2)) ** -2, rel=1e-3)


def bratu(w, v, strength, size, offset):
    """In a disc of radius 0.43. The value at the centre is known, and past a strength of 2 there is none."""
    source = ag.Constant(strength / 0.43**2 * size) * sp.exp((w - ag.Constant(offset)) / ag.Constant(size))
    return (dot(grad(w), grad(v)) - source * v) * dx + ag.nitsche(grad(w), w, v, ag.Constant(offset))


BRATU_CENTRE = np.log(8 * (4 - 1.9 - 2 * np.sqrt(4 - 2 * 1.9)) / 1.9**2)


@pytest.mark.parametrize("size, offset", [(1, 0), (1e-3, 1e5)])
def test_newton_is_not_fooled_by_an_offset(size, offset):
    V = ag.FunctionSpace(disc(2, 12), "Q", 2)
    w = ag.Function(V).interpolate(offset)
    v = ag.TestFunction(V)
    with pytest.raises(ag.AgfgenError, match="did not converge"):
        ag.solve(bratu(w, v, 3, size, offset) == 0, w)
    ag.solve(bratu(w, v, 1.9, size, offset) == 0, w)
    assert (w.at((0.49, 0.51)) - offset) / size == pytest.approx(BRATU_CENTRE, rel=3e-3)


def test_newton_converges_in_a_small_field_beside_a_large_one():
    V = ag.FunctionSpace(disc(2, 12), "Q", 2)
    large, small = ag.Function(V * V)
    v, q = ag.TestFunctions(V * V)
    ag.solve(bratu(large, v, 0.1, 300, 0) + bratu(small, q, 1.9, 1e-6, 0) == 0, (large, small))
    assert small.at((0.49, 0.51)) / 1e-6 == pytest.approx(BRATU_CENTRE, rel=3e-3)


def test_slips_that_would_pass_unnoticed_are_refused():
    domain = disc(2, 8)
    with pytest.raises(ag.AgfgenError, match="must return real values"):
        ag.assemble(ag.Coefficient(lambda points: np.linalg.norm(points)) * dx(domain=domain))
    with pytest.raises(ag.AgfgenError, match=r"has \.values"):
        ag.Function(ag.FunctionSpace(domain, "Q", 1)).value = 1
    with pytest.raises(ag.AgfgenError, match=r"has \.value;"):
        ag.Constant(1).values = 2
