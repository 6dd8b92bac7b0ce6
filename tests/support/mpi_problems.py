"""Plain scripts that know nothing of MPI. `python mpi_problems.py [NAME…]` prints their results as one JSON object."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import sympy as sp
import tifffile
from polyhedra import ascii_stl, box
from scipy import ndimage
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import div, dot, dS, ds, dx, grad, inner, jump

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
from manufactured import errors, stokes_with_solution, swirl, unit_domain

ITERATIVE = {"solver": "iterative"}


def flow_results(domain, **options):
    flow = stokes_with_solution(domain, *swirl(domain.dim), **options).solve(**ITERATIVE)
    found = {"force": flow.force("body"), "iterations": flow.iterations, "unknowns": flow.velocity.space.dim}
    return found | {"errors": list(errors(flow, *swirl(domain.dim)).values()), "report": str(domain).split("\n")[1:7]}


def laplace(domain, exact, family="Q", order=2, **options):
    V, n, h = ag.FunctionSpace(domain, family, order, **options), ag.FacetNormal(domain), ag.CellSize(domain)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    a = dot(grad(u), grad(v)) * dx + (100 / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    return u, v, a, -div(grad(exact, domain.dim)) * v * dx + exact * (100 / h * v - dot(grad(v), n)) * ds


def circle():
    return flow_results(unit_domain(2, 48, ~ag.Ball((0.43, 0.52), 0.3, name="body")))


def first_algorithm():
    return flow_results(unit_domain(2, 40, ~ag.Ball((0.43, 0.52), 0.3, name="body")), order=3, extension="standard")


def sphere():
    """The grid is long enough that no rank's halo covers it."""
    grid = ag.Grid((0, 0, 0), (3, 1, 1), (30, 6, 6))
    return flow_results(ag.Domain(grid, ~ag.Cylinder((0, 0.4, 0.45), (1, 0.05, 0.03), 0.21, name="body")))


def closed_regions():
    """Two pockets, each on several ranks, whose pressures float."""
    pockets = ag.Box((0.03, 0.06), (0.97, 0.42)) | ag.Box((0.05, 0.57), (0.94, 0.93))
    flow = ag.Stokes(unit_domain(2, 44, pockets), force=(2 * x, 1), velocity={"*": 0}).solve(**ITERATIVE)
    mean = sp.Piecewise((0.24 + (0.97**3 - 0.03**3) / 2.82, y < 0.5), (0.75 + (0.94**3 - 0.05**3) / 2.67, True))
    return {
        "level": ag.assemble((flow.pressure - x**2 - y + mean) * x * dx),
        "at": flow.pressure.at([(0.2, 0.2), (0.9, 0.8)]),
    }


def periodic():
    """The bodies' aggregates cross both seams."""
    grid = ag.Grid((0, 0), (2, 1), (96, 48), periodic=("x", "y"))
    discs = [ag.Ball((i + 0.29, j + 0.305), 0.3) for i in range(3) for j in range(2)]
    cell = ag.Grid((0, 0, 0), (4, 1, 1), (32, 6, 6), periodic=("x", "z"))
    bar = ag.Cylinder((0.33, 0.5, 0), (0, 0, 1), 0.3)
    return {
        "2D": ag.permeability(ag.Domain(grid, ~sum_of(discs)), "x", **ITERATIVE),
        "3D": ag.permeability(ag.Domain(cell, ~bar), "x", **ITERATIVE),
    }


def sum_of(shapes):
    return shapes[0] if len(shapes) == 1 else shapes[0] | sum_of(shapes[1:])


def little_fluid():
    """One whole cell and two cut ones, so some ranks have no fluid, and the cut cells' root is on another rank."""
    domain, exact = unit_domain(2, 4, ag.Box((0.15, 0.25), (0.6, 0.5))), x * y + x**2
    _, _, a, L = laplace(domain, exact)
    found = {solver: ag.solve(a == L, solver=solver) for solver in ("direct", "iterative")}
    flow = ag.Stokes(domain, force=(1, 2), velocity={"*": 0}).solve()
    return {name: uh.at((0.55, 0.3)) for name, uh in found.items()} | {"force": flow.force("surface")}


