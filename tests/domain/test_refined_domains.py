"""`Domain.refine`: which cells it halves, what it refuses, and that the method holds on any refinement."""

import re
import warnings
from math import pi

import numpy as np
import polyhedra
import pytest
import random_refinement
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from manufactured import unit_domain
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import dot, dS, ds, dx, grad

HOLE = ~ag.Ball((0.48, 0.53), 0.27, name="body")


def sizes_on(domain, measure):
    """The mean and the variance of CellSize."""
    total, first, second = (ag.assemble(ag.CellSize(domain) ** k * measure(domain=domain)) for k in range(3))
    return first / total, second / total - (first / total) ** 2


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(st.integers(0, 10**6))
def test_random_refinements_of_random_shapes(seed):
    random_refinement.check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_more_random_refinements(seed):
    random_refinement.check(seed)


def test_neighbours_are_graded_and_the_grid_stays():
    """The first column of 4 is halved, then the first of 8 and of 16. So 4·2·2 cells of 32 rows lie at the face."""
    coarse = unit_domain(2, 4, None)
    domain = coarse.refine("xmin", 3)
    assert domain.grid is coarse.grid and "16 whole" in repr(coarse)
    assert "cells by level      12 on 0, 8 on 1, 16 on 2, 64 on 3" in repr(domain)


def test_levels_count_from_the_grid():
    domain = unit_domain(2, 8, HOLE).refine("body", 2)
    assert repr(domain.refine("body", 2)) == repr(domain.refine("body")) == repr(domain.refine("xmin", 0))
    assert sizes_on(domain.refine("body", 1), ds("body")) == pytest.approx((1 / 32, 0))


def test_a_star_is_the_whole_boundary():
    assert sizes_on(unit_domain(2, 8, HOLE).refine("*", 2), ds) == pytest.approx((1 / 32, 0))


def test_cell_size_on_a_facet_is_the_smaller_cells():
    """The left cell's quarters have 2 of facet among them, and 1 with the right cell."""
    domain = ag.Domain(ag.Grid((0, 0), (2, 1), (2, 1))).refine(ag.Box((0, 0), (1, 1)))
    h = ag.CellSize(domain)
    assert [ag.assemble(f * dS(domain=domain)) for f in (1, h, h("+") + h("-"))] == pytest.approx([3, 1.5, 3])
    assert ag.assemble(h * dx) == pytest.approx(1.5)


def test_cells_in_the_solid_are_not_halved():
    shell = ag.Ball((0.5, 0.5), 0.4) - ag.Ball((0.5, 0.5), 0.399)
    with pytest.warns(ag.AgfgenWarning, match="does not resolve"):
        domain = unit_domain(2, 8, shell)
    fine = domain.refine(ag.Box((0, 0), (1, 1)), 8)
    assert fine.mesh.forest.trees.leaf_count < 0.02 * 2048**2
    assert ag.assemble(1 * dx(domain=fine)) == pytest.approx(pi * (0.4**2 - 0.399**2), rel=1e-9)


@pytest.mark.parametrize("lower", [0.25, 0.3])
def test_a_wall_is_refined_in_a_facet_and_across_a_seam(lower):
    block = ~ag.Box((0, lower), (0.5, 0.75), name="block")
    domain = ag.Domain(ag.Grid((0, 0), (1, 1), 8, periodic="x"), block).refine("block", 3)
    assert sizes_on(domain, ds("block")) == pytest.approx((1 / 64, 0))
    assert ag.assemble(1 * ds("block", domain=domain)) == pytest.approx(2.5 - 2 * lower)


def test_a_patch_of_a_surface_is_refined_alone(tmp_path):
    duct = polyhedra.box((0, 0, 0), (1, 1, 4))
    solids = {"inlet": duct[8:10], "outlet": duct[10:], "wall": duct[:8]}
    (tmp_path / "duct.stl").write_text("".join(polyhedra.ascii_stl(faces, name) for name, faces in solids.items()))
    grid = ag.Grid((-0.2, -0.2, 0), (1.3, 1.3, 4), (6, 6, 16))
    domain = ag.Domain(grid, ag.Surface(tmp_path / "duct.stl", name=None)).refine("inlet", 2)
    assert sizes_on(domain, ds("inlet")) == pytest.approx((1 / 16, 0))
    assert sizes_on(domain, ds("outlet")) == pytest.approx((1 / 4, 0))


def test_a_surface_is_cut_exactly_at_any_depth():
    triangles = polyhedra.sphere(4)
    domain = unit_domain(3, 4, ag.Surface(polyhedra.arrays(triangles))).refine(ag.Ball(triangles[7, 0], 1e-6), 16)
    found = [ag.assemble(1 * measure(domain=domain)) for measure in (dx, ds)]
    assert found == pytest.approx(polyhedra.volume_and_area(triangles), rel=1e-10)
    assert domain.mesh.levels[-1] == 16


