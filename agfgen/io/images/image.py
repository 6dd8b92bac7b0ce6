"""The shape of a scan or a picture."""

import os
import zlib
from pathlib import Path
from typing import Any, get_args

import numpy as np

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.io.images.files import read_scan
from agfgen.io.images.formats.scan import Scan, check_extent, check_values, without_spare_axes
from agfgen.io.images.threshold import check_default_threshold, default_threshold
from agfgen.parallel import world
from agfgen.parallel.slabs import Slabs
from agfgen.shapes import regions
from agfgen.shapes.scans.isosurface import Isosurface, WallRule
from agfgen.shapes.scans.segmentation import is_segmented, is_two_valued
from agfgen.shapes.shape import DEFAULT_NAME, Shape, _checked_name


def _own_copy(array: Any) -> Slabs:
    if isinstance(array, Slabs):
        return array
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
        world.check_alike("The array of an Image", (voxels.shape, zlib.crc32(np.ascontiguousarray(voxels).data)))
    return Slabs.of(voxels)


def _as_stored(threshold: float, dtype: np.dtype) -> float:
    """In single precision 0.7 is less than 0.7, but a voxel with that value is at the threshold."""
    if dtype.kind == "f" and abs(threshold) <= float(np.finfo(dtype).max):
        return float(dtype.type(threshold))
    return threshold


def _unnamed_rule(voxels: Slabs) -> WallRule:
    """That of a saved image which names none."""
    return "mask" if is_two_valued(voxels) else "fitted"


class Image(Shape, kind="image"):
    """The voxels at or above `threshold`, with a smooth wall. They fill the box from the origin to `size`.

    Array axes are (z, y, x), and so is the `shape` of a raw file. `voxel_size` is one length, or one for each of x, y
    and z. By default it is that of a MetaImage, NRRD or VTK file, and otherwise 1. The default threshold is the higher
    value of an image that has two, and otherwise Otsu's. `segmented` says whether the values are labels or grey; by
    default, that is told from the values at the wall.
    """

    def __init__(
        self,
        path_or_array: Any,
        voxel_size: Any = None,
        threshold: float | None = None,
        name: str = DEFAULT_NAME,
        *,
        shape: Any = None,
        dtype: Any = None,
        segmented: bool | None = None,
    ) -> None:
        self.wall_names = (_checked_name(name),)
        if segmented is not None and not isinstance(segmented, bool | np.bool_):
            raise AgfgenError(f"segmented must be True, False or None, not {brief(repr(segmented))}.")
        if isinstance(path_or_array, str | os.PathLike):
            self._source = str(path_or_array)
            scan = read_scan(Path(path_or_array), shape, dtype)
        elif shape is None and dtype is None:
            self._source = "The array"
            scan = Scan(_own_copy(path_or_array))
        else:
            raise AgfgenError("An array has its own shape and dtype. Leave them out: they are for raw files.")
        self.voxels = scan.voxels
        self.voxels.own.flags.writeable = False
        self.dim = dim = len(self.voxels.shape)
        if voxel_size is None:
            voxel_size = scan.voxel_size or 1
        lengths = checks.vector(voxel_size, "The voxel size", dim) if np.ndim(voxel_size) else [voxel_size] * dim
        self.voxel_size = tuple(checks.positive(length, "The voxel size") for length in lengths)
        self.size = tuple(n * length for n, length in zip(self.voxels.shape[::-1], self.voxel_size, strict=True))
        chosen = default_threshold(self.voxels, self._source) if threshold is None else threshold
        self.threshold = checks.real(chosen, "The threshold")
        world.check_alike("An Image", (self._source, segmented), [self.threshold, *self.voxel_size])
        self._level = _as_stored(self.threshold, self.voxels.own.dtype)
        self.segmented = is_segmented(self.voxels, self._level) if segmented is None else bool(segmented)
        if threshold is None:
            check_default_threshold(self.voxels, self._level, self.segmented, self._source)
        self._rule: WallRule = "mask" if self.segmented else "crossing"
        self._walls: dict[tuple[bool, ...], Isosurface] = {}

    def _bright(self) -> np.ndarray:
        """Which voxels of this rank's slab are at or above the threshold."""
        return self.voxels.own >= np.float64(self._level)

    def _arguments(self) -> dict[str, Any]:
        arguments = {
            "path_or_array": self.voxels,
            "voxel_size": self.voxel_size,
            "threshold": self._level,
            "name": self.wall_names[0],
        }
        return arguments if self._rule == _unnamed_rule(self.voxels) else arguments | {"wall": self._rule}

    @classmethod
    def from_recipe(cls, **arguments: Any) -> Shape:
        """Saved values belong to the wall on which they were computed, so nothing is decided afresh."""
        rule = arguments.pop("wall", None)
        if rule is not None and rule not in get_args(WallRule):
            raise ValueError("an unknown wall")
        image = cls(**arguments, segmented=False)
        image._level = image.threshold
        image._rule = rule or _unnamed_rule(image.voxels)
        image.segmented = image._rule == "mask"
        return image

    def _simplices(self, wraps: tuple[bool, ...], boxes: np.ndarray) -> np.ndarray:
        if (wraps := tuple(map(bool, wraps))) not in self._walls:
            self._walls[wraps] = Isosurface(self.voxels, self._level, wraps, self._rule)
        return np.ascontiguousarray(self._walls[wraps].simplices(boxes / self.voxel_size) * self.voxel_size)

    def _region(self, placement: regions.Placement) -> regions.Region:
        return regions.clipped_polyhedron(placement, self.wall_names[0], np.array(self.size), self._simplices)
