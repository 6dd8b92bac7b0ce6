"""The smooth wall between the two phases of an image. Arrays have axes (z, y, x), and points are (x, y, z)."""

from collections.abc import Sequence

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.errors import AgfgenError, warn

MAX_SIMPLICES = 10_000_000
_BINARY_BLUR, _GREY_BLUR = 1.2, 0.6  # in voxels: less leaves ripples that add drag, and more rounds off real detail
_MARGIN = 0.02  # the least size of a value, where the phases are about 1 apart
_STEPS = 2**12  # places for a vertex on an edge: rounding to them leaves flat walls exactly flat
_VOLUME_TOLERANCE, _MAX_LEVEL, _MAX_TRIALS = 1e-4, 0.45, 6
_PAD = 2


def _padded(field: np.ndarray, wraps: Sequence[bool], outside: float) -> np.ndarray:
    """One more layer that carries the image across each face of its box, and one that closes it off."""
    for axis, wrap in enumerate(reversed(wraps)):
        field = field.take(np.arange(-1, field.shape[axis] + 1), axis, mode="wrap" if wrap else "clip")
    return np.pad(field, 1, constant_values=outside)


def _check_size(inside: np.ndarray, wraps: Sequence[bool]) -> None:
    padded = _padded(inside, wraps, False)
    count = (inside.ndim - 1) * sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in range(inside.ndim))
    if count > MAX_SIMPLICES:
        raise AgfgenError(
            f"The image's wall would have about {count:,} {'triangles' if inside.ndim == 3 else 'segments'}, and the "
            f"limit is {MAX_SIMPLICES:,}. Crop the image, or filter out its noise, and check the threshold."
        )


def _smoothed(values: np.ndarray, wraps: Sequence[bool], sigma: float) -> np.ndarray:
    """The second pass puts back what the first takes from curved walls."""
    modes = ["wrap" if wrap else "reflect" for wrap in reversed(wraps)]
    once = scipy.ndimage.gaussian_filter(values, sigma, mode=modes)
    twice = scipy.ndimage.gaussian_filter(once, sigma, mode=modes)
    once *= 2
    once -= twice
    return once


def _field(voxels: np.ndarray, threshold: float, inside: np.ndarray, wraps: Sequence[bool]) -> np.ndarray:
    """Positive inside, with the phases about 1 apart."""
    if not inside.any() or inside.all() or is_two_valued(voxels):
        return _smoothed(inside - np.float32(0.5), wraps, _BINARY_BLUR)
    contrast = voxels.mean(where=inside, dtype=float) - voxels.mean(where=~inside, dtype=float)
    values = np.subtract(voxels, threshold, dtype=float)
    values /= contrast
    # Clipped, so that a very bright grain does not push the wall away.
    return _smoothed(values.clip(-1, 1, out=values).astype(np.float32), wraps, _GREY_BLUR)


def is_two_valued(voxels: np.ndarray) -> bool:
    return bool(np.all((voxels == voxels.min()) | (voxels == voxels.max())))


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


def _contour(field: np.ndarray, inside: np.ndarray, wraps: Sequence[bool]) -> np.ndarray:
    """In voxels from the corner of the box. Each voxel's centre keeps its phase, so thin walls and throats survive."""
    padded = _padded(np.where(inside, field.clip(_MARGIN, None), field.clip(None, -_MARGIN)), wraps, -1)
    return (_triangles if field.ndim == 3 else _segments)(padded)[..., ::-1] - (_PAD - 0.5)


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


def isosurface(voxels: np.ndarray, threshold: float, wraps: Sequence[bool]) -> np.ndarray:
    """The closed, outward mesh round the voxels at or above the threshold, with their volume. Its unit is the voxel."""
    inside, counts = voxels >= np.float64(threshold), np.array(voxels.shape[::-1])
    if not (target := np.count_nonzero(inside)):
        return np.zeros((0, voxels.ndim, voxels.ndim))
    _check_size(inside, wraps)
    field = _field(voxels, threshold, inside, wraps)
    tolerance = _VOLUME_TOLERANCE * min(target, inside.size - target)
    level, last = 0.0, None
    for _ in range(_MAX_TRIALS):
        simplices = _contour(field - np.float32(level), inside, wraps)
        volume, area = _volume_and_area(simplices, counts)
        if abs(volume - target) <= tolerance or not area or (last and (level == last[0] or volume == last[1])):
            break
        # At first, take the wall to be about two voxels thick.
        slope = (volume - last[1]) / (level - last[0]) if last else -2 * area
        last, level = (level, volume), float(np.clip(level - (volume - target) / slope, -_MAX_LEVEL, _MAX_LEVEL))
    if abs(volume - target) > max(0.005 * inside.size, 1):
        warn(
            f"The image's smooth wall encloses {volume / inside.size:.1%} of the box, but its voxels fill "
            f"{target / inside.size:.1%}. Its features are about one voxel wide: filter out noise, or use a finer scan."
        )
    return simplices