def test_a_scan_gives_the_flow_of_the_finer_grid():
    rows, columns = np.indices((32, 32)) + 0.5
    image = ag.Image(np.hypot(rows - 16, columns - 16) < 9, voxel_size=1e-6)
    coarse, fine = (ag.Domain(ag.Grid((0, 0), image.size, cells, "xy"), ~image) for cells in (16, 64))
    assert ag.permeability(coarse.refine("surface", 2), "x") == pytest.approx(ag.permeability(fine, "x"), rel=2e-4)


def test_refining_at_a_corner_gains_the_rate_of_its_singularity():
    """The harmonic function r^(2/3) sin(2θ/3). Each level at the corner cuts its error by 2^(2/3)."""
    exact = (x**2 + y**2) ** sp.Rational(1, 3) * sp.cos(2 * sp.atan2(y - x, -x - y) / 3)
    coarse = ag.Domain(ag.Grid((-1, -1), (1, 1), 16), ~ag.Box((0, 0), (2, 2)))

    def error(levels):
        V = ag.FunctionSpace(coarse.refine(ag.Ball((0, 0), 0.3 / 2**levels), levels), "Q", 3)
        u, v = ag.TrialFunction(V), ag.TestFunction(V)
        F = dot(grad(u), grad(v)) * dx + ag.nitsche(grad(u), u, v, exact)
        return ag.errornorm(exact, ag.solve(ag.lhs(F) == ag.rhs(F)), "H1")

    assert error(2) / error(5) == pytest.approx(4, rel=0.05)


def test_the_iteration_copes_with_a_narrow_gap_beside_open_fluid():
    """The force is that over a half-plane."""
    with pytest.warns(ag.AgfgenWarning, match="does not resolve"):
        coarse = ag.Domain(ag.Grid((-8, 0), (8, 8), (32, 16)), ~ag.Ball((0, 1.01), 1, name="body")).refine("body", 3)
    domain = coarse.refine(ag.Box((-0.35, 0), (0.35, 0.07)), 8)
    flow = ag.Stokes(domain, velocity={"body": (0, -1), "*": 0}).solve(solver="iterative", max_iterations=50)
    assert flow.force("body")[1] == pytest.approx(13468.66, rel=1e-3)


@pytest.mark.slow
def test_the_slow_flow_in_two_tanks_is_as_accurate_as_the_fast_one_in_the_bore_between_them():
    """The resistance is Poiseuille's and Sampson's."""
    radius, length, mouth = 5e-6, 1e-3, np.array([2.0137e-3, 2.0071e-3, 2e-3])
    tanks = ag.HalfSpace(mouth, (1, 0, 0)) | ag.HalfSpace(mouth + np.array([length, 0, 0]), (-1, 0, 0))
    with pytest.warns(ag.AgfgenWarning, match="does not resolve"):
        coarse = ag.Domain(ag.Grid((0, 0, 0), (4e-3,) * 3, 6), tanks | ag.Cylinder(mouth, (1, 0, 0), radius, "bore"))
    ends = {"xmin": (1, 0, 0), "xmax": 0}
    flow = ag.Stokes(coarse.refine("bore", 8), viscosity=1e-3, velocity={"*": 0}, traction=ends).solve()
    exact = 1e3 / (8 * length / pi / radius**4 + 3 / radius**3)
    assert (-flow.flux("xmin") / exact, flow.flux("xmax") / exact) == pytest.approx((1, 1), rel=1e-3)


def test_rules_on_deep_levels_have_no_more_points_than_others():
    with pytest.warns(ag.AgfgenWarning, match="does not resolve"):
        coarse = unit_domain(2, 32, ~ag.Ball((0.9, 0.9), 1e-5, name="wire"))
    domain = coarse.refine("wire", 18)
    assert len(domain.mesh.cut_cells.wall_points().weights) < 30 * len(domain.mesh.cut_cells)
    assert ag.assemble(1 * ds("wire", domain=domain)) == pytest.approx(2e-5 * pi, rel=1e-7)


def test_a_tiny_shape_at_a_vertex_is_refined():
    assert unit_domain(2, 4, None).refine(ag.Ball((0.5, 0.5), 1e-12), 5).mesh.levels[-1] == 5


def test_a_refinement_that_cannot_fit_is_not_advised():
    with pytest.warns(ag.AgfgenWarning, match="room for those only in parts"):
        unit_domain(3, 8, ~ag.Box((0.2, 0.2, 0.51), (0.8, 0.8, 0.51001)))


