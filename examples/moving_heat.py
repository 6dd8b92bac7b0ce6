"""The heat equation round a hole that moves through the grid, by BDF2. Returns the L2 error at the end."""

from pathlib import Path

import sympy as sp
from script import OUT, command_line, save
from sympy.abc import x, y

import agfgen as ag
from agfgen import dot, dx, grad, lhs, nitsche, rhs


def main(cells: int = 24, steps: int = 16, out: Path = OUT) -> float:
    grid, t, dt = ag.Grid((-1, -1), (1, 1), cells), ag.Constant(0.0), 0.4 / steps
    exact = sp.exp(-(x**2 + y**2) / (4 * t + 1)) / (4 * t + 1)
    past = []
    for step in range(-1, steps + 1):
        t.value = step * dt
        domain = ag.Domain(grid, ~ag.Ball((2 * t.value - 0.4, t.value - 0.2), 0.3))
        V = ag.FunctionSpace(domain, "Q", 2)
        if step <= 0:
            past.append(ag.Function(V).interpolate(exact))
            continue
        # Interpolation extends the earlier steps into the cells that the hole has left.
        older, old = (ag.Function(V).interpolate(earlier) for earlier in past)
        u, v = ag.TrialFunction(V), ag.TestFunction(V)
        F = ((3 * u - 4 * old + older) / (2 * dt) * v + dot(grad(u), grad(v))) * dx + nitsche(grad(u), u, v, exact)
        past = [old, ag.solve(lhs(F) == rhs(F))]

    error = ag.errornorm(exact, past[-1], "L2")
    print(f"L2 error {error:.2e}")
    save(ag.plot(past[-1]), out, "moving_heat")
    return error


if __name__ == "__main__":
    command_line(main)
