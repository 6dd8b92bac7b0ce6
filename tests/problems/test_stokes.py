from math import log2, pi

import numpy as np
import pytest
import sympy as sp
from manufactured import body, errors, stokes_with_solution, swirl, unit_domain
from sympy.abc import x, y, z

import agfgen as ag

ALGORITHMS = ["serendipity", "standard"]


def polynomial_flow(dim, order):
    """A divergence-free velocity of total degree `order`, and a pressure one degree lower."""
    stream = (x + 2 * y - 1) ** (order + 1) / 10 + x * y**order
    u = [stream.diff(y), -stream.diff(x)]
    if dim == 3:
        u = [u[0] + z**order, u[1] + x * z, (x - y) ** order]
    return sp.Matrix(u), (x - 2 * y + (z if dim == 3 else 0)) ** (order - 1) + 1


def holed(dim, cells, **options):
    return unit_domain(dim, cells, ~ag.Ball((0.47, 0.52, 0.49)[:dim], 0.26, name="body"), **options)


@pytest.mark.parametrize(
    "dim, order, extension",
    [(2, q, e) for q in (2, 3) for e in ALGORITHMS]
    + [(2, 2, None), (2, 4, "standard"), (3, 2, "serendipity"), (3, 2, "standard"), (3, 3, "serendipity")],
)
def test_polynomial_flow_is_reproduced(dim, order, extension):
    exact = polynomial_flow(dim, order)
    problem = stokes_with_solution(
        holed(dim, 10 if dim == 2 else 5), *exact, order=order, extension=extension, viscosity=0.7
    )
    assert max(errors(problem.solve(), *exact).values()) < 1e-6


@pytest.mark.parametrize("extension", ALGORITHMS)
@pytest.mark.parametrize("order", [2, 3])
def test_errors_fall_at_the_optimal_rates(order, extension):
    def errors_at(cells):
        problem = stokes_with_solution(unit_domain(2, cells, ~body(2)), *swirl(2), order=order, extension=extension)
        return np.array(list(errors(problem.solve(), *swirl(2)).values()))

    rates = np.log2(errors_at(16) / errors_at(64)) / 2
    assert np.all(rates > np.array([order + 1, order, order]) - 0.25)


@pytest.mark.slow
def test_errors_fall_at_the_optimal_rates_in_3d():
    def errors_at(cells):
        return np.array(list(errors(stokes_with_solution(holed(3, cells), *swirl(3)).solve(), *swirl(3)).values()))

    assert np.all(np.log2(errors_at(6) / errors_at(12)) > [2.7, 1.8, 1.8])


def test_no_slip_on_a_curved_wall_keeps_the_order():
    """Flow inside a fixed circle. The wall's data is zero, so any error in the geometry shows."""
    stream = (0.16 - (x - 0.5) ** 2 - (y - 0.5) ** 2) ** 2 * sp.exp(x)
    u = ag.curl(stream)

    def error(cells):
        domain = unit_domain(2, cells, ag.Ball((0.5, 0.5), 0.4))
        flow = ag.Stokes(domain, order=3, force=-ag.laplacian(u), velocity={"*": (0, 0)}).solve()
        return ag.errornorm(u, flow.velocity)

    assert log2(error(16) / error(64)) / 2 > 3.7


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_pressure_has_zero_mean_when_no_boundary_is_open(solver):
    domain, (u, p) = holed(2, 12), polynomial_flow(2, 2)
    mean = ag.assemble(p * ag.dx(domain=domain)) / (1 - pi * 0.26**2)
    flow = stokes_with_solution(domain, u, p, wall="*").solve(solver=solver)
    assert max(errors(flow, u, p - mean).values()) < 1e-6


def test_drag_and_flux_of_a_confined_cylinder():
    domain = ag.Domain(ag.Grid((0, 0), (16, 4), (128, 32)), ~ag.Ball((8, 2), 1, name="cylinder"))
    flow = ag.Stokes(
        domain, velocity={"xmin": (6 * y * (4 - y) / 16, 0), "*": (0, 0)}, traction={"xmax": (0, 0)}
    ).solve()
    assert flow.force("cylinder") == pytest.approx([132.3575, 0], abs=0.05)  # body-fitted, order 6
    assert (flow.flux("xmin"), flow.flux("xmax"), flow.flux("cylinder")) == pytest.approx((-4, 4, 0), abs=1e-7)


