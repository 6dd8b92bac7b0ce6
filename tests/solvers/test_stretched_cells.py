"""On cells of 10 to 1 the iterations stay near those on cubes. Coarsening all axes alike takes hundreds."""

import math
from functools import reduce
from operator import or_

import numpy as np
import pytest
import sympy as sp
from multigrid_problems import ON_WALL, channel_flow, poisson, round_a_ball, stokes
from sympy.abc import x, y

import agfgen as ag

LONG_X, LONG_Y, NEEDLES, PANCAKES = (8, 80), (80, 8), (4, 40, 40), (5, 5, 50)
KINDS = [LONG_X, LONG_Y, PANCAKES, pytest.param(NEEDLES, marks=pytest.mark.slow)]
pytestmark = pytest.mark.filterwarnings("ignore::agfgen.AgfgenWarning")  # the ball is only two long cells wide


@pytest.mark.parametrize("cells", [LONG_X, LONG_Y, NEEDLES, PANCAKES, (4, 12, 40), (6, 600)], ids=str)
def test_poisson(cells):
    assert poisson(round_a_ball(cells)) <= 22


@pytest.mark.parametrize("family, order", [("Q", 1), ("Q", 3), ("S", 2)])
def test_other_elements(family, order):
    assert poisson(round_a_ball((16, 160)), family, order) <= (12 if order == 1 else 27)


@pytest.mark.parametrize("cells", KINDS, ids=str)
def test_stokes_round_a_body(cells):
    assert stokes(round_a_ball(cells)) <= 60


@pytest.mark.parametrize("lengths", [(10, 1), (1, 10), (10, 1, 1), (10, 10, 1)], ids=str)
def test_stokes_in_a_plain_channel(lengths):
    dim = len(lengths)
    upper = [length / 10 for length in lengths]
    assert stokes(ag.Domain(ag.Grid([0] * dim, upper, 24 if dim == 2 else 6))) <= 60


@pytest.mark.parametrize("cells", [(15, 151), (160, 16)], ids=str)
def test_permeability_of_a_square_array_of_cylinders(cells):
    """Sangani and Acrivos give a drag of 102.90 at a solid fraction of 0.3. Without the sawtooth term it takes 55."""
    cell = ag.Domain(ag.Grid((0, 0), (1, 1), cells, "xy"), ~ag.Ball((0.5, 0.5), math.sqrt(0.3 / math.pi)))
    info = {}
    assert 1 / ag.permeability(cell, "x", solver="iterative", info=info) == pytest.approx(102.90, rel=2e-3)
    assert info["iterations"] <= 50


def test_permeability_of_a_slit_on_periodic_needles():
    slit = ag.Domain(ag.Grid((0, 0, 0), (1, 0.3, 0.2), (5, 15, 10), "xz"), ag.Box((-1, 0.051, -1), (2, 0.251, 1)))
    info = {}
    assert ag.permeability(slit, "x", solver="iterative", info=info) == pytest.approx(0.2**3 / 12 / 0.3, rel=1e-7)
    assert info["iterations"] <= 60


@pytest.mark.parametrize("where, levels", [("body", 2), (ag.Ball(ON_WALL[:2], 1e-7), 8)], ids=["wall", "point"])
def test_refined(where, levels):
    domain = round_a_ball((10, 100)).refine(where, levels)
    assert poisson(domain) <= 22
    assert channel_flow(domain) < 80


def test_a_porous_sample_with_a_sliver_in_a_cusp():
    """One root fills 3e-6 of its cell."""
    grains = reduce(or_, (ag.Ball(centre, 0.1) for centre in np.random.default_rng(1).uniform(0, 1, (12, 2))))
    pores = ag.Domain(ag.Grid((0, 0), (1, 1), (200, 20)), ~grains)
    info = {}
    found = ag.permeability(pores, "x", solver="iterative", info=info)
    assert found == pytest.approx(ag.permeability(pores, "x", solver="direct"), rel=1e-6)
    assert info["iterations"] <= 100


def test_elasticity():
    domain = round_a_ball(LONG_X)
    V = ag.FunctionSpace(domain, "Q", 2, shape=(2,))
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    exact = sp.Matrix([x * y, x**2 - y])

    def stress(w):
        return 2 * ag.sym(ag.grad(w)) + ag.div(w) * sp.eye(2)

    F = (ag.inner(stress(u), ag.grad(v)) + ag.dot(ag.div(stress(exact)), v)) * ag.dx
    F += ag.nitsche(stress(u), u, v, exact)
    info = {}
    assert ag.errornorm(exact, ag.solve(ag.lhs(F) == ag.rhs(F), solver="iterative", info=info)) < 1e-7
    assert info["iterations"] <= 30


def test_a_space_that_leaves_the_coarse_level_singular():
    V = ag.FunctionSpace(round_a_ball(LONG_X), "DP", 1)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    projection = ag.solve(u * v * ag.dx == (x - 2 * y) * v * ag.dx, solver="iterative")
    assert ag.errornorm(x - 2 * y, projection) < 1e-7
