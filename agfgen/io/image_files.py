"""Reads the voxels of an image file or of a folder of slices. Sizes are checked before the data are read."""

import logging
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.geometry.grid import physical_memory
from agfgen.ranks import world
from agfgen.ranks.slabs import Slabs, own_layers

MAX_VOXELS = 2**28 * world.SIZE
_BYTES_PER_VOXEL = 24  # while the wall is found
_TIFF, _PICTURES = (".tif", ".tiff"), (".png", ".bmp", ".jpg", ".jpeg")
_MINISWHITE, _PALETTE = 0, 3  # photometric interpretations in TIFF
_LUMINANCE = np.array([0.299, 0.587, 0.114], np.float32)

Choice = Callable[[int], slice]  # which of so many layers to read


def check_extent(shape: Sequence[int], source: object) -> None:
    if len(shape) not in (2, 3) or not all(shape):
        raise AgfgenError(f"{source} has shape {tuple(shape)}. An image needs voxels along axes (y, x) or (z, y, x).")
    count = math.prod(shape)
    if count > (limit := min(MAX_VOXELS, physical_memory() // _BYTES_PER_VOXEL)):
        raise AgfgenError(f"{source} has {count:,} voxels, and the limit here is {limit:,}. Crop it, or bin it.")


def check_values(voxels: np.ndarray, source: object) -> None:
    if voxels.dtype.kind not in "buif":
        raise AgfgenError(f"{source} holds values of type {voxels.dtype}. Give it real numbers or booleans.")
    if voxels.dtype.kind == "f" and (bad := voxels.size - np.count_nonzero(np.isfinite(voxels))):
        raise AgfgenError(f"{source} has NaN or infinity in {bad:,} of its voxels. Give them the value of a phase.")


@contextmanager
def _blamed(path: Path) -> Iterator[None]:
    try:
        yield
    except (AgfgenError, MemoryError):
        raise
    except Exception as error:  # decoders raise all kinds
        if isinstance(error, OSError) and error.strerror:
            raise AgfgenError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
        if "imagecodecs" in str(error):
            raise AgfgenError(f"{path} has a compression that needs `pip install imagecodecs`.") from None
        raise AgfgenError(
            f"{path} is truncated, damaged or not what its suffix says ({brief(error)}). Copy or export it again."
        ) from None


def _grey(colours: np.ndarray) -> np.ndarray:
    """The last axis holds grey or RGB, and perhaps alpha, which is ignored."""
    if colours.shape[-1] < 3 or np.all(colours[..., 1:3] == colours[..., :1]):
        return colours[..., 0]
    return colours[..., :3] @ _LUMINANCE


@contextmanager
def _strict_tifffile() -> Iterator[None]:
    """tifffile only logs that a stack ends early, and returns the slices that it found."""
    faults = []

    def note(record: logging.LogRecord) -> bool:
        if re.search("page offset|offset to first page|corrupt|failed to re|missing", record.getMessage()):
            faults.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if faults:
        raise ValueError(re.sub(r"<.*> ", "", faults[0]))


def _chosen(whole: np.ndarray, choose: Choice) -> Slabs:
    return Slabs(np.array(whole[choose(len(whole))]), whole.shape)


def _tiff_layers(part: Any, wanted: range, plane: list[int]) -> np.ndarray:
    """Some slices of one series. Only their pages are read, if it has a page for each."""
    axes, page, count = part.axes, part.keyframe, math.prod(part.shape) // math.prod(part.keyframe.shape)
    if len(wanted) < count == len(part.pages) and page.axes.replace("S", "") == "YX":
        data, axes = np.empty((len(wanted), *page.shape), page.dtype), "Z" + page.axes
        for layer, number in zip(data, wanted, strict=True):
            layer[:] = part.pages[number].asarray()
        wanted = range(len(wanted))
    else:
        data = part.asarray(out="memmap" if len(wanted) < count else None)
    samples = [data.shape[axes.index("S")]] if "S" in axes else []
    data = np.moveaxis(data, axes.index("S"), -1) if samples else data
    data = np.asarray(data.reshape(-1, *plane, *samples)[wanted.start : wanted.stop])
    if page.photometric == _PALETTE:
        data = _grey(page.colormap.T).take(data)
    elif page.photometric == _MINISWHITE and data.dtype.kind == "u":
        data = (2**page.bitspersample - 1) - data
    return _grey(data) if samples else data


def _tiff(path: Path, choose: Choice) -> Slabs:
    import tifffile

    with _strict_tifffile(), tifffile.TiffFile(path) as file:
        parts = file.series  # several if the slices were appended one by one
        sizes = [[n for n, axis in zip(part.shape, part.axes, strict=True) if axis != "S"] for part in parts]
        if len({tuple(size[-2:]) for size in sizes}) > 1:
            raise AgfgenError(f"{path} has slices of unequal size. Export them all with one size.")
        if any(sum(n > 1 for n in size[:-2]) > 1 for size in sizes):
            raise AgfgenError(f"{path} has axes {parts[0].axes}. Export one channel at one time.")
        plane, counts = sizes[0][-2:], [math.prod(size[:-2]) for size in sizes]
        check_extent(shape := (sum(counts), *plane), path)
        if shape[0] == 1:
            return _chosen(_tiff_layers(parts[0], range(1), plane)[0], choose)
        wanted, stacks = choose(shape[0]), []
        for part, first, count in zip(parts, np.cumsum([0, *counts]), counts, strict=False):
            ends = np.clip([wanted.start - first, wanted.stop - first], 0, count)
            if ends[0] < ends[1] or part is parts[0]:  # the first gives an empty slab its type
                stacks.append(_tiff_layers(part, range(*ends), plane))
    return Slabs(np.concatenate(stacks), shape)


def _picture(path: Path, choose: Choice) -> Slabs:
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            opened = Image.open(path)
        except Image.DecompressionBombError:
            raise AgfgenError(f"{path} has too many pixels for its format. Crop it, or save it as TIFF.") from None
    with opened as picture:
        check_extent(picture.size, path)
        data = np.array(picture.convert("RGBA") if picture.mode in ("P", "PA", "CMYK") else picture)
    if data.dtype == bool:
        data = data.view(np.uint8) != 0  # Pillow's True is the byte 255
    return _chosen(_grey(data) if data.ndim == 3 else data, choose)


def _npy(path: Path, choose: Choice) -> Slabs:
    mapped = np.lib.format.open_memmap(path, "r")  # which cannot unpickle
    check_extent(mapped.shape, path)
    return _chosen(mapped, choose)


def _raw(path: Path, shape: Any, dtype: Any, choose: Choice) -> Slabs:
    if not isinstance(shape, tuple | list | np.ndarray):
        raise AgfgenError(f"The shape of {path} must be (nz, ny, nx) or (ny, nx), not {brief(repr(shape))}.")
    counts = [checks.integer(n, f"Each count in the shape of {path}", 1) for n in shape]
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
    return _chosen(np.memmap(path, kind, "r", shape=tuple(counts)), choose)


def _natural_order(path: Path) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", path.stem.lower()))]


def _folder(path: Path, choose: Choice) -> Slabs:
    files = [file for file in path.iterdir() if file.suffix.lower() in _TIFF + _PICTURES and file.name[0] != "."]
    if not files:
        raise AgfgenError(f"The folder {path} has no slices. They must end in {', '.join(_TIFF + _PICTURES)}.")
    files.sort(key=lambda file: (_natural_order(file), file.name))
    slices: list[np.ndarray] = []
    for file in [files[0], *files[choose(len(files))]]:
        slices.append(layer := read_voxels(file, choose=lambda count: slice(0, count)).own)
        if layer.ndim != 2:
            raise AgfgenError(f"{file} is a stack, not a slice. Give its own path instead of the folder's.")
        if layer.shape != slices[0].shape:
            raise AgfgenError(
                f"The slices are of unequal size: {file} has shape {layer.shape}, and {files[0].name} has "
                f"{slices[0].shape}. Keep only the slices of one scan in the folder."
            )
        check_extent((len(files), *layer.shape), path)
    return Slabs(np.stack(slices)[1:], (len(files), *slices[0].shape))


def read_voxels(path: Path, shape: Any = None, dtype: Any = None, choose: Choice = own_layers) -> Slabs:
    """An array with axes (z, y, x) or (y, x). `shape` and `dtype` describe a raw file."""
    suffix = path.suffix.lower()
    with _blamed(path):
        path.stat()
        read = _tiff if suffix in _TIFF else _picture if suffix in _PICTURES else _npy if suffix == ".npy" else None
        read = _folder if path.is_dir() else read
        if read and (shape is not None or dtype is not None):
            raise AgfgenError(f"{path} gives its own shape and dtype. Leave them out: they are for raw files.")
        if not read and shape is None:
            raise AgfgenError(
                f"{path} is not TIFF, PNG, BMP, JPEG or .npy. If it holds raw voxels, give their shape and dtype."
            )
        voxels = read(path, choose) if read else _raw(path, shape, dtype, choose)
    check_values(voxels.own, path)
    return voxels
