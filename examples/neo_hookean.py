"""An eighth of a thick rubber shell, inflated by a pressure in its cavity. Returns how far the outside moves."""

from pathlib import Path

import sympy as sp
from script import OUT, command_line, save

import agfgen as ag
from agfgen import Ball, assemble, derivative, dot, ds, dx, grad, inner


def main(cells: int = 5, pressure: float = 0.6, out: Path = OUT) -> float:
    shell = Ball((0, 0, 0), 1, name="outside") - Ball((0, 0, 0), 0.5, name="cavity")
    domain = ag.Domain(ag.Grid((0, 0, 0), (1.02, 1.02, 1.02), cells), shell, root_fraction=0.3)
    V = ag.FunctionSpace(domain, "Q", 2, shape=(3,))
    u, v, n = ag.Function(V), ag.TestFunction(V), ag.FacetNormal(domain)

    mu, lam = 1, 2
    F = ag.Identity(3) + grad(u)
    J, cofactors = F.det(method="laplace"), F.cofactor_matrix(method="laplace")
    energy = (mu / 2 * (inner(F, F) - 3) - mu * sp.log(J) + lam / 2 * sp.log(J) ** 2) * dx
    piola = mu * F + (lam * sp.log(J) - mu) / J * cofactors

    residual = derivative(energy, u) + pressure * dot(cofactors * n, v) * ds("cavity")  # it follows the wall
    residual += ag.nitsche(piola, u, v, 0, ds("xmin", "ymin", "zmin"), along=n)
    ag.solve(residual == 0, u)

    growth = assemble(dot(u, n) * ds("outside")) / assemble(1 * ds("outside", domain=domain))
    print(f"the outer radius grows by {growth:.5f}")
    save(ag.plot(u, z=0.05), out, "neo_hookean")
    return growth


if __name__ == "__main__":
    command_line(main)
