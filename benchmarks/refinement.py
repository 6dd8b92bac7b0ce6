"""A sphere that moves in a container 20 times its size, on uniform grids beside refined ones."""

import argparse
import json
import math
import time
import warnings
from pathlib import Path
from typing import Any

import pyamg  # noqa: F401  agfgen imports it on first use, and no time includes imports

import agfgen as ag
from benchmarks.measure import measure, peak_megabytes, print_table

RADIUS = 0.05
CENTRE = (0.01, 0.02, 0)
COLUMNS = {"unknowns": ",", "seconds": ".2f", "MB": ".0f", "iterations": "d"}
# A run is a kind of refinement, the grid's count of cells, and the levels.
RUNS = {
    "costs": [
        [("uniform", 31, 0), ("graded", 18, 4), ("wall", 14, 6)],
        [("uniform", 66, 0), ("graded", 39, 4), ("wall", 24, 7)],
    ],
    "errors": [
        [("uniform", cells, 0) for cells in (24, 32, 48, 64, 80)],
        [("graded", cells, 4) for cells in (6, 8, 12, 16, 24)],
    ],
}


def exact_drag(ratio: float) -> float:
    """Of Stokes flow between concentric spheres."""
    factor = (1 - ratio**5) / (1 - 9 * ratio / 4 + 5 * ratio**3 / 2 - 9 * ratio**5 / 4 + ratio**6)
    return -6 * math.pi * ratio * factor


def domain_of(kind: str, cells: int, levels: int) -> ag.Domain:
    """Cells are fine only at the sphere's `wall`, or they are `graded`: their size grows with the distance from it."""
    shell = ag.Ball(CENTRE, 1, name="container") - ag.Ball(CENTRE, RADIUS, name="sphere")
    domain = ag.Domain(ag.Grid((-1.1,) * 3, (1.1,) * 3, cells), shell)
    if kind == "wall":
        return domain.refine("sphere", levels)
    for level in range(1, levels + 1):
        domain = domain.refine(ag.Ball(CENTRE, 1.2 * RADIUS * 2 ** (levels - level)), level)
    return domain


def run(kind: str, cells: int, levels: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", ag.AgfgenWarning)  # the grid alone does not resolve the sphere
    info = {}
    started = time.perf_counter()
    domain = domain_of(kind, cells, levels)
    flow = ag.Stokes(domain, velocity={"sphere": (1, 0, 0), "container": (0, 0, 0)}).solve(info=info)
    drag = flow.force("sphere")[0]
    costs = {"seconds": time.perf_counter() - started, "MB": peak_megabytes()}
    return info | costs | {"error of the drag": abs(drag / exact_drag(RADIUS) - 1)}


def measured(runs: list[tuple[str, int, int]]) -> dict[str, dict[str, Any]]:
    """The quicker of two runs, of which the first may have to compile."""
    rows = {}
    for kind, cells, levels in runs:
        tries = [measure("benchmarks.refinement", "--one", kind, cells, levels) for _ in range(2)]
        name = f"{kind}, {cells}³" + (f", {levels} levels" if levels else "")
        rows[name] = min(tries, key=lambda row: row["seconds"])
    return rows


def print_costs() -> None:
    """For each unknown, against the uniform grid of about the same size."""
    rows = {}
    for alike in map(measured, RUNS["costs"]):
        uniform = next(iter(alike.values()))
        for name, row in alike.items():
            size = row["unknowns"] / uniform["unknowns"]
            rows[name] = row | {f"{key} ratio": row[key] / uniform[key] / size for key in ("seconds", "MB")}
    print_table(rows, COLUMNS | {"seconds ratio": ".2f", "MB ratio": ".2f"})


def plot_errors(picture: Path) -> None:
    from matplotlib import pyplot

    uniform, refined = map(measured, RUNS["errors"])
    print_table(uniform | refined, COLUMNS | {"error of the drag": ".1e"})
    figure, axes = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
    for label, rows in {"uniform": uniform, "refined": refined}.items():
        points = [(row["seconds"], row["error of the drag"]) for row in rows.values()]
        axes.loglog(*zip(*points, strict=True), "o-", label=label)
    axes.set(xlabel="seconds", ylabel="relative error of the drag")
    axes.legend()
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=3, metavar=("KIND", "CELLS", "LEVELS"), help="one run, as a line of JSON")
    parser.add_argument("--picture", type=Path, default=Path("out/refinement.png"))
    options = parser.parse_args()
    if options.one:
        print(json.dumps(run(options.one[0], *map(int, options.one[1:]))))
    else:
        print_costs()
        plot_errors(options.picture)
