"""-Δu = 1 on a tilted unit square, with u = 0 on its sides. The Fourier series gives 0.0736713533 at the centre."""

from pathlib import Path

from script import OUT, command_line, save

from agfgen import Box, Domain, FunctionSpace, Grid, TestFunction, TrialFunction, dot, dx, grad, nitsche, plot, solve


def main(cells: int = 32, order: int = 2, out: Path = OUT) -> float:
    domain = Domain(Grid((-0.7, -0.7), (0.7, 0.7), cells), Box((-0.5, -0.5), (0.5, 0.5)).rotate(0.4))
    V = FunctionSpace(domain, "Q", order)
    u, v = TrialFunction(V), TestFunction(V)

    uh = solve(dot(grad(u), grad(v)) * dx + nitsche(grad(u), u, v) == v * dx)

    centre = float(uh.at((0, 0)))
    print(f"u at the centre {centre:.8f}")
    save(plot(uh), out, "poisson")
    return centre


if __name__ == "__main__":
    command_line(main)
