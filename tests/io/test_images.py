"""Images as shapes, their files, and the permeability command."""

import json
from math import pi

import ct_scan
import numpy as np
import PIL.Image
import pytest
import tifffile

import agfgen as ag
from agfgen.cli import main
from agfgen.parallel.slabs import Slabs
from agfgen.shapes.scans import isosurface
from agfgen.shapes.scans.pores import find_pores

STACK = np.random.default_rng(0).integers(0, 256, (12, 5, 7)).astype(np.uint8)


def distance(counts, centre):
    """From each voxel's centre. Both arguments are in the array's order."""
    return np.linalg.norm(np.moveaxis(np.indices(counts), 0, -1) + 0.5 - centre, axis=-1)


def filled(image, shape, cells, periodic=()):
    return ag.Domain(ag.Grid([0] * len(image.size), image.size, cells, periodic), shape)


def volume(domain):
    return ag.assemble(1 * ag.dx(domain=domain))


def area(domain):
    return ag.assemble(1 * ag.ds("surface", domain=domain))


def slit():
    """Bright walls round a gap of 12 of the 24 rows, along x."""
    voxels = np.full((24, 30), 200, np.uint8)
    voxels[5:17] = 20
    return voxels


SLIT_PERMEABILITY = 12**2 / 12 * 12 / 24


@pytest.mark.parametrize("dim, expected", [(2, 2 * pi * 10), (3, 4 * pi * 10**2)])
@pytest.mark.parametrize("grey, tolerance", [(False, 0.015), (True, 0.005)])
def test_a_ball_keeps_its_volume_and_is_smooth(dim, expected, grey, tolerance):
    """A staircase has 27 % too much length, and 50 % too much area."""
    depth = 10 - distance((26,) * dim, (12.7, 13.2, 13.4)[:dim])
    image = ag.Image(np.tanh(depth), threshold=0) if grey else ag.Image(depth >= 0)
    domain = filled(image, image, 7)
    if grey:
        assert volume(domain) == pytest.approx(expected * 10 / dim, rel=1e-3)
    else:
        assert volume(domain) == pytest.approx(np.sum(depth >= 0), rel=2e-4)
    assert area(domain) == pytest.approx(expected, rel=tolerance)


