"""Run from outside the checkout: an installed agfgen must solve a 3D flow, on the kernels that it ships."""

import math
import sys
from pathlib import Path

from sympy.abc import x, y, z

import agfgen as ag
from agfgen.jit.library import recording


def main() -> None:
    assert Path(ag.__file__).is_relative_to(sys.prefix), f"{ag.__file__} is not the installed package"
    # The spaces hold this flow, so the only errors are those of the quadrature and the solver.
    u, p = (y**2, z**2, x**2), x + y + z
    domain = ag.Domain(ag.Grid((0, 0, 0), (1, 1, 1), 8), ~ag.Ball((0.5, 0.5, 0.5), 0.3, name="ball"))
    traction = (-p, 0, 2 * x)
    with recording() as sources:
        problem = ag.Stokes(domain, force=(-1, -1, -1), velocity={"*": u}, traction={"xmax": traction})
        flow = problem.solve(solver="iterative")
    error, force = ag.errornorm(u, flow.velocity), flow.force("ball")
    print(f"{flow.iterations} iterations, velocity error {error:.1e}, force on the ball {force}")
    assert error < 1e-5
    # By the divergence theorem, the force is minus the body force times the ball's volume.
    assert abs(force - 4 / 3 * math.pi * 0.3**3).max() < 1e-3
    assert any(source.shipped_text() for source in sources), "generated/ is missing from the package, or stale"


if __name__ == "__main__":
    main()
