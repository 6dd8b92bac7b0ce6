"""Materials and patches: their measures, their names, and their files."""

from math import pi

import numpy as np
import polyhedra
import pytest
from sympy.abc import x, y
from vtu_files import File

import agfgen as ag
from agfgen import dI, ds, dx

SQUARE = ag.Grid((0, 0), (1, 1), 10)
CUBE = ag.Grid((0, 0, 0), (1, 1, 1), 6)
CORE = ag.Ball((0.5, 0.5), 0.3)


def size(domain, measure, *parts):
    return ag.assemble(1 * measure(*parts, domain=domain))


@pytest.mark.parametrize("border", [0.5, 0.53])
def test_a_later_material_wins_also_on_a_grid_plane(border):
    left = ag.HalfSpace((border, 0), (1, 0))
    domain = ag.Domain(SQUARE, materials={"left": left, "core": ag.Ball((border, 0.5), 0.3)})
    half = pi * 0.09 / 2
    volumes = [size(domain, dx, name) for name in domain.materials]
    assert volumes == pytest.approx([border - half, 2 * half, 1 - border - half], rel=1e-8)
    assert size(domain, dI, "left", "bulk") == pytest.approx(0.4)
    assert size(domain, dI, "core") == pytest.approx(0.6 * pi)
    assert ag.assemble(ag.FacetNormal(domain)[0] * dI("core", "left")) == pytest.approx(-0.6)


def test_materials_meet_across_a_seam():
    domain = ag.Domain(ag.Grid((0, 0), (1, 1), 10, "x"), materials={"left": ag.HalfSpace((0.33, 0), (1, 0))})
    assert size(domain, dI) == pytest.approx(2)
    assert ag.assemble(ag.FacetNormal(domain)[0] * dI("left")) == pytest.approx(0, abs=1e-12)


def test_a_body_that_crosses_a_seam_needs_its_copy():
    grid, drop = ag.Grid((0, 0), (1, 1), 10, "x"), ag.Ball((0.1, 0.5), 0.3)
    with pytest.warns(ag.AgfgenWarning, match="'drop' is cut off at the seam"):
        ag.Domain(grid, materials={"drop": drop})
    assert size(ag.Domain(grid, materials={"drop": drop | drop.translate((1, 0))}), dI) == pytest.approx(0.6 * pi)


def test_a_surface_and_a_scan_as_materials():
    gem = ag.Surface(polyhedra.arrays(polyhedra.octahedron(0.5, 0.3)))
    is_floor = np.zeros((20, 20, 20), bool)
    is_floor[:3] = True
    domain = ag.Domain(CUBE, materials={"floor": ag.Image(is_floor, voxel_size=0.05), "gem": gem})
    assert [size(domain, dx, "floor"), size(domain, dx, "gem")] == pytest.approx([0.15, 4 / 3 * 0.3**3], rel=2e-4)
    assert size(domain, dI, "gem") == pytest.approx(4 * 3**0.5 * 0.09)


def rounded_block(lower, upper, angle=0.0):
    """As a binary STL file holds it."""
    turn = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
    triangles = polyhedra.box(lower, upper) @ turn.T + (0.51, 0.5, 0)
    return ag.Surface(polyhedra.arrays(triangles.astype(np.float32).astype(float)))


@pytest.mark.parametrize("angle", [0.1, 0.2, 0.3, 0.5])
def test_surfaces_in_contact_have_no_film_between_them(angle, tmp_path):
    parts = {
        "a": rounded_block((-2, -2, -2), (0, 2, 2), angle),
        "b": rounded_block((0, -1.3, -1.7), (2, 1.5, 1.9), angle),
    }
    ag.save(tmp_path / "u.agf", ag.Function(ag.FunctionSpace(ag.Domain(CUBE, materials=parts).refine("a"), "Q", 1)))
    domain = ag.load(tmp_path / "u.agf").space.domain
    assert domain.materials == ["a", "b"]
    assert size(domain, dI, "a", "b") == pytest.approx(1 / np.cos(angle), rel=1e-6)


def test_a_box_touches_a_surface():
    block, box = rounded_block((-1, -1, -1), (0, 1, 2)), ag.Box((0.51, -1, -1), (2, 2, 2))
    assert size(ag.Domain(CUBE, materials={"a": block, "b": box}), dI, "a", "b") == pytest.approx(1)
    flush = ag.Domain(CUBE, ~block, materials={"b": box & ag.HalfSpace((0.8, 0, 0), (1, 0, 0))})
    assert size(flush, dI) == pytest.approx(1)


def test_refining_a_material_refines_its_interfaces():
    domain = ag.Domain(SQUARE, materials={"core": CORE}).refine("core", 2)
    assert ag.assemble(ag.CellSize(domain) * dI) == pytest.approx(0.025 * 0.6 * pi)


