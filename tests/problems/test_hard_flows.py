"""Flows in thin, closed, periodic, stretched and oddly scaled domains."""

from functools import reduce
from itertools import product
from math import pi, sqrt
from operator import or_

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from manufactured import errors, stokes_with_solution, unit_domain
from random_geometry import check
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import Ball, Box, Cylinder, Domain, Grid
from agfgen.domain.aggregation import FAR

SOLVERS = ["direct", "iterative"]
thin = pytest.mark.filterwarnings("ignore:The grid does not resolve")


def quadratic_flow(dim):
    return sp.Matrix([x * y + y**2, x - y**2 / 2] if dim == 2 else [y * z, x * z + z**2, x**2]), 2 * x - y


def periodic(dim, cells, shape, axes="xyz"):
    return Domain(Grid([0] * dim, [1] * dim, cells, periodic=tuple(axes[:dim])), shape)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10**6))
def test_random_snapped_geometry(seed):
    check(seed)


HARD_SEEDS = {
    "a wall in a facet, and a block of cells centred on its level set's crest": 700153,
    "an edge just inside a face that one of its walls touches": 710375,
    "two walls whose total area hides the edge between them": 712855,
    "a trace that turns beside a line of tangency": 730587,
    **{
        f"pressure in a sliver, {seed}": seed
        for seed in (701107, 703303, 704331, 713171, 730167, 800378, 800637, 801779, 900033, 2000703)
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD_SEEDS)
def test_rare_snapped_geometry(case):
    check(HARD_SEEDS[case])


@thin
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dim, width", [(2, 1.3), (2, 0.4), (2, 0.05), (3, 0.7)])
def test_slit_with_no_whole_cell(dim, width, solver):
    cells = 24 if dim == 2 else 6
    domain = unit_domain(dim, cells, ag.LevelSet(abs(y - 0.3 - 0.37 * x) - width / cells / 2, name="body"))
    assert domain.mesh.fractions.max() < 1
    assert abs(domain.mesh.aggregates.steps_to_root).max() <= FAR
    found = errors(stokes_with_solution(domain, *quadratic_flow(dim)).solve(solver=solver), *quadratic_flow(dim))
    assert found["velocity H1"] < 1e-4
    assert found["pressure L2"] < 1e-3


@thin
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("radius", [0.3, 1e-2, 1e-4])
def test_a_tiny_pocket_does_not_spoil_the_flow_elsewhere(radius, solver):
    domain = unit_domain(2, 16, Ball((0.4, 0.4), 0.3) | Ball((0.83, 0.85), radius / 16))
    u, p = quadratic_flow(2)
    assert ag.errornorm(u, stokes_with_solution(domain, u, p, wall="*").solve(solver=solver).velocity, "H1") < 1e-6


@pytest.mark.parametrize(
    "shape, message",
    [
        (~Box((0.51, 0.2), (0.54, 0.8)), r"solid near \(0.5\d*, .* 0.3 cells thick.*about \(67, 67\) cells"),
        (Cylinder((0.5, 0.52), (1, 0), 0.02), r"fluid near .* 0.4 cells thick.*about \(50, 50\) cells"),
        (~Ball((0.55, 0.55), 0.01), r"solid near \(0.5\d*, 0.5\d*\)"),
        (ag.LevelSet(sp.sinh((x + y - 1.03) ** 3)), "no clear slope"),
    ],
)
def test_what_the_grid_cannot_resolve_is_located(shape, message):
    with pytest.warns(ag.AgfgenWarning, match=message):
        unit_domain(2, 10, shape)


@pytest.mark.parametrize("wall", [(0.45, 0.56), (0.41, 0.59)])
def test_a_wall_between_two_cut_cells_does_not_leak(wall):
    """The cells on its two sides touch. Their nodes must not be shared."""
    domain = unit_domain(2, 10, ~Box((wall[0], -1), (wall[1], 2)))
    flow = ag.Stokes(domain, velocity={"xmin": (0, 1), "*": (0, 0)}).solve()
    assert abs(flow.velocity.at([(0.3, 0.5)])).max() > 0.1
    assert abs(flow.velocity.at([(0.6, 0.5), (0.8, 0.3)])).max() < 1e-12


@pytest.mark.parametrize("solver", SOLVERS)
def test_closed_regions_float_and_open_ones_do_not(solver):
    domain = unit_domain(2, 24, Ball((0.25, 0.25), 0.2) | Ball((0.75, 0.25), 0.15) | Box((-1, 0.6), (2, 2)))
    flow = ag.Stokes(domain, force=(0, -1), velocity={"*": (0, 0)}, traction={"ymax": (0, -5)}).solve(solver=solver)
    assert flow.pressure.at([(0.25, 0.35), (0.75, 0.2), (0.5, 0.7)]) == pytest.approx([-0.1, 0.05, 5.3], abs=1e-6)


def test_net_flux_is_checked_in_each_closed_region():
    domain = unit_domain(2, 16, ~Box((0.4, -1), (0.6, 2)))
    with pytest.raises(ag.AgfgenError, match=r"net flux of 0.5 .* region at \(0\.\d"):
        ag.Stokes(domain, velocity={("xmin", "xmax"): (0.5, 0), "*": (0, 0)}).solve()


@pytest.mark.parametrize("centre", [(0.5, 0.5), (0, 0), (0.31, 0.95), (0.69 + 1e-3, 0.2)])
def test_square_array_of_cylinders_wherever_the_seam_cuts_it(centre):
    """Sangani and Acrivos (1982), solid fraction 0.3."""
    copies = (Ball(np.add(centre, shift), sqrt(0.3 / pi)) for shift in product((-1, 0, 1), repeat=2))
    assert 1 / ag.permeability(periodic(2, 32, ~reduce(or_, copies)), "y") == pytest.approx(102.90, rel=1e-3)


def test_cubic_array_of_spheres_across_the_seams():
    """Zick and Homsy (1982), solid fraction 0.125."""
    radius = (3 / (32 * pi)) ** (1 / 3)
    domain = periodic(3, 12, ~reduce(or_, (Ball(corner, radius) for corner in product((0, 1), repeat=3))))
    assert 1 / (6 * pi * radius * ag.permeability(domain, "z")) == pytest.approx(4.292, rel=5e-3)


def test_aggregates_cross_the_seam():
    domain = periodic(2, 10, ~Box((0.03, -1), (0.5, 2)))
    mesh = domain.mesh
    assert np.all(mesh.leaves.positions[mesh.aggregates.piece_to_root[mesh.leaves.positions[:, 0] == 0], 0] == 9)
    assert ag.permeability(domain, "y") == pytest.approx(0.53**3 / 12, rel=1e-9)


def test_a_wall_on_the_seam_is_a_wall():
    domain = periodic(2, 10, ~Box((0, -1), (0.45, 2), "slab"))
    assert domain.boundaries == ["slab"]
    assert ag.permeability(domain, "y") == pytest.approx(0.55**3 / 12, rel=1e-9)


def test_a_body_cut_off_by_the_seam_is_reported():
    with pytest.warns(ag.AgfgenWarning, match="not periodic"):
        domain = periodic(2, 10, ~Ball((0, 0.5), 0.3))
    assert ag.assemble(1 * ag.ds(domain=domain)) == pytest.approx(0.3 * pi + 0.6)


@pytest.mark.slow
def test_periodic_level_set():
    gyroid = sum(sp.sin(2 * sp.pi * a) * sp.cos(2 * sp.pi * b) for a, b in ((x, y), (y, z), (z, x)))
    domain = periodic(3, 8, ag.LevelSet(gyroid))
    assert domain.boundaries == ["surface"]
    assert ag.assemble(1 * ag.dx(domain=domain)) == pytest.approx(0.5, rel=1e-9)
    assert ag.assemble(ag.FacetNormal(domain)[0] * ag.ds) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("cells", [1, 2, 5])
def test_few_cells_along_a_periodic_axis(cells):
    assert ag.permeability(periodic(2, (cells, 7), Box((-1, 0.1), (2, 0.8)), "x"), "x") == pytest.approx(0.7**3 / 12)


def test_permeability_of_a_sealed_sample_is_poiseuilles():
    assert ag.permeability(Domain(Grid((0, 0), (3, 2), 6)), "x") == pytest.approx(2**2 / 12)
    pipe_and_pore = Cylinder((0.4, 0.4, 0), (0, 0, 1), 0.3) | Ball((0.85, 0.85, 0.5), 0.1)
    assert ag.permeability(unit_domain(3, 10, pipe_and_pore), "z") == pytest.approx(pi * 0.3**4 / 8, rel=1e-6)


@pytest.mark.parametrize("axes", ["", "xy"])
def test_fluid_that_does_not_percolate_has_no_permeability(axes):
    with pytest.warns(ag.AgfgenWarning, match="does not percolate"):
        assert ag.permeability(periodic(2, 10, ~Box((0.3, -1), (0.6, 2)), axes), "x") == 0


def test_periodic_mistakes_are_named():
    with pytest.raises(ag.AgfgenError, match="infinite"):
        ag.permeability(periodic(2, 4, None), "x")
    with pytest.raises(ag.AgfgenError, match="periodic in x"):
        ag.Stokes(periodic(2, 4, None, "x"), velocity={"xmin": (1, 0), "*": (0, 0)})


def scaled_drag(dim, size, origin, viscosity, solver):
    lower = np.full(dim, origin)
    grid = Grid(lower, lower + size * np.array([2, 1, 1][:dim]), (32, 16) if dim == 2 else (12, 6, 6))
    offsets = [(axis - origin) / size - c for axis, c in zip((x, y, z), (0.9, 0.47, 0.52)[:dim], strict=False)]
    domain = Domain(grid, ag.LevelSet(0.25 - sp.sqrt(sum(o**2 for o in offsets)), name="body"))
    velocity = {"body": 0, "*": np.eye(dim)[0]}
    flow = ag.Stokes(domain, viscosity=viscosity, velocity=velocity, traction={"xmax": 0}).solve(solver=solver)
    return flow.force("body")[0] / viscosity / size ** (dim - 2)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dim", [2, 3])
def test_units_and_origin_do_not_matter(dim, solver):
    settings = [(1e-6, 0, 1e-3), (1e3, 0, 1e18), (1, 1e4, 1e-9)]
    drags = [scaled_drag(dim, *setting, solver) for setting in settings]
    assert drags == pytest.approx([scaled_drag(dim, 1, 0, 1, solver)] * 3, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("cells", [(100, 10), (5, 5, 50)])
def test_cells_stretched_ten_to_one(cells, solver):
    dim = len(cells)
    domain = unit_domain(dim, cells, ~Ball((0.48, 0.53, 0.5)[:dim], 0.26, name="body"))
    flow = stokes_with_solution(domain, *quadratic_flow(dim)).solve(solver=solver)
    assert max(errors(flow, *quadratic_flow(dim)).values()) < 1e-5


@thin
def test_the_iteration_survives_a_speck_of_a_pocket_in_3d():
    corner = ag.HalfSpace((0.98, 0.98, 0.98), (-1, -1, -1))
    u, p = quadratic_flow(3)
    problem = stokes_with_solution(
        unit_domain(3, 6, Ball((0.4, 0.4, 0.4), 0.35) | corner | Ball((0.1, 0.9, 0.1), 0.005)), u, p, wall="*"
    )
    assert ag.errornorm(u, problem.solve(solver="iterative").velocity, "H1") < 1e-3
