"""A cylinder that sinks towards a floor 0.01 radii below it. Only the cells in the gap are fine."""

import warnings
from pathlib import Path

from script import OUT, command_line, save

import agfgen as ag


def main(levels: int = 7, out: Path = OUT) -> float:
    grid = ag.Grid((-8, 0), (8, 8), (32, 16))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ag.AgfgenWarning)  # only the last Domain has to resolve the gap
        coarse = ag.Domain(grid, ~ag.Ball((0, 1.01), 1, name="cylinder")).refine("cylinder", 4)
    domain = coarse.refine(ag.Box((-0.35, 0), (0.35, 0.07)), levels)

    flow = ag.Stokes(domain, velocity={"cylinder": (0, -1), "*": (0, 0)}).solve()
    force = flow.force("cylinder")[1]
    print(f"force {force:.1f}")

    figure = ag.plot(domain)
    figure.axes[0].set(xlim=(-0.9, 0.9), ylim=(0, 0.7))
    save(figure, out, "narrow_gap")
    return force


if __name__ == "__main__":
    command_line(main)
