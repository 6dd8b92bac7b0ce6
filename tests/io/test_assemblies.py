"""Surfaces as CAD programs export them: parts that touch, both sides of faces, polygons, patches and slivers."""

import numpy as np
import pytest
import random_geometry
from hypothesis import given, settings
from hypothesis import strategies as st
from polyhedra import (
    CORNERS,
    QUADS,
    arrays,
    ascii_stl,
    box,
    obj,
    ply,
    polygon_measures,
    printed,
    refined,
    revolved,
    tube,
)
from scipy.spatial.transform import Rotation
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import ds, dx

pytestmark = pytest.mark.filterwarnings("ignore:The grid does not resolve")  # integrals are right all the same

TILT = Rotation.from_rotvec((0.3, 0.5, 0.2)).as_matrix()
CUBE = box(-0.5, 0.5)
CROSSED_CUBE = CUBE * (1, 1, -1)  # inside out, and its sides have the other diagonals
DISC, RIM = polygon_measures(1, 32)
RING = tube(0.5, 1, -0.5, 0.5, 32)
BLOCKS = [box(corner, np.add(corner, 1)) for corner in np.ndindex(2, 2, 2)]
BRICKS = [
    box((start, 0, layer / 2), (stop, 1, layer / 2 + 0.5))
    for layer, joint in enumerate((0.7, 1.2, 0.4))
    for start, stop in ((0, joint), (joint, 2))
]


def inward(triangles):
    return triangles[:, ::-1]


def two_sided(*bodies):
    return [np.stack([body, inward(body)], axis=1).reshape(-1, 3, 3) for body in bodies]


def around(shape, cells=6):
    lower, upper = map(np.array, shape.bounds)
    return ag.Grid(lower - 0.13, upper + 0.17, cells)


def measures(shape, cells=6):
    domain = ag.Domain(around(shape, cells), shape)
    return ag.assemble(1 * dx(domain=domain)), ag.assemble(1 * ds(domain=domain))


ASSEMBLIES = {
    "shaft in a bore": ([RING, tube(0, 0.5, -1, 1, 32)], 1.25 * DISC, 2 * DISC + 1.5 * RIM),
    "plug in a bore": ([RING, tube(0, 0.5, -0.5, 0.5, 32)], DISC, 2 * DISC + RIM),
    "blocks": (BLOCKS, 8, 24),
    "bricks": (BRICKS, 3, 13),
    "twins on some faces only": ([*BLOCKS[:3], refined(BLOCKS[3], 1)], 4, 16),
    "edges only": ([box(at, np.add(at, 1)) for at in np.ndindex(4, 4, 4) if sum(at) % 2], 32, 192),
    "crossed beams": ([box((-1, -0.1, -0.3), (1, 0.1, 0)), box((-0.1, -1, 0), (0.1, 1, 0.3))], 0.24, 4.16),
    "core in a cavity": ([box(-1, 1), inward(CUBE), refined(CUBE, 1)], 8, 24),
    "core with the cavity's triangles": ([box(-1, 1), inward(CUBE), CUBE], 8, 24),
    "cavity that reaches a face": ([box(-1, 1), inward(box((-0.5, -0.5, 0), (0.5, 0.5, 1)))], 7, 28),
    "two-sided blocks": (two_sided(*BLOCKS), 8, 24),
    "two-sided bricks": (two_sided(*BRICKS), 3, 13),
    "two-sided and hollow": (two_sided(box(-1, 1), inward(CUBE)), 7, 30),
    "two-sided in part": ([CUBE, inward(CUBE[:4])], 1, 6),
    "one body of two is two-sided": ([CUBE + 2, *two_sided(CUBE)], 2, 12),
    "back with other diagonals": ([CUBE, CROSSED_CUBE], 1, 6),
    "hollow, with other diagonals": ([2 * CUBE, inward(CUBE), 2 * CROSSED_CUBE, inward(CROSSED_CUBE)], 7, 30),
    "hollow, with a finer back": ([2 * CUBE, inward(CUBE), inward(refined(2 * CUBE, 1)), refined(CUBE, 1)], 7, 30),
}
ROUNDINGS = {
    "double": (lambda triangles: triangles, 1e-11),
    "single": (np.float32, 1e-6),
    "six digits": (printed, 3e-5),
    "single, far away": (lambda triangles: np.float32(triangles + 100), 1e-4),
    "six digits, far away": (lambda triangles: printed(triangles + 20), 1e-3),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("case", ASSEMBLIES)
def test_tilted_assemblies_have_no_wall_between_parts(case, rounding):
    bodies, *expected = ASSEMBLIES[case]
    rounded, tolerance = ROUNDINGS[rounding]
    assert measures(ag.Surface(arrays(rounded(np.vstack(bodies) @ TILT.T)))) == pytest.approx(expected, rel=tolerance)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6))
