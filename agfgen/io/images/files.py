"""Reads the voxels of an image file or of a folder of slices."""

import importlib
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from agfgen import checks
from agfgen.errors import AgfgenError, brief, warn
from agfgen.io.images.formats.scan import Choice, Scan, check_extent, check_values, chosen, without_spare_axes
from agfgen.parallel import world
from agfgen.parallel.slabs import Slabs, own_layers

# For each suffix, its module in image_formats. Each imports its own library, so it is loaded only when needed.
_SLICES = {".tif": "tiff", ".tiff": "tiff"} | dict.fromkeys((".png", ".bmp", ".jpg", ".jpeg"), "pictures")
_VOLUMES = {".mhd": "metaimage", ".mha": "metaimage", ".nrrd": "nrrd", ".nhdr": "nrrd", ".vti": "vtk", ".vtk": "vtk"}
_FORMATS = _SLICES | _VOLUMES


@contextmanager
def _blamed(path: Path) -> Iterator[None]:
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
    check_extent(shape := without_spare_axes(mapped.shape), path)
    return Scan(chosen(mapped.reshape(shape), choose))


def _raw(path: Path, shape: Any, dtype: Any, choose: Choice) -> Scan:
    if not isinstance(shape, tuple | list | np.ndarray):
        raise AgfgenError(f"The shape of {path} must be (nz, ny, nx) or (ny, nx), not {brief(repr(shape))}.")
    counts = without_spare_axes([checks.integer(n, f"Each count in the shape of {path}", 1) for n in shape])
    check_extent(counts, path)
    try:
        kind = np.dtype("uint8" if dtype is None else dtype)
    except (TypeError, ValueError, SyntaxError):
        raise AgfgenError(f"{brief(repr(dtype))} is no dtype. Use one like 'uint8', '>u2' or 'float32'.") from None
    check_values(np.zeros(0, kind), path)
    if (found := path.stat().st_size) != (needed := math.prod(counts) * kind.itemsize):
        raise AgfgenError(
            f"{path} has {found:,} bytes, but {' x '.join(map(str, counts))} voxels of {kind} take {needed:,}. "
            "Check the shape and the dtype, and that the file is whole and has no header."
        )
    return Scan(chosen(np.memmap(path, kind, "r", shape=counts), choose))


def _natural_order(path: Path) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", path.stem.lower()))]


def _check_numbering(files: list[Path]) -> None:
    """A lost slice, or a stray picture of the same size, would change the scan unseen."""
    names = [_natural_order(file) for file in files]
    first_step = None
    for place in range(1, len(files)):
        before, after = names[place - 1], names[place]
        changes = [(n, a, b) for n, (a, b) in enumerate(zip(before, after, strict=False)) if a != b]
        counts_on = len(before) == len(after) and changes and all(n % 2 for n, _, _ in changes)
        step = counts_on and (changes[0][0], changes[0][2] - changes[0][1])
        first_step = first_step or step
        if not step or step != first_step:
            warn(
                f"The slices in {files[0].parent} are not evenly numbered: {files[place].name} follows "
                f"{files[place - 1].name}. Check that none is missing, and that the folder holds one scan alone."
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
    check_extent(shape := (len(files), *first.voxels.shape), path)
    layers = [first.voxels.own]  # gives an empty slab its type
    for file in files[choose(len(files))]:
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


def _own_part(path: Path, shape: Any, dtype: Any) -> Scan:
    path.stat()
    suffix = path.suffix.lower()
    if not (path.is_dir() or suffix == ".npy" or suffix in _FORMATS):
        if shape is None:
            raise AgfgenError(
                f"{path} is not TIFF, PNG, BMP, JPEG, MetaImage, NRRD, VTK or .npy. "
                "If it holds raw voxels, give their shape and dtype, or the path of their .mhd or .nhdr header."
            )
        return _raw(path, shape, dtype, own_layers)
    if shape is not None or dtype is not None:
        raise AgfgenError(f"{path} gives its own shape and dtype. Leave them out: they are for raw files.")
    read = _folder if path.is_dir() else _npy if suffix == ".npy" else _format(path).read
    return read(path, own_layers)


def read_scan(path: Path, shape: Any = None, dtype: Any = None) -> Scan:
    """Each rank gets its slab. `shape` and `dtype` describe a raw file."""
    with world.apart(), _blamed(path):
        scan = _own_part(path, shape, dtype)
        check_values(scan.voxels.own, path)
    # Slices in colour have a luminance of another type than grey ones, and may fall to some ranks only.
    common = np.result_type(*world.collect(scan.voxels.own.dtype)).newbyteorder("=")
    return replace(scan, voxels=scan.voxels.like(scan.voxels.own.astype(common, copy=False)))