@pytest.mark.filterwarnings("ignore::agfgen.AgfgenWarning")
@pytest.mark.parametrize("counts", [(30, 24), (12, 10, 14)])
@pytest.mark.parametrize("periodic", [(), ("x",), ("x", "y")])
def test_noise_keeps_its_porosity(counts, periodic):
    solid = np.random.default_rng(1).random(counts) < 0.4
    image = ag.Image(solid)
    assert volume(filled(image, ~image, 5, periodic)) == pytest.approx(np.sum(~solid), rel=5e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_mesh_of_noise_is_closed(dim):
    """Then the flux of a constant through it is zero, and so is that of any field without divergence."""
    noise = np.random.default_rng(2).random((16,) * dim) < 0.5
    simplices = isosurface.Isosurface(Slabs.of(noise), 1, (False,) * dim).simplices(None)
    edges = simplices[:, 1:] - simplices[:, :1]
    centres = simplices.mean(axis=1)
    normals = np.cross(edges[:, 0], edges[:, 1]) if dim == 3 else edges[:, 0, ::-1] * (1, -1)
    assert abs(normals.sum(axis=0)).max() < 1e-9
    assert abs(np.sum(normals * np.roll(centres, 1, axis=1))) < 1e-8


def test_axes_and_oblong_voxels():
    solid = distance((14, 18, 22), (5, 8, 13)) < 4
    image = ag.Image(solid, voxel_size=(1, 2, 3))
    assert image.size == (22, 36, 42)
    assert repr(image) == "<Image 'surface': 22 x 18 x 14 voxels of size (1.0, 2.0, 3.0), threshold 1>"
    domain = filled(image, image, 8)
    assert volume(domain) == pytest.approx(6 * solid.sum(), rel=2e-4)
    centre = [ag.assemble(x * ag.dx(domain=domain)) / volume(domain) for x in ag.SpatialCoordinate(domain)]
    assert centre == pytest.approx([13, 16, 15], abs=0.02)


def test_a_periodic_wall_does_not_depend_on_where_the_box_starts():
    solid = distance((32, 32), (15.7, 16.2)) < 9
    images = [ag.Image(np.roll(solid, shift, (0, 1))) for shift in ((0, 0), (12, 20))]
    whole, split = (filled(image, ~image, 16, ("x", "y")) for image in images)
    assert area(split) == pytest.approx(area(whole), rel=1e-6)
    assert ag.permeability(split, "x") == pytest.approx(ag.permeability(whole, "x"), rel=1e-3)


def test_a_wall_one_voxel_thick_stays_shut():
    solid = np.zeros((12, 12), bool)
    solid[:, 5] = True
    image = ag.Image(solid)
    with pytest.warns(ag.AgfgenWarning, match="percolate"):
        assert ag.permeability(filled(image, ~image, 25), "x") == 0


@pytest.mark.parametrize("grey, tolerance", [(False, 0.01), (True, 0.002)])
def test_a_pipe_gives_poiseuille_flow(grey, tolerance):
    depth = np.repeat(9 - distance((24, 24), (12.2, 11.7))[None], 6, axis=0)
    image = ag.Image(np.tanh(depth), threshold=0) if grey else ag.Image(depth >= 0)
    radius_squared = 9**2 if grey else np.sum(depth[0] >= 0) / pi
    expected = pi * radius_squared**2 / 8 / 24**2
    assert ag.permeability(filled(image, image, (8, 8, 2)), "z") == pytest.approx(expected, rel=tolerance)


def test_a_checkerboard_warns_of_its_porosity():
    with pytest.warns(ag.AgfgenWarning, match="one voxel wide"):
        isosurface.Isosurface(Slabs.of(np.indices((6, 6, 6)).sum(axis=0) % 2), 1, (True,) * 3)


def test_default_thresholds():
    assert ag.Image(slit()).threshold == 200
    assert ag.Image(slit() > 100).threshold == 1
    noisy = slit() + np.random.default_rng(3).normal(0, 10, slit().shape)
    for grey in (noisy, (100 * noisy).astype(np.int16)):
        assert np.array_equal(grey >= ag.Image(grey).threshold, slit() > 100)


def test_save_and_load_need_no_scan(tmp_path):
    scan = tmp_path / "scan.npy"
    np.save(scan, distance((20, 24), (9, 11)) < 6)
    image = ag.Image(scan, (0.5, 2))
    function = ag.Function(ag.FunctionSpace(filled(image, ~image, 8), "Q", 1))
    function.values = np.arange(len(function.values), dtype=float)
    ag.save(tmp_path / "saved.npz", function)
    scan.unlink()
    assert ag.assemble(ag.load(tmp_path / "saved.npz") * ag.dx) == pytest.approx(ag.assemble(function * ag.dx))


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32, bool])
def test_stacks_are_read(tmp_path, dtype):
    stack = STACK > 99 if dtype is bool else STACK.astype(dtype)
    tifffile.imwrite(tmp_path / "a.TIF", stack)
    np.save(tmp_path / "a.npy", stack)
    stack.tofile(tmp_path / "a.raw")
    for layer in stack:
        tifffile.imwrite(tmp_path / "appended.tiff", layer, append=True)
    for name in ("a.TIF", "a.npy", "appended.tiff"):
        assert np.array_equal(ag.Image(tmp_path / name).voxels.own, stack)
    assert np.array_equal(ag.Image(tmp_path / "a.raw", shape=stack.shape, dtype=dtype).voxels.own, stack)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_slices_are_read_in_natural_order(tmp_path, suffix):
    for number, layer in enumerate(STACK):
        PIL.Image.fromarray(layer).save(tmp_path / f"slice{number}.{suffix}")
    (tmp_path / "notes.txt").write_text("not a slice")
    assert np.array_equal(ag.Image(tmp_path).voxels.own, STACK)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_pictures_become_grey(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    colours = np.moveaxis(STACK[:4], 0, -1)
    for plain in (STACK[0], STACK[0].astype(np.uint16) * 257, STACK[0] > 99):
        PIL.Image.fromarray(plain).save(path)
        assert np.array_equal(ag.Image(path).voxels.own, plain)
    for channels in (3, 4):
        picture = PIL.Image.fromarray(colours[..., :channels])
        picture.save(path)
        assert ag.Image(path).voxels.own == pytest.approx(np.array(picture.convert("L")), abs=0.51)


@pytest.mark.parametrize("name", ["cut.tif", "pages.tif", "cut.npy", "cut.png"])
def test_truncated_files_are_named(tmp_path, name):
    path = tmp_path / name
    layers = [PIL.Image.fromarray(layer) for layer in STACK]
    {
        "cut.tif": lambda: tifffile.imwrite(path, STACK),
        "pages.tif": lambda: layers[0].save(path, save_all=True, append_images=layers[1:]),
        "cut.npy": lambda: np.save(path, STACK),
        "cut.png": lambda: layers[0].save(path),
    }[name]()
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ag.AgfgenError, match=f"{name} is truncated"):
        ag.Image(path)


