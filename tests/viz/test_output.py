"""Files are read back with VTK itself, and compared with exact sizes and polynomials."""

from math import pi, sqrt
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from sympy import Matrix
from sympy.abc import x, y, z
from vtu_files import File

from agfgen import AgfgenError, Ball, Box, Cylinder, Domain, Function, FunctionSpace, Grid, HalfSpace, write
from agfgen.io.atomic import whole_file
from agfgen.viz.paraview import vtu

pytestmark = pytest.mark.filterwarnings("ignore::agfgen.AgfgenWarning")  # many shapes here are thin on purpose


@pytest.fixture
def written(tmp_path):
    def written(**fields):
        write(tmp_path / "a.vtu", **fields)
        return File(tmp_path / "a.vtu")

    return written


def unit(dim, cells, **options):
    return Grid((0,) * dim, (1,) * dim, cells, **options)


def sides(dim):
    return {axis + end: 1 for axis in "xyz"[:dim] for end in ("min", "max")}


def scalar(domain, data):
    return Function(FunctionSpace(domain, "Q", 1)).interpolate(data)


@pytest.fixture(scope="module")
def disc():
    return Domain(unit(2, 8), Ball((0.5, 0.5), 0.4))


TURNED = Box((0.3, 0.3, 0.3), (0.7, 0.7, 0.7)).rotate(0.6, (1, 2, 3), (0.5, 0.5, 0.5))
# Each case has a grid, a shape, the volume, the areas and their relative tolerance.
CASES = {
    "no shape": (Grid((0, 0), (2, 1), (3, 2)), None, 2, {"xmin": 1, "xmax": 1, "ymin": 2, "ymax": 2}, 1e-12),
    "disc": (unit(2, 8), Ball((0.5, 0.5), 0.4), 0.16 * pi, {"surface": 0.8 * pi}, 1e-3),
    "ball": (unit(3, 8), Ball((0.5, 0.5, 0.5), 0.4), 0.256 * pi / 3, {"surface": 0.64 * pi}, 1e-2),
    "micrometres far from the origin": (
        Grid((1e-3,) * 3, (1e-3 + 1e-6,) * 3, (6, 8, 10)),
        Ball((1e-3 + 5e-7,) * 3, 4e-7),
        0.256e-18 * pi / 3,
        {"surface": 0.64e-12 * pi},
        1e-2,
    ),
    "plane through vertices": (
        unit(3, 4),
        HalfSpace((1, 0, 0), (1, 1, 1)),
        1 / 6,
        {"xmin": 0.5, "ymin": 0.5, "zmin": 0.5, "surface": sqrt(3) / 2},
        1e-5,
    ),
    "walls on facets": (unit(3, 4), ~Box((0.25,) * 3, (0.75,) * 3), 0.875, sides(3) | {"surface": 1.5}, 1e-12),
    "fluid within facets": (unit(3, 10), Box((0.3,) * 3, (0.7,) * 3), 0.064, {"surface": 0.96}, 1e-12),
    "wall on parts of facets": (unit(2, 4), ~Box((0.25, 0.3), (0.75, 0.6)), 0.85, sides(2) | {"surface": 1.6}, 1e-3),
    "walls through centres": (unit(3, 4), Box((0.125,) * 3, (0.625,) * 3), 0.125, {"surface": 1.5}, 2e-2),
    **{
        f"wall {gap} from facets": (
            unit(2, 4),
            HalfSpace((0.5 + gap, 0), (1, 0)),
            0.5,
            {"xmin": 1, "ymin": 0.5, "ymax": 0.5, "surface": 1},
            1e-5,
        )
        for gap in (1e-9, -1e-9, 4e-7, -4e-7, 1e-6)
    },
    "sharp edges": (unit(3, 6), TURNED, 0.064, {"surface": 0.96}, 2e-2),
    "pipe": (
        unit(3, 6),
        Cylinder((0, 0.5, 0.5), (1, 0, 0), 0.4, name="pipe"),
        0.16 * pi,
        {"xmin": 0.16 * pi, "xmax": 0.16 * pi, "pipe": 0.8 * pi},
        1e-2,
    ),
    "grain in a cell": (unit(3, 2), ~Ball((0.13, 0.36, 0.11), 0.02), 1, sides(3) | {"surface": 0.0016 * pi}, 3e-2),
    "drop in a cell": (unit(2, 2), Ball((0.17, 0.3), 0.004), 1.6e-5 * pi, {"surface": 0.008 * pi}, 1e-2),
    "thin plate": (
        unit(2, 4),
        ~Box((0.2, 0.53), (0.8, 0.545)).rotate(0.3, center=(0.5, 0.5)),
        0.991,
        sides(2) | {"surface": 1.23},
        1e-2,
    ),
    "periodic": (
        unit(2, 8, periodic=("x", "y")),
        ~Ball((0, 0.5), 0.3) - Ball((1, 0.5), 0.3),
        1 - 0.09 * pi,
        {"surface": 0.6 * pi},
        1e-3,
    ),
    "body cut off by a seam": (
        unit(2, 8, periodic=("x", "y")),
        ~Ball((0, 0.5), 0.3, name="half"),
        1 - 0.045 * pi,
        {"half": 0.3 * pi + 0.6},
        1e-3,
    ),
    "two names": (
        unit(2, 8),
        Ball((0.5, 0.5), 0.4, name="arc") & HalfSpace((0.5, 0.5), (1, 2), name="chord"),
        0.08 * pi,
        {"arc": 0.4 * pi, "chord": 0.8},
        2e-3,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_volume_and_named_areas(case, written):
    grid, shape, volume, areas, tolerance = CASES[case]
    file = written(domain=Domain(grid, shape))
    assert file.volume == pytest.approx(volume, rel=tolerance, abs=0)
    assert file.areas == pytest.approx(areas, rel=tolerance, abs=0)
    assert file.sizes.min() > 0


@pytest.mark.parametrize("dim", [2, 3])
def test_boundary_faces_outwards(dim, written):
    shape = ~Ball((0.9,) * dim, 0.35) - Box((0.25,) * dim, (0.5,) * dim)
    file = written(domain=Domain(unit(dim, 4), shape))
    a, b, c = (file.points[file.corners.take(file.offsets[:-1][~file.inner] + i, mode="clip")] for i in range(3))
    normals = np.cross(b - a, c - a if dim == 3 else (0, 0, 1))
    heights = np.sum((a + 1) * normals, axis=1) / np.linalg.norm(normals, axis=1)
    assert heights @ file.sizes[~file.inner] / dim == pytest.approx(file.volume, rel=5e-3)  # the divergence theorem


def test_wall_points_lie_on_the_wall(written, disc):
    file = written(domain=disc)
    on_wall = file.corners[np.repeat(~file.inner, np.diff(file.offsets))]
    assert np.linalg.norm(file.points[on_wall] - (0.5, 0.5, 0), axis=1) == pytest.approx(0.4, abs=2e-6)


def test_scalars_vectors_and_tensors_in_2d(written, disc):
    vector = Function(FunctionSpace(disc, "Q", 2, (2,))).interpolate((x * x, x * y))
    tensor = Function(FunctionSpace(disc, "DP", 1, (2, 2))).interpolate(Matrix([[x, y], [1, 2]]))
    file = written(path=scalar(disc, x - y), vector=vector, tensor=tensor)
    (a, b, zero), fields = file.points.T, file.fields
    assert fields["path"] == pytest.approx(a - b)
    assert fields["vector"] == pytest.approx(np.column_stack([a * a, a * b, zero]))
    assert fields["tensor"] == pytest.approx(np.column_stack([a, b, zero, zero + 1, zero + 2, *[zero] * 4]))


def test_subdivision_shows_the_order_in_3d(written):
    domain = Domain(unit(3, 3), HalfSpace((0.8, 0.8, 0.8), (1, 2, 3)))
    file = written(u=Function(FunctionSpace(domain, "Q", 3)).interpolate(x**3 * y - z**2))
    a, b, c = file.points.T
    assert np.allclose(file.fields["u"], a**3 * b - c**2, atol=1e-9)
    assert np.sort(a[(b == 0) & (c == 0)]) == pytest.approx(np.arange(10) / 9)


def test_jumps_are_kept_and_continuous_fields_share_points(written):
    domain = Domain(unit(2, 2))
    file = written(p=Function(FunctionSpace(domain, "DP", 0)).interpolate(x))
    assert file.means(file.fields["p"])[file.inner] == pytest.approx(
        np.where(file.means(file.points)[file.inner, 0] < 0.5, 0.25, 0.75)
    )
    points = written(u=scalar(domain, x * y + 0.1)).points
    assert len(np.unique(points, axis=0)) == len(points)


def test_domain_arrays(written):
    file = written(domain=Domain(Grid((0, 0), (5, 1), (5, 1)), ~Box((1.25, -1), (3.5, 2))))
    columns = file.means(file.points)[file.inner, 0].astype(int)
    assert file.cells["cut_fraction"][file.inner] == pytest.approx(np.array([1, 0.25, 0, 0.5, 1])[columns])
    for name in ("aggregate", "region"):
        values = file.cells[name][file.inner]
        assert np.array_equal(values == values[columns == 0][0], columns < 2)
        assert len(set(values)) == 2


def test_names_are_escaped(written, tmp_path):
    name = "a<b> & \"c\" 'Δp' &amp; 壁 🌊"
    file = written(**{name: scalar(Domain(unit(2, 4), Ball((0.5, 0.5), 0.4, name=name)), 1)})
    assert list(file.fields) == list(file.ids) == [name]
    assert (tmp_path / "a.vtu").read_bytes().isascii()
    assert list(meshio.read(tmp_path / "a.vtu").field_data) == [f"boundary: {name}"]


def test_series_grows_and_a_rerun_leaves_nothing_stale(tmp_path, disc):
    path = tmp_path / "new" / "é & run.pvd"

    def step(time, value):
        write(path, time=time, u=scalar(disc, value))
        steps = list(ElementTree.parse(path).iter("DataSet"))
        assert {p.name for p in path.parent.iterdir()} == {path.name, *(s.get("file") for s in steps)}
        return [(float(s.get("timestep")), round(File(path.parent / s.get("file")).fields["u"][0])) for s in steps]

    assert step(0, 1) == [(0, 1)]
    assert step(np.float64(0.3), 2) == [(0, 1), (0.3, 2)]
    assert step(0.1 + 0.2, 3) == [(0, 1), (0.1 + 0.2, 3)]
    assert step(1, 4) == [(0, 1), (0.1 + 0.2, 3), (1, 4)]
    assert step(0, 5) == [(0, 5)]


@pytest.mark.parametrize(
    "text", ["notes", '<VTKFile type="Collection"><Collection><DataSet file="b.vtu"/></Collection></VTKFile>']
)
def test_another_programs_series_is_left_alone(text, tmp_path, disc):
    (tmp_path / "a.pvd").write_text(text)
    with pytest.raises(AgfgenError, match="not a series that agfgen wrote"):
        write(tmp_path / "a.pvd", time=0, domain=disc)
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda d: write("a.vtk", d=d), "ends in .vtu"),
        (lambda d: write(None, d=d), "ends in .vtu"),
        (lambda d: write("a.vtu"), "nothing to write"),
        (lambda d: write("a.vtu", d), "needs a name"),
        (lambda d: write("a.vtu", u=2 * scalar(d, 1)), "interpolate"),
        (lambda d: write("a.vtu", d=d, e=Domain(unit(2, 1))), "different Domains"),
        (lambda d: write("a.vtu", d=d, time=1), "must end in .pvd"),
        (lambda d: write("a.pvd", d=d), "each step's time"),
        (lambda d: write("a.pvd", d=d, time=float("nan")), "finite"),
        (lambda d: write("a.vtu", boundary=scalar(d, 1)), "another name"),
        (lambda d: write("a.vtu", d=d, region=scalar(d, 1)), "another name"),
        (lambda d: write("a.vtu", **{"a\0": scalar(d, 1)}), "cannot store"),
        (lambda d: write("a.vtu", **{"": scalar(d, 1)}), "blank"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(call, message, disc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AgfgenError, match=message):
        call(disc)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "failure, raised", [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "Full"), AgfgenError)]
)
def test_failed_step_keeps_the_old_files(failure, raised, tmp_path, disc, monkeypatch):
    def fail(file, section, arrays):
        file.write(b"half")
        raise failure

    write(tmp_path / "a.pvd", time=0, domain=disc)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(vtu, "write_arrays", fail)
    with pytest.raises(raised):
        write(tmp_path / "a.pvd", time=-1, domain=disc)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_whole_file_makes_folders_and_names_what_is_in_its_way(tmp_path):
    path = tmp_path / "a" / "b.txt"
    with whole_file(path) as temporary:
        temporary.write_text("whole")
        assert not path.exists()
    for blocked in (path / "c.txt", path.parent):
        with pytest.raises(AgfgenError, match="Cannot write"), whole_file(blocked) as temporary:
            temporary.write_text("other")
    assert sorted(tmp_path.rglob("*")) == [path.parent, path]
    assert path.read_text() == "whole"


