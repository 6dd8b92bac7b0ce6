"""Each connected piece of a cell has its own unknowns, however thin the wall between them."""

import shutil
from pathlib import Path

import numpy as np
import polyhedra
import pytest
import random_pieces
from hypothesis import given, settings
from hypothesis import strategies as st
from manufactured import unit_domain
from scipy.spatial import ConvexHull
from sympy.abc import x, y
from vtu_files import File

import agfgen as ag
from agfgen import dot, ds, dx, grad


@settings(derandomize=True, deadline=None, max_examples=18, database=None)
@given(st.integers(0, 10**6))
def test_random_walls_materials_and_patches(seed):
    random_pieces.check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(54))
def test_more_random_pieces(seed):
    random_pieces.check(seed)


def step_across(domain):
    """1 where the domain reaches xmin and 0 where it reaches xmax, if the wall between them is tight."""
    V = ag.FunctionSpace(domain, "Q", 1)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    F = dot(grad(u), grad(v)) * dx + ag.nitsche(grad(u), u, v, 1, ds("xmin")) + ag.nitsche(grad(u), u, v, 0, ds("xmax"))
    return ag.solve(ag.lhs(F) == ag.rhs(F))


def as_formula(dim, thickness):
    return ag.LevelSet(abs(x - 0.53 - thickness / 2) - thickness / 2)


def as_box(dim, thickness):
    return ag.Box((0.53, -1, -1)[:dim], (0.53 + thickness, 2, 2)[:dim])


def as_surface(dim, thickness):
    return ag.Surface(polyhedra.arrays(polyhedra.refined(polyhedra.box((0.53, -1, -1), (0.53 + thickness, 2, 2)), 4)))


@pytest.mark.parametrize("thickness", [1e-2, 1e-7])
@pytest.mark.parametrize("dim, wall", [(2, as_formula), (2, as_box), (3, as_formula), (3, as_box), (3, as_surface)])
def test_a_wall_in_one_cell_is_tight(dim, wall, thickness):
    u = step_across(unit_domain(dim, 6, ~wall(dim, thickness)))
    points = np.array([(0.53 - 1e-8, 0.4, 0.3), (0.53 + thickness + 1e-8, 0.4, 0.3)])[:, :dim]
    assert u.at(points) == pytest.approx([1, 0], abs=1e-8)
    assert ag.assemble(u * dx) == pytest.approx(0.53, rel=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_wall_of_one_voxel_in_a_cell_of_eight_is_tight(dim):
    is_solid = np.zeros((32,) * dim, bool)
    is_solid[..., 19] = True
    scan = ag.Image(is_solid, voxel_size=1 / 32)
    u = step_across(unit_domain(dim, 4, ~scan))
    assert u.at([(0.58, 0.4, 0.3)[:dim], (0.64, 0.4, 0.3)[:dim]]) == pytest.approx([1, 0], abs=1e-8)


def test_nested_shells_part_the_domain():
    shells = [ag.Ball((0.5, 0.5), radius + 1e-5) - ag.Ball((0.5, 0.5), radius) for radius in (0.15, 0.4)]
    mesh = unit_domain(2, 12, ~(shells[0] | shells[1])).mesh
    areas = np.pi * np.array([0.15**2, 0.4**2 - 0.15001**2, 1 / np.pi - 0.40001**2])
    assert np.sort(mesh.region_volumes) == pytest.approx(areas, rel=1e-8)


def test_a_wedge_whose_edge_is_the_diagonal_of_a_facet_parts_nothing():
    """The symmetry of the facet's rule hides the opening from a constant field."""
    corners = np.array([(-3, -1, 0.57), (-1, 1, 2.5), (0, 0, 1), (1, 0, 0), (-0.5, 1, 3), (0, 2, 1), (0, 1, 0)])
    hull = ConvexHull(np.add(corners, (3, 2, 1)) / 4)
    domain = random_pieces.quietly(ag.Grid((0, 0, 0), (1, 1, 1), 4), ~ag.Surface((hull.points, hull.simplices)))
    random_pieces.check_divergence_theorem_in_each_piece(domain)


def test_a_strip_along_the_middle_of_cells_keeps_its_walls():
    """Its level set has no slope at their centres."""
    domain = unit_domain(2, 5, ~ag.LevelSet((y - 0.5) ** 2 - 0.04**2))
    assert ag.assemble(1 * ds("surface", domain=domain)) == pytest.approx(2, rel=1e-10)


def test_only_a_free_edge_gets_a_warning():
    with pytest.warns(ag.AgfgenWarning, match=r"does not resolve the solid near \(0\.531?, 0\.[56]"):
        unit_domain(2, 8, ~ag.Box((0.53, -1), (0.531, 0.58)))


def test_files_hold_each_side(tmp_path):
    ag.save(tmp_path / "u.agf", step_across(unit_domain(2, 6, ~as_box(2, 1e-6))))
    u = ag.load(tmp_path / "u.agf")
    ag.write(tmp_path / "u.vtu", u=u)
    file = File(tmp_path / "u.vtu")
    is_left = file.means(file.points)[:, 0] < 0.5300005
    assert file.means(file.fields["u"])[file.inner] == pytest.approx(1.0 * is_left[file.inner], abs=1e-6)
    assert file.sizes[file.inner & is_left].sum() == pytest.approx(0.53, rel=1e-4)


def test_a_file_of_version_1_keeps_its_values_at_a_thin_wall(tmp_path):
    """Version 0.1.0 saved x y round the box from (0.53, -1) to (0.54, 2). Never write this file anew."""
    shutil.copy(Path(__file__).parents[1] / "io" / "data" / "thin_wall.agf", tmp_path / "u.agf")
    points = np.array([(0.529, 0.4), (0.541, 0.7)])
    for _ in range(2):
        with pytest.warns(ag.AgfgenWarning, match="does not resolve"):
            u = ag.load(tmp_path / "u.agf")
        assert u.at(points) == pytest.approx(points.prod(axis=1), rel=1e-12)
        ag.save(tmp_path / "u.agf", u)
