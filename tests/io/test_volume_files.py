"""MetaImage, NRRD and VTK files keep their axes and voxel size, or are refused by name."""

import bz2
import gzip
import json
import sys
import zlib

import metaimageio
import nrrd
import numpy as np
import pytest
from test_image_files import DEEP, check_cuts, read, refused, same
from test_images import SLIT_PERMEABILITY, STACK, command, run_case, slit
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOImage import vtkMetaImageWriter
from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import agfgen as ag

SIZE = (0.5, 2.0, 3.0)


def by_vtk(path, stack, size=SIZE, cells=False, names=("grey",), prepare=lambda writer: None):
    image = vtkImageData()
    image.SetDimensions(*[count + cells for count in stack.shape[::-1]], *[1] * (3 - stack.ndim))
    image.SetSpacing(size)
    image.SetOrigin(5, 6, 7)
    data = image.GetCellData() if cells else image.GetPointData()
    for name in names:
        array = numpy_to_vtk(stack.ravel(), deep=True)
        array.SetName(name)
        data.AddArray(array)
    if len(names) == 1:
        data.SetActiveScalars(names[0])
    writer = {".vti": vtkXMLImageDataWriter, ".vtk": vtkStructuredPointsWriter}.get(path.suffix, vtkMetaImageWriter)()
    writer.SetFileName(str(path))
    writer.SetInputData(image)
    prepare(writer)
    writer.Write()


def by_nrrd(path, stack, **fields):
    nrrd.write(str(path), stack, fields, index_order="C")


VOLUME_WRITERS = {
    "a.mhd": by_vtk,
    "raw.mhd": lambda path, stack: by_vtk(path, stack, prepare=lambda writer: writer.SetCompression(False)),
    "a.mha": lambda path, stack: metaimageio.write(path, stack, ElementSpacing=SIZE[: stack.ndim]),
    "a.nrrd": lambda path, stack: by_nrrd(path, stack, spacings=SIZE[: stack.ndim]),
    "text.nrrd": lambda path, stack: by_nrrd(path, stack, spacings=SIZE[: stack.ndim], encoding="ascii"),
    "a.nhdr": lambda path, stack: by_nrrd(
        path, stack, **{"space directions": np.diag(SIZE[: stack.ndim]), "encoding": "raw"}
    ),
    "a.vti": by_vtk,
    "raw.vti": lambda path, stack: by_vtk(
        path, stack, prepare=lambda writer: (writer.EncodeAppendedDataOff(), writer.SetCompressorTypeToNone())
    ),
    "cells.vti": lambda path, stack: by_vtk(
        path, stack, cells=True, prepare=lambda writer: writer.SetDataModeToAscii()
    ),
    "a.vtk": by_vtk,
    "cells.vtk": lambda path, stack: by_vtk(
        path, stack, cells=True, prepare=lambda writer: writer.SetFileTypeToBinary()
    ),
}


@pytest.mark.parametrize("name", VOLUME_WRITERS)
@pytest.mark.parametrize("stack", [STACK, DEEP[0], DEEP.astype(np.float32)], ids=["uint8", "flat", "float32"])
def test_volumes_have_their_axes_and_voxel_size(tmp_path, name, stack):
    VOLUME_WRITERS[name](tmp_path / name, stack)
    assert same(tmp_path / name, stack, SIZE[: stack.ndim])
    assert read(tmp_path / name, voxel_size=1).size == stack.shape[::-1]


@pytest.mark.parametrize("name", VOLUME_WRITERS)
@pytest.mark.parametrize("stack", [STACK[:2], DEEP[:2]], ids=["uint8", "uint16"])
def test_a_cut_volume_is_refused_quietly(tmp_path, capfd, name, stack):
    path = tmp_path / name
    VOLUME_WRITERS[name](path, stack)
    data = next((file for file in tmp_path.iterdir() if file != path), path)
    check_cuts(path, stack, 7, data)
    assert capfd.readouterr() == ("", "")


MHD = "ObjectType = Image\nNDims = 3\nDimSize = 7 5 12\nElementSpacing = 0.5 2 3\nElementType = MET_USHORT\n"
NHDR = "NRRD0004\n# a comment\ntype: ushort\ndimension: 3\nsizes: 7 5 12\nspacings: 0.5 2 3\nendian: little\n"
BYTES = DEEP.astype("<u2").tobytes()


