"""Times agfgen on one problem: stokes DIM CELLS ORDER, or poisson, inclusion or bed with CELLS. Prints JSON."""

import functools
import itertools
import json
import operator
import sys
import time
import warnings
from typing import Any

import numpy as np
import pyamg  # noqa: F401  agfgen imports it on first use, and no side's time includes imports
import sympy as sp
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import dI, dot, ds, dx, grad
from agfgen.parallel import world
from benchmarks.measure import peak_megabytes
from benchmarks.peers.bed import PERMEABILITY, centres
from benchmarks.peers.bed import RADIUS as BED_RADIUS
from benchmarks.peers.inclusion import CENTRE, CONTRAST, RADIUS, temperatures
from examples import manufactured

vars(ag).update({name: getattr(ag, name) for name in ag.__all__})  # these too are imported on first use


def stokes(dim: int, cells: int, order: int) -> dict[str, Any]:
    shape, exact = ~manufactured.body(dim), manufactured.swirl(dim)
    force = ag.grad(exact[1], dim) - ag.laplacian(exact[0])  # the peers' data is also made before their clocks start
    slopes, info = ag.grad(exact[0]), {}
    started = time.perf_counter()
    domain = manufactured.unit_domain(dim, cells, shape)
    cut, n = time.perf_counter() - started, ag.FacetNormal(domain)
    problem = ag.Stokes(
        domain, order, force=force, velocity={"body": exact[0]}, traction={"*": slopes * n - exact[1] * n}
    )
    flow = problem.solve(info=info)
    result = {
        "seconds": time.perf_counter() - started,
        "MB": world.largest(peak_megabytes()),
        "cut": cut,
        "solve": info["seconds"]["solve"],
    }
    del problem  # and with it the solver's memory
    return info | result | manufactured.errors(flow, *exact)


def poisson(cells: int) -> dict[str, Any]:
    """Cuts and assembles to a scipy matrix and a vector. The solve only gives the error, and is not timed."""
    shape, exact = ~manufactured.popcorn(), sp.sin(2 * x + y) * sp.exp(z)
    started = time.perf_counter()
    domain = manufactured.unit_domain(3, cells, shape)
    V, n = ag.FunctionSpace(domain, "Q", 2, extension="serendipity"), ag.FacetNormal(domain)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    weak = 40 / ag.CellSize(domain) * v - dot(grad(v), n)
    a = dot(grad(u), grad(v)) * dx + (u * weak - dot(grad(u), n) * v) * ds("body")
    L = 4 * exact * v * dx + exact * weak * ds("body") + dot(grad(exact), n) * v * ds(*domain.boundaries[:6])
    ag.assemble(a), ag.assemble(L)
    result = {"unknowns": V.dim, "seconds": time.perf_counter() - started, "MB": peak_megabytes()}
    return result | {"L2 error": ag.errornorm(exact, ag.solve(a == L))}


def inclusion(cells: int) -> dict[str, Any]:
    """A sphere that conducts ten times better than its surroundings."""
    offsets = sp.Matrix([x, y, z]) - sp.Matrix(CENTRE)
    inside, outside = temperatures(offsets[0], sp.sqrt(offsets.dot(offsets)))
    info = {}
    started = time.perf_counter()
    domain = ag.Domain(ag.Grid((0, 0, 0), (1, 1, 1), cells), materials={"core": ag.Ball(CENTRE, RADIUS)})
    V = ag.FunctionSpace(domain, "Q", 2, extension="serendipity")
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    k = ag.ByMaterial({"core": CONTRAST, "*": 1})
    F = k * dot(grad(u), grad(v)) * dx + ag.nitsche(k * grad(u), u, v, outside) + ag.nitsche(k * grad(u), u, v, 0, dI)
    uh = ag.solve(ag.lhs(F) == ag.rhs(F), info=info)
    result = {"seconds": time.perf_counter() - started, "MB": peak_megabytes()}
    return info | result | {"L2 error": ag.errornorm(ag.ByMaterial({"core": inside, "*": outside}), uh)}


def bed(cells: int) -> dict[str, Any]:
    """The permeability of a periodic bed. Each sphere that crosses a face of the box has an image at the other."""
    images = (centres()[:, None] + list(itertools.product((-1, 0, 1), repeat=3))).reshape(-1, 3)
    in_box = images[np.all(abs(images - 0.5) < 0.5 + BED_RADIUS, axis=1)]
    warnings.simplefilter("ignore", ag.AgfgenWarning)  # of the narrow gaps
    info = {}
    started = time.perf_counter()
    spheres = functools.reduce(operator.or_, (ag.Ball(centre, BED_RADIUS) for centre in in_box))
    domain = ag.Domain(ag.Grid((0, 0, 0), (1, 1, 1), cells, periodic="xyz"), ~spheres)
    error = abs(ag.permeability(domain, "x", info=info) / PERMEABILITY - 1)
    return info | {"seconds": time.perf_counter() - started, "MB": peak_megabytes(), "error": error}


if __name__ == "__main__":
    problem = {"stokes": stokes, "poisson": poisson, "inclusion": inclusion, "bed": bed}[sys.argv[1]]
    print(json.dumps(problem(*map(int, sys.argv[2:]))))
