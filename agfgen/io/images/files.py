"""Reads the voxels of an image file or of a folder of slices."""

import importlib
import itertools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from agfgen import checks
from agfgen.errors import AgfgenError, brief, warn
from agfgen.io.images.formats.scan import Choice, Scan, check_extent, check_values, chosen, without_spare_axes
from agfgen.parallel.slabs import Slabs
from agfgen.progress import report

# For each suffix, its module in `formats`. Each imports its own library, so it is loaded only when needed.
_SLICES = {".tif": "tiff", ".tiff": "tiff"} | dict.fromkeys((".png", ".bmp", ".jpg", ".jpeg"), "pictures")
_VOLUMES = {".mhd": "metaimage", ".mha": "metaimage", ".nrrd": "nrrd", ".nhdr": "nrrd", ".vti": "vtk", ".vtk": "vtk"}
_FORMATS = _SLICES | _VOLUMES


@contextmanager
def _blamed(path: Path) -> Iterator[None]:
    """Turns whatever reading raises into an error that names the file."""
    try:
        yield
    except (AgfgenError, MemoryError):
        raise
    except Exception as error:  # decoders raise all kinds
        if isinstance(error, OSError) and error.strerror:
            raise AgfgenError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
        if isinstance(error, ImportError) and str(error.name).startswith("vtk"):
            raise AgfgenError(f"{path} is a VTK file, which needs `pip install vtk`.") from None
        # For Zstandard, tifffile falls back on a module that only the newest Python has.
        if "imagecodecs" in str(error) or (isinstance(error, ImportError) and error.name == "compression"):
            raise AgfgenError(f"{path} has a compression that needs `pip install imagecodecs`.") from None
        raise AgfgenError(
            f"{path} is truncated, damaged or not what its suffix says ({brief(error)}). Copy or export it again."
        ) from None


def _format(path: Path) -> ModuleType:
    return importlib.import_module(f"agfgen.io.images.formats.{_FORMATS[path.suffix.lower()]}")


def _npy(path: Path, choose: Choice) -> Scan:
    mapped = np.lib.format.open_memmap(path, "r")  # which cannot unpickle
    shape = without_spare_axes(mapped.shape)
    check_extent(shape, path)
    return Scan(chosen(mapped.reshape(shape), choose))


def _raw(path: Path, shape: object, dtype: Any, choose: Choice) -> Scan:
    if not isinstance(shape, tuple | list | np.ndarray):
        raise AgfgenError(f"The shape of {path} must be (nz, ny, nx) or (ny, nx), not {brief(repr(shape))}.")
    counts = without_spare_axes([checks.integer(n, f"Each count in the shape of {path}", 1) for n in shape])
    check_extent(counts, path)
    try:
        kind = np.dtype("uint8" if dtype is None else dtype)
    except (TypeError, ValueError, SyntaxError):
        raise AgfgenError(f"{brief(repr(dtype))} is no dtype. Use one like 'uint8', '>u2' or 'float32'.") from None
    check_values(np.zeros(0, kind), path)
    found = path.stat().st_size
    needed = math.prod(counts) * kind.itemsize
    if found != needed:
        raise AgfgenError(
            f"{path} has {found:,} bytes, but {' x '.join(map(str, counts))} voxels of {kind} take {needed:,}. "
            "Check the shape and the dtype, and that the file is whole and has no header."
        )
    return Scan(chosen(np.memmap(path, kind, "r", shape=counts), choose))


def _natural_order(path: Path) -> list[str | int]:
    """The name's text and its numbers, by turns."""
    parts = re.split(r"(\d+)", path.stem.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _step(before: Path, after: Path) -> tuple[int, int] | None:
    """Which part of the name is the first to count on, and by how much. None if more than numbers differ."""
    old_parts = _natural_order(before)
    new_parts = _natural_order(after)
    if len(old_parts) != len(new_parts) or old_parts[::2] != new_parts[::2]:
        return None
    for place, (old, new) in enumerate(zip(old_parts, new_parts, strict=True)):
        if old != new:
            return place, int(new) - int(old)
    return None


def _check_numbering(files: list[Path]) -> None:
    """A lost slice, or a stray picture of the same size, would change the scan unseen."""
    first_step = None
    for before, after in itertools.pairwise(files):
        step = _step(before, after)
        first_step = first_step or step
        if step is None or step != first_step:
            warn(
                f"The slices in {files[0].parent} are not evenly numbered: {after.name} follows "
                f"{before.name}. Check that none is missing, and that the folder holds one scan alone."
            )
            return


def _slice(path: Path) -> Scan:
    with _blamed(path):
        scan = _format(path).read(path, lambda count: slice(0, count), is_slice=True)
    if len(scan.voxels.shape) != 2:
        raise AgfgenError(f"{path} is a stack, not a slice. Give its own path instead of the folder's.")
    check_values(scan.voxels.own, path)
    return scan


def _folder(path: Path, choose: Choice) -> Scan:
    files = [file for file in path.iterdir() if file.suffix.lower() in _SLICES and file.name[0] != "."]
    if not files:
        raise AgfgenError(f"The folder {path} has no slices. They must end in {', '.join(_SLICES)}.")
    files.sort(key=lambda file: (_natural_order(file), file.name))
    first = _slice(files[0])
    shape = (len(files), *first.voxels.shape)
    check_extent(shape, path)
    layers = [first.voxels.own]  # gives an empty slab its type
    own_files = files[choose(len(files))]
    for done, file in enumerate(own_files):
        report(done / len(own_files))
        scan = _slice(file)
        if scan.voxels.shape != first.voxels.shape:
            raise AgfgenError(
                f"The slices are of unequal size: {file} has shape {scan.voxels.shape}, and {files[0].name} has "
                f"{first.voxels.shape}. Keep only the slices of one scan in the folder."
            )
        if scan.scale != first.scale:
            raise AgfgenError(
                f"{file} is {scan.scale}, but {files[0].name} is {first.scale}, so no one threshold fits both. "
                "Export all slices with one bit depth and type."
            )
        layers.append(scan.voxels.own)
    _check_numbering(files)
    return Scan(Slabs(np.stack(layers)[1:], shape))


def _read(path: Path, shape: object, dtype: object, choose: Choice) -> Scan:
    path.stat()  # a missing file is named as such, whatever its suffix
    suffix = path.suffix.lower()
    if not (path.is_dir() or suffix == ".npy" or suffix in _FORMATS):
        if shape is None:
            raise AgfgenError(
                f"{path} is not TIFF, PNG, BMP, JPEG, MetaImage, NRRD, VTK or .npy. "
                "If it holds raw voxels, give their shape and dtype, or the path of their .mhd or .nhdr header."
            )
        return _raw(path, shape, dtype, choose)
    if shape is not None or dtype is not None:
        raise AgfgenError(f"{path} gives its own shape and dtype. Leave them out: they are for raw files.")
    if path.is_dir():
        return _folder(path, choose)
    if suffix == ".npy":
        return _npy(path, choose)
    return _format(path).read(path, choose)


def read_layers(path: Path, shape: object, dtype: object, choose: Choice) -> Scan:
    """The chosen layers of a scan. `shape` and `dtype` describe a raw file, and are otherwise None."""
    with _blamed(path):
        scan = _read(path, shape, dtype, choose)
        check_values(scan.voxels.own, path)
    return scan
