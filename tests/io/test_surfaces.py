"""Surfaces as shapes: their measures, their faults, their files and their names."""

import struct
import warnings
from math import pi, sqrt

import numpy as np
import pytest
import random_geometry
import stl_part
from hypothesis import given, settings
from hypothesis import strategies as st
from polyhedra import (
    CORNERS,
    FACES,
    QUADS,
    arrays,
    ascii_stl,
    binary_stl,
    box,
    obj,
    octahedron,
    ply,
    refined,
    sphere,
    volume_and_area,
)
from scipy.spatial import ConvexHull
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import ds, dx
from agfgen.case.entry import Entry
from agfgen.case.shapes import read_shape

POINTS = 0.25 + CORNERS / 2
CUBE = (1 / 8, 3 / 2)
MIXED = [*QUADS[:3], *FACES[6:]]
STL = ascii_stl(box())
OBJ = obj(POINTS, FACES)
PLY = ply(POINTS, FACES)


def surface(*bodies, **options):
    return ag.Surface(arrays(*bodies), **options)


def domain_of(shape, cells=4):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(thin|resolve)", ag.AgfgenWarning)  # integrals are right all the same
        return ag.Domain(ag.Grid((0, 0, 0), (1, 1, 1), cells), shape)


def measures(shape, cells=4):
    domain = domain_of(shape, cells)
    return ag.assemble(1 * dx(domain=domain)), ag.assemble(1 * ds(domain=domain))


def exactly(expected):
    return pytest.approx(expected, rel=1e-11)


