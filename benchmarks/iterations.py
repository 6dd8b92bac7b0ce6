"""Iterations on the popcorn flow over 50 positions of the body at order 2, and under refinement at order 3."""

import warnings

import numpy as np

import agfgen as ag
from examples.manufactured import popcorn, stokes_with_solution, swirl, unit_domain


def iterations(cells: int, order: int, shift: np.ndarray) -> int:
    domain = unit_domain(3, cells, ~popcorn().translate(shift))
    return stokes_with_solution(domain, *swirl(3), order=order).solve().iterations


def main() -> None:
    warnings.simplefilter("ignore", ag.AgfgenWarning)  # a moved flake may come within a cell of the box
    counts = [iterations(16, 2, shift) for shift in np.random.default_rng(0).uniform(-1 / 32, 1 / 32, (50, 3))]
    print(f"order 2, 16³, 50 positions: from {min(counts)} to {max(counts)}", flush=True)
    for cells in (16, 24, 32):
        print(f"order 3, {cells}³: {iterations(cells, 3, np.zeros(3))}", flush=True)


if __name__ == "__main__":
    main()