@pytest.mark.parametrize(
    "name, header, data",
    [
        ("a.mhd", MHD + "ElementByteOrderMSB = True\nElementDataFile = ", DEEP.astype(">u2").tobytes()),
        ("a.mhd", MHD + "HeaderSize = -1\nElementDataFile = ", b"other" + BYTES),
        ("a.mhd", MHD + "HeaderSize = 5\nElementDataFile = ", b"other" + BYTES),
        ("a.mhd", MHD + "CompressedData = True\nElementDataFile = ", zlib.compress(BYTES)),
        ("a.mhd", MHD + "BinaryData = False\nElementDataFile = ", " ".join(map(str, DEEP.flat)).encode()),
        ("a.mhd", MHD.replace("USHORT", "LONG") + "ElementDataFile = ", DEEP.astype("<i4").tobytes()),
        ("a.mhd", MHD.replace("USHORT", "LONG") + "ElementDataFile = ", DEEP.astype("<i8").tobytes()),
        ("a.mhd", MHD.replace("USHORT", "ULONG_LONG") + "ElementDataFile = ", DEEP.astype("<u8").tobytes()),
        ("a.mhd", MHD.replace("Spacing", "Size") + "ElementDataFile = ", BYTES),
        ("a.nhdr", NHDR + "encoding: raw\nbyte skip: -1\ndata file: ", b"other" + BYTES),
        ("a.nhdr", NHDR + "Encoding: GZIP\nsizes:=a note\ndata file: ", gzip.compress(BYTES)),
        ("a.nhdr", NHDR + "encoding: bz2\ndatafile: ", bz2.compress(BYTES)),
    ],
    ids=range(12),
)
@pytest.mark.parametrize(
    "encoding, end", [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_headers_as_people_write_them(tmp_path, name, header, data, encoding, end):
    (tmp_path / "grès 10%.raw").write_bytes(data)
    (tmp_path / name).write_bytes(f"{header}grès 10%.raw\n\n".replace("\n", end).encode(encoding))
    assert same(tmp_path / name, DEEP, SIZE)


@pytest.mark.parametrize("name", ["text.mha", "text.nrrd", "cells.vti", "a.vti", "a.vtk"])
@pytest.mark.parametrize("encoding, end", [("utf-8", "\r\n"), ("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("ascii", "\r")])
def test_files_of_text_that_an_editor_has_saved(tmp_path, name, encoding, end):
    path = tmp_path / name
    if name in VOLUME_WRITERS:
        VOLUME_WRITERS[name](path, DEEP)
    else:
        path.write_text(MHD + "BinaryData = False\nElementDataFile = LOCAL\n" + " ".join(map(str, DEEP.flat)))
    path.write_bytes(path.read_text().replace("\n", end).encode(encoding))
    assert same(path, DEEP, SIZE)


@pytest.mark.parametrize(
    "name, header", [("a.mhd", MHD + "ElementDataFile ="), ("a.nhdr", NHDR + "encoding: raw\ndata file:")]
)
@pytest.mark.parametrize("files", ["s%02d.raw 1 12 1", "LIST\n" + "".join(f"s{n + 1:02}.raw\n" for n in range(12))])
def test_a_data_file_for_each_slice(tmp_path, name, header, files):
    for number, layer in enumerate(DEEP, 1):
        layer.astype("<u2").tofile(tmp_path / f"s{number:02}.raw")
    (tmp_path / name).write_text(f"{header} {files}")
    assert same(tmp_path / name, DEEP, SIZE)
    (tmp_path / "s07.raw").unlink()
    refused(tmp_path / name, "s07.raw")


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("7 5 12", "7 5 11", "840 bytes of data.*needs 770"),
        ("7 5 12", "7000 5000 12000", "the limit here"),
        ("0.5 2 3", "0,5 2 3", "decimal point"),
        ("0.5 2 3", "0 2 3", "length above 0"),
        ("MET_USHORT", "MET_SHORTS", "Did you mean 'MET_SHORT'"),
        ("NDims = 3", "ElementNumberOfChannels = 2", "2 channels"),
        ("NDims = 3", "TransformMatrix = 1 0 0 0.6 0.8 0 0 0 1", "right angles"),
    ],
)
def test_mistakes_in_a_header(tmp_path, old, new, message):
    (tmp_path / "a.mha").write_bytes((MHD.replace(old, new) + "ElementDataFile = LOCAL\n").encode() + BYTES)
    refused(tmp_path / "a.mha", message)


def test_axes_are_turned_into_those_of_space(tmp_path):
    """The file's fastest axis runs along z, the next along x backwards, and the slowest along y."""
    stored = DEEP[:, :, ::-1].transpose(1, 2, 0)
    by_nrrd(tmp_path / "a.nrrd", stored, **{"space directions": [(0, 0, 3), (-0.5, 0, 0), (0, 2, 0)]})
    header = MHD.replace("7 5 12", "12 7 5").replace("0.5 2 3", "3 0.5 2") + "TransformMatrix = 0 0 1 -1 0 0 0 1 0\n"
    (tmp_path / "a.mha").write_bytes(f"{header}ElementDataFile = LOCAL\n".encode() + stored.astype("<u2").tobytes())

    def turn(writer):
        writer.GetInput().SetDirectionMatrix(0, -1, 0, 0, 0, 1, 1, 0, 0)

    by_vtk(tmp_path / "a.vti", stored, (3, 0.5, 2), prepare=turn)
    for name in ("a.nrrd", "a.mha", "a.vti"):
        assert same(tmp_path / name, DEEP, SIZE), name


def test_a_tilt_is_left_out_with_a_warning(tmp_path):
    by_nrrd(tmp_path / "a.nrrd", STACK, **{"space directions": [(4, 3, 0), (-3, 4, 0), (0, 0, 1)]})
    with pytest.warns(ag.AgfgenWarning, match="tilted"):
        assert same(tmp_path / "a.nrrd", STACK, (5, 5, 1))


def test_the_kinds_of_axis_in_nrrd(tmp_path):
    path = tmp_path / "a.nrrd"
    space = ["domain"] * 3
    by_nrrd(path, np.stack([STACK] * 3, -1), kinds=["RGB-color", *space], spacings=[np.nan, *SIZE])
    assert same(path, STACK, SIZE)
    by_nrrd(path, STACK[..., None], **{"space directions": [[np.nan] * 3, *np.diag(SIZE)]})
    assert same(path, STACK, SIZE)
    by_nrrd(path, STACK, kinds=["list", *space[1:]])
    refused(path, "7 channels")


@pytest.mark.parametrize("name", ["a.vti", "a.vtk"])
def test_several_arrays_in_a_vtk_file(tmp_path, name):
    by_vtk(tmp_path / name, DEEP, names=("grey", "labels"))
    refused(tmp_path / name, "'grey', 'labels'")


def test_vtk_is_asked_for(tmp_path, monkeypatch):
    by_vtk(tmp_path / "a.vti", STACK)
    monkeypatch.delitem(sys.modules, "agfgen.io.images.formats.vtk", raising=False)
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkIOXML", None)
    refused(tmp_path / "a.vti", "pip install vtk")


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd", "a.vti"])
def test_the_command_and_a_case_file_take_the_voxel_size_of_the_file(tmp_path, capsys, name):
    VOLUME_WRITERS[name](tmp_path / name, slit())
    report = json.loads(command(capsys, "permeability", tmp_path / name, "--cells", 24, "--json", "--no-write")[1])
    assert report["voxel_size"] == [0.5, 2]
    assert report["permeability"] == pytest.approx(2**2 * SLIT_PERMEABILITY, rel=1e-6)
    case = f"""
        grid = {{ lower = [0, 0], upper = [15, 48], cells = 10, periodic = ["x"] }}
        solid = [{{ name = "wall", image = {{ path = "{name}" }} }}]
        flow = {{ force = [1, 0] }}
        boundary = {{ wall = {{ velocity = [0, 0] }} }}
    """
    assert run_case(capsys, tmp_path, case)["force"]["wall"] == pytest.approx([15 * 24, 0], abs=1e-5)
