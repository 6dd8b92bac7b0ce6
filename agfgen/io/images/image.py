"""The shape of a scan or a picture."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from agfgen import checks
from agfgen.arrays import Flags, Floats, Point
from agfgen.errors import AgfgenError, brief
from agfgen.io.images.loading import check_settings, scan_of_array, scan_of_file
from agfgen.io.images.threshold import check_default_threshold, default_threshold
from agfgen.parallel.slabs import Slabs
from agfgen.shapes import regions
from agfgen.shapes.base import DEFAULT_NAME, Recipe, Shape, checked_name
from agfgen.shapes.scans.isosurface import Isosurface, WallRule
from agfgen.shapes.scans.segmentation import is_segmented, is_two_valued


def _checked_voxel_size(voxel_size: float | Point, dim: int) -> tuple[float, ...]:
    lengths = checks.vector(voxel_size, "The voxel size", dim) if np.ndim(voxel_size) else [voxel_size] * dim
    return tuple(checks.positive(length, "The voxel size") for length in lengths)


def _as_stored(threshold: float, dtype: np.dtype) -> float:
    """In single precision 0.7 is less than 0.7, but a voxel with that value is at the threshold."""
    if dtype.kind == "f" and abs(threshold) <= float(np.finfo(dtype).max):
        return float(dtype.type(threshold))
    return threshold


def _unnamed_rule(voxels: Slabs) -> WallRule:
    """That of a saved image which names none."""
    return "mask" if is_two_valued(voxels) else "fitted"


class Image(Shape, kind="image"):
    """The voxels of a scan or a picture that are at or above a threshold, with a smooth wall.

    The image fills the box from the origin to `size`, and combines and moves like any other shape. Each voxel's centre
    keeps its phase, so walls and throats one voxel wide survive, as do specks and closed pores. The wall carries on
    across the faces of a periodic grid that matches the image's box. `save` stores the voxels, so `load` does not need
    the scan.

    Parameters
    ----------
    path_or_array : str, os.PathLike or array_like
        A TIFF, PNG, BMP, JPEG, MetaImage, NRRD, VTK or .npy file, a folder of slices, a file of raw voxels, or an array
        of booleans, integers or finite floats. Array axes are (z, y, x), or (y, x), and row 0 lies at y = 0. Further
        axes of length 1 are dropped.
    voxel_size : float or sequence of float, optional
        One length, or one for each of x, y and z. By default it is that of a MetaImage, NRRD or VTK file, in the file's
        own unit, and otherwise 1.
    threshold : float, optional
        It applies to the stored numbers, at the file's own bit depth. By default it is the higher value of an image
        that has two, and otherwise Otsu's, with a warning if that is doubtful.
    name : str, default "surface"
        The name of its part of a domain's boundary. Shapes may share one.
    shape : sequence of int, optional
        For a raw file only: (nz, ny, nx) or (ny, nx).
    dtype : numpy dtype or str, optional
        For a raw file only, such as ">u2". By default it is "uint8".
    segmented : bool, optional
        Whether the values are labels, whose wall encloses the volume of the voxels, or grey, whose wall is where they
        cross the threshold. By default, that is told from the values at the wall.

    Attributes
    ----------
    size : tuple of float
        The lengths of its box, along x, y and z.
    voxel_size : tuple of float
        Along x, y and z.
    threshold : float
        As it was given or found.
    segmented : bool
        Whether the values were taken as labels.

    Raises
    ------
    AgfgenError
        If a file is missing, truncated or has several channels, or if the image has more than 2**28 voxels or is too
        large for the memory.

    Examples
    --------
    Four bright rows of twelve voxels, each 0.5 wide, have the area 12:

    >>> import agfgen as ag
    >>> import numpy as np
    >>> voxels = np.zeros((8, 12), np.uint8)
    >>> voxels[2:6] = 255
    >>> image = ag.Image(voxels, voxel_size=0.5)
    >>> image.size, image.threshold, image.segmented
    ((6.0, 4.0), 255.0, True)
    >>> domain = ag.Domain(ag.Grid((0, 0), image.size, 5), image)
    >>> round(float(ag.assemble(1 * ag.dx(domain=domain))), 2)
    12.0
    """

    voxels: Slabs  # with axes (z, y, x) or (y, x)
    level: float  # the threshold, as the voxels' type holds it

    def __init__(
        self,
        path_or_array: str | os.PathLike[str] | ArrayLike | Slabs,
        voxel_size: float | Point | None = None,
        threshold: float | None = None,
        name: str = DEFAULT_NAME,
        *,
        shape: Sequence[int] | None = None,
        dtype: DTypeLike | None = None,
        segmented: bool | None = None,
    ) -> None:
        self.wall_names = (checked_name(name),)
        if segmented is not None and not isinstance(segmented, bool | np.bool_):
            raise AgfgenError(f"segmented must be True, False or None, not {brief(repr(segmented))}.")
        if isinstance(path_or_array, str | os.PathLike):
            self._source = str(path_or_array)
            scan = scan_of_file(Path(path_or_array), shape, dtype)
        elif shape is None and dtype is None:
            self._source = "The array"
            scan = scan_of_array(path_or_array)
        else:
            raise AgfgenError("An array has its own shape and dtype. Leave them out: they are for raw files.")
        self.voxels = scan.voxels
        self.voxels.own.flags.writeable = False
        self.dim = len(self.voxels.shape)
        if voxel_size is None:
            voxel_size = scan.voxel_size or 1
        self.voxel_size = _checked_voxel_size(voxel_size, self.dim)
        self.size = tuple(n * length for n, length in zip(self.voxels.shape[::-1], self.voxel_size, strict=True))
        chosen = default_threshold(self.voxels, self._source) if threshold is None else threshold
        self.threshold = checks.real(chosen, "The threshold")
        check_settings(self._source, segmented, self.threshold, self.voxel_size)
        self.level = _as_stored(self.threshold, self.voxels.own.dtype)
        self.segmented = is_segmented(self.voxels, self.level) if segmented is None else bool(segmented)
        if threshold is None:
            check_default_threshold(self.voxels, self.level, self.segmented, self._source)
        self._rule: WallRule = "mask" if self.segmented else "crossing"
        self._walls: dict[tuple[bool, ...], Isosurface] = {}  # by the axes along which a grid repeats the image

    def __repr__(self) -> str:
        counts = " x ".join(map(str, self.voxels.shape[::-1]))
        return (
            f"<Image {self.wall_names[0]!r}: {counts} voxels of size {self.voxel_size}, threshold {self.threshold:g}>"
        )

    def bright(self) -> Flags:
        """Which voxels of the slab are at or above the threshold."""
        return self.voxels.own >= np.float64(self.level)

    def _arguments(self) -> Recipe:
        arguments: Recipe = {
            "path_or_array": self.voxels,
            "voxel_size": self.voxel_size,
            "threshold": self.level,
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
        image.level = image.threshold
        image._rule = rule or _unnamed_rule(image.voxels)
        image.segmented = image._rule == "mask"
        return image

    def simplices(self, wraps: tuple[bool, ...], boxes: Floats) -> Floats:
        """The wall, as `regions.Simplices` gives it."""
        wraps = tuple(map(bool, wraps))
        if wraps not in self._walls:
            self._walls[wraps] = Isosurface(self.voxels, self.level, wraps, self._rule)
        return np.ascontiguousarray(self._walls[wraps].simplices(boxes / self.voxel_size) * self.voxel_size)

    def region(self, placement: regions.Placement) -> regions.Region:
        return regions.clipped_polyhedron(placement, self.wall_names[0], np.array(self.size), self.simplices)
