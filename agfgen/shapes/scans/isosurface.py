"""The smooth wall between the two phases of an image. Arrays have axes (z, y, x), and points are (x, y, z)."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.arrays import Flags, Floats, Integers
from agfgen.errors import AgfgenError, warn
from agfgen.parallel.slabs import SLAB_COUNT, Block, Slabs
from agfgen.shapes.scans.contours import MARGIN, cubic_contour, linear_contour

MAX_SIMPLICES = 10_000_000  # for each slab
_MASK_BLUR = 1.2  # in voxels: less leaves ripples that add drag, and more rounds off real detail
_FITTED_BLUR = 0.6
_LEAST_BLUR = 0.4  # a narrower Gaussian hardly reaches the next voxel
_SHIFT_BLUR = 3.0
_WALL_BAND = 0.2  # of the contrast
_NOISE_SAMPLE = 2**16
_QUARTILE = 0.3186  # the lower one of a standard normal variable's absolute value
_TINY = 1e-30  # gives a sign to a voxel that is at the threshold
_VOLUME_TOLERANCE = 1e-4  # of the smaller phase
_MAX_LEVEL = 0.45
_MAX_TRIALS = 6

# "mask" is smooth, and encloses the volume of the voxels. "crossing" is where grey values cross the threshold.
# "fitted" moves a smoothed grey contour to the volume of the voxels. Only saved files that name no rule have it.
WallRule = Literal["mask", "crossing", "fitted"]
Spans = Sequence[Sequence[int]]  # along each axis, the first voxel of a block and the one after its last


def _block(counts: Sequence[int], wraps: Sequence[bool], spans: Spans) -> Block:
    """The voxels in the spans. One layer past each face of the box carries the image across it."""
    block = []
    for span, count, wrap in zip(spans, counts, wraps[::-1], strict=True):
        indices = np.arange(*span)
        block.append(indices % count if wrap else indices.clip(0, count - 1))
    return block


def _with_rim(spans: Spans) -> Spans:
    return [(first - 1, stop + 1) for first, stop in spans]


def _own_spans(image: Slabs) -> Spans:
    """Of the voxels between which a slab's wall is measured. The slabs' gaps between layers add up to the whole."""
    first = image.layers.start
    stop = image.layers.stop
    across = [(-1, count + 1) for count in image.shape[1:]]
    if first == stop:
        return [(0, 0), *across]
    return [(first - 1, stop + 1 if stop == image.shape[0] else stop), *across]


def _check_size(inside: Slabs, wraps: Sequence[bool]) -> None:
    dim = len(inside.shape)
    block = _block(inside.shape, wraps, _own_spans(inside))
    padded = np.pad(inside.blocks([block])[0], 1)
    voxel_faces = sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in range(dim))
    count = (dim - 1) * int(inside.total(voxel_faces))
    limit = MAX_SIMPLICES * SLAB_COUNT
    if count > limit:
        raise AgfgenError(
            f"The image's wall would have about {count:,} {'triangles' if dim == 3 else 'segments'}, and the "
            f"limit is {limit:,}. Crop the image, or filter out its noise, and check the threshold."
        )


def _blurred(values: Slabs, wraps: Sequence[bool], sigma: float) -> Slabs:
    modes = ["wrap" if wrap else "reflect" for wrap in reversed(wraps)]
    blur = partial(scipy.ndimage.gaussian_filter, sigma=sigma, mode=modes)
    return values.filtered(blur, reach=math.ceil(4 * sigma), wraps=wraps[-1])


def _smoothed(values: Slabs, wraps: Sequence[bool], sigma: float) -> Slabs:
    """The second pass puts back most of what the first takes from curved walls."""
    once = _blurred(values, wraps, sigma)
    twice = _blurred(once, wraps, sigma).own
    return values.like(np.subtract(2 * once.own, twice, out=twice))


def _grey_field(voxels: Slabs, threshold: float, inside: Flags) -> Floats:
    """Positive inside, with the phases about 1 apart."""
    values = np.subtract(voxels.own, threshold, dtype=float)
    values /= voxels.mean(inside) - voxels.mean(~inside)
    return values.astype(np.float32)


def _noise(field: Slabs) -> float:
    """Its standard deviation, from the smaller fourth differences, in which neither walls nor shading show."""
    stencil = np.array([1, -4, 6, -4, 1])
    if field.shape[-1] < len(stencil):
        return 0.0
    differences = field.sample(_NOISE_SAMPLE, len(stencil)) @ stencil
    return float(np.quantile(abs(differences), 0.25) / (_QUARTILE * np.linalg.norm(stencil)))


def _denoised(field: Slabs, wraps: Sequence[bool]) -> Slabs:
    """Noise roughens the wall, which adds drag. Smoothing moves the wall a little, so a clean scan is left alone."""
    sigma = min(_MASK_BLUR, 2.2 * _noise(field) ** (1 / 3))  # fitted to the flow in noisy scans of pipes
    if sigma < _LEAST_BLUR:
        return field
    # Clipped, so that a very bright grain does not push the wall away.
    clipped = field.own.clip(-1, 1)
    smooth = _smoothed(field.like(clipped), wraps, sigma).own
    # Noise averages out of what was removed at the wall. The rest is the wall's own shift, which is put back.
    nearness = np.exp(-((smooth / _WALL_BAND) ** 2))
    removed = _blurred(field.like(nearness * (clipped - smooth)), wraps, _SHIFT_BLUR).own
    smooth += removed / (_blurred(field.like(nearness), wraps, _SHIFT_BLUR).own + 1e-3)
    return field.like(smooth)


def _with_signs(field: Floats, inside: Flags, margin: float) -> Floats:
    """Each voxel's centre keeps its phase, so thin walls and throats survive."""
    return np.where(inside, field.clip(margin, None), field.clip(None, -margin))


