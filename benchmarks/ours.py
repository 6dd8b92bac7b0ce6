"""Times agfgen on the paper's problem: DIM CELLS ORDER. Prints one JSON line."""

import json
import sys
import time

from benchmarks.measure import peak_megabytes
from examples import manufactured


def main(dim: int, cells: int, order: int) -> None:
    shape, exact = ~manufactured.body(dim), manufactured.swirl(dim)
    started = time.perf_counter()
    domain = manufactured.unit_domain(dim, cells, shape)
    cut = time.perf_counter() - started
    problem = manufactured.stokes_with_solution(domain, *exact, order=order)  # differentiates the exact flow, untimed
    started, info = time.perf_counter(), {}
    flow = problem.solve(info=info)
    result = {"seconds": cut + time.perf_counter() - started, "MB": peak_megabytes()}
    print(json.dumps(info | result | manufactured.errors(flow, *exact)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
