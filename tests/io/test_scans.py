"""Where the wall of a grey or a labelled scan lies, and the default threshold."""

import json
from math import pi
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.special import erf, erfinv
from test_images import area, command, distance, filled, run_case, volume

import agfgen as ag

ROWS = np.indices((32, 16))[0] + 0.5


def fracture(width, blur=1.2, centre=16):
    """Dark, along x. It crosses 100 at its walls."""
    return 100 * (1 + erf((abs(ROWS - centre) - width / 2) / blur))


def flow_along_x(image):
    return ag.permeability(filled(image, ~image, (4, 32)), "x")


def wall(image, periodic=False):
    return image.simplices((periodic,) * len(image.size), np.zeros((0, 2, len(image.size))))


def blobs(counts, seed, length=2.0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=counts), length, mode="wrap")
    return (field - field.mean()) / field.std()


def noisy_scan(noise=0.05):
    solid = blobs((96, 96), 1, 4) > 0
    grey = ndimage.gaussian_filter(1.0 * solid, 0.8) + np.random.default_rng(2).normal(0, noise, solid.shape)
    return 1000 + 1000 * grey


@pytest.mark.parametrize("width", [5.5, 6.9, 7.0, 7.4, 12.9])
@pytest.mark.parametrize("dtype", [np.uint8, float])
def test_a_fracture_keeps_its_width(width, dtype):
    scan = fracture(width)
    image = ag.Image(scan if dtype is float else scan.round().astype(dtype), threshold=100)
    assert flow_along_x(image) == pytest.approx(width**3 / 12 / 32, rel=0.02)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(5, 14), st.floats(15, 17), st.floats(1.2, 3), st.floats(50, 150), st.booleans(), st.booleans())
def test_a_grey_wall_is_where_the_threshold_is_crossed(width, centre, blur, threshold, solid_3d, turned):
    scan = fracture(width, blur, centre)
    scan = np.stack([scan] * 5) if solid_3d else scan
    image = ag.Image(scan.T if turned else scan, threshold=threshold)
    heights = wall(image)[..., scan.ndim - 2 if turned else 1]
    heights = heights[(np.ptp(heights, axis=1) == 0) & (abs(heights[:, 0] - 16) < 15)]
    assert np.unique(heights) == pytest.approx(
        centre + np.array([-1, 1]) * (width / 2 + blur * erfinv(threshold / 100 - 1)), abs=0.05
    )


