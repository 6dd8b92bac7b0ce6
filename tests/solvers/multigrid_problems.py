"""Problems that check their iterative solution, and return the iterations. The exact solutions lie in the spaces."""

import numpy as np
import sympy as sp
from manufactured import errors, stokes_with_solution
from sympy.abc import x, y, z

import agfgen as ag

CENTRE = np.array([0.48, 0.53, 0.5])
RADIUS = 0.26
ON_WALL = CENTRE + RADIUS * np.array([0.6, 0.8, 0])


def round_a_ball(cells, periodic=()):
    dim = len(cells)
    return ag.Domain(ag.Grid([0] * dim, [1] * dim, cells, periodic), ~ag.Ball(CENTRE[:dim], RADIUS, name="body"))


def poisson(domain, family="Q", order=2):
    exact = x * y + (x**2 - 3 * y**2 if order > 1 else x)
    V = ag.FunctionSpace(domain, family, order)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    F = (ag.dot(ag.grad(u), ag.grad(v)) + ag.laplacian(exact) * v) * ag.dx + ag.nitsche(ag.grad(u), u, v, exact)
    info = {}
    solution = ag.solve(ag.lhs(F) == ag.rhs(F), solver="iterative", info=info)
    assert ag.errornorm(exact, solution) < 1e-7
    return info["iterations"]


def stokes(domain):
    velocity = sp.Matrix([x**2 + y**2, -2 * x * y] if domain.dim == 2 else [x**2 + y * z, z**2 - x * y, y**2 - x * z])
    exact = velocity, x - 2 * y
    walls = tuple(name for name in domain.boundaries if name != "xmax")
    flow = stokes_with_solution(domain, *exact, wall=walls).solve(solver="iterative")
    assert max(errors(flow, *exact).values()) < 1e-5
    return flow.iterations


def channel_flow(domain):
    """Only its flux is known. The channel is narrow enough for the Darcy term."""
    problem = ag.Stokes(domain, velocity={"xmin": (y * (1 - y), 0), "*": 0}, traction={"xmax": 0})
    flow = problem.solve(solver="iterative")
    assert abs(flow.flux("xmax") - 1 / 6) < 1e-7
    return flow.iterations
