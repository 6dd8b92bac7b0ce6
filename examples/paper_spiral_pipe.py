"""Flow in a spiral pipe (section 7.4 of the paper, which leaves its pitch open).

The pipe makes a quarter turn about the z axis, falling from the paper's inlet at z = 0.86 to z = 0.14.
"""

from math import hypot, pi
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from manufactured import unit_domain
from script import OUT, command_line, print_header, print_row, save
from sympy.abc import x, y, z

import agfgen as ag

COIL, RADIUS, RISE = 0.875, 0.1, 0.72 / (pi / 2)
STRETCH = hypot(COIL, RISE)  # length of the centre line for each radian


def main(full: bool = False, out: Path = OUT) -> tuple[float, float, float]:
    height = (z - 0.14 - RISE * sp.atan2(y, x)) * COIL / STRETCH
    squared = (sp.sqrt(x**2 + y**2) - COIL) ** 2 + height**2  # distance from the centre line, across the pipe
    domain = unit_domain(3, 32 if full else 16, ag.LevelSet(squared - RADIUS**2, name="wall"))
    inflow = (1 - squared / RADIUS**2) * sp.Matrix([COIL, 0, -RISE]) / STRETCH
    flow = ag.Stokes(domain, velocity={"xmin": inflow, "wall": 0}, traction={"ymin": 0}).solve()

    angles, flux = np.linspace(pi / 2, 0, 201), -flow.flux("xmin")
    along = STRETCH * (pi / 2 - angles)
    pressure = flow.pressure.at(np.column_stack([COIL * np.cos(angles), COIL * np.sin(angles), 0.14 + RISE * angles]))
    gradient, poiseuille = -np.polyfit(along[40:-40], pressure[40:-40], 1)[0], 8 * flux / (pi * RADIUS**4)
    defects = flow.flux("ymin") / flux - 1, float(np.linalg.norm(flow.force("*")) / np.linalg.norm(flow.force("xmin")))
    print_header(["iterations", "pressure gradient", "Poiseuille's law", "outflow / inflow − 1", "net force / push"])
    print_row(flow.iterations, f"{gradient:.2f}", f"{poiseuille:.2f}", *defects)

    figure = plt.figure(figsize=(10, 4), layout="constrained")
    points = np.random.default_rng(0).random((400_000, 3))
    points = points[domain.contains(points)]
    view = figure.add_subplot(1, 2, 1, projection="3d", xlabel="x", ylabel="y", zlabel="z")
    figure.colorbar(view.scatter(*points.T, c=flow.pressure.at(points), s=2), label="pressure", shrink=0.7, pad=0.12)
    axes = figure.add_subplot(1, 2, 2, xlabel="length along the centre line", ylabel="pressure")
    axes.plot(along, pressure, label="computed")
    axes.plot(along, poiseuille * (along[-1] - along), "--", label="Poiseuille's law")
    axes.legend()
    save(figure, out, "spiral_pipe")
    ag.write(out / "spiral_pipe.vtu", velocity=flow.velocity, pressure=flow.pressure)
    return gradient / poiseuille, *defects


if __name__ == "__main__":
    command_line(main)
