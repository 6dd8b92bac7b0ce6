"""PNG, BMP and JPEG, through Pillow."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageFile

from agfgen.errors import AgfgenError
from agfgen.io.images.formats.scan import Choice, Scan, check_alpha, check_extent, chosen, grey, scale_of
from agfgen.parallel.slabs import Entries

# Pillow keeps only the high byte of a 16-bit PNG with several samples. Told that the bytes are in the other order, it
# keeps the low one. Grey and alpha together are as long as 8-bit RGBA, and so are read in one go.
_LOW_BYTES = {"RGB;16B": "RGB;16L", "RGBA;16B": "RGBA;16L"}
_GREY_AND_ALPHA = "LA;16B"


@contextmanager
def opened(path: Path) -> Iterator[ImageFile.ImageFile]:
    lenient = ImageFile.LOAD_TRUNCATED_IMAGES  # a program may have set it, and Pillow would fill in black
    ImageFile.LOAD_TRUNCATED_IMAGES = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            picture = Image.open(path)
        with picture:
            yield picture
    except Image.DecompressionBombError:
        raise AgfgenError(f"{path} has too many pixels for its format. Crop it, or save it as TIFF.") from None
    finally:
        ImageFile.LOAD_TRUNCATED_IMAGES = lenient


def _decoded_as(layout: str, path: Path) -> Entries:
    with opened(path) as picture:
        tile = picture.tile[0]
        parts: Any = (*tile[:3], layout)
        picture.tile = [parts if type(tile) is tuple else type(tile)(*parts)]  # newer Pillow has a named tuple

        return np.array(picture)


def _samples(picture: ImageFile.ImageFile, path: Path) -> Entries:
    """Grey or RGB, and perhaps alpha, with the file's own depth."""
    layout = str(picture.tile[0][3]) if picture.format == "PNG" else ""
    if layout in _LOW_BYTES:
        return np.array(picture).astype(np.uint16) << 8 | _decoded_as(_LOW_BYTES[layout], path)
    if layout == _GREY_AND_ALPHA:
        return _decoded_as("RGBA", path).view(">u2")
    if layout == "I;16B":
        return np.array(picture).astype(np.uint16)  # some versions of Pillow widen it
    if picture.mode == "1":
        return np.array(picture).view(np.uint8) != 0  # Pillow's True is the byte 255
    return np.array(picture.convert("RGBA") if picture.mode in ("P", "PA", "CMYK") else picture)


def read(path: Path, choose: Choice, is_slice: bool = False) -> Scan:
    with opened(path) as picture:
        if picture.format not in ("PNG", "BMP", "DIB", "JPEG", "MPO"):
            raise AgfgenError(f"{path} is a {picture.format} file. Give it its own suffix, or save it as PNG.")
        frames = getattr(picture, "n_frames", 1) if picture.format == "PNG" else 1
        if frames > 1:
            raise AgfgenError(f"{path} is an animation of {frames} frames. Save them as a TIFF stack, or one by one.")
        check_extent(picture.size, path)
        samples = np.atleast_3d(_samples(picture, path))
    if not is_slice:
        check_alpha(samples, path)
    return Scan(chosen(grey(samples), choose), scale_of(samples.dtype))
