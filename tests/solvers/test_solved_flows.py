"""Flows with known solutions, and flows that are solved more than once."""

import math

import pytest
import sympy as sp
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import (
    Ball,
    Constant,
    Domain,
    Grid,
    errornorm,
)


def test_kovasznay_flow_converges_at_third_order():
    rate = 20 - math.sqrt(400 + 4 * math.pi**2)
    decay = sp.exp(rate * x)
    angle = 2 * sp.pi * y
    errors = []
    exact = (1 - decay * sp.cos(angle), rate / (2 * math.pi) * decay * sp.sin(angle))
    for cells in (12, 24):
        domain = Domain(Grid((-0.5, -0.5), (0.5, 0.5), cells), Ball((0.01, 0), 0.47), 0.3)
        flow = ag.NavierStokes(domain, 2, viscosity=2 / 40, velocity={"*": exact}).solve()
        errors.append(errornorm(exact, flow.velocity))
    assert errors[1] < min(errors[0] / 6, 5e-4)
    drop = flow.pressure.at((0.3, 0.1)) - flow.pressure.at((-0.3, 0.1))
    assert drop == pytest.approx(2 * math.sinh(-0.6 * rate), rel=0.01)


@pytest.mark.slow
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
    speed = Constant(1.0)
    viscosity = Constant(1.0)
    problem = channel(speed, kind=kind, viscosity=viscosity)
    flow = problem.solve()
    force = flow.force("body")
    speed.value = 2
    viscosity.value = 3
    assert problem.solve().flux("xmin") == pytest.approx(-2)
    assert flow.flux("xmin") == pytest.approx(-1) and flow.flux("xmax") == pytest.approx(1)
    assert (flow.force("body") == force).all()


@pytest.mark.parametrize("kind", [ag.Stokes, ag.NavierStokes])
def test_an_ambient_pressure_leaves_the_drag_of_a_slow_flow(kind):
    drag = channel(1.0).solve().force("body")[0]
    assert channel(1e-9, 1e5, kind).solve().force("body")[0] / 1e-9 == pytest.approx(drag, rel=1e-6)
