"""What a new PDE needs: derivatives, Newton's method, coefficients, Nitsche terms, time loops and other solvers."""

import math
import re

import numpy as np
import pytest
import scipy.sparse.linalg
import sympy as sp
from scipy.interpolate import RegularGridInterpolator
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import (
    AgfgenError,
    Ball,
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
    laplacian,
    lhs,
    nitsche,
    rhs,
    solve,
    sym,
)
from agfgen.jit.library import recording
from agfgen.solvers import reuse
from agfgen.solvers import strategies as attempts

R = 0.83
SQUARE = Domain(Grid((0, 0), (1, 1), 4))
DISC = Domain(Grid((-1, -1), (1, 1), 10), Ball((0, 0), R, name="rim"))
V = FunctionSpace(DISC, "Q", 2)
VECTORS = FunctionSpace(DISC, "Q", 2, (2,))
MIXED = VECTORS * FunctionSpace(DISC, "Q", 1)
QUADRATIC = 1 + x**2 / 2 - x * y + y / 3  # in every space of order 2, so it must come out to rounding


def arguments(space):
    return ag.TrialFunction(space), ag.TestFunction(space)


def close(a, b, tolerance=1e-11):
    return abs(a - b).max() <= tolerance * abs(b).max()


def poisson(space, exact, k=1):
    u, v = arguments(space)
    F = (dot(k * grad(u), grad(v)) + div(k * grad(exact)) * v) * dx + nitsche(k * grad(u), u, v, exact)
    return lhs(F), rhs(F)


# Derivatives


def test_first_and_second_derivatives_match_those_by_hand():
    w, (u, v) = Function(V).interpolate(QUADRATIC), arguments(V)
    measure = dx(degree=7)
    first = derivative((w**2 * dot(grad(w), grad(w)) / 2 + sp.sin(w)) * measure, w)
    by_hand = w * dot(grad(w), grad(w)) * v + w**2 * dot(grad(w), grad(v)) + sp.cos(w) * v
    assert close(assemble(first), assemble(by_hand * measure))
    by_hand = (dot(grad(w), grad(w)) - sp.sin(w)) * u * v + w**2 * dot(grad(u), grad(v))
    by_hand += 2 * w * dot(grad(w), u * grad(v) + v * grad(u))
    assert close(assemble(derivative(first, w)), assemble(by_hand * measure))


def slope(form, functions, direction, step=1e-6):
    start, values = np.concatenate([f.values for f in functions]), []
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
    energy, direction = DENSITIES[name](w) * dx(degree=5), Function(V).interpolate(sp.cos(x + 2 * y))
    first, expected = derivative(energy, w), slope(energy, [w], direction.values)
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
    first, direction = derivative(energy, (w, p)), random.normal(size=w.space.dim + p.space.dim)
    assert assemble(first) @ direction == pytest.approx(slope(energy, (w, p), direction), rel=1e-6)
    assert close(assemble(derivative(first, (w, p))) @ direction, slope(first, (w, p), direction), 1e-6)


def test_bad_derivatives_are_named():
    w, (u, v) = Function(V), arguments(V)
    for cause, call in {
        "whole Function": lambda: derivative(w**2 * dx, 2 * w),
        "trial function already": lambda: derivative(w * u * v * dx, w),
        "shape of the variable": lambda: derivative(w**2 * dx, w, Function(VECTORS)),
        "no measure": lambda: derivative(w**2, w),
    }.items():
        with pytest.raises(AgfgenError, match=cause):
            call()


def test_lhs_and_rhs_split_a_form():
    old, (u, v) = Function(V).interpolate(x * y), arguments(V)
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


# Newton's method


def test_newton_with_a_nonlinear_flux_converges_quadratically():
    w, v, info = Function(V), ag.TestFunction(V), {}
    flux, source = (1 + w**2) * grad(w), -div((1 + QUADRATIC**2) * grad(QUADRATIC))
    F = dot(flux, grad(v)) * dx(degree=9) + nitsche(flux, w, v, QUADRATIC, ds(degree=9))
    assert solve(source * v * dx(degree=9) == F, w.interpolate(1), info=info) is w
    assert errornorm(QUADRATIC, w) < 1e-8
    history = np.array(info["history"]) / info["history"][0]
    assert len(history) < 10 and history[-2] < history[-3] ** 1.5


@pytest.mark.parametrize(("function", "start", "root"), [(sp.atan, 10, 0), (sp.log, 30, 1)])
def test_the_line_search_saves_a_step_that_overshoots(function, start, root):
    w = Function(V).interpolate(start)
    solve(function(w) * ag.TestFunction(V) * dx == 0, w)
    assert abs(w.values - root).max() < 1e-8


