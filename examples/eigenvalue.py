"""A drum: -Δu = λu on the unit disc. The lowest λ is 5.7831859629, the square of the first zero of J₀."""

from pathlib import Path

from scipy.sparse.linalg import eigsh
from script import OUT, command_line, save

import agfgen as ag
from agfgen import assemble, dot, dx, grad, nitsche


def main(cells: int = 24, order: int = 3, out: Path = OUT) -> float:
    domain = ag.Domain(ag.Grid((-1.1, -1.1), (1.1, 1.1), cells), ag.Ball((0, 0), 1))
    V = ag.FunctionSpace(domain, "Q", order)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)

    stiffness = assemble(dot(grad(u), grad(v)) * dx + nitsche(grad(u), u, v))
    values, vectors = eigsh(stiffness, 6, assemble(u * v * dx), sigma=0)

    print("eigenvalues", values)
    mode = ag.Function(V)
    mode.values = vectors[:, 3]
    save(ag.plot(mode), out, "eigenvalue")
    return float(values[0])


if __name__ == "__main__":
    command_line(main)