def test_bad_files_are_named(tmp_path):
    np.save(tmp_path / "nan.npy", np.array([[0, np.nan]]))
    np.save(tmp_path / "objects.npy", np.array([[None]]))
    STACK.tofile(tmp_path / "a.raw")
    (tmp_path / "empty").mkdir()
    PIL.Image.fromarray(STACK[0]).save(tmp_path / "1.png")
    PIL.Image.fromarray(STACK[0, 1:]).save(tmp_path / "2.png")
    for name, options, message in [
        ("nan.npy", {}, "nan.npy has NaN"),
        ("objects.npy", {}, "objects.npy"),
        ("missing.tif", {}, "missing.tif cannot be read"),
        ("a.raw", {}, "a.raw .* give their shape"),
        ("a.raw", {"shape": (12, 5, 7), "dtype": "uint16"}, "a.raw has 420 bytes.* take 840"),
        ("a.raw", {"shape": (1000, 1000, 1000)}, "a.raw has 1,000,000,000 voxels"),
        ("a.raw", {"shape": (12, 35), "dtype": "byte8"}, "no dtype"),
        ("1.png", {"shape": (5, 7)}, "1.png gives its own shape"),
        ("empty", {}, "empty has no slices"),
        ("", {}, "unequal size: .*2.png"),
    ]:
        with pytest.raises(ag.AgfgenError, match=message):
            ag.Image(tmp_path / name, **options)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((np.zeros(5),), "axes"),
        ((None,), "a path or an array"),
        ((np.ones((3, 3)),), "Give a threshold"),
        ((np.ones((3, 3), complex),), "real numbers"),
        ((np.broadcast_to(True, (700,) * 3),), "343,000,000 voxels"),
        ((STACK, (1, 2)), "3 coordinates"),
        ((STACK, -1), "positive"),
        ((STACK, 1, np.nan), "threshold"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ag.AgfgenError, match=message):
        ag.Image(*arguments)


def test_too_many_triangles_are_refused():
    image = ag.Image(np.indices((128,) * 3, np.uint8).sum(axis=0, dtype=np.uint8) % 2)
    with pytest.raises(ag.AgfgenError, match="limit is 10,000,000"):
        filled(image, image, 4)


@pytest.mark.parametrize(
    "rows, sealed, periodic",
    [
        (["...##", "##...", "#####"], (6, 0), (0, 1)),  # the two ends do not meet
        (["..#..", "#.#.#", "#####", "#...#"], (0, 3), (9, 0)),  # the path crosses the side
        (["..#..", "#####", ".....", "#####"], (5, 2), (5, 1)),
    ],
)
def test_open_voxels_and_closed_pores_are_counted(rows, sealed, periodic):
    solid = np.array([list(row) for row in rows]) == "#"
    found = [find_pores(Slabs.of(solid), 1, wraps, 0) for wraps in (False, True)]
    assert [(pores.open.sum(), pores.closed) for pores in found] == [sealed, periodic]


def test_a_speck_is_measured_across_a_periodic_face():
    solid = np.zeros((8, 8), bool)
    solid[2:5, 0] = solid[5:7, -1] = True
    assert [find_pores(Slabs.of(solid), 1, wraps, 4).specks for wraps in (False, True)] == [2, 0]


def command(capsys, *arguments):
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


