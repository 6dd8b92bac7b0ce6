"""A quarter of a plate with a hole, under unit tension along x. Kirsch's stress at the top of the hole is 3."""

from pathlib import Path
from typing import Any

import sympy as sp
from script import OUT, command_line, save
from sympy.abc import x, y

import agfgen as ag
from agfgen import Identity, div, dot, ds, dx, grad, inner, nitsche, sym


def tension_in_plate(cells: int, order: int, poisson_ratio: float = 0.3, **options: Any) -> ag.Function:
    domain = ag.Domain(ag.Grid((0, 0), (3, 3), cells), ~ag.Ball((0, 0), 1, name="hole"), root_fraction=0.3)
    V = ag.FunctionSpace(domain, "Q", order, shape=(2,))
    u, v, n = ag.TrialFunction(V), ag.TestFunction(V), ag.FacetNormal(domain)
    mu, lam = 1 / (2 + 2 * poisson_ratio), poisson_ratio / (1 - poisson_ratio**2)  # plane stress, with E = 1

    def stress(w: sp.Matrix) -> sp.Matrix:
        return 2 * mu * sym(grad(w)) + lam * div(w) * Identity(2)

    # The far sides carry the stress of the infinite plate, which comes from Airy's function.
    r2 = x**2 + y**2
    airy = (r2 - sp.log(r2) - (r2 - 1) ** 2 * (x**2 - y**2) / r2**2) / 4
    far = ag.laplacian(airy) * Identity(2) - grad(grad(airy))

    a = inner(stress(u), grad(v)) * dx + nitsche(stress(u), u, v, 0, ds("xmin", "ymin"), along=n)
    uh = ag.solve(a == dot(far * n, v) * ds("xmax", "ymax"), **options)
    return ag.Function(ag.FunctionSpace(domain, "DQ", order)).interpolate(stress(uh)[0, 0])


def main(cells: int = 32, order: int = 3, poisson_ratio: float = 0.3, out: Path = OUT) -> float:
    tension = tension_in_plate(cells, order, poisson_ratio)
    peak = float(tension.at((0, 1)))
    print(f"stress concentration {peak:.4f}")
    save(ag.plot(tension), out, "plate_with_hole")
    return peak


if __name__ == "__main__":
    command_line(main)