def test_newton_may_start_at_the_solution():
    w, v = Function(V).interpolate(2 ** (1 / 3)), ag.TestFunction(V)
    solve((w**3 - 2) * v * dx == 0, w)
    assert abs(w.values - 2 ** (1 / 3)).max() < 1e-10


def test_newton_with_mixed_unknowns_and_a_floating_pressure():
    (w, p), (v, q) = Function(MIXED), ag.TestFunctions(MIXED)
    velocity, pressure = sp.Matrix([y**2, x**2]), x - 2 * y
    stress, force = grad(w) - p * Identity(2), grad(velocity) * velocity - laplacian(velocity) + grad(pressure)
    F = (inner(stress, grad(v)) + dot(grad(w) * w - force, v) - q * div(w)) * dx
    solve(F + nitsche(stress, (w, p), (v, q), velocity) == 0, (w, p))
    assert errornorm(velocity, w) < 1e-8 and errornorm(pressure, p) < 1e-7


@pytest.mark.parametrize("options", [{}, {"max_iterations": 2}])
def test_a_failed_newton_gives_its_history_and_restores_the_function(options):
    w = Function(V).interpolate(3)
    with pytest.raises(AgfgenError, match="did not converge") as failure:
        solve((w**2 + 1) * ag.TestFunction(V) * dx == 0, w, **options)
    assert len(re.findall(r"\d\.\d\de[-+]\d\d", str(failure.value))) >= 2
    assert (w.values == 3).all()


def test_newton_names_a_wrong_unknown():
    w, v = Function(V), ag.TestFunction(V)
    for cause, unknown in {"does not depend": Function(V), "same spaces": Function(VECTORS), "a Function": 1}.items():
        with pytest.raises(AgfgenError, match=cause):
            solve((w - 1) * v * dx == 0, unknown)
    with pytest.raises(AgfgenError, match=r"solve\(F == 0, uh\)"):
        solve((w - 1) * v * dx == 0)


def test_newton_names_a_trial_function_on_the_right():
    w, (u, v) = Function(V), arguments(V)
    with pytest.raises(AgfgenError, match="trial"):
        solve(w * v * dx == u * v * dx, w)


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
    place, (u, v) = Constant(0.3), arguments(FunctionSpace(SQUARE, "Q", 1))
    form = sp.Piecewise((1, x < place), (0, True)) * u * v * dx
    for place.value in (0.3, 0.6, 2):
        assert assemble(form).sum() == pytest.approx(min(place.value, 1), rel=1e-12)


# Nitsche's terms


def test_nitsche_is_consistent_symmetric_and_positive():
    a, L = poisson(V, QUADRATIC, sp.Matrix([[30, 2], [2, 1]]))
    assert errornorm(QUADRATIC, solve(a == L)) < 1e-8
    matrix = assemble(a).toarray()
    assert close(matrix.T, matrix) and np.linalg.eigvalsh(matrix)[0] > 0


def test_nitsche_with_a_given_penalty_is_the_textbook_form():
    (u, v), n, h = arguments(V), ag.FacetNormal(DISC), ag.CellSize(DISC)
    textbook = 3 * (17 / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    assert close(assemble(nitsche(3 * grad(u), u, v, penalty=17)), assemble(textbook))


def test_nitsche_along_one_direction_leaves_the_other_free():
    """A tilted block on rollers, pulled at its end, is in uniaxial stress."""
    c, s = math.cos(0.3), math.sin(0.3)
    block = ag.HalfSpace((0, 0), (-1, 0), "rollers") & ag.HalfSpace((0, 0), (0, -1), "rollers")
    block &= ag.HalfSpace((1, 0), (1, 0), "end") & ag.HalfSpace((0, 1), (0, 1), "free")
    domain = Domain(Grid((-0.4, -0.1), (1.1, 1.4), 8), block.rotate(0.3))
    (u, v), n = arguments(FunctionSpace(domain, "Q", 1, (2,))), ag.FacetNormal(domain)
    stress = 2 * sym(grad(u)) + 2 * div(u) * Identity(2)
    a = inner(stress, grad(v)) * dx + nitsche(stress, u, v, 0, ds("rollers"), along=n)
    turn = sp.Matrix([[c, -s], [s, c]])
    exact = turn * sp.diag(1 / 3, -1 / 6) * turn.T * sp.Matrix([x, y])
    assert errornorm(exact, solve(a == dot(n, v) * ds("end"))) < 1e-10


def test_nitsche_keeps_a_mixed_problem_symmetric():
    (u, p), (v, q) = ag.TrialFunctions(MIXED), ag.TestFunctions(MIXED)
    stress, velocity = 2 * sym(grad(u)) - p * Identity(2), sp.Matrix([y**2, 0])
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


# Time loops


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """Lowers the size up to which systems are solved directly, so that a small grid takes the other path."""
    if request.param == "large":
        monkeypatch.setitem(attempts._SMALL, 2, 100)
    return request.param


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **options: calls.append(name) or original(*args, **options))
    return calls


