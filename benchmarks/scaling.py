"""Time, memory, iterations and error on the popcorn flow as the grid grows, with the peer as far as it is bearable."""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.compare import COSTS, FLOW
from benchmarks.measure import measure, print_table


def main(cells: list[int], peer_cells: list[int], peer_python: str, picture: Path) -> None:
    measure("benchmarks.ours", "stokes", 3, cells[0], 2)  # fills the kernel cache
    runs = {
        "agfgen": {n: measure("benchmarks.ours", "stokes", 3, n, 2) for n in cells},
        "ngsxfem": {n: measure("benchmarks.peers.ngsxfem", 3, n, python=peer_python) for n in peer_cells},
    }
    print_table({f"{name}, {n}³": run for name, sizes in runs.items() for n, run in sizes.items()}, COSTS | FLOW)
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for axes, (across, up) in zip(panels, [("seconds", "velocity L2"), ("unknowns", "seconds")], strict=True):
        for name, sizes in runs.items():
            axes.loglog(*([run[key] for run in sizes.values()] for key in (across, up)), "o-", label=name)
        axes.set(xlabel=across, ylabel=up.replace("L2", "error in L²"))
    last = runs["agfgen"][cells[-1]]
    panels[1].loglog(
        [last["unknowns"] / 200, last["unknowns"]], [last["seconds"] / 200, last["seconds"]], "k:", label="linear"
    )
    panels[1].legend()
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[16, 32, 64, 96])
    parser.add_argument("--peer-cells", type=int, nargs="*", default=[16, 24, 32])
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has xfem and mkl")
    parser.add_argument("--picture", type=Path, default=Path("out/scaling.png"))
    main(**vars(parser.parse_args()))
