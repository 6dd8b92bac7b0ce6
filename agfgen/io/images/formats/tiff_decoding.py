"""Decodes the pages of a TIFF file. tifffile needs imagecodecs for LZW and some others, which Pillow can do too."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PIL.ImageFile import ImageFile
from tifffile import PHOTOMETRIC, TIFF, TiffPage

from agfgen.io.images.formats.pictures import opened
from agfgen.parallel.slabs import Entries

_COMPRESSIONS = (3, 4, 5, 7)  # the two fax codes, LZW and JPEG, which any Pillow has
# What Pillow hands over as it is stored, by photometric interpretation: the kind of number, its bits, and the samples.
_PLAIN: dict[int, set[tuple[str, int, int]]] = {
    PHOTOMETRIC.MINISBLACK: {("b", 1, 1), ("u", 8, 1), ("u", 16, 1), ("i", 16, 1), ("i", 32, 1), ("f", 32, 1)},
    PHOTOMETRIC.MINISWHITE: {("b", 1, 1), ("u", 8, 1), ("u", 16, 1), ("f", 32, 1)},
    PHOTOMETRIC.PALETTE: {("u", 8, 1)},
    PHOTOMETRIC.RGB: {("u", 8, 3), ("u", 8, 4)},
    PHOTOMETRIC.SEPARATED: {("u", 8, 4)},
}


def _needs_pillow(page: TiffPage) -> bool:
    if page.compression not in _COMPRESSIONS or page.compression in TIFF.DECOMPRESSORS or page.dtype is None:
        return False
    is_plain = (page.dtype.kind, page.bitspersample, page.samplesperpixel) in _PLAIN.get(page.photometric, ())
    is_turned = page.tags.valueof("Orientation", 1) != 1  # Pillow would turn it back
    return is_plain and not is_turned and (page.bitspersample <= 8 or page.parent.byteorder == "<")


class Decoder(ExitStack):
    """Keeps Pillow's file open, as it can find a page only from the one before."""

    def __init__(self) -> None:
        super().__init__()
        self._pictures: dict[str, ImageFile] = {}

    def _by_pillow(self, page: TiffPage) -> Entries:
        path = page.parent.filehandle.path
        if path not in self._pictures:
            self._pictures[path] = self.enter_context(opened(Path(path)))
        picture = self._pictures[path]
        picture.seek(page.index)
        values = np.array(picture)
        values = values.view(np.uint8) != 0 if values.dtype == bool else values  # Pillow's True is the byte 255
        is_inverted = page.photometric == PHOTOMETRIC.MINISWHITE and page.bitspersample <= 8
        return ~values if is_inverted else values

    def samples(self, page: TiffPage) -> Entries:
        """The stored numbers, with axes (y, x, sample)."""
        if _needs_pillow(page):
            values = self._by_pillow(page)
        else:
            values = np.moveaxis(page.asarray().reshape(page.shaped), 0, -1)
        return values.reshape(page.imagelength, page.imagewidth, page.samplesperpixel)
