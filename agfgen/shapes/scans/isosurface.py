"""The smooth wall between the two phases of an image. Arrays have axes (z, y, x), and points are (x, y, z)."""

import itertools
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.errors import AgfgenError, warn
from agfgen.parallel import world
from agfgen.parallel.slabs import Slabs
from agfgen.shapes.scans.contours import MARGIN, cubic_contour, linear_contour

MAX_SIMPLICES = 10_000_000
_MASK_BLUR = 1.2  # in voxels: less leaves ripples that add drag, and more rounds off real detail
_FITTED_BLUR = 0.6
_LEAST_BLUR = 0.4  # a narrower Gaussian hardly reaches the next voxel
_SHIFT_BLUR = 3.0
_WALL_BAND = 0.2  # of the contrast
_NOISE_SAMPLE = 2**16
_QUARTILE = 0.3186  # the lower one of a standard normal variable's absolute value
_TINY = 1e-30  # gives a sign to a voxel that is at the threshold
_VOLUME_TOLERANCE, _MAX_LEVEL, _MAX_TRIALS = 1e-4, 0.45, 6

# "mask" is smooth, and encloses the volume of the voxels. "crossing" is where grey values cross the threshold.
# "fitted" moves a smoothed grey contour to the volume of the voxels. Only saved files that name no rule have it.
WallRule = Literal["mask", "crossing", "fitted"]


def _block(counts: Sequence[int], wraps: Sequence[bool], spans: Sequence[Sequence[int]]) -> list[np.ndarray]:
    """The voxels in a span along each axis. One layer past each face of the box carries the image across it."""
    ranges = (np.arange(*span) for span in spans)
    return [r % n if wrap else r.clip(0, n - 1) for r, n, wrap in zip(ranges, counts, wraps[::-1], strict=True)]


def _own_spans(image: Slabs) -> list[tuple[int, int]]:
    """Of the voxels between which a rank measures the wall. The ranks' gaps between layers add up to the whole."""
    first, last = image.layers.start, image.layers.stop
    layers = (first - 1, last + (last == image.shape[0])) if first < last else (0, 0)
    return [layers, *((-1, count + 1) for count in image.shape[1:])]


def _check_size(inside: Slabs, wraps: Sequence[bool]) -> None:
    padded, dim = np.pad(inside.blocks([_block(inside.shape, wraps, _own_spans(inside))])[0], 1), len(inside.shape)
    count = world.count((dim - 1) * sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in range(dim)))
    if count > (limit := MAX_SIMPLICES * world.SIZE):
        raise AgfgenError(
            f"The image's wall would have about {count:,} {'triangles' if dim == 3 else 'segments'}, and the "
            f"limit is {limit:,}. Crop the image, or filter out its noise, and check the threshold."
        )


def _blurred(values: Slabs, wraps: Sequence[bool], sigma: float) -> Slabs:
    modes, count = ["wrap" if wrap else "reflect" for wrap in reversed(wraps)], values.shape[0]
    reach = math.ceil(4 * sigma) * (world.SIZE > 1)
    layers = np.arange(values.layers.start - reach, values.layers.stop + reach) % ((2 - wraps[-1]) * count)
    blurred = scipy.ndimage.gaussian_filter(
        values.with_layers(np.minimum(layers, 2 * count - 1 - layers)) if reach else values.own, sigma, mode=modes
    )
    return values.like(blurred[reach : len(blurred) - reach])


def _smoothed(values: Slabs, wraps: Sequence[bool], sigma: float) -> Slabs:
    """The second pass puts back most of what the first takes from curved walls."""
    once = _blurred(values, wraps, sigma)
    twice = _blurred(once, wraps, sigma).own
    return values.like(np.subtract(2 * once.own, twice, out=twice))


def _grey_field(voxels: Slabs, threshold: float, inside: np.ndarray) -> np.ndarray:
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


def _with_signs(field: np.ndarray, inside: np.ndarray, margin: float) -> np.ndarray:
    """Each voxel's centre keeps its phase, so thin walls and throats survive."""
    return np.where(inside, field.clip(margin, None), field.clip(None, -margin))


def _spans_round(boxes: np.ndarray, counts: Sequence[int]) -> list[Sequence[Sequence[int]]]:
    """Blocks of voxels that cover the boxes with room to spare, and are too far apart for their contours to meet."""
    runs = []
    for ends, count in zip(boxes.T[::-1], counts, strict=True):
        covered = np.zeros(count + 4, bool)  # from voxel -2
        for lower, upper in ends.T:
            covered[slice(*np.clip([np.floor(lower), np.ceil(upper) + 4], 1, count + 3).astype(int))] = True
        runs.append(np.flatnonzero(np.diff(covered)).reshape(-1, 2) - 1)
    return list(itertools.product(*runs))


