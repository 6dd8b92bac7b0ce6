"""Gives each rank its slab of a scan. No other file about images knows of ranks."""

import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.io.images.files import read_layers
from agfgen.io.images.formats.scan import Scan, check_extent, check_values, without_spare_axes
from agfgen.parallel import world
from agfgen.parallel.slabs import Slabs, own_layers
from agfgen.progress import stage


def scan_of_file(path: Path, shape: object, dtype: object) -> Scan:
    """`shape` and `dtype` describe a raw file, and are otherwise None."""
    with stage("reading the scan"), world.apart():
        scan = read_layers(path, shape, dtype, own_layers)
    # Slices in colour have a luminance of another type than grey ones, and may fall to some ranks only.
    common = np.result_type(*world.collect(scan.voxels.own.dtype)).newbyteorder("=")
    return replace(scan, voxels=scan.voxels.like(scan.voxels.own.astype(common, copy=False)))


def scan_of_array(array: object) -> Scan:
    """It holds a copy of a user's array."""
    if isinstance(array, Slabs):
        return Scan(array)
    checks.unmasked(array, "The array of an Image")
    try:
        voxels = np.asarray(array)
    except ValueError:
        raise AgfgenError("The image's rows or slices are of unequal size. Give them all one size.") from None
    if not voxels.ndim:
        raise AgfgenError(f"An Image takes a path or an array of voxels, not {brief(repr(array))}.")
    voxels = voxels.reshape(without_spare_axes(voxels.shape))
    check_extent(voxels.shape, "The array")
    check_values(voxels, "The array")
    if world.SIZE > 1:
        checksum = zlib.crc32(np.ascontiguousarray(voxels).data)
        world.check_alike("The array of an Image", (voxels.shape, checksum))
    return Scan(Slabs.of(voxels))


def check_settings(source: str, segmented: bool | None, threshold: float, voxel_size: tuple[float, ...]) -> None:
    """The slabs make one image only if all ranks read them alike."""
    world.check_alike("An Image", (source, segmented), [threshold, *voxel_size])
