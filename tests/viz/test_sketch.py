"""The command's own picture, by its pixels."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import colormaps
from PIL import Image
from sympy.abc import x, y

import agfgen as ag
from agfgen.viz.planes import Plane
from agfgen.viz.sketch import painting
from agfgen.viz.sketch.page import save_sketch, ticks

SIDE = 400


@pytest.fixture(scope="module")
def disc():
    return ag.Domain(ag.Grid((-1, -1), (1, 1), 8), ag.Ball((0, 0), 0.9))


def field(domain, data):
    return ag.Function(ag.FunctionSpace(domain, "Q", 1, np.shape(data))).interpolate(data)


def test_values_have_their_colours_and_places(disc):
    colours, scale = painting.paint(Plane(disc, {}), field(disc, 0.6 * x + 0.8 * y), (SIDE, SIDE))
    assert scale == pytest.approx((-0.9, 0.9), abs=1e-3)
    up, across = (np.indices((SIDE, SIDE))[:, ::-1] + 0.5) / SIDE * 2 - 1
    radii = np.hypot(across, up)
    expected = colormaps["viridis"]((0.6 * across + 0.8 * up + 0.9) / 1.8)[..., :3]
    assert abs(colours / 255 - expected)[radii < 0.88].max() < 0.07
    assert np.all(colours[radii > 0.92] == 255)
    assert colours[abs(radii - 0.9) < 0.001].max() < 40  # the wall


def test_streamlines_of_a_rotation_are_circles_with_arrows_along_it(disc, monkeypatch):
    found = []
    monkeypatch.setattr(painting, "_with_arrows", lambda *traced: found.append(traced) or traced[0])
    painting.paint(Plane(disc, {}), field(disc, (-y, x)), (SIDE, SIDE))
    ((segments, lines),) = found
    tails, tips = ((segments + 0.5) / SIDE * 2 - 1).swapaxes(0, 1)
    radii = np.hypot(*tips.T)
    assert len(set(lines)) > 3 and radii.max() < 0.9
    assert max(np.ptp(radii[lines == line]) for line in set(lines)) < 0.002
    assert np.all(tails[:, 0] * tips[:, 1] > tails[:, 1] * tips[:, 0])


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-1e4, 1e4), st.floats(1, 10), st.integers(-12, 12), st.floats(0.5, 12))
def test_each_label_names_the_value_at_its_tick(start, span, power, most):
    low, high = start * 10.0**power, (start + span) * 10.0**power
    labels = ticks(low, high, most)
    assert 1 <= len(labels) <= max(most, 3) + 1
    for label, share in labels.items():
        assert (float(label) - low) / (high - low) == pytest.approx(share, abs=1e-6)
        assert -1e-5 < share < 1 + 1e-5


@pytest.mark.parametrize("upper", [(1, 1), (300, 1), (1e-6, 4e-6, 1e-6)], ids=str)
def test_a_page_of_fields_at_rest(upper, tmp_path):
    dim = len(upper)
    domain = ag.Domain(ag.Grid([0] * dim, upper, 3))
    save_sketch(tmp_path / "a.png", {"velocity": field(domain, (0,) * dim), "pressure": field(domain, 101325)})
    pixels = np.asarray(Image.open(tmp_path / "a.png"), int)
    for share in (0, 0.5):  # no speed is the bottom of its scale, and a constant is the middle
        is_alike = abs(pixels - 255 * np.array(colormaps["viridis"](share * 1.0)[:3])).max(axis=2) < 8
        assert is_alike.mean() > 0.02


def test_a_round_hole_in_a_tall_box_stays_round(tmp_path):
    domain = ag.Domain(ag.Grid((0, 0), (1, 6), (8, 48)), ~ag.Ball((0.5, 3), 0.3))
    save_sketch(tmp_path / "a.png", {"u": field(domain, 1)})
    pixels = np.asarray(Image.open(tmp_path / "a.png"))
    is_painted = np.all(pixels == painting.palette()[127], axis=2)
    columns = np.flatnonzero(is_painted.sum(axis=0) > 100)  # which leaves out the colour bar
    rows = np.flatnonzero(is_painted[:, columns].any(axis=1))
    hole = ~is_painted[np.ix_(rows, columns)]
    assert hole.any(axis=0).sum() == pytest.approx(hole.any(axis=1).sum(), abs=2)