def test_forces_balance_the_load():
    flow = ag.Stokes(
        holed(2, 16), force=(2, -1), velocity={("body", "ymin"): (0, 0)}, slip=["ymax"], traction={"*": (0, 0)}
    ).solve()
    assert flow.force("*") == pytest.approx((1 - pi * 0.26**2) * np.array([2, -1]), rel=1e-8)
    assert flow.force(("body", "ymin")) == pytest.approx(flow.force("body") + flow.force("ymin"))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_slip_on_an_oblique_plane_gives_half_a_poiseuille_profile(solver):
    along, across = np.array([0.8, 0.6]), np.array([-0.6, 0.8])
    height = across[0] * (x - 0.5) + across[1] * (y - 0.5)
    u, p = sp.Matrix(along) * (1 - height**2), -2 * (along[0] * x + along[1] * y)
    domain = unit_domain(2, 12, ag.HalfSpace((0.5, 0.5), across, name="mirror"))
    n = ag.FacetNormal(domain)
    flow = ag.Stokes(domain, velocity={"ymin": u}, slip="mirror", traction={"*": ag.grad(u) * n - p * n}).solve(
        solver=solver
    )
    assert max(errors(flow, u, p).values()) < 1e-6


def test_slip_on_a_curved_wall_is_free_of_true_shear():
    """Fluid between a turning cylinder and a slippery one turns rigidly."""
    spin = sp.Matrix([0.5 - y, x - 0.5])
    ring = ag.Ball((0.5, 0.5), 0.45, name="outer") - ag.Ball((0.5, 0.5), 0.2, name="inner")
    flow = ag.Stokes(unit_domain(2, 20, ring), velocity={"inner": spin}, slip=["outer"]).solve()
    assert ag.errornorm(spin, flow.velocity, "H1") < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("order, extension", [(2, "serendipity"), (3, "serendipity"), (2, "standard"), (4, "standard")])
def test_default_penalties_keep_the_velocity_block_positive(order, extension):
    random = np.random.default_rng(order)
    for _ in range(8):
        centre = random.uniform(0.45, 0.55, 2)
        diamond = ag.Box(centre - 0.3, centre + 0.28).rotate(random.uniform(0, 1.5), center=centre)
        domain = unit_domain(2, 7, diamond if random.random() < 0.5 else ~diamond.scale(0.6, centre))
        size = ag.FunctionSpace(domain, "Q", order, (2,), extension).dim
        block = ag.Stokes(domain, order, extension, velocity={"*": (0, 0)}).matrix()[:size, :size].toarray()
        scale = block.diagonal() ** -0.5
        assert np.linalg.eigvalsh(scale[:, None] * block * scale)[0] > 0


@pytest.mark.slow
def test_each_penalty_can_be_overridden():
    def matrix(**penalties):
        return ag.Stokes(holed(2, 8), extension="standard", velocity={"*": (0, 0)}, **penalties).matrix().toarray()

    for name in ("nitsche_penalty", "jump_penalty", "residual_penalty"):
        first, second, third = (matrix(**{name: value}) for value in (1, 2, 3))
        assert abs(second - first).max() > 1e-3
        assert third - second == pytest.approx(second - first, abs=1e-9 * abs(third).max())


def test_aggregation_bounds_the_condition_number():
    def condition(gap, extension):
        domain = unit_domain(2, 8, ag.HalfSpace((0.5 + gap, 0), (1, 0), name="body"))
        return ag.condition_number(
            ag.Stokes(domain, extension=extension, velocity={"body": (0, 0)}, traction={"*": (0, 0)}).matrix()
        )

    assert condition(1e-6, "serendipity") < 2 * condition(1e-2, "serendipity")
    assert condition(1e-6, None) > 1e6 * condition(1e-6, "serendipity")


def test_root_fraction_frees_well_filled_cells_and_stays_exact():
    exact, strict, lenient = polynomial_flow(2, 2), holed(2, 12), holed(2, 12, root_fraction=0.4)
    assert ag.FunctionSpace(lenient, "Q", 2).dim > ag.FunctionSpace(strict, "Q", 2).dim
    assert max(errors(stokes_with_solution(lenient, *exact).solve(), *exact).values()) < 1e-7


@pytest.mark.parametrize(
    "options, message",
    [
        ({"velocity": {"bdoy": (0, 0), "*": (0, 0)}}, "Did you mean 'body'"),
        ({"velocity": {"body": (0, 0)}}, "No condition is given on 'xmin'"),
        ({"velocity": {"*": (0, 0)}, "traction": {"*": (0, 0)}}, "two conditions"),
        ({"velocity": {"*": (0, 0, 0)}}, "vector of 2"),
        ({"velocity": {"*": ("y", 0)}}, "never evaluated"),
        ({"velocity": (0, 0)}, "must map boundary names"),
        ({"velocity": {"*": (0, 0)}, "viscosity": 0}, "viscosity must be positive"),
        ({"velocity": {"*": (0, 0)}, "order": 1}, "from 2"),
        ({"velocity": {"*": (0, 0)}, "order": 4}, "extension='standard'"),
        ({"velocity": {"xmin": (1, 0), "*": (0, 0)}}, "net flux of 1 "),
        ({"traction": {"*": (0, 0)}, "force": (1, 0)}, "no solution"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ag.AgfgenError, match=message):
        ag.Stokes(holed(2, 8), **options).solve()