def test_a_box_that_is_sawn_up_at_random_is_still_the_box(seed):
    random = np.random.default_rng(seed)
    parts = [np.array([(0.0, 0, 0), (1, 1, 1)])]
    for axis in random.integers(3, size=12):
        below = parts.pop(0)
        above = below.copy()
        below[1, axis] = above[0, axis] = np.interp(random.choice([0.3, 0.5, 0.6]), (0, 1), below[:, axis])
        parts += [below, above]
    triangles = np.vstack([box(*part) for part in parts]) @ Rotation.random(random_state=seed).as_matrix()
    shape = ag.Surface(arrays((np.float32, printed)[seed % 2](triangles)))
    assert measures(shape) == pytest.approx((1, 6), rel=3e-5)


def test_surfaces_that_are_combined_touch_too(tmp_path):
    disc, plug, shaft = (
        ag.Surface(arrays(np.float32(tube(0, radius, -half, half, 32) @ TILT.T)), name=name).scale(-1)
        for name, radius, half in (("disc", 1, 0.5), ("plug", 0.5, 0.5), ("shaft", 0.5, 1))
    )
    assert measures(disc - plug) == pytest.approx((0.75 * DISC, 1.5 * DISC + 1.5 * RIM), rel=1e-6)
    outside = ag.Domain(around(disc | shaft), ~(disc - plug) - shaft)
    ag.save(tmp_path / "u.agf", ag.Function(ag.FunctionSpace(outside, "Q", 1)))
    outside = ag.load(tmp_path / "u.agf").space.domain
    areas = [ag.assemble(1 * ds(name, domain=outside)) for name in ("disc", "plug", "shaft")]
    assert areas == pytest.approx([1.5 * DISC + RIM, 0, DISC / 2 + RIM / 2], abs=1e-5)


@pytest.mark.parametrize("shift", [0, 1e4])
def test_half_a_finely_faceted_cylinder(shift):
    """The plane holds the poles, and two edges of each fan."""
    rounded = np.float64 if shift else np.float32
    cylinder = ag.Surface(arrays(rounded(tube(0, 1, -1, 1, 500) @ TILT.T + shift)))
    half_space = ag.HalfSpace((shift,) * 3, TILT[:, 0], "cut")
    disc, rim = polygon_measures(1, 500)
    domain = ag.Domain(around(cylinder), cylinder & half_space)
    areas = [ag.assemble(1 * ds(name, domain=domain)) for name in ("surface", "cut")]
    assert [ag.assemble(1 * dx(domain=domain)), *areas] == pytest.approx([disc, disc + rim, 4], rel=1e-6)
    volumes = [ag.assemble(1 * dx(domain=ag.Domain(domain.grid, s))) for s in (half_space, half_space - cylinder)]
    assert volumes[0] - volumes[1] == pytest.approx(disc, rel=1e-6)


def test_a_pin_through_a_box_that_keeps_its_named_end():
    pin = ag.Surface(arrays(tube(0, 0.5, -1, 1, 200)), name="pin")
    plate = ag.Box((-1, -1, -0.3), (1, 1, 0.2), "plate")
    disc, rim = polygon_measures(0.5, 200)
    assert measures(plate | pin) == pytest.approx((2 + 1.5 * disc, 12 + 1.5 * rim), rel=1e-9)
    assert measures(plate - pin) == pytest.approx((2 - disc / 2, 12 - 2 * disc + rim / 2), rel=1e-9)
    domain = ag.Domain(ag.Grid((-1, -1, 0), (1, 1, 2), 6), pin & ag.HalfSpace((0, 0, 0), (0, 0, -1), "inlet"))
    assert ag.assemble(1 * ds("inlet", domain=domain)) == pytest.approx(disc, rel=1e-9)


def test_a_gap_that_was_drawn_stays():
    triangles = np.vstack([CUBE, CUBE + np.array([1.0001, 0, 0])]) @ TILT.T
    assert measures(ag.Surface(arrays(np.float32(triangles)))) == pytest.approx((2, 12), rel=1e-6)


@pytest.mark.parametrize("case", ["shaft in a bore", "bricks"])
def test_polynomial_flow_round_an_assembly_is_exact(case):
    shape = ag.Surface(arrays(np.float32(0.5 + (np.vstack(ASSEMBLIES[case][0]) - 0.4) @ TILT.T / 5)))
    domain = ag.Domain(ag.Grid((0, 0, 0), (1, 1, 1), 5), ~shape)
    random_geometry.check_divergence_theorem_in_each_cell(domain)
    random_geometry.check_polynomial_flow(domain)


def test_slivers_are_integrated_well_with_few_points():
    shape = ag.Surface(arrays(tube(0, 1, -1, 1, 1000) @ TILT.T))
    domain = ag.Domain(around(shape), shape)
    disc, rim = polygon_measures(1, 1000)
    height = TILT[:, 2] @ (x, y, z)
    assert ag.assemble(height**4 * dx(domain=domain)) == pytest.approx(2 / 5 * disc, rel=1e-9)
    assert ag.assemble(height**4 * ds(domain=domain)) == pytest.approx(2 * disc + 2 / 5 * rim, rel=1e-9)
    assert len(domain.mesh.cut_cells.groups[0].cut.usual.walls.weights) < 4000 * 100


