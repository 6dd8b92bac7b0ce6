"""Errors and condition numbers under refinement, round the circle or the popcorn flake (section 7.2 of the paper)."""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from manufactured import METHODS, body, condition, errors, stokes_with_solution, swirl, unit_domain
from script import OUT, command_line, print_header, print_row, save

import agfgen as ag

NORMS = ["velocity L2", "velocity H1", "pressure L2"]


def main(dim: int = 2, full: bool = False, out: Path = OUT) -> dict[str, np.ndarray]:
    levels = range(3, (10 if dim == 2 else 6) if full else (6 if dim == 2 else 4))
    methods = METHODS | {"order 3": {"order": 3}}
    rows = {name: [] for name in methods}
    print_header(["method", "m", *NORMS, "condition"])
    for m in levels:
        domain = unit_domain(dim, 2**m, ~body(dim))
        for name, options in methods.items():
            problem = stokes_with_solution(domain, *swirl(dim), **options)
            try:
                found = list(errors(problem.solve(), *swirl(dim)).values())
            except ag.AgfgenError as failure:  # only the unaggregated space may fail
                if name != "unaggregated":
                    raise
                found = [math.nan] * 3
                print(failure)
            number, is_bound = condition(problem, name)
            rows[name].append([*found, number])
            print_row(name, m, *found, f"{'≥ ' * is_bound}{number:.2g}")

    figure, panels = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
    for column, (axes, title) in enumerate(zip(panels, [*NORMS, "condition number"], strict=True)):
        for (name, table), marker in zip(rows.items(), "os^d", strict=True):
            axes.semilogy(levels, np.array(table)[:, column], marker=marker, fillstyle="none", label=name)
        axes.set(title=title, xlabel="m, with h = 2⁻ᵐ", xticks=levels)
    panels[0].legend()
    save(figure, out, f"convergence_{dim}d")
    return {name: np.array(table) for name, table in rows.items()}


if __name__ == "__main__":
    command_line(main)