def test_patches_take_their_area_from_walls_and_faces():
    patches = {"band": ag.Box((-1, -1, 0.2), (2, 2, 0.45)), "spot": ag.Ball((0.5, 0.5, 0), 0.15)}
    domain = ag.Domain(CUBE, ag.Cylinder((0.5, 0.5, 0), (0, 0, 1), 0.4, name="pipe"), patches=patches)
    areas = [size(domain, ds, name) for name in ("band", "pipe", "spot", "zmin")]
    assert areas == pytest.approx(pi * np.array([0.2, 0.6, 0.15**2, 0.4**2 - 0.15**2]), rel=1e-7)


def test_a_patch_of_a_surface():
    gem = ag.Surface(polyhedra.arrays(polyhedra.refined(polyhedra.octahedron(0.5, 0.4), 3)))
    domain = ag.Domain(CUBE, ~gem, patches={"tip": ag.Box((0.1, 0.1, 0.77), (0.9, 0.9, 0.95))})
    assert size(domain, ds, "tip") == pytest.approx(2 * 3**0.5 * 0.13**2, rel=1e-8)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"materials": {"bulk": CORE}}, "'bulk' is the name of"),
        ({"materials": {"xmin": CORE}}, "'xmin' is the name of a boundary and of a material"),
        ({"materials": {"a": CORE}, "patches": {"a": CORE}}, "'a' is the name of a patch and of a material"),
        ({"materials": {"aggregated": CORE}}, "'aggregated' is the name of"),
        ({"patches": {"*": CORE}}, "cannot name one of the patches"),
        ({"materials": [CORE]}, "must map names to shapes"),
    ],
)
def test_bad_names_are_refused(options, message):
    with pytest.raises(ag.AgfgenError, match=message):
        ag.Domain(SQUARE, **options)


@pytest.mark.parametrize(
    "form, message",
    [
        (lambda u: u * dx("cor"), "no material named 'cor'"),
        (lambda u: ag.jump(u) * dI("core", "shell"), "no material named 'shell'"),
        (lambda u: ag.ByMaterial({"core": 1}) * u * dx, "no value for 'bulk'"),
        (lambda u: ag.ByMaterial({"cor": 1, "*": 2}) * u * dx, "no material named 'cor'"),
        (lambda u: ag.ByMaterial({"core": 1, ("core", "bulk"): 2}) * u * dx, "two values for 'core'"),
        (lambda u: u * dI, "two values on an interface"),
        (lambda u: ag.Function(ag.FunctionSpace(u.space.domain, "Q", 1, on="core")) * dx("bulk"), "do not live on"),
    ],
)
def test_slips_in_a_form_are_named(form, message):
    u = ag.Function(ag.FunctionSpace(ag.Domain(SQUARE, materials={"core": CORE}), "Q", 1))
    with pytest.raises(ag.AgfgenError, match=message):
        ag.assemble(form(u))


@pytest.mark.parametrize("kind", ["materials", "patches"])
def test_an_empty_one_gets_a_warning(kind):
    with pytest.warns(ag.AgfgenWarning, match="'far'"):
        ag.Domain(SQUARE, **{kind: {"far": CORE.translate((5, 5))}})


def test_an_entry_is_evaluated_only_in_its_material():
    domain = ag.Domain(ag.Grid((-1, -1), (1, 1), 16), materials={"core": ag.Ball((0, 0), 0.7)})
    data = ag.ByMaterial({"core": (0.64 - x**2 - y**2) ** 0.5, "*": 0})
    assert ag.assemble(data * dx(domain=domain)) == pytest.approx(2 * pi / 3 * (0.8**3 - 0.15**1.5), rel=1e-7)


def test_saved_and_written_with_materials_and_patches(tmp_path):
    domain = ag.Domain(SQUARE, materials={"core": CORE}, patches={"jet": ag.Ball((0, 0.5), 0.2)}).refine("jet")
    everywhere = ag.Function(ag.FunctionSpace(domain, "Q", 1)).interpolate(ag.ByMaterial({"core": 5, "*": x}))
    inside = ag.Function(ag.FunctionSpace(domain, "Q", 2, on="core")).interpolate(x * y)
    ag.save(tmp_path / "u.agf", (everywhere, inside))
    everywhere, inside = ag.load(tmp_path / "u.agf")
    assert everywhere.at([(0.799, 0.5), (0.801, 0.5)]) == pytest.approx([5, 0.801])
    assert inside.at([(0.7, 0.5), (0.9, 0.5)], outside=-1) == pytest.approx([0.35, -1])

    ag.write(tmp_path / "u.vtu", everywhere=everywhere, inside=inside)
    file = File(tmp_path / "u.vtu")
    is_core = file.cells["material"] == file.ids["material: core"]
    assert file.sizes[file.inner & is_core].sum() == pytest.approx(pi * 0.09, rel=1e-3)
    assert file.means(file.fields["everywhere"])[is_core] == pytest.approx(5)
    assert np.array_equal(np.isnan(file.means(file.fields["inside"])), ~is_core)
    assert file.areas["jet"] == pytest.approx(0.4, abs=0.02)
