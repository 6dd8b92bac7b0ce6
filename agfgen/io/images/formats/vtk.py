"""VTK's image data (.vti) and structured points (.vtk), through VTK itself."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import (
    vtkDataArray,
    vtkLogger,
    vtkOutputWindow,
    vtkStringOutputWindow,
    vtkUnsignedCharArray,
)
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOLegacy import VTK_ASCII, vtkStructuredPointsReader
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

from agfgen.errors import AgfgenError
from agfgen.io.images.formats.scan import Choice, Scan, check_extent
from agfgen.io.images.formats.volumes import one_channel, placed, plainly_saved
from agfgen.parallel.slabs import Entries


@contextmanager
def _strict() -> Iterator[None]:
    """VTK raises nothing. It prints a fault, and hands back whatever it has."""
    window = vtkOutputWindow.GetInstance()
    shown = vtkOutputWindow.GetGlobalWarningDisplay()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    vtkOutputWindow.SetGlobalWarningDisplay(True)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkLogger.SetStderrVerbosity(verbosity)
        vtkOutputWindow.SetGlobalWarningDisplay(shown)
        vtkOutputWindow.SetInstance(window)
    said = messages.GetOutput()  # bytes, if it quotes any that are not text
    if isinstance(said, bytes):
        said = said.decode(errors="replace")
    lines = said.strip().splitlines()
    if lines:
        raise ValueError(lines[:2][-1].split("): ")[-1])  # the first says where in VTK's source


def _check_end_of_xml(path: Path) -> None:
    """VTK reads on past the end of raw appended data without a word."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        if b"</VTKFile>" not in file.read():
            raise ValueError("it does not end with </VTKFile>")


def _check_colours_in_text(path: Path, count: int) -> None:
    """That is how VTK writes bytes as text. It fills in zeros for any that are missing, without a word."""
    text = path.read_bytes()
    colours = re.search(rb"(?im)^[ \t]*COLOR_SCALARS .*", text)
    if colours and sum(len(line.split()) for line in text[colours.end() :].splitlines()) < count:
        raise ValueError("it has fewer values than it announces")


def _image_data(path: Path, plain: Path) -> vtkImageData:
    reader = vtkXMLImageDataReader() if path.suffix.lower() == ".vti" else vtkStructuredPointsReader()
    reader.SetFileName(str(plain))
    if isinstance(reader, vtkStructuredPointsReader):
        reader.ReadAllScalarsOn()
        reader.ReadAllColorScalarsOn()
        reader.ReadAllFieldsOn()
        with _strict():
            is_image = reader.IsFileStructuredPoints()
        if not is_image:
            raise AgfgenError(f"{path} holds no STRUCTURED_POINTS, so it is no image. Resample it to image data.")
    else:
        _check_end_of_xml(plain)
    with _strict():
        reader.UpdateInformation()
    extent = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.WHOLE_EXTENT())
    check_extent([max(last - first, 1) for first, last in zip(extent[::2], extent[1::2], strict=True)], path)
    with _strict():
        reader.Update()
    image = reader.GetOutput()
    if isinstance(reader, vtkStructuredPointsReader) and reader.GetFileType() == VTK_ASCII:
        _check_colours_in_text(plain, _scalars(image, path)[0].GetNumberOfValues())
    return image


def _scalars(image: vtkImageData, path: Path) -> tuple[vtkDataArray, bool]:
    """The array of the voxels, and whether it belongs to the cells."""
    places = ((image.GetPointData(), False), (image.GetCellData(), True))
    arrays = []
    for data, on_cells in places:
        for number in range(data.GetNumberOfArrays()):
            array = data.GetArray(number)
            if array and not str(array.GetName()).startswith("vtk"):
                arrays.append((array, on_cells))

    if not arrays:
        raise ValueError("it has no array of values")
    active = [(data.GetScalars(), on_cells) for data, on_cells in places if data.GetScalars()]
    if len(arrays) > 1 and len(active) == 1 and path.suffix.lower() == ".vti":  # in a .vtk, the first is always active
        return active[0]
    if len(arrays) > 1:
        names = ", ".join(repr(array.GetName()) for array, _ in arrays)
        raise AgfgenError(f"{path} has the arrays {names}. Export only the one channel that shows the phases.")
    return arrays[0]


def _numbers(array: vtkDataArray) -> Entries:
    if array.GetDataTypeAsString() == "bit":
        whole = vtkUnsignedCharArray()
        whole.DeepCopy(array)
        array = whole
    return vtk_to_numpy(array).reshape(-1, array.GetNumberOfComponents())


def read(path: Path, choose: Choice) -> Scan:
    with plainly_saved(path) as plain:
        image = _image_data(path, plain)
    array, on_cells = _scalars(image, path)
    values = one_channel(_numbers(array), path)
    points = image.GetDimensions()[::-1]
    shape = [max(count - 1 if on_cells else count, 1) for count in points]
    check_extent(shape, path)
    directions = np.reshape(image.GetDirectionMatrix().GetData(), (3, 3)).T
    return placed(values.reshape(shape), np.diag(image.GetSpacing()) @ directions, path, choose)