def _volume_and_area(simplices: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Within the box, by the divergence theorem.

    The layer between voxel centres that straddles a face is either a prism or the same as at the opposite face. So it
    counts half, and no simplex needs clipping.
    """
    edges, centres = simplices[:, 1:] - simplices[:, :1], simplices.mean(axis=1)
    normals = np.cross(edges[:, 0], edges[:, 1]) / 2 if len(counts) == 3 else edges[:, 0, ::-1] * (1, -1)
    depth = np.minimum(centres, counts - centres)
    weights = np.where(depth > 0.5, 1, np.where(depth > -0.5, 0.5, 0))
    reach = (centres[:, 0].clip(0.5, counts[0] - 0.5) + centres[:, 0].clip(-0.5, counts[0] + 0.5)) / 2
    volume = np.sum(reach * weights[:, 1:].prod(axis=1) * normals[:, 0])
    return float(volume), float(weights.prod(axis=1) @ np.linalg.norm(normals, axis=1))


class Isosurface:
    """The closed, outward mesh round the voxels at or above the threshold. Its unit is the voxel."""

    def __init__(self, voxels: Slabs, threshold: float, wraps: Sequence[bool], rule: WallRule = "mask") -> None:
        inside = voxels.own >= np.float64(threshold)
        self.wraps = wraps
        self._contour = linear_contour
        self._signed: Slabs | None = None
        self._whole = np.zeros((0, inside.ndim, inside.ndim))
        if not (target := world.count(np.count_nonzero(inside))):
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

    def _contours(self, signed: Slabs, blocks: Sequence[Sequence[Sequence[int]]]) -> np.ndarray:
        """Closed off round each block of voxels, in voxels from the corner of the box."""
        rimmed = [[(first - 1, last + 1) for first, last in spans] for spans in blocks]
        values = signed.blocks([_block(signed.shape, self.wraps, spans) for spans in rimmed])
        meshes = [self._whole[:0]]
        for field, spans in zip(values, rimmed, strict=True):
            meshes.append((self._contour(field) + [first + 0.5 for first, _ in spans])[..., ::-1])
        return np.concatenate(meshes)

    def _keep(self, signed: Slabs) -> None:
        if world.SIZE == 1:
            self._whole = self._contours(signed, [_own_spans(signed)])
        else:
            self._signed = signed

    def _measure(self, field: Slabs, inside: np.ndarray) -> tuple[float, float]:
        signed = field.like(_with_signs(field.own, inside, MARGIN))
        self._keep(signed)
        simplices = self._whole
        if world.SIZE > 1:
            spans = _own_spans(signed)
            simplices = self._contours(signed, [spans])
            heights = simplices[..., -1].mean(axis=1) - 0.5
            simplices = simplices[(spans[0][0] < heights) & (heights < spans[0][1] - 1)]
        return world.total(_volume_and_area(simplices, np.array(field.shape[::-1])))

    def _fit(self, field: Slabs, inside: np.ndarray, target: int) -> None:
        """Finds the level at which the contour encloses `target` voxels."""
        tolerance = _VOLUME_TOLERANCE * min(target, field.size - target)
        level, last = 0.0, None
        for _ in range(_MAX_TRIALS):
            volume, area = self._measure(field.like(field.own - np.float32(level)), inside)
            if abs(volume - target) <= tolerance or not area or (last and (level == last[0] or volume == last[1])):
                break
            # At first, take the wall to be about two voxels thick.
            slope = (volume - last[1]) / (level - last[0]) if last else -2 * area
            last, level = (level, volume), float(np.clip(level - (volume - target) / slope, -_MAX_LEVEL, _MAX_LEVEL))
        if abs(volume - target) > max(0.005 * field.size, 1):
            warn(
                f"The image's smooth wall encloses {volume / field.size:.1%} of the box, but its voxels fill "
                f"{target / field.size:.1%}. Its features are about one voxel wide: "
                "filter out noise, or use a finer scan."
            )

    def simplices(self, boxes: np.ndarray) -> np.ndarray:
        """Under MPI, a closed mesh that is the true one only within the boxes."""
        if self._signed is None:
            return self._whole
        return self._contours(self._signed, _spans_round(boxes, self._signed.shape))