def _spans_round(boxes: Floats, counts: Sequence[int]) -> list[Spans]:
    """Blocks of voxels that cover the boxes with room to spare, and are too far apart for their contours to meet."""
    runs = []
    for ends, count in zip(boxes.T[::-1], counts, strict=True):
        covered = np.zeros(count + 4, bool)  # from voxel -2
        for lower, upper in ends.T:
            first, stop = np.clip([np.floor(lower), np.ceil(upper) + 4], 1, count + 3).astype(int)
            covered[first:stop] = True
        runs.append(np.flatnonzero(np.diff(covered)).reshape(-1, 2) - 1)
    return list(itertools.product(*runs))


def _volume_and_area(simplices: Floats, counts: Integers) -> tuple[float, float]:
    """Within the box, by the divergence theorem.

    The layer between voxel centres that straddles a face is either a prism or the same as at the opposite face. So it
    counts half, and no simplex needs clipping.
    """
    edges = simplices[:, 1:] - simplices[:, :1]
    centres = simplices.mean(axis=1)
    normals = np.cross(edges[:, 0], edges[:, 1]) / 2 if len(counts) == 3 else edges[:, 0, ::-1] * (1, -1)
    depth = np.minimum(centres, counts - centres)
    weights = np.where(depth > 0.5, 1, np.where(depth > -0.5, 0.5, 0))
    reach = (centres[:, 0].clip(0.5, counts[0] - 0.5) + centres[:, 0].clip(-0.5, counts[0] + 0.5)) / 2
    volume = np.sum(reach * weights[:, 1:].prod(axis=1) * normals[:, 0])
    return float(volume), float(weights.prod(axis=1) @ np.linalg.norm(normals, axis=1))


