"""Which pages of a TIFF file are the slices of a scan, and whether they are all there."""

import math
import struct
from dataclasses import dataclass
from pathlib import Path

from tifffile import PHOTOMETRIC, TiffFile, TiffPage, TiffPageSeries

from agfgen.errors import AgfgenError, warn
from agfgen.io.images.formats.scan import too_many_channels

_STACKING = "ZTIQ"  # tifffile's letters for depth, time, a plain sequence and an unknown axis
_MOST_CHANNELS = 8  # more are taken for slices, as some writers call any third axis a channel
_ALPHAS = (1, 2)  # kinds of extra sample
_COLOURS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}


@dataclass(frozen=True)
class Stack:
    """Slices that are stored alike."""

    source: TiffPageSeries | TiffPage
    page: TiffPage  # has the tags of them all
    count: int  # of slices
    plane: tuple[int, int]  # rows and columns
    sample_axis: int | None  # of the colours, in the source's array


def _check_chain(file: TiffFile) -> None:
    """Each page points to the next, and the last to 0. tifffile stops without an error where that chain breaks."""
    if not len(file.pages):
        raise ValueError("it has no page")
    handle = file.filehandle
    tiff = file.tiff
    handle.seek(file.pages[-1].offset)
    (tags,) = struct.unpack(tiff.tagnoformat, handle.read(tiff.tagnosize))
    handle.seek(tags * tiff.tagsize, 1)
    if handle.read(tiff.offsetsize) != bytes(tiff.offsetsize):
        raise ValueError(f"it breaks off after page {len(file.pages)}")


def check_data(page: TiffPage) -> None:
    """tifffile fills in zeros for strips whose places are lost, and some decoders accept a short one."""
    if not len(page.dataoffsets) == len(page.databytecounts) >= math.prod(page.chunked):
        raise ValueError("a page's list of strips is incomplete")
    if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > page.parent.filehandle.size:
        raise ValueError("a page's data run past its end")


def _check_description(file: TiffFile, path: Path) -> None:
    """tifffile falls back on the pages that it finds if they are fewer than the description announces."""
    series = file.series
    found = sum(part.size // part.keyframe.size for part in series)
    announced = 0
    if file.is_shaped and len(series) == 1 and file.shaped_metadata:
        announced = math.prod(file.shaped_metadata[0]["shape"]) // series[0].keyframe.size
    elif file.is_imagej and series[0].kind not in ("imagej", "ome"):
        announced = (file.imagej_metadata or {}).get("images", 0)
    if found < announced:
        raise ValueError(f"it has {found} of the {announced} pages that it announces")
    for part in series:
        lost = sum(page is None for page in part.pages) if part.kind == "ome" else 0
        if lost:
            raise AgfgenError(
                f"{path} lacks {lost} of the {len(part.pages)} slices that its OME description lists. "
                "Copy it again, with any files that belong to it, under their own names."
            )


def _check_colours(page: TiffPage, path: Path) -> None:
    if page.photometric not in _COLOURS:
        name = getattr(page.photometric, "name", page.photometric)
        raise AgfgenError(f"{path} has colours of the kind {name}. Save it as grey or RGB.")
    colours = _COLOURS[PHOTOMETRIC(page.photometric)]
    extra = page.samplesperpixel - colours
    is_alpha = extra == 1 and (colours > 1 or any(kind in _ALPHAS for kind in page.extrasamples))
    if extra and not is_alpha:
        raise too_many_channels(page.samplesperpixel, path)


def _stack(source: TiffPageSeries | TiffPage, path: Path) -> Stack:
    page = source.keyframe
    axes = source.axes
    long = [(axis, count) for axis, count in zip(axes, source.shape, strict=True) if count > 1 or axis in "YX"]
    letters = "".join(axis for axis, _ in long)
    if letters == "SYX" and getattr(source, "kind", "") == "shaped" and "axes" not in page.description:
        slices, rows, columns = (count for _, count in long)
        if page.photometric == PHOTOMETRIC.RGB:  # what tifffile makes of any array of 3 or 4 slices
            warn(
                f"{path} holds an array of shape {source.shape} that is tagged as RGB. It is read as {slices} "
                "slices. Save slices with photometric='minisblack', and colours along the last axis."
            )
        return Stack(source, page, slices, (rows, columns), None)
    if "S" in letters or page.samplesperpixel == 1:
        _check_colours(page, path)
    elif "C" in letters and page.photometric == PHOTOMETRIC.RGB and dict(long)["C"] == page.samplesperpixel:
        return _of_axes(source, axes.replace("C", "S"), path)
    return _of_axes(source, axes, path)


def _of_axes(source: TiffPageSeries | TiffPage, axes: str, path: Path) -> Stack:
    sizes = [(axis, n) for axis, n in zip(axes, source.shape, strict=True) if axis in "YX" or (n > 1 and axis != "S")]
    *others, (_, rows), (_, columns) = sizes
    channels = math.prod(n for axis, n in sizes if axis not in _STACKING + "YX")
    if len(others) > 1:
        raise AgfgenError(f"{path} has axes {axes}, of sizes {source.shape}. Export one channel at one time.")
    if 1 < channels <= _MOST_CHANNELS:
        raise AgfgenError(f"{too_many_channels(channels, path)} If they are slices, save them along the axis Z.")
    if channels > 1:
        warn(f"{path} has {channels} channels, which are so many that they are read as slices. Save them along Z.")
    sample_axis = axes.index("S") if "S" in axes and source.shape[axes.index("S")] > 1 else None
    return Stack(source, source.keyframe, math.prod(n for _, n in others), (rows, columns), sample_axis)


def _sources(file: TiffFile) -> list[TiffPageSeries] | list[TiffPage]:
    if file.series[0].kind not in ("generic", "uniform"):
        return [part for part in file.series if not part.keyframe.is_reduced] or file.series
    # With no description, tifffile groups pages by their tags, which can reorder them, or trusts a few to be typical.
    pages = [page.aspage() for page in file.pages]
    return [page for page in pages if not (page.is_reduced or page.is_mask)] or pages


def find_stacks(file: TiffFile, path: Path) -> list[Stack]:
    """In the order of their slices. There are several if the slices were appended one by one."""
    _check_chain(file)
    _check_description(file, path)
    stacks = [_stack(source, path) for source in _sources(file)]
    thick = any(stack.count > 1 for stack in stacks)
    if len(stacks) > 1 and file.series[0].kind == "ome":
        if thick or len(stacks) <= _MOST_CHANNELS:
            raise AgfgenError(f"{path} holds {len(stacks)} separate images (OME series). Export one of them.")
        warn(f"{path} holds {len(stacks)} separate pictures (OME series), which are read as slices. Save them along Z.")
    elif len(stacks) > 1 and thick:
        warn(f"{path} holds {len(stacks)} series, which are joined along z. If they are separate scans, export one.")
    return stacks
