"""Schäfer and Turek's benchmark 2D-1: steady flow past a cylinder at Reynolds number 20."""

from pathlib import Path

from script import OUT, command_line, save
from sympy.abc import y

from agfgen import Ball, Domain, Grid, NavierStokes, plot

REFERENCE = {"drag": 5.57953523384, "lift": 0.010618948146, "pressure difference": 0.11752016697}


def main(
    along: int = 99, across: int = 19, order: int = 4, root_fraction: float = 0.1, out: Path = OUT
) -> tuple[float, float, float]:
    cylinder = Ball((0.2, 0.2), 0.05, name="cylinder")
    domain = Domain(Grid((0, 0), (2.2, 0.41), (along, across)), ~cylinder, root_fraction)
    flow = NavierStokes(
        domain,
        order=order,
        extension="standard",
        viscosity=1e-3,
        velocity={"xmin": (1.2 * y * (0.41 - y) / 0.41**2, 0), "*": (0, 0)},
        traction={"xmax": (0, 0)},
    ).solve(solver="direct")

    drag, lift = 2 * flow.force("cylinder") / (0.2**2 * 0.1)  # by the mean speed and the diameter
    front, back = flow.pressure.at([(0.15, 0.2), (0.25, 0.2)])
    results = float(drag), float(lift), float(front - back)
    for (name, reference), value in zip(REFERENCE.items(), results, strict=True):
        print(f"{name} {value:.7f} (reference {reference:.7f})")
    save(plot(flow), out, "schaefer_turek")
    return results


if __name__ == "__main__":
    command_line(main)
