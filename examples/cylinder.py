"""Creeping flow past a cylinder in a channel. Prints the drag and draws the flow."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sympy.abc import y

from agfgen import Ball, Domain, Grid, Stokes


def main(cells: int = 64, picture: Path = Path("out/cylinder.png")) -> float:
    domain = Domain(Grid((0, 0), (16, 4), cells=(4 * cells, cells)), ~Ball((8, 2), 1, name="cylinder"))
    inflow = (6 * y * (4 - y) / 16, 0)
    flow = Stokes(domain, velocity={"xmin": inflow, "*": (0, 0)}, traction={"xmax": (0, 0)}).solve()
    drag = flow.force("cylinder")[0]
    print(f"drag {drag:.4f} (a body-fitted solution of order 6 gives 132.3575)")

    xs, ys = np.linspace(0, 16, 1201), np.linspace(0, 4, 301)
    u = flow.velocity.at(np.stack(np.meshgrid(xs, ys), axis=-1), outside=np.nan)
    figure, axes = plt.subplots(figsize=(10, 2.6), layout="constrained")
    figure.colorbar(axes.imshow(np.linalg.norm(u, axis=-1), origin="lower", extent=(0, 16, 0, 4)), label="speed")
    seeds = [(0.1, height) for height in np.linspace(0.3, 3.7, 14)]
    axes.streamplot(
        xs, ys, *u.transpose(2, 0, 1), color="w", linewidth=0.6, start_points=seeds, broken_streamlines=False
    )
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"wrote {picture}")
    return drag


if __name__ == "__main__":
    main()
