"""One side of a whole expression on a facet."""

import math

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import Domain, Grid, assemble, avg, dot, dS, ds, dx, grad, jump, restrict

SQUARE = Domain(Grid((0, 0), (1, 1), 2))
LAYERS = {
    "Piecewise": sp.Piecewise((1, x < 0.5), (10, True)),
    "Piecewise with <=": sp.Piecewise((1, ag.SpatialCoordinate(SQUARE)[0] <= 0.5), (10, True)),
    "Heaviside": 1 + 9 * sp.Heaviside(x - 0.5),
    "floor": 1 + 9 * sp.floor(2 * x),
    "Coefficient": ag.Coefficient(lambda x, y: np.where(x < 0.5, 1.0, 10.0)),
}


def arguments(space):
    return ag.TrialFunction(space), ag.TestFunction(space)


def test_a_side_passes_to_everything_in_an_expression():
    p = ag.TestFunction(ag.FunctionSpace(SQUARE, "DP", 1))
    w = ag.Function(ag.FunctionSpace(SQUARE, "DP", 1, (2,)))
    n = ag.FacetNormal(SQUARE)
    h = ag.CellSize(SQUARE)
    c = ag.Constant(2)
    assert restrict(c * x * abs(dot(w, n)) * p / h, "-") == c * x * abs(dot(w("-"), n("-"))) * p("-") / h
    assert restrict(p * w, "+") == p("+") * w("+")
    assert restrict(p("-") * p, "+") == p("-") * p("+")
    assert (restrict(3, "+"), restrict((1, p), "+")) == (3, sp.Matrix([1, p("+")]))
    assert grad(p)("+") == restrict(grad(p), "+") == grad(p("+"))
    assert ag.sym(grad(w))("-") == ag.sym(grad(w("-")))
    assert dot(grad(w), n)("-") == grad(w("-")) * n("-")
    assert {grad(p): 1}[sp.ImmutableMatrix([p.diff(x), p.diff(y)])] == 1


def test_values_on_each_side():
    f = ag.Function(ag.FunctionSpace(SQUARE, "DP", 1)).interpolate(x)
    f.values[len(f.values) // 2 :] *= 3  # the cells beyond x = 1/2
    n = ag.FacetNormal(SQUARE)
    flux = f * dot(grad(f), n) * n[0] ** 2
    assert [assemble(restrict(flux, side) * dS) for side in "+-"] == pytest.approx([0.5, -4.5])


@pytest.mark.parametrize("name", LAYERS)
def test_data_that_jumps_at_a_facet(name):
    k = LAYERS[name]
    across = ag.FacetNormal(SQUARE)[0]
    found = [assemble(value * across * dS) for value in (restrict(k, "+"), restrict(k, "-"), avg(k), jump(k))]
    assert found == pytest.approx([1, 10, 5.5, -9])
    assert assemble(avg(k) * dx(domain=SQUARE)) == pytest.approx(5.5)


def test_the_far_side_of_a_periodic_seam():
    domain = Domain(Grid((0, 0), (1, 1), (1, 2), periodic="x"))
    across = ag.FacetNormal(domain)[0]
    for data in (sp.Heaviside(0.3 + 0.6 * x - y), sp.floor(1.3 + 0.6 * x - y)):
        assert [assemble(restrict(data, side) * across * dS) for side in "+-"] == pytest.approx([0.9, 0.3])
    assert assemble(jump(ag.Coefficient(lambda x, y: x)) * across * dS) == pytest.approx(1)


def test_interior_penalty_through_two_layers():
    # In series, the flux is 1 / (0.5 / 1 + 0.5 / 10) throughout.
    domain = Domain(Grid((0, 0), (1, 1), 4))
    k = LAYERS["Piecewise"]
    u, v = arguments(ag.FunctionSpace(domain, "DQ", 1))
    n = ag.FacetNormal(domain)
    joins = 400 * jump(u) * jump(v) - dot(avg(k * grad(u)), jump(v, n)) - dot(avg(k * grad(v)), jump(u, n))
    F = dot(k * grad(u), grad(v)) * dx + joins * dS + ag.nitsche(k * grad(u), u, v, x, ds("xmin", "xmax"))
    exact = sp.Piecewise((x / 0.55, x < 0.5), (1 - (1 - x) / 5.5, True))
    assert ag.errornorm(exact, ag.solve(ag.lhs(F) == ag.rhs(F))) < 1e-9


def advection_error(domain, order, wind, exact):
    """Of upwind discontinuous Galerkin for div(wind u) + u = f."""
    u, v = arguments(ag.FunctionSpace(domain, "DQ", order))
    n = ag.FacetNormal(domain)
    outflow = (dot(wind, n) + abs(dot(wind, n))) / 2
    upwind = restrict(outflow * u, "+") - restrict(outflow * u, "-")
    a = u * (v - dot(wind, grad(v))) * dx + upwind * jump(v) * dS + outflow * u * v * ds
    L = (ag.div(wind * exact) + exact) * v * dx + (outflow - dot(wind, n)) * exact * v * ds
    return ag.errornorm(exact, ag.solve(a == L))


def test_upwind_advection_converges():
    wind = sp.Matrix([1 - y, x - 0.2])
    exact = sp.sin(2 * x + y)
    discs = [Domain(Grid((-1, -1), (1, 1), cells), ag.Ball((0.02, 0.03), 0.9)) for cells in (12, 24)]
    coarse, fine = (advection_error(disc, 1, wind, exact) for disc in discs)
    assert fine < 1e-2 and math.log2(coarse / fine) > 1.8


def test_upwind_advection_is_exact_for_its_own_polynomials():
    cut = Domain(Grid((0, 0, 0), (1, 1, 1), 3), ag.HalfSpace((0.7, 0.7, 0.7), (1, 1, 1)))
    assert advection_error(cut, 1, sp.Matrix([1, -2, 0.5]), 1 + x * y - z) < 1e-9


def test_upwinding_takes_nothing_from_downstream():
    # With cellwise constants and the wind along x, each cell has the inflow plus the sources up to its far end.
    domain = Domain(Grid((0, 0), (1, 1), (4, 1)))
    u, v = arguments(ag.FunctionSpace(domain, "DP", 0))
    n = ag.FacetNormal(domain)
    flux = sp.Max(n[0], 0) * u
    a = (restrict(flux, "+") - restrict(flux, "-")) * jump(v) * dS + flux * v * ds
    assert ag.solve(a == 2 * x * v * dx).values == pytest.approx(np.array([1, 2, 3, 4]) ** 2 / 16)


def test_errors_name_the_spelling():
    p = ag.TestFunction(ag.FunctionSpace(SQUARE, "DP", 1))
    with pytest.raises(ag.AgfgenError, match=r"restrict\(expression, '\+'\)"):
        assemble(2 * p * dS)
    with pytest.raises(ag.AgfgenError, match="not 'left'"):
        restrict(2 * p, "left")
    with pytest.raises(ag.AgfgenError, match="outside dS"):
        assemble(restrict(2 * p, "+") * ds)
    with pytest.raises(ag.AgfgenError, match="Text is never evaluated"):
        restrict("+", p)
