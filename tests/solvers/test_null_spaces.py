"""What a form leaves free is removed, and what any term fixes is not, however weak that term is."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import avg, div, dot, dS, ds, dx, grad, inner, jump, laplacian, lhs, rhs, sym

both_solvers = pytest.mark.parametrize("solver", ["direct", "iterative"])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def square(cells=12, shape=None, **options):
    return ag.Domain(ag.Grid((0, 0), (1, 1), cells, **options), shape)


def disc(cells=14):
    return square(cells, ag.Ball((0.51, 0.48), 0.42))


def arguments(domain, family="Q", order=2, shape=()):
    space = ag.FunctionSpace(domain, family, order, shape)
    return ag.TrialFunction(space), ag.TestFunction(space)


def pair(domain):
    space = ag.FunctionSpace(domain, "Q", 2)
    return ag.TrialFunctions(space * space), ag.TestFunctions(space * space)


def relative(exact, uh):
    return ag.errornorm(exact, uh) / ag.errornorm(exact, ag.Function(uh.space))


def interior_penalty(u, v, domain):
    n = ag.FacetNormal(domain)
    h = ag.CellSize(domain)
    return (60 / h * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))) * dS


def stress(u):
    return 1.6e11 * sym(grad(u)) + 1.2e11 * div(u) * ag.Identity(len(u))


# Levels that are fixed


@both_solvers
@pytest.mark.parametrize("family", ["Q", "DQ"])
@pytest.mark.parametrize("biot", [slow(1e-5), slow(1e-9), slow(1e-14), 1e-30])
def test_a_weak_robin_term_fixes_the_level(solver, family, biot):
    """A disc of radius R with the source s settles at 300 + s R / (2 Bi), and is all but uniform."""
    domain = disc()
    weak = ag.Constant(biot)
    u, v = arguments(domain, family)
    F = (dot(grad(u), grad(v)) - 100 * weak * v) * dx + weak * (u - 300) * v * ds
    F += interior_penalty(u, v, domain) if family == "DQ" else 0
    exact = 321 + 25 * biot * (0.42**2 - (x - 0.51) ** 2 - (y - 0.48) ** 2)
    assert relative(exact, ag.solve(lhs(F) == rhs(F), solver=solver)) < 1e-7


@both_solvers
def test_an_insulated_copper_grain_keeps_its_heat_over_long_steps(solver):
    domain = ag.Domain(ag.Grid((0, 0), (1e-5, 1e-5), 12), ag.Ball((5e-6, 5e-6), 4e-6))
    u, v = arguments(domain)
    old = ag.Function(u.source.space).interpolate(300 + 1e6 * (x - 5e-6))
    step = ag.Constant(1.0)
    F = (3.4e6 * (u - old) / step * v + 400 * dot(grad(u), grad(v))) * dx
    for step.value in (1.0, 1e3, 1e9):
        assert relative(300, ag.solve(lhs(F) == rhs(F), old, solver=solver)) < 1e-7


def test_a_term_counts_only_where_and_while_it_is_not_zero():
    domain = square(16, ag.Box((0.03, 0.05), (0.95, 0.4)) | ag.Box((0.03, 0.6), (0.95, 0.93)))
    u, v = arguments(domain)
    loss = ag.Constant(1.0)
    F = dot(grad(u - x), grad(v)) * dx + sp.Piecewise((loss, y > 0.9), (0, True)) * (u - x - 7) * v * ds
    for loss.value, upper in [(1.0, 7.49), (0.0, 0.0), (1e-4, 7.49)]:
        uh = ag.solve(lhs(F) == rhs(F))
        assert uh.at([(0.49, 0.2), (0.49, 0.8)]) == pytest.approx([0, upper], abs=1e-6)


@pytest.mark.parametrize("solver, order", [("direct", 1), ("direct", -1), ("iterative", -1)])
@pytest.mark.parametrize("k2", [1e-2, 1e-4])
def test_a_coupling_fixes_the_level(solver, order, k2):
    """The equations may come in either order, though only one suits the multigrid."""
    (s, u), tests = pair(square())
    t, v = tests[::order]
    exact = 5 + sp.cos(sp.pi * x) * k2**2
    first = k2 * exact - laplacian(exact)
    a = dot(grad(u), grad(t)) + k2 * u * t - s * t + dot(grad(s), grad(v)) + k2 * s * v
    assert relative(exact, ag.solve(a * dx == (k2 * first - laplacian(first)) * v * dx, solver=solver)[1]) < 1e-5


def test_a_term_that_rounding_swallows_is_not_taken_for_none():
    (a, b), (v, q) = pair(square())
    fast = ag.Constant(1e6)
    slow = ag.Constant(1e-12)
    F = (dot(grad(a - x), grad(v)) + dot(grad(b - x), grad(q)) + fast * (a - b) * (v - q) + slow * (a - 300) * v) * dx
    with pytest.raises(ag.AgfgenError, match="singular, or so nearly"):
        ag.solve(lhs(F) == rhs(F))


def test_sources_that_cancel_against_a_very_weak_term_are_pointed_out():
    domain = square()
    u, v = arguments(domain)
    F = dot(grad(u - 10 * x), grad(v)) * dx + 1e-10 * (u - 10 * x - 300) * v * ds
    with pytest.warns(ag.AgfgenWarning, match="nearly cancel"):
        assert relative(300 + 10 * x, ag.solve(lhs(F) == rhs(F))) < 1e-5
    with pytest.raises(ag.AgfgenError, match="rounding alone"):
        F = dot(grad(u - 10 * x), grad(v)) * dx + 1e-17 * (u - 10 * x - 300) * v * ds
        ag.solve(lhs(F) == rhs(F))


def test_newton_finds_a_level_that_radiation_fixes():
    domain = disc()
    u = ag.Function(ag.FunctionSpace(domain, "Q", 2)).interpolate(900)
    v = ag.TestFunction(u.space)
    ag.solve(dot(grad(u), grad(v)) * dx + 1e-20 * (u**4 - 300**4) * v * ds == 0, u)
    assert relative(300, u) < 1e-8


# Rigid motions


@both_solvers
@pytest.mark.parametrize("dim", [2, 3])
def test_a_free_body_gets_no_rigid_motion(solver, dim):
    """A uniform strain is orthogonal to the rigid motions of a ball."""
    centre = (0.5, 0.48, 0.51)[:dim]
    domain = ag.Domain(ag.Grid((0,) * dim, (1,) * dim, 12 if dim == 2 else 5), ag.Ball(centre, 0.45))
    u, v = arguments(domain, order=4 - dim, shape=(dim,))
    strain = sp.Matrix([[1, 0.4, 0], [0.4, -0.3, 0.2], [0, 0.2, 0.5]])[:dim, :dim]
    exact = 1e-3 * strain * (sp.Matrix([x, y, z][:dim]) - sp.Matrix(centre))
    load = dot(stress(exact) * ag.FacetNormal(domain), v) * ds
    assert relative(exact, ag.solve(inner(stress(u), grad(v)) * dx == load, solver=solver)) < 1e-6


@pytest.mark.parametrize("load, message", [((0, 1), "add up to 1,"), ((0.5 - y, x - 0.5), "moment of 0.166667")])
def test_unbalanced_loads_on_a_free_body_are_named(load, message):
    u, v = arguments(square(), shape=(2,))
    with pytest.raises(ag.AgfgenError, match=message):
        ag.solve(inner(stress(u), grad(v)) * dx == dot(sp.Matrix(load), v) * dx)


def test_a_body_across_a_periodic_seam_is_free_to_turn():
    domain = square(16, ag.Ball((0, 0.5), 0.3) | ag.Ball((1, 0.5), 0.3), periodic="x")
    u, v = arguments(domain, shape=(2,))
    uh = ag.solve(inner(sym(grad(u)), grad(v)) * dx == dot(ag.FacetNormal(domain), v) * ds)
    assert uh.at([(0.1, 0.7), (0.8, 0.4)]) == pytest.approx(np.array([(0.1, 0.2), (-0.2, -0.1)]), abs=1e-7)


def test_rollers_leave_only_sliding_along_them():
    """A turned square stands on one side, and is pressed onto it."""
    along = sp.Matrix([np.cos(0.3), np.sin(0.3)])
    up = sp.Matrix([-np.sin(0.3), np.cos(0.3)])
    box = ag.Box((0.2, 0.1), (0.8, 0.8), "sides") & ag.HalfSpace((0, 0.2), (0, -1), "floor")
    domain = square(16, box.rotate(0.3, center=(0.5, 0.5)))
    u, v = arguments(domain, shape=(2,))
    n = ag.FacetNormal(domain)
    place = sp.Matrix([x - 0.5, y - 0.5])
    exact = -(dot(place, up) + 0.3) * up + 0.1 * dot(place, along) * along
    F = inner(stress(u), grad(v)) * dx - dot(stress(exact) * n, v) * ds("sides")
    F += ag.nitsche(stress(u), u, v, measure=ds("floor"), along=n)
    assert relative(exact, ag.solve(lhs(F) == rhs(F))) < 1e-7


def test_a_fluid_in_a_slippery_disc_does_not_spin():
    domain = disc(20)
    flow = ag.Stokes(domain, force=(1, 2), slip=["surface"]).solve()
    assert ag.errornorm((0, 0), flow.velocity) < 1e-8
    assert ag.errornorm(x - 0.51 + 2 * (y - 0.48), flow.pressure) < 1e-7
    with pytest.raises(ag.AgfgenError, match="moment"):
        ag.Stokes(domain, force=(0.48 - y, x - 0.51), slip=["surface"]).solve()


def test_a_free_plate_gets_no_tilt():
    domain = square(8)
    u, v = arguments(domain)
    n = ag.FacetNormal(domain)
    h = ag.CellSize(domain)
    exact = (x - 0.5) ** 2 - 1 / 12 + (x - 0.5) * (y - 0.5)

    def bending(w):
        moments = [dot(n, avg(grad(grad(f))) * n) for f in (w, v)]
        kinks = [dot(jump(grad(f)), n) for f in (w, v)]
        facets = 50 / h * kinks[0] * kinks[1] - moments[0] * kinks[1] - moments[1] * kinks[0]
        return inner(grad(grad(w)), grad(grad(v))) * dx + facets * dS

    assert relative(exact, ag.solve(bending(u) == bending(exact))) < 1e-7


# Shared levels


@both_solvers
@pytest.mark.parametrize("ratio", [slow(1), slow(3), 1e9])
def test_a_level_that_two_fields_share_is_removed(solver, ratio):
    """(1, ratio) can be added. Both exact fields have zero mean."""
    (a, b), (v, q) = pair(square())
    exact = x - 0.5, ratio * (y**2 - 1 / 3)

    def form(a, b):
        exchange = 0.7 * (a - b / ratio) * (v - 0.3 * q)
        return (dot(grad(a), grad(v)) + dot(grad(b), grad(q)) / ratio + exchange) * dx

    found = ag.solve(form(a, b) == form(*exact), solver=solver)
    assert max(map(relative, exact, found)) < 1e-7
    ah, bh = ag.solve(form(a, b) == 1.4 * x * (v - 0.3 * q) * dx, solver=solver)  # what one loses, the other gains
    assert ag.assemble((ah - bh / ratio) * dx) == pytest.approx(1)
    with pytest.raises(ag.AgfgenError, match="Nothing fixes the level"):
        ag.solve(form(a, b) == (v - q) * dx, solver=solver)


def test_a_free_body_expands_with_a_temperature_that_floats():
    domain = square()
    space = ag.FunctionSpace(domain, "Q", 2, (2,)) * ag.FunctionSpace(domain, "Q", 1)
    u, t = ag.TrialFunctions(space)
    v, s = ag.TestFunctions(space)
    a = (inner(sym(grad(u)) - 1e-5 * t * ag.Identity(2), grad(v)) + dot(grad(t), grad(s))) * dx
    uh, th = ag.solve(a == s * ds("xmax") - s * ds("xmin"))
    assert ag.errornorm(x - 0.5, th) < 1e-8
    misfit = sym(grad(uh)) - 1e-5 * (x - 0.5) * ag.Identity(2)
    assert ag.assemble(inner(misfit, misfit) * dx) ** 0.5 < 1e-12


# Unsymmetric problems


@both_solvers
def test_advection_balances_against_its_adjoint(solver):
    u, v = arguments(square(16))
    a = (dot(grad(u), grad(v)) + 3 * grad(u)[0] * v) * dx
    exact = sp.cos(sp.pi * x)
    assert relative(exact, ag.solve(a == (3 * exact.diff(x) - laplacian(exact)) * v * dx, solver=solver)) < 1e-4
    with pytest.raises(ag.AgfgenError, match="adjoint"):  # it has zero mean, but not against exp(-3x)
        ag.solve(a == exact * v * dx, solver=solver)


@both_solvers
def test_a_drift_in_a_closed_box_floats_by_its_equilibrium(solver):
    """exp(3x) can be added, and the exact solution has zero mean."""
    u, v = arguments(square(16))

    def form(w):
        return dot(grad(w) - sp.Matrix([3 * w, 0]), grad(v)) * dx

    assert relative(x**2 - y + 1 / 6, ag.solve(form(u) == form(x**2 - y + 1 / 6), solver=solver)) < 1e-7
    with pytest.raises(ag.AgfgenError, match="add up to 1,"):
        ag.solve(form(u) == v * dx, solver=solver)


# Pressures, which float by the divergence theorem


@pytest.mark.parametrize("family, weight", [slow("Q", 1 + y), slow("DQ", 1), ("DQ", 1 + y)])
def test_the_pressure_of_a_mixed_problem_floats(family, weight):
    """The weight is the radius of an axisymmetric flow."""
    domain = square(6)
    space = ag.FunctionSpace(domain, family, 2, (2,)) * ag.FunctionSpace(domain, "Q", 1)
    u, p = ag.TrialFunctions(space)
    v, q = ag.TestFunctions(space)
    n = ag.FacetNormal(domain)

    def gradient(p, v):
        facets = weight * p * dot(jump(v), n) * dS if family == "DQ" else 0
        return -p * div(weight * v) * dx + weight * p * dot(v, n) * ds + facets

    a = weight * dot(u, v) * dx + gradient(p, v) + gradient(q, u)
    uh, ph = ag.solve(a == weight * (v[0] + 2 * v[1]) * dx)
    assert ag.errornorm(x + 2 * y - 1.5, ph) + ag.errornorm((0, 0), uh) < 1e-9


@both_solvers
@pytest.mark.parametrize("compressibility", [1e-6, 1e-20])
def test_the_least_compressibility_fixes_the_pressure(solver, compressibility):
    problem = ag.Stokes(square(), force=(1, 0), velocity={"*": 0})
    a, load = problem.forms
    space = problem.space
    p = ag.TrialFunctions(space)[1]
    q = ag.TestFunctions(space)[1]
    weak = ag.Constant(compressibility)
    ph = ag.solve(a - weak * p * q * dx == load - weak * (x + 1e5) * q * dx, solver=solver)[1]
    assert ag.errornorm(x + 1e5, ph) < 1e-3


@pytest.mark.filterwarnings("ignore:The grid does not resolve")
def test_a_tiny_opening_fixes_the_pressure():
    domain = square(16, ag.Box((-1, -1), (2, 2)) - ag.Ball((0.5, 0.5), 0.004, name="vent"))
    flow = ag.Stokes(domain, velocity={"*": 0}, force=(0, 1), traction={"vent": -(y + 9) * ag.FacetNormal(domain)})
    assert ag.errornorm(y + 9, flow.solve().pressure) < 1e-6


def test_a_trace_of_compressibility_still_gives_zero_mean():
    exact = sp.Matrix([y**2, x**2])
    problem = ag.Stokes(disc(), velocity={"*": exact})
    a, load = problem.forms
    space = problem.space
    with pytest.warns(ag.AgfgenWarning, match="drop the term"):
        ph = ag.solve(a - 1e-15 * ag.TrialFunctions(space)[1] * ag.TestFunctions(space)[1] * dx == load)[1]
    assert ag.errornorm(2 * (x + y - 0.99), ph) < 1e-6


@both_solvers
@pytest.mark.parametrize("stiffness", [slow(1e-13), 1e-18])
def test_weak_springs_on_a_rim_hold_a_rotation(solver, stiffness):
    u, v = arguments(disc(), shape=(2,))
    motion = sp.Matrix([1 - 2 * y, 2 * x])
    a = (1.6 * inner(sym(grad(u)), grad(v)) + 1.2 * div(u) * div(v)) * dx + stiffness * dot(u, v) * ds
    uh = ag.solve(a == stiffness * dot(motion, v) * ds, solver=solver)
    assert uh.at((0.7, 0.4)) == pytest.approx([0.2, 1.4], rel=1e-6)


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize("start", [0, slow(0.3)])
@pytest.mark.parametrize("current", [slow(1e-1), 1e-9])
def test_newton_finds_a_level_that_a_weak_nonlinear_term_fixes(solver, start, current):
    bar = ag.Domain(ag.Grid((0, 0), (2e-4, 5e-5), (32, 8)), ag.Box((-1, 3.5e-6), (1, 4.5e-5)))
    w = ag.Function(ag.FunctionSpace(bar, "Q", 2)).interpolate(start)
    v = ag.TestFunction(w.space)
    F = 5e7 * dot(grad(w), grad(v)) * dx + current * (sp.sinh(w / 0.05) * v * ds("xmax") - 10 * v * ds("xmin"))
    ag.solve(F == 0, w, solver=solver)
    assert w.at((2e-4, 2e-5)) == pytest.approx(0.05 * np.arcsinh(10), rel=1e-6)
