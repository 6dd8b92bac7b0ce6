"""Flow round random spheres (section 7.4 of the paper, which leaves their places open)."""

from functools import reduce
from operator import or_
from pathlib import Path

import numpy as np
from manufactured import unit_domain
from script import OUT, command_line, print_header, print_row, save
from sympy.abc import y, z

import agfgen as ag


def spheres(count: int) -> list[ag.Ball]:
    """Radii from 0.1 to 0.15, and gaps of at least 0.09."""
    random, placed = np.random.default_rng(1), []
    while len(placed) < count:
        radius = random.uniform(0.1, 0.15)
        centre = random.uniform(radius + 0.09, 0.91 - radius, 3)
        if all(np.linalg.norm(centre - other) > radius + size + 0.09 for other, size in placed):
            placed.append((centre, radius))
    return [ag.Ball(*sphere, name="spheres") for sphere in placed]


def main(full: bool = False, out: Path = OUT) -> tuple[float, float]:
    domain = unit_domain(3, 32 if full else 12, ~reduce(or_, spheres(10)))
    inflow = (10 * y * (1 - y) * z * (1 - z), 0, 0)
    flow = ag.Stokes(domain, velocity={"xmin": inflow, "*": 0}, traction={"xmax": 0}).solve()
    drag, push = flow.force("spheres")[0], -flow.force("xmin")[0]
    mass_defect, force_defect = flow.flux("xmax") / (10 / 36) - 1, float(np.linalg.norm(flow.force("*"))) / push
    print_header(["iterations", "drag on the spheres", "push at the inlet", "outflow / inflow − 1", "net force / push"])
    print_row(flow.iterations, f"{drag:.4f}", f"{push:.4f}", mass_defect, force_defect)
    save(ag.plot(flow, z=0.3), out, "spheres")
    ag.write(out / "spheres.vtu", velocity=flow.velocity, pressure=flow.pressure)
    return mass_defect, force_defect


if __name__ == "__main__":
    command_line(main)
