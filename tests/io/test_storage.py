"""Functions come back from a file as they went in, and a bad file is named."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y, z

from agfgen import (
    AgfgenError,
    Ball,
    Box,
    Constant,
    Cylinder,
    Domain,
    Function,
    FunctionSpace,
    Grid,
    HalfSpace,
    LevelSet,
    assemble,
    dx,
    errornorm,
    load,
    save,
)

GRID = Grid((-1, -1), (1, 1), (10, 12))
DISC = Ball((0.03, 0), 0.8, name="rim")
SHAPES = {
    "none": None,
    "ball": DISC,
    "box": Box((-0.7, -0.55), (0.65, 0.75)),
    "half space": HalfSpace((0.1, 0), (1, 2), name="plane"),
    "cylinder": Cylinder((0, 0), (3, 1), 0.55),
    "combined": (DISC | Box((0, -0.45), (2, 0.45), name="arm")) - Ball((0, 0), 0.25, name="hole"),
    "moved": ~Box((-0.3, -0.3), (0.3, 0.3)).rotate(0.4).translate((0.1, 0)).scale((1.3, 0.9), center=(0.1, 0.1)),
    "level set": LevelSet(y - sp.sin(sp.pi * x) / 3 - sp.Rational(1, 3001) - sp.sqrt(2) / 10).rotate(0.3).scale(1.1),
    "kinks": LevelSet(sp.Max(abs(x) + abs(y) - 0.93, sp.Min(x, y) - 0.23)),
    "piecewise": LevelSet(y - sp.Piecewise((x / 2, (x > -0.5) & (x < 0.3)), (0.15, x > 0), (-0.25, True))),
    "step": LevelSet(y - 0.43 * sp.Heaviside(x - 0.1) + 0.07 * sp.sign(x + 0.5)),
}


def noise(space):
    function = Function(space)
    function.values = np.random.default_rng(0).normal(size=space.dim)
    return function


def through_a_file(functions, folder):
    save(folder / "u.agf", functions)
    return load(folder / "u.agf")


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_comes_back(name, tmp_path):
    u = noise(FunctionSpace(Domain(GRID, SHAPES[name], root_fraction=0.6), "Q", 2))
    back = through_a_file(u, tmp_path)
    assert np.array_equal(back.values, u.values)
    assert back.space.domain.boundaries == u.space.domain.boundaries
    assert assemble(back**2 * dx) == pytest.approx(assemble(u**2 * dx), rel=1e-12)
    assert np.array_equal(through_a_file(back, tmp_path).values, u.values)


def test_a_tuple_of_spaces_comes_back_on_one_periodic_domain(tmp_path):
    domain = Domain(Grid((-1, -1), (1, 1), 8, periodic=("x",)), ~Ball((0, 0), 0.4))
    spaces = [("Q", 2, (2,), "serendipity"), ("DP", 1), ("S", 3), ("DQ", 1, (2, 2)), ("Q", 1, (), None)]
    functions = tuple(noise(FunctionSpace(domain, *space)) for space in spaces)
    back, points = through_a_file(functions, tmp_path), [(-1, 0.1), (1, 0.1), (0.3, 0.3)]
    assert isinstance(back, tuple) and len({f.space.domain for f in back}) == 1
    assert back[0].space.domain.grid.periodic == domain.grid.periodic
    for before, after in zip(functions, back, strict=True):
        assert np.array_equal(after.at(points), before.at(points))


def test_3d_comes_back(tmp_path):
    pipe = Cylinder((0, 0, 0), (1, 0, 0), 0.8).rotate(0.2, axis=(0, 1, 1))
    u = Function(FunctionSpace(Domain(Grid((-1, -1, -1), (1, 1, 1), 5), pipe), "Q", 1)).interpolate(x * y - z)
    (back,) = through_a_file([u], tmp_path)
    assert errornorm(x * y - z, back) < 1e-12
    assert assemble(back**2 * dx) == pytest.approx(assemble(u**2 * dx), rel=1e-12)


@pytest.mark.parametrize("name", ["none", "combined"])
def test_refined_cells_come_back(name, tmp_path):
    domain = Domain(GRID, SHAPES[name]).refine("xmax", 1).refine(Ball((0.25, 0), 1e-5), 14)
    spaces = [("Q", 2, (2,), "serendipity"), ("DP", 1), ("S", 3)]
    functions = tuple(noise(FunctionSpace(domain, *space)) for space in spaces)
    back = through_a_file(functions, tmp_path)
    assert repr(back[0].space.domain) == repr(domain)
    for before, after in zip(functions, back, strict=True):
        assert np.array_equal(after.values, before.values)
    assert repr(back[0].space.domain.refine("xmax", 2)) == repr(domain.refine("xmax", 2))


def test_a_constant_is_saved_as_it_was_when_the_domain_was_cut(tmp_path):
    radius = Constant(0.7)
    u = Function(FunctionSpace(Domain(GRID, LevelSet(x**2 + y**2 - radius**2)), "Q", 1)).interpolate(1)
    radius.value = 0.4
    assert assemble(through_a_file(u, tmp_path) * dx) == pytest.approx(math.pi * 0.49, rel=1e-8)


def test_a_file_of_version_1_still_loads():
    """Never write this file anew: every later release must read it as it is."""
    u, p = load(Path(__file__).parent / "data" / "version1.agf")
    assert errornorm((x * y, 1 - x**2), u) < 1e-12 and errornorm(x - 2 * y, p) < 1e-12
    assert set(p.space.domain.boundaries) == {"xmin", "xmax", "ymin", "roof", "hole"}
    assert assemble(1 * dx(domain=p.space.domain)) == pytest.approx(3.6 - 0.25 - math.pi * 0.09, rel=1e-8)


@pytest.fixture
def path(tmp_path):
    save(tmp_path / "u.agf", noise(FunctionSpace(Domain(GRID, LevelSet(x**2 + y**2 - 0.6)), "Q", 1)))
    return tmp_path / "u.agf"


def rewrite(path, header=(), **changes):
    with np.load(path) as file:
        arrays = dict(file)
    text = json.dumps(json.loads(arrays["header"].tobytes()) | dict(header))
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": np.frombuffer(text.encode(), np.uint8)} | changes)


def as_plain_array(path):
    with path.open("wb") as file:
        np.save(file, np.zeros(3))


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "text": lambda path: path.write_text("u = 1"),
    "plain array": as_plain_array,
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-200]),
    "overwritten": lambda path: path.write_bytes(path.read_bytes()[:150] + bytes(20) + path.read_bytes()[170:]),
    "another format": lambda path: rewrite(path, {"format": "other"}),
    "unknown shape": lambda path: rewrite(path, {"shape": {"kind": "torus"}}),
    "another shape": lambda path: rewrite(path, {"shape": None}),
    "bad radius": lambda path: rewrite(path, {"shape": {"kind": "ball", "center": [0, 0], "radius": -1}}),
    "unknown function": lambda path: rewrite(
        path, {"shape": {"kind": "level_set", "expr": {"expression": [["axis", 0], ["print", 0]]}}}
    ),
    "a split cell beyond the grid": lambda path: rewrite(path, split=np.array([[20, 0, 1]])),
    "a split cell that is too deep": lambda path: rewrite(path, split=np.array([[0, 0, 100]])),
    "a split cell that has values": lambda path: rewrite(path, split=np.array([[5, 6, 0]])),
    "split cells that are no rows": lambda path: rewrite(path, split=np.ones(3)),
    "too few values": lambda path: rewrite(path, values0=np.zeros((3, 4, 1))),
    "pickled values": lambda path: rewrite(path, values0=np.array([{}], object)),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_file_is_named(name, path):
    DAMAGE[name](path)
    with pytest.raises(AgfgenError, match=r"u\.agf is damaged"):
        load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    rewrite(path, {"version": 3})
    with pytest.raises(AgfgenError, match=r"version 3.*Upgrade"):
        load(path)


def test_bad_arguments_are_named(path):
    u, other = load(path), load(path)
    for cause, call in {
        "cannot be read": lambda: load(path.with_name("absent")),
        "path of a file": lambda: save(u, path),
        "on one Domain": lambda: save(path, (u, other)),
        "takes a Function": lambda: save(path, 2 * u),
    }.items():
        with pytest.raises(AgfgenError, match=cause):
            call()