def test_a_time_loop_assembles_and_factors_once(size, monkeypatch):
    t, (u, v), info = Constant(0.0), arguments(V), {}
    exact, w = x**2 + y**2 + 4 * t, Function(V).interpolate(x**2 + y**2)
    F = ((u - w) / 0.1 * v + dot(grad(u), grad(v))) * dx + nitsche(grad(u), u, v, exact)
    assemblies = count_calls(monkeypatch, reuse, "assemble_operator")
    factorings = count_calls(monkeypatch, scipy.sparse.linalg, "splu")
    counts = []
    for t.value in (0.1, 0.2, 0.3):
        solve(lhs(F) == rhs(F), w, info=info)
        counts.append((len(assemblies), len(factorings)))
    assert counts == [(1, counts[0][1])] * 3 and factorings
    assert (info["iterations"] > 0) == (size == "large")
    assert errornorm(exact, w) < 1e-7


def test_a_changed_matrix_is_noticed(size):
    k, c = Constant(1.0), Function(FunctionSpace(DISC, "Q", 1)).interpolate(1)
    a, L = poisson(V, QUADRATIC, k + c)
    for k.value, field in [(1, 1), (1.1, 1), (1.1, 2 + x), (1e4, 2 + x), (1e-3, 1 + y / 2)]:
        c.interpolate(field)
        assert errornorm(QUADRATIC, solve(a == L)) < 1e-7


def test_a_python_function_in_the_matrix_is_called_anew():
    state, (u, v) = {}, arguments(V)
    a = Coefficient(lambda x, y: state["k"]) * u * v * dx
    for state["k"] in (1.0, 4.0):
        assert errornorm(1 / state["k"], solve(a == v * dx)) < 1e-10


def test_a_moving_domain_carries_its_function_and_compiles_nothing():
    w, seen = Function(V).interpolate(QUADRATIC), []
    for shift in (0.03, 0.1, 0.2, 0.33):
        with recording() as sources:
            space = FunctionSpace(Domain(DISC.grid, ag.LevelSet((x - shift) ** 2 + 1.5 * y**2 - 0.41)), "Q", 2)
            old, (u, v) = Function(space).interpolate(w), arguments(space)
            F = ((u - old + laplacian(QUADRATIC)) * v + dot(grad(u), grad(v))) * dx + nitsche(grad(u), u, v, old)
            w = solve(lhs(F) == rhs(F))
        seen.append({source.signature for source in sources})
        assert errornorm(QUADRATIC, w) < 1e-6
    assert seen[0] and set().union(*seen) == seen[0]


def test_a_function_is_not_extended_far():
    here, there = (Domain(Grid((0, 0), (4, 1), (32, 8)), Ball((at, 0.5), 0.4)) for at in (0.5, 3.5))
    with pytest.raises(AgfgenError, match="smaller steps"):
        Function(FunctionSpace(there, "Q", 1)).interpolate(Function(FunctionSpace(here, "Q", 1)))


# Flows


def test_kovasznay_flow_converges_at_third_order():
    rate = 20 - math.sqrt(400 + 4 * math.pi**2)
    decay, angle, errors = sp.exp(rate * x), 2 * sp.pi * y, []
    exact = (1 - decay * sp.cos(angle), rate / (2 * math.pi) * decay * sp.sin(angle))
    for cells in (12, 24):
        domain = Domain(Grid((-0.5, -0.5), (0.5, 0.5), cells), Ball((0.01, 0), 0.47), 0.3)
        flow = ag.NavierStokes(domain, 2, viscosity=2 / 40, velocity={"*": exact}).solve()
        errors.append(errornorm(exact, flow.velocity))
    assert errors[1] < min(errors[0] / 6, 5e-4)
    drop = flow.pressure.at((0.3, 0.1)) - flow.pressure.at((-0.3, 0.1))
    assert drop == pytest.approx(2 * math.sinh(-0.6 * rate), rel=0.01)


