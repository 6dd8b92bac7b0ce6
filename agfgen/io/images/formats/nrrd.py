"""NRRD (.nrrd, .nhdr), through pynrrd."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import nrrd
import numpy as np

from agfgen.arrays import Floats
from agfgen.errors import AgfgenError, brief
from agfgen.io.images.formats.scan import Choice, Scan, check_extent, grey, too_many_channels
from agfgen.io.images.formats.volumes import data_files, header_lines, placed, plainly_saved
from agfgen.parallel.slabs import Entries

_SPATIAL = ("domain", "space", "time", "???", "none")  # kinds of axis; the last two say nothing
_COLOURS = ("rgb-color", "rgba-color", "3-color", "4-color")
_WORDS = ("type", "encoding", "endian", "kinds")  # fields whose case does not matter

Fields = Mapping[str, Any]  # as pynrrd parses them


def _header(lines: Iterator[str], path: Path) -> tuple[Fields, list[Path]]:
    """With the data files, if any. pynrrd drops letters beyond ASCII from a file's name, and reads no list of files."""
    magic = next(filter(None, lines), "")
    plain = [magic]
    files: list[Path] = []
    detached = path.suffix.lower() == ".nhdr"
    for line in lines:
        if not line and not detached:
            break
        key, _, value = line.partition(":")
        key = key.strip().lower()
        if not line or line.startswith("#") or value.startswith("="):  # the last is a pair of the writer's own
            continue
        if key in ("data file", "datafile"):
            files = data_files(value.strip(), lines, path)
        else:
            value = re.sub(r"\s*,\s*", ",", value)
            plain.append(f"{key}: {value.lower() if key in _WORDS else value}")
    fields = nrrd.read_header(plain)
    for key in ("type", "dimension", "sizes", "encoding"):
        if key not in fields:
            raise ValueError(f"its header has no field {key!r}")
    if detached and not files:
        raise ValueError("its header has no field 'data file'")
    if fields["encoding"] not in ("raw", "ascii", "text", "txt", "gzip", "gz", "bzip2", "bz2"):
        raise AgfgenError(f"{path} has the encoding {brief(fields['encoding'])}. Save it as raw, gzip, bzip2 or text.")
    return fields, files


def _values(fields: Fields, file: BinaryIO, count: int) -> Entries:
    return nrrd.read_data({**fields, "dimension": 1, "sizes": np.array([count])}, file)


def _spatial_axes(fields: Fields) -> list[int]:
    """Counted from the fastest."""
    sizes = fields["sizes"]
    kinds = fields.get("kinds", ["domain"] * len(sizes))
    if not fields["dimension"] == len(sizes) == len(kinds):
        raise ValueError("its dimension, sizes and kinds disagree")
    axes = [axis for axis, kind in enumerate(kinds) if kind in _SPATIAL]
    if "space directions" in fields:
        axes = [axis for axis, step in enumerate(fields["space directions"]) if not np.isnan(step).all()]
    for end in (-1, 0):
        if len(axes) > 3 and sizes[axes[end]] == 1:
            del axes[end]
    return axes


def _steps(fields: Fields, axes: list[int], path: Path) -> Floats | None:
    units = {fields["units"][axis] for axis in axes} if "units" in fields else set(fields.get("space units", ()))
    if len(units - {""}) > 1:
        raise AgfgenError(f"{path} measures its axes in {' and '.join(sorted(units))}. Give them all one unit.")
    if "space directions" in fields:
        return np.array([fields["space directions"][axis] for axis in axes])
    if "spacings" in fields and not np.isnan(fields["spacings"][axes]).all():
        return np.diag(fields["spacings"][axes])
    return None


def read(path: Path, choose: Choice) -> Scan:
    with plainly_saved(path) as plain, plain.open("rb") as file:
        fields, files = _header(header_lines(file), path)
        sizes = fields["sizes"].tolist()
        axes = _spatial_axes(fields)
        shape = [sizes[axis] for axis in reversed(axes)]
        check_extent(shape, path)
        others = [axis for axis, size in enumerate(sizes) if axis not in axes and size != 1]
        channels = int(np.prod([sizes[axis] for axis in others]))
        is_colour = (
            len(others) == 1 and channels in (3, 4) and "kinds" in fields and fields["kinds"][others[0]] in _COLOURS
        )
        if others and not is_colour:
            raise too_many_channels(channels, path)
        count = int(np.prod(sizes))
        parts = [] if files else [_values(fields, file, count)]
    for name in files:
        with name.open("rb") as file:
            parts.append(_values(fields, file, count // len(files)))
    data = np.concatenate(parts).reshape(sizes[::-1])
    data = np.moveaxis(data, -1 - others[0], -1) if others else data
    return placed(grey(data.reshape(*shape, channels)), _steps(fields, axes, path), path, choose)
