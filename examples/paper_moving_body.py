"""The condition number as a body slides along the diagonal of the box (section 7.3 of the paper)."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from manufactured import METHODS, condition, popcorn, unit_domain
from script import OUT, command_line, print_header, print_row, save

import agfgen as ag


def main(dim: int = 2, full: bool = False, out: Path = OUT) -> dict[str, np.ndarray]:
    centre = np.full(dim, 0.5)
    shape = ag.Ball(centre, 0.225, name="body") if dim == 2 else popcorn().scale(0.5, centre)
    shifts = np.linspace(-0.2, 0.2, 200 if full else 6) + 1e-4
    numbers = {"serendipity": [], "unaggregated": []}
    for shift in shifts:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ag.AgfgenWarning)  # the paper's grid is coarse for the flake's bumps
            domain = unit_domain(dim, 2 ** (7 - dim if full else 6 - dim), ~shape.translate([shift] * dim))
        for name, found in numbers.items():
            problem = ag.Stokes(domain, velocity={"body": 0}, traction={"*": 0}, **METHODS[name])
            found.append(condition(problem, name)[0])

    figure, axes = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
    print_header(["method", "least", "median", "greatest"])
    for name, found in numbers.items():
        print_row(name, *np.quantile(found, [0, 0.5, 1]))
        axes.semilogy((0.5 + shifts) * np.sqrt(dim), found, ".-", linewidth=0.6, label=name)
    axes.set(xlabel="distance of the body from the corner", ylabel="condition number", title=f"{dim}D")
    axes.legend()
    save(figure, out, f"moving_body_{dim}d")
    return {name: np.array(found) for name, found in numbers.items()}


if __name__ == "__main__":
    command_line(main)
