"""Stokes flow between a turning cylinder and a fixed one, with Taylor-Hood elements. Couette's torque is 16π/21."""

from pathlib import Path

from script import OUT, command_line, save
from sympy.abc import x, y

import agfgen as ag
from agfgen import Ball, div, ds, dx, grad, inner, lhs, nitsche, rhs, sym


def main(cells: int = 32, out: Path = OUT) -> float:
    gap = Ball((0, 0), 1, name="stator") - Ball((0, 0), 0.4, name="rotor")
    domain = ag.Domain(ag.Grid((-1.05, -1.05), (1.05, 1.05), cells), gap, root_fraction=0.3)
    W = ag.FunctionSpace(domain, "Q", 2, shape=(2,)) * ag.FunctionSpace(domain, "Q", 1)
    (u, p), (v, q) = ag.TrialFunctions(W), ag.TestFunctions(W)

    stress = 2 * sym(grad(u)) - p * ag.Identity(2)
    F = (inner(stress, grad(v)) - q * div(u)) * dx
    F += nitsche(stress, (u, p), (v, q), (-y, x), ds("rotor")) + nitsche(stress, (u, p), (v, q), 0, ds("stator"))
    velocity, _ = ag.solve(lhs(F) == rhs(F))

    # At unit angular speed, the torque equals the power that the fluid dissipates.
    torque = ag.assemble(2 * inner(sym(grad(velocity)), sym(grad(velocity))) * dx)
    print(f"torque {torque:.5f}")
    save(ag.plot(velocity), out, "taylor_hood")
    return torque


if __name__ == "__main__":
    command_line(main)
