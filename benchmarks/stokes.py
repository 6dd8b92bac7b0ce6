"""agfgen against ngsxfem on the paper's Stokes problem, in one run: cut, assemble and solve, on two threads."""

import argparse
import sys

from benchmarks.measure import measure, print_table

COLUMNS = {"unknowns": ",", "seconds": ".2f", "MB": ".0f", "iterations": "d"}
ERRORS = {"velocity L2": ".1e", "velocity H1": ".1e", "pressure L2": ".1e"}


def main(dim: int, cells: int, peer_python: str) -> None:
    measure("benchmarks.ours", dim, 16 if dim == 3 else 64, 2)  # fills the kernel cache
    ours = measure("benchmarks.ours", dim, cells, 2)
    peer = measure("benchmarks.peers.ngsxfem", dim, cells, python=peer_python)
    print_table({"agfgen": ours, "ngsxfem": peer}, COLUMNS | ERRORS)
    print(f"\n{peer['seconds'] / ours['seconds']:.1f} times faster, in {ours['MB'] / peer['MB']:.2f} of the memory")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, choices=(2, 3), default=3)
    parser.add_argument("--cells", type=int, default=32)
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has xfem and mkl")
    main(**vars(parser.parse_args()))
