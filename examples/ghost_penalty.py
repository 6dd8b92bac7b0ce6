"""Poisson's equation on a flower, with a ghost penalty instead of aggregation. Returns the L2 error."""

from pathlib import Path

import sympy as sp
from script import OUT, command_line, save
from sympy.abc import x, y

import agfgen as ag
from agfgen import dot, dS, dx, grad, jump, laplacian, lhs, nitsche, rhs


def main(cells: int = 32, out: Path = OUT) -> float:
    flower = ag.LevelSet(sp.sqrt(x**2 + y**2) - 0.75 - 0.15 * sp.cos(5 * sp.atan2(y, x)))
    domain = ag.Domain(ag.Grid((-1, -1), (1, 1), cells), flower)
    V = ag.FunctionSpace(domain, "Q", 2, extension=None)
    u, v, n, h = ag.TrialFunction(V), ag.TestFunction(V), ag.FacetNormal(domain), ag.CellSize(domain)
    exact = sp.sin(3 * x) * sp.cos(2 * y)

    F = (dot(grad(u), grad(v)) + laplacian(exact) * v) * dx + nitsche(grad(u), u, v, exact)
    # Jumps of the first and second normal derivatives tie each cut cell to its neighbours.
    F += 0.1 * h * jump(grad(u), n) * jump(grad(v), n) * dS("cut")
    F += 0.01 * h**3 * dot(jump(grad(grad(u))) * n, n) * dot(jump(grad(grad(v))) * n, n) * dS("cut")
    uh = ag.solve(lhs(F) == rhs(F))

    error = ag.errornorm(exact, uh, "L2")
    print(f"L2 error {error:.2e}, condition number {ag.condition_number(lhs(F)):.1e}")
    save(ag.plot(uh), out, "ghost_penalty")
    return error


if __name__ == "__main__":
    command_line(main)
