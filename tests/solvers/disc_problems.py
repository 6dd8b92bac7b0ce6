"""Spaces and a Poisson problem on a small disc, which several test files share."""

from sympy.abc import x, y

import agfgen as ag
from agfgen import (
    Ball,
    Domain,
    FunctionSpace,
    Grid,
    div,
    dot,
    dx,
    grad,
    lhs,
    nitsche,
    rhs,
)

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
