"""The smooth wall between the two phases of an image. Arrays have axes (z, y, x), and points are (x, y, z)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.errors import AgfgenError, warn
from agfgen.ranks import world
from agfgen.ranks.slabs import Slabs

MAX_SIMPLICES = 10_000_000
_BINARY_BLUR, _GREY_BLUR = 1.2, 0.6  # in voxels: less leaves ripples that add drag, and more rounds off real detail
_MARGIN = 0.02  # the least size of a value, where the phases are about 1 apart
_STEPS = 2**12  # places for a vertex on an edge: rounding to them leaves flat walls exactly flat
_VOLUME_TOLERANCE, _MAX_LEVEL, _MAX_TRIALS = 1e-4, 0.45, 6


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


def _smoothed(values: Slabs, wraps: Sequence[bool], sigma: float) -> np.ndarray:
    """The second pass puts back what the first takes from curved walls."""
    modes, count = ["wrap" if wrap else "reflect" for wrap in reversed(wraps)], values.shape[0]
    reach = 2 * math.ceil(4 * sigma) * (world.SIZE > 1)
    layers = np.arange(values.layers.start - reach, values.layers.stop + reach) % ((2 - wraps[-1]) * count)
    once = scipy.ndimage.gaussian_filter(
        values.with_layers(np.minimum(layers, 2 * count - 1 - layers)) if reach else values.own, sigma, mode=modes
    )
    twice = scipy.ndimage.gaussian_filter(once, sigma, mode=modes)
    once *= 2
    once -= twice
    return once[reach : len(once) - reach]


def _field(voxels: Slabs, threshold: float, inside: np.ndarray, wraps: Sequence[bool]) -> np.ndarray:
    """Positive inside, with the phases about 1 apart."""
    if not world.anywhere(not inside.all()) or is_two_valued(voxels):
        return _smoothed(voxels.like(inside - np.float32(0.5)), wraps, _BINARY_BLUR)
    values = np.subtract(voxels.own, threshold, dtype=float)
    values /= voxels.mean(inside) - voxels.mean(~inside)
    # Clipped, so that a very bright grain does not push the wall away.
    return _smoothed(voxels.like(values.clip(-1, 1, out=values).astype(np.float32)), wraps, _GREY_BLUR)


def is_two_valued(voxels: Slabs) -> bool:
    low, high = voxels.extremes()
    return not world.anywhere(np.any((voxels.own > np.float64(low)) & (voxels.own < np.float64(high))))


def _crossings(field: np.ndarray, start: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Where the field is zero on the edges from `start` to `start + step`, which run up an axis."""
    first, second = (field[tuple(end.T)].astype(float) for end in (start, start + step))
    return start + step * (np.round(_STEPS * first / (first - second)) / _STEPS)[:, None]


def _segments(field: np.ndarray) -> np.ndarray:
    """Marching squares."""
    corners = np.array([(0, 0), (0, 1), (1, 1), (1, 0)])  # anticlockwise, as (y, x)
    positive = field > 0
    signs = np.stack([positive[:-1, :-1], positive[:-1, 1:], positive[1:, 1:], positive[1:, :-1]], axis=-1)
    rows, columns, leaving = np.nonzero(signs & ~np.roll(signs, -1, axis=-1))
    squares = np.column_stack([rows, columns])
    here, after, opposite, before = (field[tuple((squares + corners[(leaving + k) % 4]).T)] for k in range(4))
    entering = np.where(opposite > 0, 1, np.where(before > 0, 2, 3))
    apart = (opposite > 0) & (before < 0) & (here * opposite < after * before)  # a saddle whose middle is outside
    entering = (leaving + np.where(apart, 3, entering)) % 4
    starts, steps = np.minimum(corners, np.roll(corners, -1, axis=0)), abs(corners - np.roll(corners, -1, axis=0))
    return np.stack([_crossings(field, squares + starts[edge], steps[edge]) for edge in (leaving, entering)], axis=1)


def _triangles(field: np.ndarray) -> np.ndarray:
    from skimage.measure import marching_cubes

    # The bias breaks ties on saddles, which two cubes could otherwise settle differently and leave a hole.
    rough, faces, *_ = marching_cubes(np.where(field > 0, np.float32(1000.137), np.float32(1000)) * field, 0)
    # Single precision would not give the same wall on the two sides of a periodic box.
    start = np.floor(rough).astype(np.intp)
    step = rough != start
    on_edge = step.sum(axis=1) == 1
    points = start + (np.round(16 * (rough - start)) / 16).clip(1 / 16, 15 / 16)  # those that lie within a cube
    points[on_edge] = _crossings(field, start[on_edge], step[on_edge])
    return points[faces]


def _contour(signed: np.ndarray, spans: Sequence[Sequence[int]]) -> np.ndarray:
    """Closed off round a block of voxels, in voxels from the corner of the box."""
    if not (signed > 0).any():
        return np.zeros((0, signed.ndim, signed.ndim))
    simplices = (_triangles if signed.ndim == 3 else _segments)(np.pad(signed, 1, constant_values=-1))
    return (simplices + [span[0] - 0.5 for span in spans])[..., ::-1]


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
    """The closed, outward mesh round the voxels at or above the threshold, with their volume. Its unit is the voxel."""

    def __init__(self, voxels: Slabs, threshold: float, wraps: Sequence[bool]) -> None:
        self.wraps, inside = wraps, voxels.own >= np.float64(threshold)
        self._signed: Slabs | None = None
        self._whole = np.zeros((0, inside.ndim, inside.ndim))
        if target := world.count(np.count_nonzero(inside)):
            _check_size(voxels.like(inside), wraps)
            self._fit(voxels.like(_field(voxels, threshold, inside, wraps)), inside, target)

    def _contours(self, signed: Slabs, blocks: Sequence[Sequence[Sequence[int]]]) -> np.ndarray:
        values = signed.blocks([_block(signed.shape, self.wraps, spans) for spans in blocks])
        return np.concatenate([self._whole[:0], *map(_contour, values, blocks)])

    def _measure(self, field: Slabs, inside: np.ndarray) -> tuple[float, float]:
        """Each voxel's centre keeps its phase, so thin walls and throats survive."""
        signed = field.like(np.where(inside, field.own.clip(_MARGIN, None), field.own.clip(None, -_MARGIN)))
        spans = _own_spans(signed)
        simplices = self._contours(signed, [spans])
        if world.SIZE == 1:
            self._whole = simplices
        else:
            self._signed, heights = signed, simplices[..., -1].mean(axis=1) - 0.5
            simplices = simplices[(spans[0][0] < heights) & (heights < spans[0][1] - 1)]
        return world.total(_volume_and_area(simplices, np.array(field.shape[::-1])))

    def _fit(self, field: Slabs, inside: np.ndarray, target: int) -> None:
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