def test_vtk_interpolates_a_quadratic_field_exactly_in_whole_squares(tmp_path):
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkPolyData
    from vtkmodules.vtkFiltersCore import vtkProbeFilter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    exact = (x**2 + 3 * x) * (y**2 - y + 2)
    write(tmp_path / "a.vtu", u=Function(FunctionSpace(Domain(unit(2, 3)), "Q", 2)).interpolate(exact))
    piece = ElementTree.parse(tmp_path / "a.vtu").find(".//Piece")
    assert int(piece.get("NumberOfPoints")) == 7**2

    places = np.random.default_rng(0).uniform(0.02, 0.98, (30, 3)) * (1, 1, 0)
    points, probes, reader, probe = vtkPoints(), vtkPolyData(), vtkXMLUnstructuredGridReader(), vtkProbeFilter()
    points.SetData(numpy_to_vtk(places))
    probes.SetPoints(points)
    reader.SetFileName(str(tmp_path / "a.vtu"))
    probe.SetInputData(probes)
    probe.SetSourceConnection(reader.GetOutputPort())
    probe.Update()
    found = vtk_to_numpy(probe.GetOutput().GetPointData().GetArray("u"))
    expected = [float(exact.subs(dict(zip((x, y, z), place, strict=True)))) for place in places]
    assert found == pytest.approx(expected, rel=1e-6)