def fewer_cells_than_ranks():
    _, _, a, L = laplace(unit_domain(2, (2, 1), None), x * y + x**2)
    return {"value": ag.solve(a == L).at((0.55, 0.3))}


def ghost_penalty():
    domain, exact = unit_domain(2, 40, ag.Ball((0.5, 0.5), 0.41)), sp.sin(3 * x) * y
    u, v, a, L = laplace(domain, exact, order=1, extension=None)
    a += 0.1 * ag.CellSize(domain) * dot(jump(grad(u)), jump(grad(v))) * dS("cut")
    return {"errors": ag.errornorm(exact, ag.solve(a == L)), "matrix": ag.condition_number(ag.assemble(a))}


def elasticity():
    domain, info = unit_domain(2, 48, ~ag.Ball((0.5, 0.45), 0.2)), {}
    V = ag.FunctionSpace(domain, "Q", 2, (2,))
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    a = (inner(ag.sym(grad(u)), grad(v)) + div(u) * div(v)) * dx + 1e4 * dot(u, v) * ds("xmin")
    uh = ag.solve(a == v[1] * ds("xmax"), info=info, **ITERATIVE)
    return {"tip": uh.at((1, 0.5)), "iterations": info["iterations"]}


def free_bodies():
    """Two discs under pressure, each on several ranks, and one of them across the seam."""
    discs = sum_of([ag.Ball((0, 0.5), 0.3), ag.Ball((2, 0.5), 0.3), ag.Ball((1, 0.48), 0.42)])
    domain = ag.Domain(ag.Grid((0, 0), (2, 1), (48, 24), periodic="x"), discs)
    V = ag.FunctionSpace(domain, "Q", 2, (2,))
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    equation = inner(ag.sym(grad(u)), grad(v)) * dx == dot(ag.FacetNormal(domain), v) * ds
    return {s: ag.solve(equation, solver=s).at([(0.1, 0.7), (1.8, 0.4), (1.2, 0.3)]) for s in ("direct", "iterative")}


def weak_and_unsymmetric():
    """A level that a very weak term fixes, and one that floats with an adjoint that must be solved for."""
    V = ag.FunctionSpace(unit_domain(2, 20, ag.Ball((0.5, 0.5), 0.41)), "Q", 2)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    weak = dot(grad(u), grad(v)) * dx + 1e-14 * u * v * ds == 1e-14 * v * dx

    def advected(w):
        return (dot(grad(w), grad(v)) + 2 * grad(w)[0] * v) * dx

    equations = {"weak": weak, "advected": advected(u) == advected(x * y)}
    return {
        f"{name} {solver}": ag.solve(equation, solver=solver).at((0.3, 0.4))
        for name, equation in equations.items()
        for solver in ("direct", "iterative")
    }


def fields_far_apart():
    V = ag.FunctionSpace(unit_domain(2, 20, ag.Ball((0.5, 0.5), 0.41)), "Q", 2)
    (a, b), (v, q) = ag.TrialFunctions(V * V), ag.TestFunctions(V * V)

    def form(a, b):
        return ((1 + x) * dot(grad(a), grad(v)) - 1e15 * b * v + dot(grad(b), grad(q))) * dx + (a * v + b * q) * ds

    ah, bh = ag.solve(form(a, b) == form(x * y, 1e-15 * (x + y)), **ITERATIVE)
    return {"values": [ah.at((0.3, 0.4)), 1e15 * bh.at((0.3, 0.4))]}


def newton():
    domain = ag.Domain(ag.Grid((0, 0), (3, 1), (36, 12)), ~ag.Ball((1, 0.45), 0.22, name="body"))
    flow = ag.NavierStokes(domain, 20, velocity={"xmin": (y * (1 - y), 0), "*": 0}, traction={"xmax": 0}).solve()
    return {"force": flow.force("body"), "flux": flow.flux("xmax")}


