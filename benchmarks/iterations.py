"""Tables of iterations: against the aspect of the cells, the depth of refinement, the contrast, and a body's position.

python -m benchmarks.iterations [aspect] [depth] [contrast] [position]
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterable

import numpy as np
from sympy.abc import x, y, z

import agfgen as ag
from examples.manufactured import popcorn, stokes_with_solution, swirl, unit_domain

CENTRE = np.array([0.48, 0.53, 0.5])
RADIUS = 0.26
ON_WALL = CENTRE + RADIUS * np.array([0.6, 0.8, 0])
CELLS = [
    *[(96, 96), (68, 136), (48, 192), (30, 300), (300, 30), (17, 510)],
    *[(16, 16, 16), (10, 20, 20), (4, 40, 40), (12, 12, 24), (8, 8, 80), (4, 12, 40)],
]


def round_a_ball(cells: tuple[int, ...], periodic: bool = False) -> ag.Domain:
    dim = len(cells)
    grid = ag.Grid([0] * dim, [1] * dim, cells, periodic="xyz"[: dim * periodic])
    return ag.Domain(grid, ~ag.Ball(CENTRE[:dim], RADIUS, name="body"))


def poisson(domain: ag.Domain) -> int:
    space = ag.FunctionSpace(domain, "Q", 2)
    u, v = ag.TrialFunction(space), ag.TestFunction(space)
    F = (ag.dot(ag.grad(u), ag.grad(v)) - v) * ag.dx + ag.nitsche(ag.grad(u), u, v, x * y)
    info: dict[str, float] = {}
    ag.solve(ag.lhs(F) == ag.rhs(F), solver="iterative", info=info)
    return int(info["iterations"])


def stokes(domain: ag.Domain) -> int:
    inflow = (y * (1 - y), 0) if domain.dim == 2 else (y * (1 - y) * z * (1 - z), 0, 0)
    problem = ag.Stokes(domain, velocity={"xmin": inflow, "*": 0}, traction={"xmax": 0})
    return problem.solve(solver="iterative").iterations


def permeability(domain: ag.Domain) -> int:
    info: dict[str, float] = {}
    ag.permeability(domain, "x", solver="iterative", info=info)
    return int(info["iterations"])


def timed(solve: Callable[[ag.Domain], int], domain: ag.Domain) -> str:
    """The iterations and the processor's seconds of a second run, which compiles nothing."""
    try:
        solve(domain)
    except ag.AgfgenError:
        return "fails"
    start = time.process_time()
    return f"{solve(domain)} ({time.process_time() - start:.1f} s)"


def print_row(entries: Iterable[object]) -> None:
    print("|", " | ".join(map(str, entries)), "|", flush=True)


def aspect() -> None:
    print_row(["Cells", "Sides", "Poisson", "Stokes", "Stokes, no body", "Permeability"])
    for cells in CELLS:
        sides = " : ".join(f"{max(cells) / count:.2g}" for count in cells)
        body = round_a_ball(cells)
        periodic = round_a_ball(cells, periodic=True)
        cases = [(poisson, body), (stokes, body), (stokes, ag.Domain(body.grid)), (permeability, periodic)]
        print_row([" × ".join(map(str, cells)), sides, *(timed(*case) for case in cases)])


def refined(cells: tuple[int, ...], where: str, levels: int) -> ag.Domain:
    domain = round_a_ball(cells)
    point = ON_WALL[: domain.dim]
    reach = min(0.15, (30 if domain.dim == 2 else 5) / max(cells) / 2**levels)  # so that the unknowns stay few
    places = {"point": ag.Ball(point, 1e-7), "wall": "body", "box": ag.Box(point - reach, point + 0.9 * reach)}
    return domain.refine(places[where], levels) if levels else domain


def depth() -> None:
    print_row(["Cells", "Refined at a", "Levels: Poisson / Stokes"])
    for cells, deepest, deepest_wall in [((16, 16), 14, 7), ((8, 8, 8), 6, 2), ((10, 100), 14, 5), ((4, 4, 40), 6, 2)]:
        for where in ("point", "box", "wall"):
            depths = range(1 + (deepest_wall if where == "wall" else deepest))
            domains = {levels: refined(cells, where, levels) for levels in depths}
            counts = (f"{levels}: {poisson(domain)} / {stokes(domain)}" for levels, domain in domains.items())
            print_row([" × ".join(map(str, cells)), where, ", ".join(counts)])


def composite(domain: ag.Domain, stiffness: float, is_elastic: bool) -> int:
    space = ag.FunctionSpace(domain, "Q", 2, (domain.dim,) if is_elastic else ())
    u, v = ag.TrialFunction(space), ag.TestFunction(space)
    flux = 2 * ag.sym(ag.grad(u)) + ag.div(u) * ag.Identity(domain.dim) if is_elastic else ag.grad(u)
    flux *= ag.ByMaterial({"core": stiffness, "*": 1})
    F = ag.inner(flux, ag.grad(v)) * ag.dx + ag.nitsche(flux, u, v, measure=ag.dI)
    F += ag.nitsche(flux, u, v, (y, x * y, 0)[: domain.dim] if is_elastic else x * y)
    info: dict[str, float] = {}
    ag.solve(ag.lhs(F) == ag.rhs(F), solver="iterative", info=info)
    return int(info["iterations"])


def two_fluids(domain: ag.Domain, viscosity: float) -> int:
    problem = ag.Stokes(domain, viscosity={"core": viscosity, "*": 1}, velocity={"*": (y * y, x, 0)[: domain.dim]})
    return problem.solve(solver="iterative").iterations


def contrast() -> None:
    ratios = (1e-6, 1e-3, 2, 1e3, 1e6)
    print_row(["Cells", "Problem", *ratios])
    for dim, cells in [(2, 128), (3, 12)]:
        core = ag.Ball(CENTRE[:dim], RADIUS) | ag.Ball((0, 1, 0)[:dim], 0.3)
        domain = ag.Domain(ag.Grid([0] * dim, [1] * dim, cells), materials={"core": core})
        size = " × ".join([str(cells)] * dim)
        print_row([size, "Diffusion", *(composite(domain, ratio, is_elastic=False) for ratio in ratios)])
        print_row([size, "Elasticity", *(composite(domain, ratio, is_elastic=True) for ratio in ratios)])
        print_row([size, "Stokes", *(two_fluids(domain, ratio) for ratio in ratios)])


def round_popcorn(cells: int, order: int, shift: np.ndarray) -> int:
    domain = unit_domain(3, cells, ~popcorn().translate(shift))
    return stokes_with_solution(domain, *swirl(3), order=order).solve().iterations


def position() -> None:
    counts = [round_popcorn(16, 2, shift) for shift in np.random.default_rng(0).uniform(-1 / 32, 1 / 32, (50, 3))]
    print(f"order 2, 16³, 50 positions: from {min(counts)} to {max(counts)}", flush=True)
    for cells in (16, 24, 32):
        print(f"order 3, {cells}³: {round_popcorn(cells, 3, np.zeros(3))}", flush=True)


def main() -> None:
    warnings.simplefilter("ignore", ag.AgfgenWarning)  # a body may come within a cell of the box
    tables = {table.__name__: table for table in (aspect, depth, contrast, position)}
    if not set(sys.argv[1:]) <= tables.keys():
        sys.exit(__doc__)
    for name in sys.argv[1:] or tables:
        tables[name]()


if __name__ == "__main__":
    main()
