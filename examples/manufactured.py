"""The paper's test problem, a box less a circle or a popcorn flake with a known flow. Other scripts import it."""

import math
from typing import Any

import scipy.sparse.linalg
import sympy as sp
from sympy.abc import x, y, z

import agfgen as ag


def popcorn() -> ag.LevelSet:
    """A ball with twelve bumps (Burman et al. 2015), scaled into the unit cube."""
    ring = 0.6 / math.sqrt(5)
    bumps = [(0.0, 0.0, 0.6), (0.0, 0.0, -0.6)]
    for k in range(10):
        angle = k * math.pi / 5
        bumps.append((2 * ring * math.cos(angle), 2 * ring * math.sin(angle), ring * (-1) ** k))

    def squared_distance(centre: tuple[float, ...]) -> sp.Expr:
        return sum((2 * axis - 1 - c) ** 2 for axis, c in zip((x, y, z), centre, strict=True))

    swelling = sum(2 * sp.exp(-25 * squared_distance(bump)) for bump in bumps)
    return ag.LevelSet(sp.sqrt(squared_distance((0, 0, 0))) - 0.6 - swelling, name="body")


def body(dim: int) -> Any:
    return ag.Ball((0.5, 0.5), 0.3, name="body") if dim == 2 else popcorn()


def unit_domain(dim: int, cells: Any, shape: Any, **options: Any) -> ag.Domain:
    return ag.Domain(ag.Grid([0] * dim, [1] * dim, cells), shape, **options)


def swirl(dim: int) -> tuple[sp.Matrix, sp.Expr]:
    """The paper's velocity and pressure: a rotation at unit speed, about an axis outside the box."""
    spin = sp.Matrix([0.5 - y, x + 0.3] if dim == 2 else [y - 0.5, -x - z - 0.3, y - 0.5])
    return spin / sp.sqrt(ag.dot(spin, spin)), x**3 * y**3


def stokes_with_solution(domain: ag.Domain, u: Any, p: Any, wall: str = "body", **options: Any) -> ag.Stokes:
    """The problem that (u, p) solves, with the velocity given on `wall` and the traction on the rest."""
    mu, n = options.get("viscosity", 1), ag.FacetNormal(domain)
    force = ag.grad(p, domain.dim) - mu * ag.laplacian(u)
    traction = {} if wall == "*" else {"*": mu * ag.grad(u) * n - p * n}
    return ag.Stokes(domain, force=force, velocity={wall: u}, traction=traction, **options)


def errors(flow: Any, u: Any, p: Any) -> dict[str, float]:
    return {
        "velocity L2": ag.errornorm(u, flow.velocity, "L2"),
        "velocity H1": ag.errornorm(u, flow.velocity, "H10"),
        "pressure L2": ag.errornorm(p, flow.pressure, "L2"),
    }


METHODS = {"serendipity": {}, "standard": {"extension": "standard"}, "unaggregated": {"extension": None}}


def condition(problem: ag.Stokes, method: str) -> tuple[float, bool]:
    """The condition number, and whether it is only a lower bound, as it is for large unaggregated systems."""
    if method != "unaggregated" or math.prod(problem.domain.grid.cells) <= (
        128**2 if problem.domain.dim == 2 else 8**3
    ):
        return ag.condition_number(problem.forms[0]), False
    columns = scipy.sparse.linalg.norm(problem.matrix(), axis=0)
    return float(columns.max() / columns.min()), True