def test_the_command_cleans_a_scan_and_writes_its_flow(tmp_path, capsys):
    voxels = slit()
    voxels[10, 7:9] = 200  # a speck
    voxels[20:22, 3:6] = voxels[1, 20] = 20  # two closed pores
    scan = tmp_path / "slit.png"
    PIL.Image.fromarray(voxels).save(scan)
    status, out, err = command(capsys, "permeability", scan, "--voxel-size", 1e-6, "--json", "--out", tmp_path)
    report = json.loads(out)
    assert (status, err, report["solid"], report["closed_pores"], report["specks"]) == (0, "", "bright", 2, 1)
    assert [report["porosity"], report["connected_porosity"]] == pytest.approx([365 / 720, 358 / 720])
    assert report["permeability"] * 1e12 == pytest.approx(SLIT_PERMEABILITY, rel=1e-6)
    assert sorted(path.name for path in tmp_path.glob("slit-*")) == [f"slit-flow-x.{s}" for s in ("json", "png", "vtu")]


@pytest.mark.parametrize("periodic", [(), ("--periodic",)])
def test_the_command_takes_a_raw_file_with_dark_solid(tmp_path, capsys, periodic):
    scan = tmp_path / "slit.raw"
    (255 - slit().T).astype(">u2").tofile(scan)
    options = ["--shape", "30,24", "--dtype", ">u2", "--solid", "dark", "--axis", "y", "--voxel-size", "2,1"]
    status, out, _ = command(capsys, "permeability", scan, *options, *periodic, "--no-write", "--out", tmp_path / "out")
    assert status == 0
    assert "the dark phase, below 235" in out
    assert f"permeability  {4 * SLIT_PERMEABILITY:g} along y" in out
    assert not (tmp_path / "out").exists()


def test_the_command_gives_zero_without_a_path(tmp_path, capsys):
    scan = tmp_path / "slit.npy"
    np.save(scan, slit())
    status, out, err = command(capsys, "permeability", scan, "--axis", "y", "--json")
    report = json.loads(out)
    assert (status, report["permeability"], report["percolates"], report["porosity"]) == (0, 0, False, 0.5)
    assert "do not percolate along y" in err


@pytest.mark.parametrize(
    "option, value, message",
    [("--axis", "z", "no axis z"), ("--threshold", 300, "from 20 to 200"), ("--cells", 0, "--cells must")],
)
def test_the_command_names_a_mistake(tmp_path, capsys, option, value, message):
    scan = tmp_path / "slit.npy"
    np.save(scan, slit())
    status, out, err = command(capsys, "permeability", scan, option, value, "--no-write")
    assert (status, out) == (1, "")
    assert message in err


def run_case(capsys, folder, text):
    case = folder / "case.toml"
    case.write_text(text)
    status, out, err = command(capsys, "run", case, "--json", "--out", folder)
    assert status == 0, err
    return json.loads(out)


def test_a_case_file_finds_its_image(tmp_path, capsys):
    np.save(tmp_path / "slit.npy", slit())
    case = """
        grid = { lower = [0, 0], upper = [15, 12], cells = 10, periodic = ["x"] }
        solid = [{ name = "wall", image = { path = "slit.npy", voxel_size = 0.5, threshold = 90 } }]
        flow = { force = [1, 0] }
        boundary = { wall = { velocity = [0, 0] } }
    """
    assert run_case(capsys, tmp_path, case)["force"]["wall"] == pytest.approx([15 * 6, 0], abs=1e-6)


def test_density_in_a_case_file_adds_inertia(tmp_path, capsys):
    """In the flow (x, -y), the pressure is c - ρ(x² + y²)/2, so the force on all the walls is -ρ(1/2, 1/2)."""
    case = """
        grid = { lower = [0, 0], upper = [1, 1], cells = 4 }
        flow = { density = 3 }
        boundary = { "*" = { velocity = ["x", "-y"] } }
    """
    forces = run_case(capsys, tmp_path, case)["force"]
    assert np.sum(list(forces.values()), axis=0) == pytest.approx([-1.5, -1.5], rel=1e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::agfgen.AgfgenWarning")
def test_the_example_is_less_permeable_than_an_empty_duct(tmp_path):
    empty = 0.03514 * (24 * ct_scan.VOXEL) ** 2
    assert 0.01 * empty < ct_scan.main(voxels=24, cells=8, out=tmp_path) < 0.3 * empty
    assert (tmp_path / "ct_scan.png").is_file()
