"""Problems on several materials, against exact solutions."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y

import agfgen as ag
from agfgen import dI, div, dot, ds, dx, grad, inner, jump, sym

SQUARE = ag.Grid((0, 0), (1, 1), 12)


def layers(grid=SQUARE, height=0.43):
    return ag.Domain(grid, materials={"low": ag.HalfSpace((0, height), (0, 1))})


def discs(cells):
    """One floats, and the other reaches the boundary."""
    materials = {"core": ag.Ball((0.52, 0.47), 0.23) | ag.Ball((0, 1), 0.3)}
    return ag.Domain(ag.Grid((0, 0), (1, 1), cells), materials=materials)


def conduction(domain, k, value):
    V = ag.FunctionSpace(domain, "Q", 2)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    return k * dot(grad(u), grad(v)) * dx + ag.nitsche(k * grad(u), u, v, value), u, v


def scalar_form(domain, k):
    F, u, v = conduction(domain, k, x * y)
    return F + ag.nitsche(k * grad(u), u, v, measure=dI)


def vector_form(domain, k, value=(y, x * y)):
    V = ag.FunctionSpace(domain, "Q", 2, (2,))
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    stress = k * (2 * sym(grad(u)) + div(u) * ag.Identity(2))
    return inner(stress, grad(v)) * dx + ag.nitsche(stress, u, v, value) + ag.nitsche(stress, u, v, measure=dI)


def mixed_form(domain, k, value=(y * y, x)):
    W = ag.FunctionSpace(domain, "Q", 2, (2,)) * ag.FunctionSpace(domain, "Q", 1)
    (u, p), (v, q) = ag.TrialFunctions(W), ag.TestFunctions(W)
    stress = 2 * k * sym(grad(u)) - p * ag.Identity(2)
    F = (inner(stress, grad(v)) - q * div(u)) * dx
    return F + ag.nitsche(stress, (u, p), (v, q), value) + ag.nitsche(stress, (u, p), (v, q), measure=dI)


def solved(F, **options):
    return ag.solve(ag.lhs(F) == ag.rhs(F), **options)


@pytest.mark.parametrize("form", [vector_form, mixed_form])
@pytest.mark.parametrize("contrast", [1e-4, 30])
def test_sheared_layers_bear_one_stress(form, contrast):
    exact = ag.ByMaterial({"low": ((y - 0.43) / contrast, 0), "*": (y - 0.43, 0)})
    found = solved(form(layers(), ag.ByMaterial({"low": contrast, "*": 1}), exact))
    assert ag.errornorm(exact, found[0] if form is mixed_form else found, "H1") < 1e-7 * max(1, 1 / contrast)


def iterations(form, contrast):
    info = {}
    solved(form(discs(40), ag.ByMaterial({"core": contrast, "*": 1})), solver="iterative", info=info)
    return info["iterations"]


def flow_iterations(_, contrast):
    problem = ag.Stokes(discs(40), viscosity={"core": contrast, "*": 1}, velocity={"*": (y * y, x)})
    return problem.solve(solver="iterative").iterations


@pytest.mark.parametrize(
    "count, form",
    [(iterations, scalar_form), (iterations, vector_form), (iterations, mixed_form), (flow_iterations, 0)],
)
def test_the_contrast_at_most_doubles_the_iterations(count, form):
    counts = [count(form, contrast) for contrast in (1e-6, 1e-2, 2, 1e2, 1e6)]
    assert max(counts) <= 2 * min(counts), counts


def test_a_contact_resistance_gives_a_jump():
    exact = ag.ByMaterial({"low": y / 4, "*": y - 0.43 + 0.43 / 4 + 0.3})
    F, u, v = conduction(layers(), ag.ByMaterial({"low": 4, "*": 1}), exact)
    assert ag.errornorm(exact, solved(F + jump(u) * jump(v) / 0.3 * dI), "H1") < 1e-9


def test_a_nonlinear_flux_is_joined():
    """In each layer, k (u + u² / 2) is linear in y, and zero at the interface."""
    exact = ag.ByMaterial({"low": sp.sqrt(1 + (y - 0.43) / 2) - 1, "*": sp.sqrt(1 + 2 * (y - 0.43)) - 1})
    u = ag.Function(ag.FunctionSpace(layers(), "Q", 3))
    v = ag.TestFunction(u.space)
    flux = ag.ByMaterial({"low": 4, "*": 1}) * (1 + u) * grad(u)
    F = dot(flux, grad(v)) * dx + ag.nitsche(flux, u, v, exact) + ag.nitsche(flux, u, v, measure=dI)
    assert ag.errornorm(exact, ag.solve(F == 0, u)) < 1e-6


def test_two_fluids_in_a_channel():
    """The shear stress is 0.5 - y in both, so each velocity is its integral from the wall."""
    viscosities = {"low": 5, "bulk": 1}
    domain = layers(ag.Grid((0, 0), (1, 1), 8, "x"))
    rise = (y - y**2) / 2
    exact = ag.ByMaterial({"low": (rise / 5, 0), "*": (rise - 0.8 * rise.subs(y, 0.43), 0)})
    flow = ag.Stokes(domain, viscosity=viscosities, force=(1, 0), velocity={"*": exact}).solve()
    assert ag.errornorm(exact, flow.velocity, "H1") < 1e-9
    assert flow.force("ymin")[0] == pytest.approx(0.5)


def test_layers_at_rest_have_their_own_weights():
    flow = ag.Stokes(layers(), force={"low": (0, -3), "*": (0, -1)}, surface_tension=1, velocity={"*": 0}).solve()
    assert flow.pressure.at((0.3, 0)) - flow.pressure.at((0.3, 1)) == pytest.approx(3 * 0.43 + 0.57, rel=1e-6)
    assert abs(flow.velocity.values).max() < 1e-6


def test_the_iteration_finds_a_bubble_of_air_in_glycerol():
    """In SI units. Its slow rise hides behind Laplace's pressure."""
    domain = ag.Domain(ag.Grid((0, 0), (1e-3, 1e-3), 32), materials={"air": ag.Ball((5e-4, 5e-4), 2e-4)})
    data = {"viscosity": {"air": 1.8e-5, "*": 1.4}, "force": {"air": (0, -12), "*": (0, -9810)}}
    direct, iterative = (
        ag.Stokes(domain, surface_tension=0.072, velocity={"*": 0}, **data)
        .solve(solver=solver)
        .velocity.at((5e-4, 5e-4))
        for solver in ("direct", "iterative")
    )
    assert iterative[1] == pytest.approx(direct[1], rel=1e-4)


