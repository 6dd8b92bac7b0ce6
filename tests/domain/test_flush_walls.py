"""Named walls that lie in a face of the grid's box."""

import json
import subprocess
import sys

import numpy as np
import pytest
from polyhedra import ascii_stl, box, polygon_measures, revolved, tube
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import ds, dx

DUCT = box((0, 0, 0), (1, 1, 2))
STILL = (0, 0, 0)
DUCT_FLUX = 0.035144 / 2  # of the series for a square duct, under a unit drop of pressure


def patched(folder, **patches):
    (folder / "part.stl").write_text("".join(ascii_stl(triangles, name) for name, triangles in patches.items()))
    return ag.Surface(folder / "part.stl", name=None)


def duct(folder):
    return patched(folder, inlet=DUCT[8:10], outlet=DUCT[10:], wall=DUCT[:8])


def fitted(shape, cells):
    return ag.Domain(ag.Grid(*shape.bounds, cells), shape)


def area(domain, *names):
    return ag.assemble(1 * ds(*names, domain=domain))


def exactly(expected):
    return pytest.approx(expected, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize(
    ("inlet", "outlet", "walls"),
    [("inlet", "outlet", "*"), ("zmin", "zmax", "wall"), (("inlet", "zmin"), "*", "wall")],
)
def test_a_duct_flows_under_either_name(tmp_path, inlet, outlet, walls):
    domain = fitted(duct(tmp_path), (5, 5, 4))
    flow = ag.Stokes(domain, traction={inlet: -ag.FacetNormal(domain), outlet: STILL}, velocity={walls: STILL}).solve()
    fluxes = [flow.flux(name) for name in ("outlet", "zmax", ("outlet", "zmax"), "inlet", "wall")]
    assert fluxes == pytest.approx(DUCT_FLUX * np.array([1, 1, 1, -1, 0]), rel=0.01)
    assert flow.force("wall") == pytest.approx((0, 0, 1), abs=1e-6)
    assert flow.force("xmin")[2] == pytest.approx(1 / 4)


def test_both_names_measure_a_patch_once_and_are_saved(tmp_path):
    ag.save(tmp_path / "u.agf", ag.Function(ag.FunctionSpace(fitted(duct(tmp_path), 3), "Q", 1)))
    domain = ag.load(tmp_path / "u.agf").space.domain
    assert domain.boundaries == ["xmin", "xmax", "ymin", "ymax", "zmin", "zmax", "inlet", "outlet", "wall"]
    found = [area(domain, *names) for names in (["inlet"], ["inlet", "zmin"], ["wall", "xmin", "zmax"], [])]
    assert found == exactly([1, 1, 9, 10])


@pytest.mark.parametrize("axis", range(3))
def test_several_patches_in_one_face(tmp_path, axis):
    """They meet along the diagonal y = x."""
    turned = np.roll(DUCT, axis + 1, axis=2)
    domain = fitted(
        patched(tmp_path, upper=turned[8:9], lower=turned[9:10], wall=turned[[*range(8), 10, 11]]), (3, 4, 5)
    )
    first, second = (x, y, z)[(axis + 1) % 3], (x, y, z)[(axis + 2) % 3]
    assert ag.assemble(first**2 * second * ds("lower", domain=domain)) == exactly(1 / 10)
    assert ag.assemble(first**2 * second * ds("upper", domain=domain)) == exactly(1 / 15)
    assert ag.assemble(abs(first - 0.3) * ds("lower", domain=domain)) == exactly(1 / 3 - 0.15 + 0.3**3 / 3)


def test_a_nozzle_in_a_face_goes_before_the_face(tmp_path):
    pipe = revolved([(0, 0), (0.4, 0), (1, 0), (1, 2), (0, 2)], 200)
    in_floor = (pipe[:, :, 2] == 0).all(axis=1)
    in_nozzle = in_floor & (np.linalg.norm(pipe, axis=2) < 0.5).all(axis=1)
    domain = fitted(patched(tmp_path, nozzle=pipe[in_nozzle], wall=pipe[~in_nozzle]), 7)
    disc, rim = polygon_measures(1, 200)
    assert [area(domain, name) for name in ("nozzle", "wall", "zmin")] == exactly(
        [0.16 * disc, 1.84 * disc + 2 * rim, disc]
    )
    flow = ag.Stokes(domain, velocity={"nozzle": (0, 0, 1), ("zmin", "wall"): STILL}, traction={"zmax": STILL}).solve()
    assert (flow.flux("zmin"), flow.flux("zmax")) == pytest.approx((-0.16 * disc, 0.16 * disc))


def test_another_shape_covers_some_of_a_patch(tmp_path):
    part = duct(tmp_path)
    domain = ag.Domain(ag.Grid(*part.bounds, 7), part - ag.Ball((0.5, 0.5, 0), 0.3, "plug"))
    assert area(domain, "inlet") == pytest.approx(1 - 0.09 * np.pi)
    domain = ag.Domain(ag.Grid((0, 0, 0), (2, 1, 2), (5, 3, 5)), part | ag.Box((0.7, -1, -1), (3, 2, 1), "side"))
    assert (area(domain, "inlet"), area(domain, "zmin")) == exactly((0.7, 2))


def test_a_solid_beyond_the_box_names_the_face_that_it_covers(tmp_path):
    part = patched(tmp_path, lid=DUCT[10:], rest=DUCT[:10])
    domain = ag.Domain(ag.Grid((-1, -1, 2), (2, 2, 3), 4), ~part)
    assert (area(domain, "lid"), area(domain, "rest"), area(domain, "zmin")) == exactly((1, 0, 9))


def test_conditions_that_clash_or_are_lost_are_named(tmp_path):
    part = duct(tmp_path)
    domain = fitted(part, 3)
    with pytest.raises(ag.AgfgenError, match="'inlet' is all of the face 'zmin'"):
        ag.Stokes(domain, velocity={"inlet": (0, 0, 1), "zmin": STILL}, traction={"*": STILL})
    with pytest.raises(ag.AgfgenError, match=r"No condition is given on 'outlet'\."):
        ag.Stokes(domain, velocity={"inlet": (0, 0, 1), "wall": STILL})
    with pytest.warns(ag.AgfgenWarning, match="'inlet' bounds no fluid"):
        ag.Stokes(ag.Domain(ag.Grid((0, 0, 0.1), (1, 1, 2), 3), part), velocity={"inlet": (0, 0, 1), "*": STILL})


@pytest.mark.parametrize("inlet", [ag.HalfSpace((0, 0), (-1, 0), "inlet"), ag.LevelSet(-2 * x, "inlet")])
def test_formula_shapes_keep_a_name_that_is_all_in_the_faces(inlet):
    shape = inlet & ag.Box((-1, 0), (3, 1), "plates")
    domain = ag.Domain(ag.Grid((0, 0), (2, 1), 4), shape)
    flow = ag.Stokes(domain, velocity={"inlet": (6 * y * (1 - y), 0), "plates": (0, 0)}, traction={"*": (0, 0)}).solve()
    assert flow.force("plates")[0] == pytest.approx(24)
    assert flow.flux("xmax") == pytest.approx(1)


def test_a_face_goes_before_a_body_that_fills_the_box():
    domain = ag.Domain(ag.Grid((0, 0), (2, 1), 4), ag.Box((0, 0), (2, 1), "wall"))
    flow = ag.Stokes(domain, velocity={"xmin": (6 * y * (1 - y), 0), "wall": (0, 0)}, traction={"xmax": (0, 0)}).solve()
    assert ag.assemble(flow.velocity[0] * dx) == pytest.approx(2)


def test_the_ends_of_a_body_stay_open():
    channel = ag.Domain(ag.Grid((0, -0.3), (2, 1.2), 6), ag.Box((0, 0), (2, 1), "wall"))
    assert area(channel, "wall") == exactly(4)
    triangles = tube(0, 1, 0, 2, 12).reshape(-1, 3)
    pipe = fitted(ag.Surface(triangles, np.arange(len(triangles)).reshape(-1, 3), "wall"), 5)
    assert area(pipe, "wall") == exactly(2 * polygon_measures(1, 12)[1])


@pytest.mark.slow
def test_case_file(tmp_path):
    duct(tmp_path)
    (tmp_path / "case.toml").write_text(
        "[grid]\nlower = [0, 0, 0]\nupper = [1, 1, 2]\ncells = [5, 5, 4]\n"
        '[[fluid]]\nsurface = { path = "part.stl", names = true }\n'
        "[boundary]\ninlet = { pressure = 1 }\nzmax = { pressure = 0 }\nwall = { velocity = [0, 0, 0] }\n"
    )
    command = [sys.executable, "-m", "agfgen", "run", "case.toml", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    fluxes = json.loads(done.stdout)["flux"]
    assert (fluxes["outlet"], fluxes["zmax"]) == pytest.approx((DUCT_FLUX, DUCT_FLUX), rel=0.01)
    assert "no wall" not in done.stderr


def test_ends_that_a_files_rounding_left_uneven_lie_in_the_faces():
    tilt = np.eye(3) + 5e-7 * np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    corners = (box((-20, -20, -20), (20, 20, 20)) @ tilt).reshape(-1, 3)
    cube = ag.Surface(corners, np.arange(36).reshape(12, 3))
    domain = ag.Domain(ag.Grid(*cube.bounds, 4), cube)
    assert domain.boundaries == ["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"]
    assert ag.assemble(1 * ds("xmin", domain=domain)) == pytest.approx(1600, rel=1e-5)


def test_a_fine_curved_wall_that_touches_a_face_is_not_flattened():
    corners = tube(0, 1, 0, 1, 3000).reshape(-1, 3)
    rod = ag.Surface(corners, np.arange(len(corners)).reshape(-1, 3))
    assert ag.Domain(ag.Grid(*rod.bounds, 4), rod).boundaries == ["zmin", "zmax", "surface"]
