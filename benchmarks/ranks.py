"""The popcorn flow on 1, 2 and 4 ranks of one thread each, beside a plain run. Memory is that of the largest rank."""

import argparse
import os
from functools import partial

from benchmarks.compare import COSTS, FLOW, best
from benchmarks.measure import measure, print_table


def main(cells: int, ranks: list[int], repeats: int) -> None:
    problem = "benchmarks.ours", "stokes", 3
    for count in (0, 2):
        measure(*problem, 16, 2, ranks=count)  # fills the kernel cache
    run, cores = partial(measure, *problem, cells, 2, threads=1), os.cpu_count() or 1
    runs = best(repeats, plain=run, **{f"on {count}": partial(run, ranks=count) for count in ranks if count <= cores})
    for count in (count for count in ranks if count > cores):  # their times would mean nothing
        runs[f"on {count}"] = {key: value for key, value in run(ranks=count).items() if key != "seconds"}
    print_table(runs, COSTS | FLOW)
    if {1, 2} <= set(ranks) and cores > 1:
        print(f"\nTwo ranks are {runs['on 1']['seconds'] / runs['on 2']['seconds']:.2f} times faster than one.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=48)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--repeats", type=int, default=2)
    main(**vars(parser.parse_args()))