def test_a_thin_film_and_a_scanned_drop_get_warnings():
    film = ag.Domain(SQUARE, materials={"gas": ag.Ball((0.5, 0.5), 0.3001) - ag.Ball((0.5, 0.5), 0.3)})
    with pytest.warns(ag.AgfgenWarning, match="'gas' is far thinner"):
        ag.Stokes(film, viscosity={"gas": 1e-5, "*": 1}, velocity={"*": 0})
    scan = ag.Image(np.hypot(*np.indices((20, 20)) - 9.5) < 6, voxel_size=0.05)
    with pytest.warns(ag.AgfgenWarning, match="on a surface or a scan"):
        ag.Stokes(ag.Domain(SQUARE, materials={"drop": scan}), surface_tension=1, velocity={"*": 0}).solve()


def test_a_ball_has_laplaces_pressure():
    domain = ag.Domain(ag.Grid((0, 0, 0), (1, 1, 1), 8), materials={"drop": ag.Ball((0.5, 0.48, 0.51), 0.3)})
    flow = ag.Stokes(domain, viscosity={"drop": 0.02, "*": 1}, surface_tension=3, velocity={"*": 0}).solve()
    assert -np.diff(flow.pressure.at([(0.5, 0.5, 0.5), (0.1, 0.1, 0.1)])) == pytest.approx(20, rel=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"viscosity": {"low": 1}}, "viscosity has no value for 'bulk'"),
        ({"viscosity": {"lo": 1, "*": 2}}, "no material named 'lo'"),
        ({"viscosity": {"low": -1, "*": 2}}, "viscosity in 'low'"),
        ({"force": {"low": (1, 0, 0), "*": 0}}, "force in 'low'"),
    ],
)
def test_bad_tables_are_refused(options, message):
    with pytest.raises(ag.AgfgenError, match=message):
        ag.Stokes(layers(), velocity={"*": 0}, **options)


def with_coefficient(k, mass=1):
    V = ag.FunctionSpace(ag.Domain(SQUARE), "Q", 1)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    a = (k * dot(grad(u), grad(v)) + mass * u * v) * dx + u * v * ds
    return ag.assemble(ag.solve(a == mass * v * dx + v * ds) * dx)


STEP = sp.Piecewise((10, x**2 + y**2 < 0.3), (1, True))


@pytest.mark.parametrize("k", [STEP, 1 + sp.Heaviside(x - 0.31), sp.Piecewise((1 + x, x < 0.31), (1, True))])
def test_a_jump_in_a_leading_term_points_to_materials(k):
    with pytest.warns(ag.AgfgenWarning, match="materials="):
        with_coefficient(k)


@pytest.mark.parametrize(
    "k, mass",
    [
        (1, STEP),
        (sp.Piecewise((10, x < 0.5), (1, True)), 1),  # on a grid plane
        (sp.Piecewise((1 + x, x < 0.31), (1.31, True)), 1),
        (1 + (x - 0.31) * sp.Heaviside(x - 0.31), 1),
    ],
)
def test_other_switches_need_no_materials(k, mass):
    assert with_coefficient(k, mass) == pytest.approx(1)