def test_fans_in_grid_planes():
    """The floor is a face of the box, and the shoulder lies between cells."""
    shape = ag.Surface(arrays(revolved([(0, 0), (1, 0), (1, 1), (0.45, 1), (0.45, 2), (0, 2)], 2000)))
    disc = polygon_measures(1, 2000)[0]
    grid = ag.Grid((-1.1, -1.2, 0), (1.2, 1.1, 2), 4)
    for part, floor in ((shape, disc), (~shape, 2.3**2 - disc)):
        domain = ag.Domain(grid, part)
        assert ag.assemble(1 * ds("zmin", domain=domain)) == pytest.approx(floor, rel=1e-11)
        assert not domain.mesh.cut_cells.groups[0].cut.usual.unresolved.any()
        random_geometry.check_divergence_theorem_in_each_cell(domain)


OUTLINES = {
    "dart": ([(0, 0), (2, 1), (0, 2), (1, 1)], 1),
    "bracket": ([(2, 1), (1, 1), (1, 2), (0, 2), (0, 0), (2, 0)], 3),
    "comb": ([(0, 0), (1, 0), (2, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0, 2)], 5),
    "keyhole": ([(0, 0), (3, 0), (3, 3), (0, 3), (0, 0), (1, 1), (1, 2), (2, 2), (2, 1), (1, 1)], 8),
}


@pytest.mark.parametrize("writer", ["obj", "ply", "binary ply", "two-sided obj"])
@pytest.mark.parametrize("case", OUTLINES)
def test_concave_polygons_from_every_first_corner(case, writer, tmp_path):
    outline, area = OUTLINES[case]
    count = len(outline)
    points = (np.array([(*corner, height) for height in (0, 1) for corner in outline]) @ TILT.T).round(6)
    edges = [(k, (k + 1) % count) for k in range(count)]
    seen = [(outline[a], outline[b]) for a, b in edges]
    edges = [(a, b) for a, b in edges if (outline[b], outline[a]) not in seen]
    perimeter = sum(np.linalg.norm(np.subtract(outline[a], outline[b])) for a, b in edges)
    path = tmp_path / f"prism.{writer[-3:]}"
    for first in range(count):
        cap = np.roll(np.arange(count), first)
        faces = [cap[::-1], cap + count, *((a, b, b + count, a + count) for a, b in edges)]
        faces += [face[::-1] for face in faces if "two" in writer]
        order = "<" if "binary" in writer else None
        path.write_bytes(obj(points, faces).encode() if "obj" in writer else ply(points, faces, order))
        assert measures(ag.Surface(path), 3) == pytest.approx((area, 2 * area + perimeter), rel=1e-5)


def test_twisted_quadrilaterals_for_both_sides(tmp_path):
    points = CORNERS + np.random.default_rng(1).uniform(-0.1, 0.1, (8, 3))
    (tmp_path / "two.obj").write_text(obj(points, [*QUADS, *QUADS[:, ::-1]]))
    fans = points[QUADS[:, [(0, 1, 2), (0, 2, 3)]]]
    assert measures(ag.Surface(tmp_path / "two.obj"))[0] == pytest.approx(np.linalg.det(fans).sum() / 6)


def named_areas(folder, **solids):
    text = "".join(ascii_stl(printed(triangles @ TILT.T), name) for name, triangles in solids.items())
    (folder / "part.stl").write_text(text)
    shape = ag.Surface(folder / "part.stl", name=None)
    domain = ag.Domain(around(shape), shape)
    return {name: ag.assemble(1 * ds(name, domain=domain)) for name in domain.boundaries}


@pytest.mark.parametrize("patch", [CUBE[:2], inward(CUBE[:2]), CROSSED_CUBE[:2], refined(CUBE[:2], 2)])
def test_a_patch_that_repeats_a_face_names_it(patch, tmp_path):
    assert named_areas(tmp_path, inlet=patch, cube=CUBE) == pytest.approx({"inlet": 1, "cube": 5}, rel=1e-5)


def test_patches_that_repeat_a_whole_body(tmp_path):
    found = named_areas(tmp_path, cube=CUBE, inlet=CUBE[:2], wall=CUBE[2:])
    assert found == pytest.approx({"inlet": 1, "wall": 5}, rel=1e-5)


def test_a_patch_on_part_of_a_triangle(tmp_path):
    with pytest.raises(ag.AgfgenError, match="patch 'inlet' lies on 'cube'"):
        named_areas(tmp_path, cube=CUBE, inlet=CUBE[:2] * (1, 0.5, 0.5))
    assert measures(ag.Surface(tmp_path / "part.stl")) == pytest.approx((1, 6), rel=1e-5)


def test_parts_that_touch_keep_their_names(tmp_path):
    found = named_areas(tmp_path, ring=RING, shaft=tube(0, 0.5, -1, 1, 32))
    assert found == pytest.approx({"ring": 1.5 * DISC + RIM, "shaft": DISC / 2 + RIM / 2}, rel=1e-5)