def written(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize("cells", [4, 5, 8])
@pytest.mark.parametrize("times", [0, 4])
def test_volume_area_and_moments(cells, times):
    assert measures(surface(refined(box(), times)), cells) == exactly(CUBE)
    shape = surface(refined(octahedron(), times))
    r = 0.375
    assert measures(shape, cells) == exactly((4 * r**3 / 3, 4 * sqrt(3) * r**2))
    domain = domain_of(shape, cells)
    moment = (x - 0.5) ** 2 * (y - 0.5) ** 2
    # Dirichlet's integrals over a simplex and over its slanted face.
    assert ag.assemble(moment * dx(domain=domain)) == exactly(8 * 4 * r**7 / 5040)
    assert ag.assemble(moment * ds(domain=domain)) == exactly(8 * sqrt(3) * 4 * r**6 / 720)


@pytest.mark.parametrize("times", [1, 3, 5])
def test_tessellated_sphere(times):
    shape = surface(sphere(times))
    volume, area = volume_and_area(sphere(times))
    assert measures(shape, 5) == exactly((volume, area))
    assert measures(~shape) == exactly((1 - volume, 6 + area))


def test_half_of_a_tessellated_sphere():
    shape = surface(sphere(3))
    volume, area = volume_and_area(sphere(3))
    half = domain_of(shape & ag.HalfSpace((0.5, 0.5, 0.5), (1, 2, 3), "cut"), 5)
    assert ag.assemble(1 * dx(domain=half)) == exactly(volume / 2)
    assert ag.assemble(1 * ds("surface", domain=half)) == exactly(area / 2)


def test_faces_on_the_box_belong_to_it_in_single_precision(tmp_path):
    shape = ag.Surface(written(tmp_path, "a.stl", binary_stl(box(0.1, 0.7))))
    domain = ag.Domain(ag.Grid((0.1,) * 3, (0.7,) * 3, 3), shape)
    assert domain.boundaries == ["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"]


COMBINED = {
    "ball": (lambda s: s - ag.Ball((0.75, 0.5, 0.5), 0.22), 1 / 8 - 2 * pi * 0.22**3 / 3, 1.5 + pi * 0.22**2),
    "level set": (
        lambda s: s - ag.LevelSet((x - 0.75) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2 - 0.04),
        1 / 8 - 2 * pi * 0.2**3 / 3,
        1.5 + pi * 0.04,
    ),
    "box on a face": (lambda s: s | ag.Box((0.75, 0.25, 0.25), (0.9, 0.75, 0.75)), 0.1625, 1.8),
    "box flush inside": (lambda s: s - ag.Box((0.25, 0.25, 0.25), (0.4, 0.75, 0.75)), 0.0875, 1.2),
    "half space": (lambda s: s & ag.HalfSpace((0.5,) * 3, (1, 1, 0)), 1 / 16, 0.75 + sqrt(2) / 4),
    "surface": (lambda s: s & surface(box(0.4, 0.9)), 0.35**3, 6 * 0.35**2),
    "itself": (lambda s: s | s, *CUBE),
    "turned": (lambda s: s.rotate(0.7, (1, 2, 3), (0.5,) * 3).translate((0.01, 0, 0)), *CUBE),
    "mirrored": (lambda s: s.scale((-1, 0.5, 1), (0.45,) * 3), 1 / 16, 1),
}


@pytest.mark.parametrize(("times", "cells"), [(0, 4), (0, 5), (4, 5)])
@pytest.mark.parametrize("case", COMBINED)
def test_combinations_and_transforms(case, times, cells):
    make, *expected = COMBINED[case]
    assert measures(make(surface(refined(box(), times))), cells) == pytest.approx(expected, rel=1e-7)


def inward(triangles):
    return triangles[:, ::-1]


def partly_flipped(triangles):
    return np.vstack([inward(triangles[:5]), triangles[5:]])


LEFT = box((0.1, 0.25, 0.25), (0.45, 0.75, 0.75))
RIGHT = box((0.45, 0.25, 0.25), (0.8, 0.75, 0.75))
CROSSED = inward(RIGHT * (1, -1, 1) + (0, 1, 0))  # with the other diagonal on the shared face
NESTED = [box(0.1, 0.9), inward(box(0.2, 0.8)), box(0.4, 0.6)]
BODIES = {
    "flipped": ([partly_flipped(box())], *CUBE),
    "inside out": ([inward(box())], *CUBE),
    "collapsed": ([box(), box()[:, [0, 0, 1]], [[(0.1, 0.1, 0.1), (0.2, 0.2, 0.2), (0.4, 0.4, 0.4)]]], *CUBE),
    "repeated": ([box(), box()[:3]], *CUBE),
    "twice": ([box(), box()], *CUBE),
    "two-sided": ([box(), inward(box())], *CUBE),
    "T-junctions": ([box()[2:], refined(box()[:2], 2)], *CUBE),
    "overlapping": ([box(), box(0.4, 0.9)], 0.25 - 0.35**3, 3 - 6 * 0.35**2),
    "overlapping, one inside out": ([box(), inward(box(0.4, 0.8))], 0.189 - 0.35**3, 2.46 - 6 * 0.35**2),
    "shared corner": ([box(0.1, 0.45), inward(box(0.45, 0.8))], 2 * 0.35**3, 12 * 0.35**2),
    "shared edge": ([box(0.1, 0.45), box((0.45, 0.45, 0.1), (0.8, 0.8, 0.45))], 2 * 0.35**3, 12 * 0.35**2),
    "shared face": ([LEFT, RIGHT], 0.175, 1.9),
    "shared face, crossed": ([LEFT, CROSSED], 0.175, 1.9),
    "shared face, one inside out": ([LEFT, inward(RIGHT)], 0.175, 1.9),
    "shared face, crossed and inside out": ([LEFT, inward(CROSSED)], 0.175, 1.9),
    "shared face from within": ([LEFT, box((0.1, 0.25, 0.25), (0.8, 0.75, 0.75))], 0.175, 1.9),
    "body in a body": ([box(), box(0.4, 0.6)], *CUBE),
    "cavity": (NESTED[:2], 0.296, 6),
    "cavity, partly flipped": ([partly_flipped(body) for body in NESTED[:2]], 0.296, 6),
    "island in a cavity": (NESTED, 0.304, 6.24),
    "island, all inside out": ([inward(body) for body in NESTED], 0.304, 6.24),
    "inside the bounds only": ([octahedron(), inward(box(0.15, 0.25))], 0.0713125, 0.5625 * sqrt(3) + 0.06),
}


@pytest.mark.parametrize("case", BODIES)
def test_faults_and_several_bodies(case):
    bodies, *expected = BODIES[case]
    assert measures(surface(*bodies)) == exactly(expected)


def test_near_vertices_are_welded():
    noise = np.random.default_rng(0).uniform(-1e-7, 1e-7, (12, 3, 3))
    assert measures(surface(box() + noise), 5) == pytest.approx(CUBE, rel=1e-5)


@pytest.mark.parametrize("missing", [[0], [0, 1, 2, 3], [3, 40], [1, 2]])
def test_holes_are_capped(missing):
    with pytest.warns(ag.AgfgenWarning, match="capped"):
        shape = surface(np.delete(refined(box(), 1), missing, axis=0))
    assert measures(shape, 5) == exactly(CUBE)


def test_holes_that_touch_get_a_cap_each():
    with pytest.warns(ag.AgfgenWarning, match="2 hole"):
        shape = surface(np.delete(sphere(1), [0, 1], axis=0))
    assert measures(shape) == exactly(volume_and_area(sphere(1)))


def test_a_lid_on_a_pot_is_one_body():
    pot = box(0.2, 0.6)
    lid = box((0.21, 0.21, 0.6), (0.59, 0.59, 0.7))
    with pytest.warns(ag.AgfgenWarning, match="2 hole"):
        shape = surface(pot[:10], lid[:8], lid[10:])
    assert measures(shape) == exactly((0.064 + 0.1 * 0.38**2, 0.96 + 0.4 * 0.38))


def test_a_fin_is_left_out():
    with pytest.warns(ag.AgfgenWarning, match="1 stray"):
        shape = surface(box(), [[POINTS[0], POINTS[1], (0.23, 0.23, 0.5)]])
    assert measures(shape) == exactly(CUBE)


FILES = {
    "ascii.stl": STL,
    "upper.STL": STL.upper(),
    "crlf.stl": STL.replace("\n", "\r\n"),
    "cr.stl": STL.replace("\n", "\r").replace(" ", "\t"),
    "bom.stl": STL.encode("utf-8-sig"),
    "wide.stl": STL.encode("utf-16"),
    "unmarked.stl": STL.encode("utf-16-be"),
    "keywords.stl": ascii_stl(box(), "vertex normal endsolid"),
    "normals.stl": STL.replace("0 0 0", "-1.#IND nan 0"),
    "patches.stl": ascii_stl(box()[:2], "inlet") + ascii_stl(box()[2:], "wall"),
    "binary.stl": binary_stl(box()),
    "solid.stl": binary_stl(box(), b"solid part\n") + b"\n",
    "uncounted.stl": bytes(84) + binary_stl(box())[84:],
    "plain.obj": OBJ,
    "polygons.obj": obj(POINTS, MIXED),
    "quads.obj": obj(POINTS, QUADS).upper().encode("utf-16"),
    "material.obj": "mtllib none.mtl\nusemtl red\nvn 0 0 1\n" + OBJ.replace("f 1 ", "f 1//1 ") + "# end",
    "ascii.ply": PLY,
    "polygons.ply": ply(POINTS, MIXED).replace(b"\n", b"\r\n\r\n"),
    "quads.ply": ply(POINTS, QUADS).decode().upper().encode("utf-16"),
    "little.ply": ply(POINTS, FACES, "<") + b"\n",
    "big.ply": ply(POINTS, QUADS, ">"),
    "mixed.ply": ply(POINTS, MIXED, "<"),
}


@pytest.mark.parametrize("name", FILES)
def test_files(name, tmp_path):
    assert measures(ag.Surface(written(tmp_path, name, FILES[name]))) == exactly(CUBE)


@pytest.mark.parametrize("suffix", ["obj", "ply"])
def test_polygons_that_are_not_convex(suffix, tmp_path):
    outline = [(0.8, 0.2), (0.8, 0.4), (0.4, 0.4), (0.4, 0.8), (0.2, 0.8), (0.2, 0.2)]
    points = np.array([(*corner, height) for height in (0.2, 0.7) for corner in outline])
    faces = [range(5, -1, -1), range(6, 12), *((k, (k + 1) % 6, (k + 1) % 6 + 6, k + 6) for k in range(6))]
    path = written(tmp_path, f"angle.{suffix}", {"obj": obj, "ply": ply}[suffix](points, faces))
    assert measures(ag.Surface(path)) == exactly((0.1, 1.6))


MOEBIUS = np.random.default_rng(0).random((5, 3))[(np.arange(5)[:, None] + range(3)) % 5]
REFUSED = {
    "short.stl": (binary_stl(box(), b"solid part")[:-30], "truncated.* 12 triangles.* 11"),
    "cut.stl": (STL + STL[:300], "truncated"),
    "empty.stl": (b"", "no triangles"),
    "none.stl": (binary_stl([]), "no triangles"),
    "hollow.stl": (ascii_stl([]), "no triangles"),
    "page.stl": ("<html>Not found</html>" * 9, "not STL"),
    "nan.stl": (binary_stl(box(0, np.nan)), "coordinate nan"),
    "comma.stl": (STL.replace(".", ","), "decimal points"),
    "lost.stl": (STL.replace("vertex", "", 1), "three vertices"),
    "sheet.stl": (ascii_stl(box()[:2]), "no clear inside"),
    "cup.stl": (ascii_stl(box()[2:]), "no clear inside.* 20%"),
    "moebius.stl": (ascii_stl(MOEBIUS), "one-sided"),
    "point.stl": (ascii_stl(box(1, 1)), "any area"),
    "points.obj": (obj(POINTS, []), "no triangles"),
    "cut.obj": (OBJ[:-3], "three or more"),
    "zero.obj": (OBJ + "f 0 1 2", "count from 1"),
    "range.obj": (OBJ + "f 1 2 99", "out of range"),
    "cut.ply": (PLY[:-3], "truncated"),
    "short.ply": (ply(POINTS, FACES, "<")[:-3], "truncated"),
    "head.ply": (PLY[:50], "truncated"),
    "range.ply": (ply(POINTS, FACES + 1), "vertex 8"),
    "huge.ply": (PLY.replace(b"face 12", b"face 10000001"), "limit is 10,000,000"),
    "part.step": (STL, r"\.stl, \.obj or \.ply"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_bad_files_are_named_with_the_cause(name, tmp_path):
    content, cause = REFUSED[name]
    with pytest.raises(ag.AgfgenError, match=f"{name}: .*{cause}"):
        ag.Surface(written(tmp_path, name, content))


def test_too_many_triangles_are_refused_from_the_header(tmp_path, monkeypatch):
    monkeypatch.setattr("agfgen.io.surfaces.parsing.MAX_TRIANGLES", 11)
    monkeypatch.setattr("agfgen.io.surfaces.files._READERS", {".stl": None})
    with pytest.raises(ag.AgfgenError, match="12 triangles, and the limit is 11"):
        ag.Surface(written(tmp_path, "a.stl", bytes(80) + struct.pack("<I", 12) + bytes(600)))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.stl"], "missing.stl: It cannot be read"),
        ([3], "path of a file"),
        ([POINTS[:, :2], FACES], r"shape \(n, 3\)"),
        ([POINTS, QUADS], r"shape \(m, 3\)"),
        ([POINTS, FACES - 1], "vertex -1"),
        ([POINTS, FACES, "*"], "name"),
        ([POINTS, FACES, {"surfac": "a"}], "Did you mean 'surface'"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ag.AgfgenError, match=cause):
        ag.Surface(*arguments)


def two_solids(folder):
    text = ascii_stl(box(0.1, 0.3), "Gehäuse 1") + ascii_stl(box(0.5, 0.9), "Rotor")
    return written(folder, "two.stl", text.encode("cp1252"))


def areas(shape):
    domain = domain_of(shape)
    return {name: ag.assemble(1 * ds(name, domain=domain)) for name in domain.boundaries}


def test_solids_carry_names(tmp_path):
    path = two_solids(tmp_path)
    assert ag.Surface(path).solids == ["Gehäuse 1", "Rotor"]
    assert repr(ag.Surface(path, "all")) == "<Surface 'all': 24 triangles>"
    assert areas(ag.Surface(path, "all")) == exactly({"all": 1.2})
    assert areas(ag.Surface(path, name=None)) == exactly({"Gehäuse 1": 0.24, "Rotor": 0.96})
    assert areas(ag.Surface(path, name={"Rotor": "r"})) == exactly({"surface": 0.24, "r": 0.96})


def test_objects_with_relative_indices_and_a_shared_face(tmp_path):
    vertices = [np.where(CORNERS, body.max(axis=(0, 1)), body.min(axis=(0, 1))) for body in (LEFT, RIGHT)]
    text = "".join(f"o {name}\n{obj(points, QUADS - 9)}" for name, points in zip("AB", vertices, strict=True))
    assert areas(ag.Surface(written(tmp_path, "a.obj", text), name=None)) == exactly({"A": 0.95, "B": 0.95})


@pytest.mark.parametrize("first", [1, 2, 5])
def test_patches_of_one_body_keep_their_names(first, tmp_path):
    """With an odd count, the patches meet within one flat side."""
    inlet, wall = np.split(box(), [first])
    path = written(tmp_path, "a.stl", ascii_stl(inlet, "inlet") + ascii_stl(wall, "wall"))
    expected = {
        name: np.linalg.norm(np.cross(part[:, 1] - part[:, 0], part[:, 2] - part[:, 0]), axis=1).sum() / 2
        for name, part in (("inlet", np.array(inlet)), ("wall", np.array(wall)))
    }
    assert areas(ag.Surface(path, name=None)) == exactly(expected)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("two.stl", {"part": 1.2}),
        ({"path": "two.stl", "names": {"Rotor": "r"}}, {"part": 0.24, "r": 0.96}),
        ({"path": "two.stl", "names": True}, {"Gehäuse 1": 0.24, "Rotor": 0.96}),
    ],
)
def test_case_files_find_a_surface_beside_them(value, expected, tmp_path):
    case = two_solids(tmp_path).with_name("case.toml")
    shape = read_shape(Entry(case, "fluid", {"name": "part", "surface": value}), Entry(case), 3)
    assert areas(shape) == exactly(expected)


def test_saved_functions_do_not_need_the_file(tmp_path):
    path = written(tmp_path, "a.stl", ascii_stl(np.vstack(NESTED[:2]), "kind"))
    function = ag.Function(ag.FunctionSpace(domain_of(ag.Surface(path, name=None).translate((0.01, 0, 0))), "Q", 1))
    ag.save(tmp_path / "saved.npz", function)
    path.unlink()
    with warnings.catch_warnings(action="ignore", category=ag.AgfgenWarning):
        domain = ag.load(tmp_path / "saved.npz").space.domain
    assert (ag.assemble(1 * dx(domain=domain)), ag.assemble(1 * ds("kind", domain=domain))) == exactly((0.296, 6))


@pytest.mark.parametrize("body", [box(), octahedron(), sphere(4, 0.3)], ids=["box", "octahedron", "sphere"])
def test_polynomial_flow_is_exact(body):
    domain = domain_of(~surface(body))
    random_geometry.check_divergence_theorem_in_each_cell(domain)
    random_geometry.check_polynomial_flow(domain)


@pytest.mark.slow
@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6))
def test_random_snapped_polyhedra(seed):
    sampler = random_geometry.Sampler(4 * seed + 3)
    hull = ConvexHull([sampler.point() for _ in range(8)])
    shape = surface(refined(hull.points[hull.simplices], 2 * (seed % 2)))  # Qhull's triangles face either way
    assert measures(shape, sampler.cells) == pytest.approx((hull.volume, hull.area), rel=1e-9)
    shape = [shape, shape | sampler.primitive(), shape - sampler.primitive()][seed % 3]
    halves = [random_geometry.domain_or_none(sampler.grid, half)[0] for half in (shape, ~shape)]
    random_geometry.check_halves_make_the_box(halves)
    for domain in filter(None, halves):
        random_geometry.check_divergence_theorem_in_each_cell(domain)
        random_geometry.check_polynomial_flow(domain)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::agfgen.AgfgenWarning")  # the grid is coarser than the blades
def test_example_has_more_drag_than_a_ball_inside_its_hub(tmp_path):
    assert stl_part.main(cells=6, out=tmp_path) > 6 * pi * 0.29
    assert (tmp_path / "stl_part.png").read_bytes().startswith(b"\x89PNG")