@pytest.mark.parametrize("slope", [1e-9, 1, 1e9])
def test_a_distance_field_gives_its_own_plane(slope):
    z, y, x = np.indices((12, 12, 40)) + 0.5
    image = ag.Image(slope * (20.3 - x - 0.3 * (y - 6) + 0.2 * (z - 6)), threshold=0)
    assert volume(filled(image, image, 4)) == pytest.approx(20.3 * 144, rel=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("noise", [0, 0.06])
@pytest.mark.parametrize("sign", [1, -1])
def test_neither_facets_nor_smoothing_shrink_a_small_grain_or_pore(dim, noise, sign):
    depth = 5.6 - distance((24,) * dim, (11.7, 12.2, 12.4)[:dim])
    image = ag.Image(sign * erf(depth / 1.2) + np.random.default_rng(0).normal(0, noise, depth.shape), threshold=0)
    ball = volume(filled(image, image if sign > 0 else ~image, 6))
    assert (ball / (pi if dim == 2 else 4 * pi / 3)) ** (1 / dim) == pytest.approx(5.6, abs=0.015)


def test_noise_adds_little_drag_to_a_pipe():
    depth = np.repeat(8.6 - distance((23, 23), (11.4, 11.7))[None], 12, axis=0)
    image = ag.Image(erf(depth / 1.2) + np.random.default_rng(0).normal(0, 0.16, depth.shape), threshold=0)
    found = ag.permeability(filled(image, image, (10, 10, 6), ("z",)), "z")
    assert found == pytest.approx(pi * 8.6**4 / 8 / 23**2, rel=0.015)


@pytest.mark.filterwarnings("ignore::agfgen.AgfgenWarning")
@pytest.mark.parametrize("counts", [(24, 20), (12, 10, 14)])
def test_a_periodic_grey_wall_does_not_depend_on_where_the_box_starts(counts):
    """Whole values put many voxels right at the threshold."""
    scan = np.round(4 * blobs(counts, 3, 1.0))
    found = []
    for shift in (0, 5):
        image = ag.Image(np.roll(scan, shift, range(len(counts) - 1)), threshold=0, segmented=False)
        solid, fluid = (filled(image, shape, 5, tuple("xyz"[: len(counts)])) for shape in (image, ~image))
        assert volume(solid) + volume(fluid) == pytest.approx(scan.size, rel=1e-9)
        found.append((volume(solid), area(solid)))
    assert found[0] == pytest.approx(found[1], rel=1e-6)


def phases(kind, counts, seed):
    """Pore is 0, and the solids are numbered from 1."""
    field = blobs(counts, seed)
    random = np.random.default_rng(seed)
    solid = field > 0
    if kind == "layers":
        return np.digitize(field, [0, 0.5])
    if kind == "coating":
        return 1 * solid + ndimage.binary_dilation(solid)
    if kind == "binder":
        return np.where(solid, 2, ndimage.binary_dilation(solid, iterations=2) & (blobs(counts, seed + 1, 0.7) > 0))
    if kind == "speckled":
        return solid * random.integers(1, 6, counts)
    seeds = np.zeros(counts, int)  # a label for each grain
    seeds.flat[random.choice(seeds.size, 60)] = np.arange(1, 61)
    return solid * seeds[tuple(ndimage.distance_transform_edt(seeds == 0, return_indices=True)[1])]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from(["layers", "coating", "binder", "speckled", "grains"]),
    st.sampled_from([(48, 40), (16, 18, 20)]),
    st.sampled_from(["uint8", "int16", ">u2", "int64", "float32"]),
    st.integers(0, 1000),
    st.booleans(),
    st.booleans(),
)
def test_labels_give_the_wall_of_their_mask(kind, counts, dtype, seed, pores_high, periodic):
    numbers = phases(kind, counts, seed)
    values = np.sort(np.random.default_rng(seed).choice(256, numbers.max() + 1, replace=False))
    values = values / 10 if dtype == "float32" else values
    labels = (values[::-1] if pores_high else values).astype(dtype)[numbers]
    image = ag.Image(labels, threshold=values[-1] if pores_high else values[1])
    assert np.array_equal(wall(image, periodic), wall(ag.Image((numbers == 0) == pores_high), periodic))


def two_slits():
    labels = np.zeros((40, 24), np.uint8)
    labels[:4] = labels[8:16] = 1
    labels[16:24] = labels[32:] = 2
    return labels


def test_the_command_gives_labels_what_it_gives_their_mask(tmp_path, capsys):
    labels = 100 * two_slits()
    labels[18:20, 5:8] = 0  # a closed pore, which is filled
    found = []
    for voxels, threshold in ((labels, 50), (labels > 0, 1)):
        scan = tmp_path / "scan.npy"
        np.save(scan, voxels)
        options = ["--threshold", threshold, "--cells", 40, "--json", "--no-write"]
        report = json.loads(command(capsys, "permeability", scan, *options)[1])
        assert report["segmented"]
        found.append(report["permeability"])
    assert found[0] == found[1] == pytest.approx((4**3 + 8**3) / 12 / 40, rel=0.01)


@pytest.mark.parametrize("options, width", [((), 7.4), (("--segmented",), 8)])
def test_the_command_keeps_a_fracture_unless_told_that_it_is_labels(tmp_path, capsys, options, width):
    scan = tmp_path / "scan.npy"
    np.save(scan, fracture(7.4))
    out = command(capsys, "permeability", scan, "--threshold", 100, "--json", "--no-write", *options)[1]
    assert json.loads(out)["permeability"] == pytest.approx(width**3 / 12 / 32, rel=0.02)


@pytest.mark.parametrize("key, width", [("", 7.4), (", segmented = true", 8)])
def test_a_case_file_does_the_same(tmp_path, capsys, key, width):
    np.save(tmp_path / "scan.npy", fracture(7.4))
    case = f"""
        grid = {{ lower = [0, 0], upper = [16, 32], cells = [4, 16], periodic = ["x"] }}
        solid = [{{ name = "wall", image = {{ path = "scan.npy", threshold = 100{key} }} }}]
        flow = {{ force = [1, 0] }}
        boundary = {{ wall = {{ velocity = [0, 0] }} }}
    """
    assert run_case(capsys, tmp_path, case)["force"]["wall"][0] == pytest.approx(16 * width, rel=5e-3)


