"""Water is pumped through a steel pipe that is heated from outside. One form holds the flow and the temperature.

Far from the inlet, the temperature is that of the cross-section plus a steady rise along the pipe.
"""

from math import pi
from pathlib import Path

from script import OUT, command_line, save

import agfgen as ag
from agfgen import dI, dot, ds, dx, grad

BORE, OUTSIDE = 0.004, 0.006  # radii, in m
VISCOSITY, CAPACITY = 1e-3, 4.2e6  # Pa s; J / m³ K
WATER, STEEL = 0.6, 15  # W / m K
PRESSURE_DROP, RISE = 50, 5  # Pa / m; K / m


def main(cells: int = 32, out: Path = OUT) -> float:
    grid = ag.Grid((-0.0065, -0.0065), (0.0065, 0.0065), cells)
    domain = ag.Domain(grid, ag.Ball((0, 0), OUTSIDE), materials={"water": ag.Ball((0, 0), BORE)})
    space = ag.FunctionSpace(domain, "Q", 2, on="water") * ag.FunctionSpace(domain, "Q", 2)
    (w, T), (v, s) = ag.TrialFunctions(space), ag.TestFunctions(space)  # w is the velocity along the pipe
    k = ag.ByMaterial({"water": WATER, "*": STEEL})

    F = (VISCOSITY * dot(grad(w), grad(v)) - PRESSURE_DROP * v) * dx("water")
    F += ag.nitsche(VISCOSITY * grad(w), w, v, 0, dI)  # no slip
    F += k * dot(grad(T), grad(s)) * dx + CAPACITY * RISE * w * s * dx("water")
    F += ag.nitsche(k * grad(T), T, s, measure=dI) + ag.nitsche(k * grad(T), T, s, 350, ds)
    w, T = ag.solve(ag.lhs(F) == ag.rhs(F))

    flow_rate = ag.assemble(w * dx)
    wall_temperature = ag.assemble(T("+") * dI) / (2 * pi * BORE)
    mixed_temperature = ag.assemble(w * T * dx) / flow_rate
    nusselt = CAPACITY * RISE * flow_rate / (pi * WATER * (wall_temperature - mixed_temperature))
    print(f"Nusselt number {nusselt:.4f}")
    save(ag.plot(T), out, "conjugate_heat")
    return nusselt


if __name__ == "__main__":
    command_line(main)
