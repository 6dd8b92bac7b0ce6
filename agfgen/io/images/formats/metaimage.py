"""MetaImage (.mhd, .mha), through metaimageio.

That library fails on the header of any 2D file from ITK, and misreads HeaderSize = -1 and data in text.
It checks no size. So the header is checked here, and the library gets a plain copy of how the data are stored.
"""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import metaimageio
import numpy as np

from agfgen.arrays import Floats
from agfgen.errors import AgfgenError, brief, choices
from agfgen.io.images.formats.scan import Choice, Scan, check_extent, too_many_channels
from agfgen.io.images.formats.volumes import data_files, header_lines, one_channel, placed, plainly_saved
from agfgen.parallel.slabs import Entries

_TYPES = {
    "MET_CHAR": "i1",
    "MET_UCHAR": "u1",
    "MET_SHORT": "i2",
    "MET_USHORT": "u2",
    "MET_INT": "i4",
    "MET_UINT": "u4",
    "MET_LONG": "i4",
    "MET_ULONG": "u4",
    "MET_LONG_LONG": "i8",
    "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4",
    "MET_DOUBLE": "f8",
}
_LIBRARY_TYPES = {1: "MET_UCHAR", 2: "MET_USHORT", 4: "MET_UINT", 8: "MET_DOUBLE"}  # only their sizes matter

Number = TypeVar("Number", int, float)


class _Header:
    """The fields by their names in lower case, the `files` with the data, and the byte at which those `start`."""

    def __init__(self, path: Path, plain: Path) -> None:
        self.path = path
        self.fields: dict[str, str] = {}
        with plain.open("rb") as file:
            lines = header_lines(file)
            for line in lines:
                key, equals, value = line.partition("=")
                if equals and not line.startswith("#"):
                    self.fields[key.strip().lower()] = value.strip()
                if self.text("ElementDataFile"):
                    break
            attached = self.required("ElementDataFile").upper() == "LOCAL"
            self.start = file.tell() if attached else 0
            self.files = [plain.absolute()] if attached else data_files(self.required("ElementDataFile"), lines, path)
            if not attached:  # the format ends the header here, but people add to it
                for line in lines:
                    key, _, value = line.partition("=")
                    self.fields.setdefault(key.strip().lower(), value.strip())

    def text(self, *keys: str) -> str:
        """Of the first of these synonyms that is given."""
        return next((self.fields[key.lower()] for key in keys if key.lower() in self.fields), "")

    def required(self, key: str) -> str:
        if not self.text(key):
            raise AgfgenError(f"{self.path} has no {key}, so it is truncated or no MetaImage. Copy or export it again.")
        return self.text(key)

    def flag(self, *keys: str, default: bool = False) -> bool:
        word = self.text(*keys).lower()
        if word not in ("", "true", "false", "t", "f", "1", "0"):
            raise AgfgenError(f"{self.path} has {keys[0]} = {brief(word)}. Write True or False.")
        return word[0] in "t1" if word else default

    def numbers(self, *keys: str, count: int, kind: Callable[[str], Number]) -> list[Number]:
        """So many, or none if the field is left out."""
        try:
            numbers = [kind(word) for word in self.text(*keys).split()]
        except ValueError:
            numbers = None
        if numbers is None or len(numbers) not in (0, count):
            wanted = "whole numbers" if kind is int else "numbers, with a decimal point"
            raise AgfgenError(f"{self.path} has {keys[0]} = {brief(self.text(*keys))}. Write {count} {wanted}.")
        return numbers

    def count(self, key: str, default: int) -> int:
        numbers = self.numbers(key, count=1, kind=int)
        return numbers[0] if numbers else default


def _dtype(header: _Header) -> np.dtype:
    name = header.required("ElementType").upper().removesuffix("_ARRAY")
    if name not in _TYPES:
        raise AgfgenError(f"{header.path} has ElementType = {brief(name)}. {choices(name[:40], _TYPES)}")
    big = header.flag("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
    return np.dtype((">" if big else "<") + _TYPES[name])


def _part(header: _Header, file: Path, count: int, dtype: np.dtype) -> Entries:
    """The `count` numbers in one data file."""
    size = file.stat().st_size
    compressed = header.flag("CompressedData")
    skip = header.count("HeaderSize", 0)
    start = skip if skip > 0 else header.start
    if not header.flag("BinaryData", default=True):
        with file.open("rb") as text:
            text.seek(start)
            return np.fromfile(text, dtype.newbyteorder("="), sep=" ")
    needed = count * dtype.itemsize
    if skip == -1:  # the data are at the end
        stored = header.count("CompressedDataSize", size) if compressed else needed
        start = max(start, size - stored)
    if not compressed and size - start != needed:
        raise AgfgenError(
            f"{file.name} has {size - start:,} bytes of data, but the header of {header.path} needs {needed:,}. "
            "Check DimSize, ElementType and HeaderSize, and that the file is not truncated."
        )
    fields = {
        "DimSize": f"{count} 1",
        "ElementType": _LIBRARY_TYPES[dtype.itemsize],
        "HeaderSize": start,
        "CompressedData": compressed,
        "CompressedDataSize": size - start,
        "ElementDataFile": f"LIST\n{file}",
    }
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "plain.mhd"
        copy.write_text("".join(f"{key} = {value}\n" for key, value in fields.items()), "utf-8")
        return metaimageio.read(copy)[0].ravel().view(dtype)


def _values(header: _Header, count: int, dtype: np.dtype) -> Entries:
    values = np.concatenate([_part(header, file, count // len(header.files), dtype) for file in header.files])
    if values.size != count:
        raise ValueError(f"it has {values.size:,} values for {count:,}")
    return values


def _steps(header: _Header, dim: int) -> Floats | None:
    spacing = header.numbers("ElementSpacing", "ElementSize", count=dim, kind=float)
    directions = header.numbers("TransformMatrix", "Orientation", "Rotation", count=dim * dim, kind=float)
    matrix = np.reshape(directions or np.zeros(dim * dim), (dim, dim))
    if not matrix.any(axis=1).all():  # it is left out, or has a row of zeros, as VTK writes in 2D
        return np.diag(spacing) if spacing else None
    return np.diag(spacing or np.ones(dim)) @ matrix


def _scan(header: _Header, choose: Choice) -> Scan:
    path = header.path
    dim = header.count("NDims", len(header.required("DimSize").split()))
    counts = header.numbers("DimSize", count=dim, kind=int)[::-1]
    shape = counts[1:] if len(counts) == 4 and counts[0] == 1 else counts  # one time
    check_extent(shape, path)
    channels = header.count("ElementNumberOfChannels", 1)
    if channels not in (1, 3, 4):
        raise too_many_channels(channels, path)
    count = math.prod(shape) * channels
    dtype = _dtype(header)
    try:
        values = _values(header, count, dtype)
    except (AgfgenError, ValueError):
        if header.text("ElementType").upper() not in ("MET_LONG", "MET_ULONG"):
            raise
        values = _values(header, count, np.dtype(dtype.str.replace("4", "8")))  # as metaimageio itself writes them
    return placed(one_channel(values.reshape(*shape, channels), path), _steps(header, dim), path, choose)


def read(path: Path, choose: Choice) -> Scan:
    with plainly_saved(path) as plain:
        return _scan(_Header(path, plain), choose)
