"""TIFF pictures and stacks, through tifffile."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, TiffFile, TiffPage

from agfgen.errors import AgfgenError
from agfgen.io.images.formats.scan import (
    Choice,
    Scan,
    check_alpha,
    check_extent,
    chosen,
    grey,
    inks_as_colours,
    scale_of,
)
from agfgen.io.images.formats.tiff_decoding import Decoder
from agfgen.io.images.formats.tiff_layout import Stack, check_data, find_stacks
from agfgen.parallel.slabs import Entries, Slabs
from agfgen.progress import report


@contextmanager
def _quiet() -> Iterator[None]:
    """tifffile logs faults that are reported here as errors, and remarks on tags that do not matter."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    loggers = [logging.getLogger(name) for name in ("tifffile", "tifffile.tifffile")]
    for logger in loggers:
        logger.addFilter(drop)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)


def _palette(page: TiffPage) -> Entries | None:
    """The colour of each stored number. ImageJ's is only a way to display the numbers, which are the data."""
    if page.photometric != PHOTOMETRIC.PALETTE or page.parent.is_imagej:
        return None
    if page.colormap is None:
        raise ValueError("its palette is lost")
    colours = page.colormap.T
    if page.bitspersample > 8:
        return colours
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)  # on the scale of a PNG's palette


def _scale(page: TiffPage) -> str:
    palette = _palette(page)
    if palette is not None:
        return scale_of(palette.dtype)
    if page.dtype is None:
        raise ValueError(f"its samples of {page.bitspersample} bits are of no known type")
    scale = scale_of(page.dtype, page.bitspersample)
    return f"{scale} WhiteIsZero" if page.photometric == PHOTOMETRIC.MINISWHITE else scale


def _stored(stack: Stack, wanted: range, decoder: Decoder) -> Entries:
    """With axes (z, y, x, sample). Only the wanted slices' pages are read, if there is a page for each."""
    source = stack.source
    page = stack.page
    pages = [source] if isinstance(source, TiffPage) else source.pages
    check_data(page)
    in_one_run = not isinstance(source, TiffPage) and len(wanted) == stack.count and source.dataoffset is not None
    is_a_slice = (page.imagedepth, page.imagelength, page.imagewidth) == (1, *stack.plane)
    if stack.count == len(pages) and is_a_slice and not in_one_run:
        data = np.empty((len(wanted), *stack.plane, page.samplesperpixel), page.dtype)
        for layer, number in zip(data, wanted, strict=True):
            own = pages[number].aspage()
            check_data(own)
            if (own.shaped, own.dtype) != (page.shaped, page.dtype):
                raise ValueError(f"page {number + 1} differs from the first in size or type")
            layer[:] = decoder.samples(own)
            if len(wanted) > 1:  # a lone slice is only a step in reading its folder
                report((number + 1 - wanted.start) / len(wanted))
        return data
    data = source.asarray(out="memmap" if len(wanted) < stack.count else None)
    if data.size != source.size:
        raise ValueError("it has fewer voxels than it announces")
    data = data.reshape(source.shape)
    data = data[..., None] if stack.sample_axis is None else np.moveaxis(data, stack.sample_axis, -1)
    return np.asarray(data.reshape(stack.count, *stack.plane, -1)[wanted.start : wanted.stop])


def _colours(stack: Stack, wanted: range, decoder: Decoder) -> Entries:
    """As `_stored`, with grey or RGB, and perhaps alpha, along the last axis. WhiteIsZero changes no number."""
    data = _stored(stack, wanted, decoder)
    page = stack.page
    palette = _palette(page)
    if palette is not None:
        return grey(palette).take(data[..., :1])
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return inks_as_colours(data, 1 if data.dtype.kind == "f" else 2**page.bitspersample - 1)
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression not in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        return data[..., :1]  # the luminance itself; JPEG is decoded to RGB
    return data


def _check_alike(stacks: list[Stack], path: Path) -> None:
    number = 1
    for stack in stacks:
        if stack.plane != stacks[0].plane:
            raise AgfgenError(f"{path} has slices of unequal size. Export them all with one size.")
        if _scale(stack.page) != _scale(stacks[0].page):
            raise AgfgenError(
                f"Slice {number} of {path} is {_scale(stack.page)}, but the first is {_scale(stacks[0].page)}, so no "
                "one threshold fits both. Export them all with one bit depth and type."
            )
        number += stack.count


def read(path: Path, choose: Choice, is_slice: bool = False) -> Scan:
    with _quiet(), TiffFile(path) as file, Decoder() as decoder:
        stacks = find_stacks(file, path)
        _check_alike(stacks, path)
        scale = _scale(stacks[0].page)
        shape = (sum(stack.count for stack in stacks), *stacks[0].plane)
        check_extent(shape, path)
        if shape[0] == 1:
            colours = _colours(stacks[0], range(1), decoder)[0]
            if not is_slice:
                check_alpha(colours, path)
            return Scan(chosen(grey(colours), choose), scale)
        wanted = choose(shape[0])
        layers = []
        first = 0
        for stack in stacks:
            own = range(stack.count)[max(wanted.start - first, 0) : max(wanted.stop - first, 0)]
            if own or not first:  # the first gives an empty slab its type
                layers.append(grey(_colours(stack, own, decoder)))
            first += stack.count
    return Scan(Slabs(np.concatenate(layers), shape), scale)
