"""The shape of a scan or a picture."""

import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.geometry import regions
from agfgen.geometry.isosurface import Isosurface, is_two_valued
from agfgen.geometry.shapes import DEFAULT_NAME, Shape, _checked_name
from agfgen.io.image_files import check_extent, check_values, read_voxels
from agfgen.ranks import world
from agfgen.ranks.slabs import Slabs


def _own_copy(array: Any) -> Slabs:
    if isinstance(array, Slabs):
        return array
    try:
        voxels = np.asarray(array)
    except ValueError:
        raise AgfgenError("The image's rows or slices are of unequal size. Give them all one size.") from None
    if not voxels.ndim:
        raise AgfgenError(f"An Image takes a path or an array of voxels, not {brief(repr(array))}.")
    check_extent(voxels.shape, "The array")
    check_values(voxels, "The array")
    if world.SIZE > 1:
        world.check_alike("The array of an Image", (voxels.shape, zlib.crc32(np.ascontiguousarray(voxels).data)))
    return Slabs.of(voxels)


def _natural_threshold(voxels: Slabs, source: object) -> float:
    """The higher of two values, or else Otsu's threshold."""
    if voxels.own.dtype == bool:
        return 1.0
    low, high = voxels.extremes()
    if low == high:
        raise AgfgenError(f"{source} has the value {low:g} everywhere, so it shows no phases. Give a threshold.")
    if is_two_valued(voxels):
        return high
    whole = voxels.own.dtype.kind != "f" and high - low < 2**16
    bins = np.arange(low, high + 2) if whole else np.linspace(low, high, 1025)
    counts = world.total(np.histogram(voxels.own, len(bins) - 1, (bins[0], bins[-1]))[0].astype(float))
    below, moment = np.cumsum(counts), np.cumsum(counts * np.arange(len(counts)))
    spread = (moment[-1] * below - moment * below[-1])[:-1] ** 2 / (below * (below[-1] - below))[:-1]
    best = np.flatnonzero(spread == spread.max())  # all the bins of an empty gap between the phases
    return float(bins[best[len(best) // 2] + 1])


class Image(Shape, kind="image"):
    """The voxels at or above `threshold`, with a smooth wall. They fill the box from the origin to `size`.

    Array axes are (z, y, x), and so is the `shape` of a raw file. `voxel_size` is one length, or one for each of x, y
    and z. The default threshold is the higher value of an image that has two, and otherwise Otsu's.
    """

    def __init__(
        self,
        path_or_array: Any,
        voxel_size: Any = 1,
        threshold: float | None = None,
        name: str = DEFAULT_NAME,
        *,
        shape: Any = None,
        dtype: Any = None,
    ) -> None:
        self._names = (_checked_name(name),)
        if isinstance(path_or_array, str | os.PathLike):
            with world.apart():
                self._source, self._voxels = str(path_or_array), read_voxels(Path(path_or_array), shape, dtype)
        elif shape is None and dtype is None:
            self._source, self._voxels = "The array", _own_copy(path_or_array)
        else:
            raise AgfgenError("An array has its own shape and dtype. Leave them out: they are for raw files.")
        self._voxels.own.flags.writeable = False
        self._dim = dim = len(self._voxels.shape)
        lengths = checks.vector(voxel_size, "The voxel size", dim) if np.ndim(voxel_size) else [voxel_size] * dim
        self.voxel_size = tuple(checks.positive(length, "The voxel size") for length in lengths)
        self.size = tuple(n * length for n, length in zip(self._voxels.shape[::-1], self.voxel_size, strict=True))
        if threshold is None:
            threshold = _natural_threshold(self._voxels, self._source)
        self.threshold = checks.real(threshold, "The threshold")
        world.check_alike("An Image", self._source, [self.threshold, *self.voxel_size])
        self._walls: dict[tuple[bool, ...], Isosurface] = {}

    def _arguments(self) -> dict[str, Any]:
        return {
            "path_or_array": self._voxels,
            "voxel_size": self.voxel_size,
            "threshold": self.threshold,
            "name": self._names[0],
        }

    def _simplices(self, wraps: tuple[bool, ...], boxes: np.ndarray) -> np.ndarray:
        if (wraps := tuple(map(bool, wraps))) not in self._walls:
            self._walls[wraps] = Isosurface(self._voxels, self.threshold, wraps)
        return np.ascontiguousarray(self._walls[wraps].simplices(boxes / self.voxel_size) * self.voxel_size)

    def _region(self, placement: regions.Placement) -> regions.Region:
        return regions.clipped_polyhedron(placement, self._names[0], np.array(self.size), self._simplices)