@pytest.mark.parametrize("extension", ["serendipity", "standard"])
def test_a_linear_flow_in_3d_is_exact(extension):
    """u = (y, z, x) has the convection (z, x, y), so a force balances it with the pressure x."""
    domain = Domain(Grid((0, 0, 0), (1, 1, 1), 3), ag.HalfSpace((0.8, 0.8, 0.8), (1, 2, 3)))
    problem = ag.NavierStokes(
        domain, 5, extension=extension, force=(5 * z + 1, 5 * x, 5 * y), velocity={"*": (y, z, x)}
    )
    flow = problem.solve()
    assert errornorm((y, z, x), flow.velocity) < 1e-8
    assert errornorm(x, flow.pressure, "H10") < 1e-6


CHANNEL = Domain(Grid((0, 0), (2, 1), (20, 10)), ~Ball((0.8, 0.47), 0.21, name="body"))


def channel(speed, outlet=0, kind=ag.Stokes, **options):
    velocity = {"xmin": (speed * 6 * y * (1 - y), 0), "*": (0, 0)}
    return kind(CHANNEL, velocity=velocity, traction={"xmax": -outlet * ag.FacetNormal(CHANNEL)}, **options)


@pytest.mark.parametrize("kind", [ag.Stokes, ag.NavierStokes])
def test_a_flow_does_not_change_with_later_constants_or_solves(kind):
    speed, viscosity = Constant(1.0), Constant(1.0)
    problem = channel(speed, kind=kind, viscosity=viscosity)
    flow = problem.solve()
    force = flow.force("body")
    speed.value, viscosity.value = 2, 3
    assert problem.solve().flux("xmin") == pytest.approx(-2)
    assert flow.flux("xmin") == pytest.approx(-1) and flow.flux("xmax") == pytest.approx(1)
    assert (flow.force("body") == force).all()


@pytest.mark.parametrize("kind", [ag.Stokes, ag.NavierStokes])
def test_an_ambient_pressure_leaves_the_drag_of_a_slow_flow(kind):
    drag = channel(1.0).solve().force("body")[0]
    assert channel(1e-9, 1e5, kind).solve().force("body")[0] / 1e-9 == pytest.approx(drag, rel=1e-6)


# Other systems and solvers


@pytest.mark.parametrize(("wave", "wind"), [(400, 0), (0, 300)], ids=["Helmholtz", "convection"])
def test_systems_beyond_the_multigrid_are_solved(wave, wind, size):
    u, v = arguments(V)
    a, L = poisson(V, QUADRATIC)
    a += (wind * grad(u)[0] - wave * u) * v * dx
    L += (wind * grad(QUADRATIC)[0] - wave * QUADRATIC) * v * dx
    assert errornorm(QUADRATIC, solve(a == L)) < 1e-7


def test_a_users_solver_is_used():
    shapes = []

    def dense(matrix, b):
        shapes.append(matrix.shape)
        return np.linalg.solve(matrix.toarray(), b)

    a, L = poisson(V, QUADRATIC)
    for solver in (dense, scipy.sparse.linalg.spsolve, lambda A, b: scipy.sparse.linalg.cg(A, b, maxiter=20_000)):
        assert errornorm(QUADRATIC, solve(a == L, solver=solver)) < 1e-8
    assert set(shapes) == {(V.dim, V.dim)}


@pytest.mark.parametrize(
    ("solver", "cause"),
    [
        (lambda A, b: b, "[Yy]our solver"),
        (lambda A, b: b * np.nan, "[Yy]our solver"),
        (lambda A, b: None, "must return"),
        (lambda A, b: b[:3], "must return"),
        ("mumps", "no solver"),
    ],
)
def test_a_wrong_solver_is_named(solver, cause):
    a, L = poisson(V, QUADRATIC)
    with pytest.raises(AgfgenError, match=cause):
        solve(a == L, solver=solver)


def test_pardiso_names_its_extra_if_it_is_absent(monkeypatch):
    monkeypatch.setattr("agfgen.solvers.options.has_pardiso", lambda: False)
    a, L = poisson(V, QUADRATIC)
    with pytest.raises(AgfgenError, match=r"agfgen\[pardiso\]"):
        solve(a == L, solver="pardiso")


def test_the_condition_number_of_a_form_is_that_of_its_matrix():
    a, _ = poisson(FunctionSpace(Domain(Grid((-1, -1), (1, 1), 18), Ball((0, 0), R)), "Q", 2), QUADRATIC)
    matrix = assemble(a).toarray()
    assert len(matrix) > 400  # smaller ones are not estimated
    assert ag.condition_number(a) == pytest.approx(np.linalg.cond(matrix), rel=0.04)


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
