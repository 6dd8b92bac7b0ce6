"""What every reader returns, and the checks and conversions that they share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from agfgen.errors import AgfgenError
from agfgen.parallel.resources import usable_memory
from agfgen.parallel.slabs import SLAB_COUNT, Entries, Slabs

MAX_VOXELS = 2**28 * SLAB_COUNT
_BYTES_PER_VOXEL = 24  # while the wall is found
_RED = np.float32(0.299)  # its share of the luminance
_BLUE = np.float32(0.114)  # green has the rest

Choice = Callable[[int], slice]  # which of so many layers to read


@dataclass(frozen=True)
class Scan:
    """The voxels of a file or an array, and what is known about them."""

    voxels: Slabs  # with axes (z, y, x) or (y, x)
    scale: str = ""  # what the numbers of a slice mean, such as "8-bit"; slices must agree in it
    voxel_size: tuple[float, ...] | None = None  # along x, y and z, if the file gives it


def chosen(whole: Entries, choose: Choice) -> Slabs:
    return Slabs(np.array(whole[choose(len(whole))], order="C"), whole.shape)


def without_spare_axes(shape: Sequence[int]) -> tuple[int, ...]:
    """Drops axes of length 1 beyond the three of space, such as the channel and the batch of a network's output."""
    counts = list(shape)
    while len(counts) > 3 and 1 in (counts[-1], counts[0]):
        del counts[-1 if counts[-1] == 1 else 0]
    return tuple(counts)


def check_extent(shape: Sequence[int], source: object) -> None:
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise AgfgenError(
            f"{source} has shape {tuple(shape)}. An image needs one channel of voxels along axes (y, x) or (z, y, x)."
        )
    count = math.prod(shape)
    limit = min(MAX_VOXELS, usable_memory() // _BYTES_PER_VOXEL)
    if count > limit:
        raise AgfgenError(f"{source} has {count:,} voxels, and the limit here is {limit:,}. Crop it, or bin it.")


def check_values(voxels: Entries, source: object) -> None:
    if voxels.dtype.kind not in "buif":
        raise AgfgenError(f"{source} holds values of type {voxels.dtype}. Give it real numbers or booleans.")
    bad = voxels.size - np.count_nonzero(np.isfinite(voxels)) if voxels.dtype.kind == "f" else 0
    if bad:
        raise AgfgenError(f"{source} has NaN or infinity in {bad:,} of its voxels. Give them the value of a phase.")


def too_many_channels(count: int, source: object) -> AgfgenError:
    return AgfgenError(f"{source} has {count} channels. Export the one channel that shows the phases.")


def scale_of(dtype: np.dtype, bits: int | None = None) -> str:
    if dtype.kind == "f":
        return "floating-point"
    bits = bits or (1 if dtype.kind == "b" else 8 * dtype.itemsize)
    return f"signed {bits}-bit" if dtype.kind == "i" else f"{bits}-bit"


def grey(colours: Entries) -> Entries:
    """The last axis holds grey or RGB, and perhaps alpha, which is ignored."""
    if colours.shape[-1] < 3 or np.all(colours[..., 1:3] == colours[..., :1]):
        return colours[..., 0]
    red, green, blue = (colours[..., channel].astype(np.result_type(colours, np.float32)) for channel in range(3))
    return green + _RED * (red - green) + _BLUE * (blue - green)  # in this form, a grey pixel keeps its value exactly


def check_alpha(colours: Entries, source: object) -> None:
    """Of a whole picture, whose last axis is as for `grey`."""
    if colours.shape[-1] in (2, 4):
        varies = (colours != colours[:1, :1]).any(axis=(0, 1))
        if varies[-1] and not varies[:-1].any():
            raise AgfgenError(
                f"{source} has one colour, and shows its shape only by alpha (transparency), which is ignored. "
                "Flatten it onto a background of another colour."
            )


def inks_as_colours(inks: Entries, full: float) -> Entries:
    """RGB from CMYK, along the last axis. `full` is the value of solid ink."""
    clear = np.float32(full) - inks[..., :4].astype(np.float32)
    colours = clear[..., :3] * clear[..., 3:] / np.float32(full)
    return colours if inks.dtype.kind == "f" else colours.round().astype(inks.dtype)
