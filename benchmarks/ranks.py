"""The popcorn flow on 1, 2 and 4 ranks of one thread each, beside a plain run. Memory is that of the largest rank."""

import argparse
import os

from benchmarks.compare import COSTS, FLOW, best
from benchmarks.measure import measure, print_table


def main(cells: int, ranks: list[int], repeats: int) -> None:
    problem = "benchmarks.ours", "stokes", 3
    for count in (0, 2):
        measure(*problem, 16, 2, ranks=count)  # fills the kernel cache
    runs = {"plain, one thread": best(repeats, *problem, cells, 2, threads=1)}
    for count in ranks:
        crowded = count > (os.cpu_count() or 1)
        run = best(1 if crowded else repeats, *problem, cells, 2, threads=1, ranks=count)
        runs[f"{count} ranks"] = {key: value for key, value in run.items() if key != "seconds" or not crowded}
    print_table(runs, COSTS | FLOW)
    if {1, 2} <= set(ranks):
        print(f"\nTwo ranks are {runs['1 ranks']['seconds'] / runs['2 ranks']['seconds']:.2f} times faster than one.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=48)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--repeats", type=int, default=2)
    main(**vars(parser.parse_args()))
