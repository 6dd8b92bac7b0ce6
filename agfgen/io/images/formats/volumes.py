"""What MetaImage, NRRD and VTK share: headers of text, data in other files, and axes that are placed in space."""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from agfgen.arrays import Floats
from agfgen.errors import AgfgenError, brief, warn
from agfgen.io.images.formats.scan import Choice, Scan, chosen, too_many_channels
from agfgen.parallel.slabs import Entries

_MOST_HEADER_BYTES = 2**24
_MOST_EDITED_BYTES = 2**28
_MOST_FILES = 2**20
_SERIES = re.compile(r'"?([^%"]*%0?\d?[diu][^%"]*?)"?\s+(-?\d+)\s+(-?\d+)\s+(-?[1-9]\d*)(?:\s+\d)?')
_ROUNDING = 1e-3  # of direction cosines, as headers print them
_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def _decoded(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def _wide_encoding(start: bytes) -> str | None:
    """The kind of UTF-16, if any: by its mark, or else by the zero byte of its first letter."""
    if start[:2] in _MARKS:
        return "utf-16"
    return {0: "utf-16-be", 1: "utf-16-le"}.get(start[:2].find(0))


@contextmanager
def plainly_saved(path: Path) -> Iterator[Path]:
    """The file, or a copy without what editors add and libraries trip on: a byte-order mark, UTF-16, lone returns."""
    with path.open("rb") as file:
        start = file.read(4096)
    wide = _wide_encoding(start)
    only_returns = b"\r" in start and b"\n" not in start
    if not (wide or only_returns or start.startswith(codecs.BOM_UTF8)):
        yield path
        return
    if path.stat().st_size > _MOST_EDITED_BYTES:
        raise AgfgenError(f"{path} is not plain text with line feeds, and is too large to convert. Export it again.")
    data = path.read_bytes().decode(wide).encode() if wide else path.read_bytes().removeprefix(codecs.BOM_UTF8)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name
        copy.write_bytes(data.replace(b"\r", b"\n") if only_returns else data)
        yield copy


def header_lines(file: BinaryIO) -> Iterator[str]:
    """Stripped. After each, the file stands where any attached data would begin."""
    while line := file.readline(_MOST_HEADER_BYTES):
        if file.tell() >= _MOST_HEADER_BYTES:
            raise ValueError("its header has no end")
        yield _decoded(line).strip().rstrip("\x1a")


def _beside(name: str, header: Path) -> Path:
    for spelling in (name, name.strip('"').replace("\\", "/")):  # the second as written on Windows
        path = header.parent / spelling
        if path.is_file():
            return path.absolute()
    raise AgfgenError(f"{header} has its data in {brief(name)!r}, but there is no such file. Put it beside the header.")


def data_files(field: str, rest: Iterator[str], header: Path) -> list[Path]:
    """One name, a numbered series such as "slice%03d.raw 1 40 1", or LIST with a name on each of the other lines."""
    if re.fullmatch(r"LIST(\s+\dD?)?", field, re.IGNORECASE):
        names = [line for line in rest if line]
    elif series := _SERIES.fullmatch(field):
        first, last, step = map(int, series.groups()[1:])
        numbers = range(first, last + (1 if step > 0 else -1), step)
        names = [series[1] % number for number in numbers[:_MOST_FILES]]
    else:
        names = [field]
    if not names:
        raise ValueError("it lists no data file")
    return [_beside(name, header) for name in names]


def one_channel(values: Entries, path: Path) -> Entries:
    """Along the last axis, where the file does not say what they mean. Grey that was saved as RGB(A) has only one."""
    count = values.shape[-1]
    if count != 1 and not (count in (3, 4) and np.all(values[..., 1:3] == values[..., :1])):
        raise too_many_channels(count, path)
    return values[..., 0]


def placed(voxels: Entries, steps: Floats | None, path: Path, choose: Choice) -> Scan:
    """`steps` has a row for each axis of the file, the fastest first: the vector from one voxel to the next."""
    if voxels.ndim == 3 and len(voxels) == 1:
        voxels = voxels[0]
    if steps is None:
        return Scan(chosen(voxels, choose))
    steps = steps[: voxels.ndim]
    lengths = np.linalg.norm(steps, axis=1)
    if len(steps) < voxels.ndim or not np.all(np.isfinite(lengths) & (lengths > 0)):
        raise AgfgenError(f"{path} gives the voxel size {lengths.tolist()}. Give it a length above 0 for each axis.")
    cosines = steps / lengths[:, None]
    if abs(cosines @ cosines.T - np.eye(len(steps))).max() > _ROUNDING:
        raise AgfgenError(f"{path} has axes that are not at right angles. Resample it on a rectangular grid.")
    axes = abs(cosines).argmax(axis=1)  # of space, for each of the file's
    if np.count_nonzero(abs(cosines) > _ROUNDING) > len(axes):
        warn(f"{path} is tilted in space. The tilt is left out, so x, y and z run along the rows of its voxels.")
        return Scan(chosen(voxels, choose), voxel_size=tuple(lengths.tolist()))
    backwards = np.flatnonzero(steps[np.arange(len(axes)), axes] < 0)
    order = np.argsort(axes)
    turned = np.flip(voxels.T, tuple(backwards)).transpose(order).T
    return Scan(chosen(turned, choose), voxel_size=tuple(lengths[order].tolist()))