def test_a_kink_in_the_data_is_integrated_on_every_level():
    domain = unit_domain(2, 5, None).refine(ag.Ball((0.37, 0.5), 0.01), 6)
    assert ag.assemble(abs(x - 0.37) * dx(domain=domain)) == pytest.approx((0.37**2 + 0.63**2) / 2, rel=1e-12)
    inside = sp.Piecewise((1, (x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.13**2), (0, True))
    assert ag.assemble(inside * dx(domain=domain)) == pytest.approx(pi * 0.13**2, rel=1e-7)


def test_rigid_motions_are_found():
    domain = unit_domain(2, 8, ag.Ball((0.5, 0.5), 0.42)).refine(ag.Ball((0.92, 0.5), 0.01), 5)
    V = ag.FunctionSpace(domain, "Q", 2, (2,))
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    equation = ag.inner(ag.sym(grad(u)), grad(v)) * dx == dot(ag.FacetNormal(domain), v) * ds
    for solver in ("direct", "iterative"):
        assert ag.errornorm((x - 0.5, y - 0.5), ag.solve(equation, solver=solver)) < 1e-6


def test_values_are_found_in_the_finest_cells_and_carried_to_other_grids():
    point = np.array([0.75, 0.53])
    domain = unit_domain(2, 8, HOLE).refine(ag.Ball(point, 1e-5), 16)
    wave = sp.sin(1e4 * (x - y))
    u = ag.Function(ag.FunctionSpace(domain, "Q", 3)).interpolate(wave)
    near = point + np.random.default_rng(0).uniform(0, 5e-6, (50, 2))
    assert u.at(near) == pytest.approx(np.sin(1e4 * (near[:, 0] - near[:, 1])), abs=1e-7)
    assert domain.contains(point + np.array([[1e-8, 0], [-1e-8, 0]])).tolist() == [True, False]
    other = ag.Domain(ag.Grid((0.05, 0), (1, 0.95), 9), HOLE).refine("body", 2)
    carried = ag.Function(ag.FunctionSpace(other, "Q", 2)).interpolate(u.interpolate(x * y - y**2))
    assert ag.errornorm(x * y - y**2, carried) < 1e-11


THIN = {
    "plate": (2, 10, ~ag.Box((0.51, 0.2), (0.54, 0.8), name="plate")),
    "channel": (2, 10, ag.Cylinder((0.5, 0.52), (1, 0), 0.02)),
    "speck": (2, 10, ~ag.Ball((0.55, 0.55), 1e-3)),
    "tiny speck": (2, 10, ~ag.Ball((0.55, 0.55), 1e-5)),
    "gap at a face": (2, 10, ~ag.Ball((0.5, 0.303), 0.3)),
    "narrow gap": (2, 10, ~ag.Ball((0.3, 0.5), 0.2, name="a") - ag.Ball((0.7005, 0.5), 0.2, name="b")),
    "wire": (3, 6, ~ag.Cylinder((0.45, 0.56, 0), (0, 0.1, 1), 0.02, name="it's")),
    "gap in 3D": (3, 6, ~ag.Ball((0.5, 0.5, 0.33), 0.3)),
}


@pytest.mark.parametrize("name", THIN)
def test_the_call_in_the_warning_cures_it(name):
    with pytest.warns(ag.AgfgenWarning, match="does not resolve") as caught:
        domain = unit_domain(*THIN[name])
    (call,) = re.findall(r"domain\.refine\(.*\)$", str(caught[0].message))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert eval(call, {"domain": domain, "ag": ag}).mesh.forest.depth


@pytest.mark.parametrize(
    "where, levels, words",
    [
        ("bodi", 1, "no boundary named 'bodi'. Did you mean 'body'"),
        (("body", "zmin"), 1, "no boundary named 'zmin'"),
        ((), 1, "takes a boundary's name"),
        (x > 0, 1, "takes a boundary's name"),
        ("body", -1, "levels"),
        ("body", 1.5, "levels"),
        ("body", 10**9, "levels are too many"),
        (ag.Ball((0, 0, 0), 1), 1, "3D|dimension"),
        (ag.HalfSpace((0.5, 0), (1, 0)), 20, r"about 2[\d.,]*,000,000,000 cells.*fewer levels"),
    ],
)
def test_mistakes_are_named(where, levels, words):
    with pytest.raises(ag.AgfgenError, match=words):
        unit_domain(2, 8, HOLE).refine(where, levels)


@pytest.mark.parametrize("where", [ag.Ball((5, 5), 1), ag.Ball((0.48, 0.53), 0.01)])
def test_a_refinement_that_misses_the_domain_warns(where):
    domain = unit_domain(2, 8, HOLE)
    with pytest.warns(ag.AgfgenWarning, match="refines nothing"):
        assert repr(domain.refine(where, 3)) == repr(domain)


def test_levels_differ_across_a_seam_in_3d():
    """Poiseuille flow between two walls that cut the cells."""
    slab = ag.Box((-1, -1, 0.13), (2, 2, 0.83))
    domain = ag.Domain(ag.Grid((0, 0, 0), (1, 1, 1), 4, periodic="xy"), slab).refine(ag.Ball((0, 0, 0.13), 0.01), 3)
    flow = ag.Stokes(domain, force=(2, 0, 0), velocity={"*": 0}).solve(tolerance=1e-11)
    assert ag.errornorm(((z - 0.13) * (0.83 - z), 0, 0), flow.velocity, "H1") < 1e-8
