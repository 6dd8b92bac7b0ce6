"""agfgen against a peer in one run, on two threads and with a warm cache. Each time is the best of a few."""

import argparse
import sys
from collections.abc import Callable
from typing import Any

from benchmarks.measure import measure, print_table

COSTS = {"unknowns": ",", "seconds": ".2f", "MB": ".0f"}
FLOW = {"iterations": "d", "velocity L2": ".1e", "velocity H1": ".1e", "pressure L2": ".1e"}
# Our arguments, the peer's name, its module and arguments, and the columns.
CASES = {
    "popcorn": (("stokes", 3, 32, 2), "ngsxfem", ("ngsxfem", 3, 32), FLOW),
    "circle": (("stokes", 2, 256, 2), "ngsxfem", ("ngsxfem", 2, 256), FLOW),
    "bed": (("bed", 24), "peclet-flow", ("peclet_bed", 72), {"error": ".1e"}),
    "poisson": (("poisson", 32), "mlhp", ("finite_cell", 32), {"L2 error": ".1e"}),
    "inclusion": (("inclusion", 32), "ngsxfem", ("ngsxfem_inclusion", 32, "local"), {"L2 error": ".1e"}),
}


def best(repeats: int, **runs: Callable[[], dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The runs take turns, so that a slow spell of the machine falls on all alike."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(repeats)]
    return {name: min((results[name] for results in rounds), key=lambda result: result["seconds"]) for name in runs}


def main(case: str, peer_python: str, repeats: int) -> None:
    arguments, name, (module, *theirs), columns = CASES[case]
    measure("benchmarks.ours", *arguments)  # fills the kernel cache
    ours, peer, single = best(
        repeats,
        ours=lambda: measure("benchmarks.ours", *arguments),
        peer=lambda: measure(f"benchmarks.peers.{module}", *theirs, python=peer_python),
        single=lambda: measure("benchmarks.ours", *arguments, threads=1),
    ).values()
    print_table({"agfgen": ours, name: peer, "agfgen, one thread": single}, COSTS | columns)
    print(f"\n{peer['seconds'] / ours['seconds']:.1f} times faster, in {ours['MB'] / peer['MB']:.2f} of the memory.")
    print(f"Two threads are {single['seconds'] / ours['seconds']:.2f} times faster than one.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has the peers")
    parser.add_argument("--repeats", type=int, default=4)
    main(**vars(parser.parse_args()))