class Isosurface:
    """The closed, outward mesh round the voxels at or above the threshold. Its unit is the voxel.

    An image in one slab keeps its whole mesh. A divided one keeps the field, and makes the parts that are asked for.
    """

    def __init__(self, voxels: Slabs, threshold: float, wraps: Sequence[bool], rule: WallRule = "mask") -> None:
        inside = voxels.own >= np.float64(threshold)
        self.wraps = wraps  # along x, y and z
        self._contour = linear_contour
        self._signed: Slabs | None = None  # the field, which is positive inside
        self._whole: Floats = np.zeros((0, inside.ndim, inside.ndim))  # the mesh: (simplices, corners, dim)
        target = voxels.like(inside).count_nonzero()
        if not target:
            return
        _check_size(voxels.like(inside), wraps)
        if rule == "mask" or target == voxels.size:
            self._fit(_smoothed(voxels.like(inside - np.float32(0.5)), wraps, _MASK_BLUR), inside, target)
        elif rule == "fitted":
            field = _grey_field(voxels, threshold, inside).clip(-1, 1)
            self._fit(_smoothed(voxels.like(field), wraps, _FITTED_BLUR), inside, target)
        else:
            self._contour = cubic_contour
            field = _denoised(voxels.like(_grey_field(voxels, threshold, inside)), wraps).own
            self._keep(voxels.like(_with_signs(field, inside, _TINY)))

    def _contours(self, signed: Slabs, blocks: Sequence[Spans]) -> Floats:
        """Closed off round each block of voxels, in voxels from the corner of the box."""
        rimmed = list(map(_with_rim, blocks))
        values = signed.blocks([_block(signed.shape, self.wraps, spans) for spans in rimmed])
        meshes = [self._whole[:0]]
        for field, spans in zip(values, rimmed, strict=True):
            first_centre = [first + 0.5 for first, _ in spans]
            meshes.append((self._contour(field) + first_centre)[..., ::-1])
        return np.concatenate(meshes)

    def _keep(self, signed: Slabs) -> None:
        if signed.is_divided:
            self._signed = signed
        else:
            self._whole = self._contours(signed, [_own_spans(signed)])

    def _measure(self, field: Slabs, inside: Flags) -> tuple[float, float]:
        """Keeps the field's contour, and gives its volume and its area."""
        signed = field.like(_with_signs(field.own, inside, MARGIN))
        self._keep(signed)
        simplices = self._whole
        if signed.is_divided:
            spans = _own_spans(signed)
            simplices = self._contours(signed, [spans])
            heights = simplices[..., -1].mean(axis=1) - 0.5
            simplices = simplices[(spans[0][0] < heights) & (heights < spans[0][1] - 1)]
        volume, area = signed.total(_volume_and_area(simplices, np.array(field.shape[::-1])))
        return float(volume), float(area)

    def _fit(self, field: Slabs, inside: Flags, target: int) -> None:
        """Finds the level at which the contour encloses `target` voxels, by the secant method."""
        tolerance = _VOLUME_TOLERANCE * min(target, field.size - target)
        level = 0.0
        last_level = last_volume = math.nan
        for trial in range(_MAX_TRIALS):
            volume, area = self._measure(field.like(field.own - np.float32(level)), inside)
            is_stuck = not area or level == last_level or volume == last_volume
            if abs(volume - target) <= tolerance or is_stuck:
                break
            # At first, take the wall to be about two voxels thick.
            slope = (volume - last_volume) / (level - last_level) if trial else -2 * area
            last_level = level
            last_volume = volume
            level = float(np.clip(level - (volume - target) / slope, -_MAX_LEVEL, _MAX_LEVEL))
        if abs(volume - target) > max(0.005 * field.size, 1):
            warn(
                f"The image's smooth wall encloses {volume / field.size:.1%} of the box, but its voxels fill "
                f"{target / field.size:.1%}. Its features are about one voxel wide: "
                "filter out noise, or use a finer scan."
            )

    def simplices(self, boxes: Floats) -> Floats:
        """A closed mesh. Of a divided image, it is the true one only within the boxes, (boxes, 2, dim)."""
        if self._signed is None:
            return self._whole
        return self._contours(self._signed, _spans_round(boxes, self._signed.shape))
