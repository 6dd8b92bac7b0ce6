"""Where levels change, a file's cells meet face to face, and a picture shows each cell."""

from collections import Counter
from math import pi

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from manufactured import unit_domain
from matplotlib.collections import PolyCollection
from sympy.abc import x, y
from vtu_files import File

import agfgen as ag

FACES = {
    "triangle": ["01", "12", "02"],
    "quad": ["01", "12", "23", "03"],
    "tetra": ["012", "013", "023", "123"],
    "pyramid": ["0123", "014", "124", "234", "034"],
    "hexahedron": ["0123", "4567", "0154", "1265", "2376", "0374"],
}


def patchy(seed, dim, shape=None):
    random = np.random.default_rng(seed)
    domain = unit_domain(dim, 3, shape)
    for levels in (1, 3, 14 if dim == 2 else 2):
        centre = random.choice([0, 0.2, 1 / 3, 0.45], dim)
        domain = domain.refine(ag.Ball(centre, random.uniform(0.1, 0.4) / 2**levels), levels)
    return domain


@settings(derandomize=True, deadline=None, max_examples=8, database=None)
@given(st.integers(0, 1000), st.sampled_from([2, 3]), st.sampled_from([2, 3]))
def test_each_face_has_a_cell_on_both_sides_or_is_boundary(tmp_path_factory, seed, dim, order):
    path = tmp_path_factory.mktemp("cracks") / "u.vtu"
    u = ag.Function(ag.FunctionSpace(patchy(seed, dim), "Q", order))
    u.values = 1 + np.random.default_rng(seed).random(u.space.dim)
    ag.write(path, u=u)
    content, faces = meshio.read(path), Counter()
    for block, labels in zip(content.cells, content.cell_data["boundary"], strict=True):
        faces.update(map(frozenset, block.data[labels > 0].tolist()))
        for face in FACES.get(block.type, []):
            faces.update(map(frozenset, block.data[labels == 0][:, list(map(int, face))].tolist()))
    assert set(faces.values()) == {2}
    file = File(path)
    assert (
        file.sizes.min() > 0 and file.volume == pytest.approx(1) and sum(file.areas.values()) == pytest.approx(2 * dim)
    )


def test_no_point_hangs_on_an_edge_where_a_wall_crosses_levels(tmp_path):
    wall = ag.HalfSpace((0.3, 0.31), (1, 1.2), name="wall")
    domain = unit_domain(2, 5, wall).refine(ag.Ball((0.3, 0.31), 0.05), 3)
    ag.write(tmp_path / "a.vtu", domain=domain)
    content = meshio.read(tmp_path / "a.vtu")
    edges = [
        content.points[block.data[:, list(map(int, edge))]]
        for block in content.cells
        for edge in FACES.get(block.type, [])
    ]
    edges = np.concatenate(edges)
    middles = edges.mean(axis=1)
    is_single = (np.linalg.norm(middles[:, None] - middles, axis=2) < 1e-6).sum(axis=1) == 1
    length = np.linalg.norm(np.diff(edges[is_single], axis=1), axis=2).sum()
    assert length == pytest.approx(0.672 + 0.56 + np.hypot(0.672, 0.56), rel=1e-5)


@pytest.mark.parametrize("dim, volume, area", [(2, 0.16 * pi, 0.8 * pi), (3, 0.256 * pi / 3, 0.64 * pi)])
def test_a_curved_wall_and_a_field_are_kept(tmp_path, dim, volume, area):
    domain = unit_domain(dim, 6, ag.Ball((0.5,) * dim, 0.4)).refine(ag.Ball((0.9, 0.5, 0.5)[:dim], 0.05), 3)
    ag.write(tmp_path / "a.vtu", u=ag.Function(ag.FunctionSpace(domain, "Q", 2)).interpolate(x * y), domain=domain)
    file = File(tmp_path / "a.vtu")
    assert (file.volume, file.areas["surface"]) == pytest.approx((volume, area), rel=1.5e-2)
    assert file.fields["u"] == pytest.approx(file.points[:, 0] * file.points[:, 1], abs=1e-12)
    assert file.sizes.min() > 0 and set(file.cells["level"]) == {0, 1, 2, 3}


@pytest.mark.parametrize("dim", [2, 3])
def test_a_picture_shows_each_finer_cell(dim):
    """At one face of a box of 4, there are 8, 16 and 64 cells of the levels 1 to 3 in the plane."""
    domain = unit_domain(dim, 4, None).refine("xmin", 3)
    (axes,) = ag.plot(domain).axes
    borders = next(artist for artist in axes.collections if isinstance(artist, PolyCollection))
    sides = Counter(round(1 / np.ptp(path.vertices[:, 0])) for path in borders.get_paths())
    assert sides == {8: 8, 16: 16, 32: 64}


def test_a_slice_takes_each_level_at_its_own_place():
    domain = unit_domain(3, 4, ag.Ball((0.5,) * 3, 0.45)).refine(ag.Box((0, 0, 0), (0.3, 1, 1)), 2)
    (axes,) = ag.plot(domain, z=0.69).axes
    wall = next(line for line in axes.lines if line.get_label() == "_boundary").get_xydata()
    radii = np.hypot(*(wall[np.isfinite(wall[:, 0])] - 0.5).T)
    assert radii == pytest.approx(np.sqrt(0.45**2 - 0.19**2), abs=1e-5)
