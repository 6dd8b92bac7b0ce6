"""The discrete inf-sup constant in 2D, under refinement and as the body moves, with and without stabilisation.

It is the root of the least eigenvalue of B K⁻¹ Bᵀ + J against the pressure mass matrix, where K is the
velocity norm: the H¹ seminorm plus the wall's L² norm over h.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from manufactured import unit_domain
from script import OUT, command_line, print_header, print_row, save

import agfgen as ag
from agfgen import dot, ds, dx, grad, inner

CASES = [(extension, stabilised) for extension in ("serendipity", "standard") for stabilised in (True, False)]


def inf_sup(domain: ag.Domain, extension: str, stabilised: bool) -> float:
    V, Q = ag.FunctionSpace(domain, "Q", 2, (2,), extension), ag.FunctionSpace(domain, "DP", 1)
    u, v, p, q = ag.TrialFunction(V), ag.TestFunction(V), ag.TrialFunction(Q), ag.TestFunction(Q)
    norm = ag.assemble(inner(grad(u), grad(v)) * dx + dot(u, v) / ag.CellSize(domain) * ds("body"))
    B = ag.assemble(-q * ag.div(u) * dx + q * dot(u, ag.FacetNormal(domain)) * ds("body"))
    J = -ag.Stokes(domain, extension=extension, velocity={"body": 0}, traction={"*": 0}).matrix()[V.dim :, V.dim :]
    mass, shift = ag.assemble(p * q * dx), 1e-4  # the shift lets a zero eigenvalue be found
    saddle = scipy.sparse.block_array([[norm, B.T], [B, -stabilised * J - shift * mass]], format="csc")
    factors = scipy.sparse.linalg.splu(saddle, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    inverse = scipy.sparse.linalg.LinearOperator(
        mass.shape, lambda r: -factors.solve(np.append(np.zeros(V.dim), r))[V.dim :], dtype=float
    )
    least = scipy.sparse.linalg.eigsh(mass, 1, mass, sigma=-shift, OPinv=inverse, v0=np.arange(Q.dim) % 7.0, tol=1e-4)[
        0
    ][0]
    return float(np.sqrt(max(least, 0)))


def main(full: bool = False, out: Path = OUT) -> tuple[np.ndarray, np.ndarray]:
    levels, centres = range(3, 8 if full else 5), np.linspace(0.3, 0.7, 60 if full else 2) + 1e-4
    refined = [unit_domain(2, 2**m, ~ag.Ball((0.5, 0.5), 0.3, name="body")) for m in levels]
    moved = [unit_domain(2, 32 if full else 16, ~ag.Ball((c, c), 0.225, name="body")) for c in centres]
    by_level, by_position = (
        np.array([[inf_sup(d, *case) for d in domains] for case in CASES]) for domains in (refined, moved)
    )

    figure, panels = plt.subplots(1, 2, figsize=(11, 3.4), layout="constrained", sharey=True)
    print_header(["method", *(f"m = {m}" for m in levels), "least when moving", "greatest"])
    for (extension, stabilised), first, second, marker in zip(CASES, by_level, by_position, "o+sx", strict=True):
        name = f"{extension}, {'stabilised' if stabilised else 'plain'}"
        print_row(name, *first, second.min(), second.max())
        panels[0].plot(levels, first, marker=marker, fillstyle="none", label=name)
        panels[1].plot(centres, second, marker=marker, fillstyle="none", markersize=4, linewidth=0.6)
    panels[0].set(xlabel="m, with h = 2⁻ᵐ", ylabel="inf-sup constant", xticks=levels, ylim=(0, None))
    panels[1].set(xlabel="x and y of the body's centre")
    panels[0].legend()
    save(figure, out, "inf_sup")
    return by_level, by_position


if __name__ == "__main__":
    command_line(main)