def moving_domain():
    """The two domains are divided differently."""
    old, new = (unit_domain(2, 60, ag.Ball((centre, 0.5), 0.3)) for centre in (0.4, 0.45))
    u = ag.Function(ag.FunctionSpace(old, "Q", 2)).interpolate(sp.sin(5 * x * y))
    carried = ag.Function(ag.FunctionSpace(new, "Q", 2)).interpolate(u)
    return {"integral": ag.assemble(carried**2 * dx), "inside": 1.0 * new.contains([(0.74, 0.5), (0.1, 0.5)])}


def scan():
    """`prepare` has written the file."""
    image = ag.Image("scan.tif")
    found = {"threshold": image.threshold}
    for wraps in ((), ("x", "y", "z")):
        domain = ag.Domain(ag.Grid((0, 0, 0), image.size, (4, 4, 40), wraps), image)
        found[f"moments {wraps}"] = [ag.assemble(f * measure(domain=domain)) for f in (1, z) for measure in (dx, ds)]
    return found


def surface():
    corners = np.array([(0.1, 0.1, 0.1), (3.9, 0.3, 0.2), (0.4, 0.9, 0.15), (0.5, 0.4, 0.95)])
    shape = ag.Surface((corners, [(0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)]))
    return {"volume": ag.assemble(1 * dx(domain=ag.Domain(ag.Grid((0, 0, 0), (4, 1, 1), (40, 5, 5)), shape)))}


def patches():
    """`prepare` has written the file. Only the ranks at the ends hold the inlets and the outlet."""
    duct = ag.Surface("duct.stl", name=None)
    domain = ag.Domain(ag.Grid(*duct.bounds, (3, 3, 30)), duct)
    velocity = {"left": (0, 0, 1), "right": (0, 0, 2), "*": (0, 0, 0)}
    flow = ag.Stokes(domain, velocity=velocity, traction={"outlet": (0, 0, 0)}).solve()
    return {"fluxes": [flow.flux(name) for name in domain.boundaries], "report": domain.boundaries}


def refined_circle():
    """Levels change along the wall and across it, and most of the work is in one cell of the grid."""
    domain = unit_domain(2, 24, ~ag.Ball((0.43, 0.52), 0.3, name="body")).refine(ag.Box((0, 0.5), (0.5, 1)), 1)
    return flow_results(domain.refine(ag.Ball((0.73, 0.52), 0.012), 6).refine(ag.Ball((0.43, 0.22), 1e-6), 14))


def refined_sphere():
    grid = ag.Grid((0, 0, 0), (3, 1, 1), (12, 4, 4))
    return flow_results(ag.Domain(grid, ~ag.Ball((1.45, 0.5, 0.52), 0.06, name="body")).refine("body", 3))


def refined_periodic():
    grid = ag.Grid((0, 0), (2, 1), (40, 20), periodic=("x", "y"))
    discs = [ag.Ball((i + 0.29, j + 0.305), 0.3) for i in range(3) for j in range(2)]
    domain = ag.Domain(grid, ~sum_of(discs)).refine(ag.Box((0, 0), (0.1, 0.4)), 3).refine("surface")
    return {"permeability": ag.permeability(domain, "x", **ITERATIVE), "report": str(domain).split("\n")[1:7]}


def refined_files():
    """`prepare` has written the scan and the surface."""
    image, duct = ag.Image("scan.tif"), ag.Surface("duct.stl", name=None)
    pores = ag.Domain(ag.Grid((0, 0, 0), image.size, (2, 2, 20), "z"), image).refine(ag.Box((0, 0, 0), (6, 9, 50)), 2)
    pipe = ag.Domain(ag.Grid((-0.3, -0.2, 0), (1.1, 1.3, 8), (3, 3, 30)), duct).refine(("left", "outlet"), 2)
    u = ag.Function(ag.FunctionSpace(pipe, "Q", 2)).interpolate(sp.sin(3 * x * y + z))
    ag.save("refined.agf", u)
    other = ag.FunctionSpace(ag.Domain(pipe.grid, duct).refine("wall"), "Q", 1)
    return {
        "moments": [ag.assemble(z * measure(domain=pores)) for measure in (dx, ds, dS)],
        "carried": ag.assemble(ag.Function(other).interpolate(ag.load("refined.agf")) ** 2 * dx),
        "report": str(pipe).split("\n")[1:7],
    }