@pytest.mark.parametrize("threshold, segmented", [(120, False), (1, True)])
def test_a_flat_layer_of_one_value_is_ambiguous(threshold, segmented):
    scan = np.interp(abs(ROWS - 16), [2.5, 3.5, 4.5], [0, 100, 255])
    with pytest.warns(ag.AgfgenWarning, match="flat layer.*segmented="):
        assert ag.Image(scan, threshold=threshold).segmented is segmented
    assert ag.Image(scan, threshold=threshold, segmented=not segmented).segmented is not segmented


@pytest.mark.parametrize("dim", [2, 3])
def test_a_binned_mask_is_grey(dim):
    fine = blobs((40,) * dim, 5, 4) > 0
    assert not ag.Image(fine.reshape((20, 2) * dim).mean(axis=(1, 3, 5)[:dim]), threshold=0.5).segmented


@pytest.mark.parametrize("noise", [0, 0.05, 0.2])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_a_plain_scan_is_grey_and_its_threshold_is_not_doubted(noise, dtype):
    image = ag.Image(noisy_scan(noise).astype(dtype))
    assert not image.segmented and image.threshold == pytest.approx(1500, abs=30)


@pytest.mark.parametrize("dtype, stray", [(np.uint16, 65535), (np.float32, 1e9), (np.float32, -1e9)])
def test_one_stray_pixel_makes_the_default_threshold_doubtful(dtype, stray):
    scan = noisy_scan().astype(dtype)
    scan[3, 3] = stray
    with pytest.warns(ag.AgfgenWarning, match=r"saturated or dead.*would be 1[45]\d\d"):
        ag.Image(scan)
    assert ag.Image(scan, threshold=1500).threshold == 1500


@pytest.mark.parametrize(
    "scan, message",
    [
        (two_slits(), "labels 0, 1, 2"),
        (np.random.default_rng(0).normal(size=(96, 96)), "no valley"),
        (np.pad(noisy_scan() + 2000, 12), "another valley at 3[45]"),
    ],
)
def test_other_doubtful_thresholds(scan, message):
    with pytest.warns(ag.AgfgenWarning, match=message):
        ag.Image(scan)


@pytest.mark.parametrize("segmented", [False, True])
def test_a_saved_scan_keeps_its_wall(tmp_path, segmented):
    image = ag.Image(fracture(7.4), threshold=100, segmented=segmented)
    ag.save(tmp_path / "a.agf", ag.Function(ag.FunctionSpace(filled(image, ~image, 8), "Q", 1)))
    assert volume(ag.load(tmp_path / "a.agf").space.domain) == pytest.approx(16 * (8 if segmented else 7.4), rel=5e-3)


def test_a_saved_scan_that_names_no_wall_has_the_volume_of_its_voxels(tmp_path):
    """The file holds x y in the fracture of width 6.9, which has 6 whole voxels."""
    first = ag.load(Path(__file__).parent / "data" / "fitted_wall.agf")
    ag.save(tmp_path / "again.agf", first)
    for function in (first, ag.load(tmp_path / "again.agf")):
        assert volume(function.space.domain) == pytest.approx(16 * 6, rel=1e-3)
        assert function.at((5, 18.9)) == pytest.approx(5 * 18.9)


def test_bad_arguments():
    with pytest.raises(ag.AgfgenError, match="segmented must be"):
        ag.Image(two_slits(), threshold=1, segmented="no")
    with pytest.raises(ag.AgfgenError, match="masked"):
        ag.Image(np.ma.masked_equal(two_slits(), 2))


@pytest.mark.parametrize(("width", "blur", "noise"), [(7.3, 1, 0), (7.3, 1.5, 0), (7.3, 1, 4)])
def test_a_default_threshold_that_swells_a_thin_phase_is_doubted(width, blur, noise):
    rows = np.indices((64, 64))[0] + 0.5
    grey = 120 + 80 * erf((abs(rows - 32.2) - width / 2) / blur / 2**0.5)
    grey += noise * np.random.default_rng(0).normal(size=grey.shape)
    with pytest.warns(ag.AgfgenWarning, match=r"thin against the blur.* at (11[89]|12[0-3])\b"):
        ag.Image(grey.round().astype(np.uint8))