def thin_walls():
    """Two foils in one row of cells, and a third across them all."""
    foils = ag.Box((-1, 0.510), (4, 0.511)) | ag.Box((-1, 0.540), (4, 0.540001))
    cell = ag.Domain(ag.Grid((0, 0), (3, 1), (48, 16), periodic=("x", "y")), ~foils)
    baffle = ag.HalfSpace((1.5001, 0.5), (1, 0.7), name="baffle") - ag.HalfSpace((1.5, 0.5), (1, 0.7), name="baffle")
    halves = ag.Domain(ag.Grid((0, 0), (3, 1), (48, 16)), ~baffle).refine(ag.Ball((1.5, 0.5), 0.1), 2)
    flow = ag.Stokes(halves, velocity={"*": 0}, traction={"xmin": -ag.FacetNormal(halves), "xmax": 0}).solve()
    ag.save("halves.agf", flow.pressure)
    return {
        "permeability": ag.permeability(cell, "x", **ITERATIVE),
        "force": flow.force("baffle"),
        "pressures": ag.load("halves.agf").at([(1.4999, 0.5), (1.5002, 0.5)]),
    }


def two_fluids():
    """The drop lies across the ranks' borders, and only the first rank holds the layer and the jet."""
    materials = {"drop": ag.Ball((1.5, 0.52), 0.3), "layer": ag.HalfSpace((0.25, 0), (1, 0))}
    domain = ag.Domain(ag.Grid((0, 0), (3, 1), (48, 16)), materials=materials, patches={"jet": ag.Ball((0, 0.5), 0.2)})
    flow = ag.Stokes(
        domain.refine("drop"),
        viscosity={"drop": 50, "layer": 0.1, "*": 1},
        surface_tension=2,
        velocity={"jet": (1, 0), "*": 0},
        traction={"xmax": 0},
    ).solve(**ITERATIVE)
    ag.write("fluids.pvtu", velocity=flow.velocity)
    return {
        "values": flow.velocity.at([(1.5, 0.6), (0.2, 0.4)]),
        "force": flow.force("ymin"),
        "report": domain.materials,
    }


def field_on_one_material():
    """Some ranks have no unknowns."""
    domain = ag.Domain(ag.Grid((0, 0), (3, 1), (72, 24)), materials={"core": ag.Ball((0.6, 0.5), 0.4)})
    V = ag.FunctionSpace(domain, "Q", 2, on="core")
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    F = (dot(grad(u), grad(v)) - v) * dx + ag.nitsche(grad(u), u, v, 0, ag.dI)
    return {s: ag.solve(ag.lhs(F) == ag.rhs(F), solver=s).at((0.6, 0.5)) for s in ("direct", "iterative")}


def prepare(folder):
    grey = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(90, 12, 12)), 2.5, mode="wrap")
    grey = np.clip(110 + 40 * grey / grey.std(), 0, 255).astype(np.uint8)
    tifffile.imwrite(folder / "scan.tif", grey)
    duct = box((0, 0, 0), (1, 1, 8))
    solids = {"left": duct[8:9], "right": duct[9:10], "outlet": duct[10:], "wall": duct[:8]}
    (folder / "duct.stl").write_text("".join(ascii_stl(triangles, name) for name, triangles in solids.items()))


PROBLEMS = [
    *(circle, first_algorithm, sphere, closed_regions, periodic, little_fluid, fewer_cells_than_ranks),
    *(ghost_penalty, elasticity, free_bodies, weak_and_unsymmetric, fields_far_apart),
    *(newton, moving_domain, scan, surface, patches),
    *(refined_circle, refined_sphere, refined_periodic, refined_files),
    *(thin_walls, two_fluids, field_on_one_material),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", ag.AgfgenWarning)  # some grids are coarse on purpose
    chosen = [problem for problem in PROBLEMS if problem.__name__ in sys.argv or len(sys.argv) == 1]
    print(json.dumps({problem.__name__: problem() for problem in chosen}, default=lambda value: value.tolist()))
