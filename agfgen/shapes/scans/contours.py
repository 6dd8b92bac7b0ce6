"""Closed meshes round the positive entries of an array, in units of its indices and in the order of its axes.

A mesh is an array (simplices, dim, dim) of the corners of its triangles, or in 2D of its segments.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from agfgen.arrays import Flags, Floats, Integers

MARGIN = 0.02  # the least size of a value that marching cubes is given, where the phases are about 1 apart
_BITS = 12
_STEPS = 2**_BITS  # places for a vertex on an edge: rounding to them leaves flat walls exactly flat
_CLEARANCE = 16  # in steps, from a vertex to the ends of its edge, so that no simplex collapses

# Gives the points, (edges, dim), at which the wall crosses the edges from `start` to `start + step`.
Crossings = Callable[[Integers, Integers | Flags], Floats]


def _linear_crossings(field: Floats, start: Integers, step: Integers | Flags) -> Floats:
    first, second = (field[tuple(end.T)].astype(float) for end in (start, start + step))
    share = np.round(_STEPS * first / (first - second)) / _STEPS
    return start + step * share[:, None]


def _bending(field: Floats, indices: Integers) -> Floats:
    """The Laplacian along the level set at these flat indices: its curvature, up to 1, times the field's slope."""

    def at(offset: int) -> Floats:
        return field.take(indices + offset, mode="clip")

    strides = [stride // field.itemsize for stride in field.strides]
    centre = at(0)
    sides = [(at(-stride), at(stride)) for stride in strides]
    gradient = np.array([(ahead - behind) / 2 for behind, ahead in sides])
    slope = np.linalg.norm(gradient, axis=0)
    normal = gradient / np.where(slope > 0, slope, 1)
    bending = sum((1 - n**2) * (ahead + behind - 2 * centre) for n, (behind, ahead) in zip(normal, sides, strict=True))
    for (m, a), (n, b) in itertools.combinations(zip(normal, strides, strict=True), 2):
        bending -= m * n * ((at(a + b) - at(a - b)) - (at(b - a) - at(-a - b))) / 2
    return np.clip(bending, -slope, slope)


def _cubic_crossings(field: Floats, start: Integers, step: Integers | Flags) -> Floats:
    """A straight line between two voxels misses by a tenth of a voxel where the profile is curved."""
    origin = np.ravel_multi_index(tuple(start.T), field.shape)
    stride = np.ravel_multi_index(tuple((start + step).T), field.shape) - origin
    before, first, second, after = (field.take(origin + k * stride, mode="clip").astype(float) for k in range(-1, 3))
    along = (start * step).sum(axis=1)
    closing = (along == 0) | (along + 2 == step @ field.shape)  # edges to the rim, which only closes the mesh
    rise = np.where(closing, 1, second - first)
    level = -first / rise
    # Flat facets cut inside a curved wall, on average by a twelfth of its curvature, so the vertices go as far outside.
    level += ((1 - level) * _bending(field, origin) + level * _bending(field, origin + stride)) / (12 * rise)
    # The end slopes of the cubic through the four values, scaled to rise by 1. Between 0 and 3 they keep it monotone.
    early = ((6 * second - 3 * first - 2 * before - after) / (6 * rise)).clip(0, 3)
    late = ((3 * second - 6 * first + 2 * after + before) / (6 * rise)).clip(0, 3)
    quadratic = 3 - 2 * early - late
    cubic = early + late - 2
    share: Floats = np.full(len(start), 0.5)
    for bit in range(2, _BITS + 3):  # bisection
        share += np.sign(level - share * (early + share * (quadratic + share * cubic))) / 2**bit
    share = np.round(_STEPS * share).clip(_CLEARANCE, _STEPS - _CLEARANCE) / _STEPS
    share[closing] = 0.5
    return start + step * share[:, None]


def _segments(field: Floats, crossings: Crossings) -> Floats:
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
    following = np.roll(corners, -1, axis=0)
    starts = np.minimum(corners, following)
    steps = abs(corners - following)
    return np.stack([crossings(squares + starts[edge], steps[edge]) for edge in (leaving, entering)], axis=1)


def _triangles(field: Floats, crossings: Crossings) -> Floats:
    from skimage.measure import marching_cubes

    # The bias breaks ties on saddles, which two cubes could otherwise settle differently and leave a hole.
    rough, faces, *_ = marching_cubes(np.where(field > 0, np.float32(1000.137), np.float32(1000)) * field, 0)
    # Single precision would not give the same wall on the two sides of a periodic box.
    start = np.floor(rough).astype(np.intp)
    step = rough != start
    on_edge = step.sum(axis=1) == 1
    points = start + (np.round(16 * (rough - start)) / 16).clip(1 / 16, 15 / 16)  # those that lie within a cube
    points[on_edge] = crossings(start[on_edge], step[on_edge])
    return points[faces]


def _march(field: Floats, crossings: Crossings) -> Floats:
    if not (field > 0).any():
        return np.zeros((0, field.ndim, field.ndim))
    return _triangles(field, crossings) if field.ndim == 3 else _segments(field, crossings)


def linear_contour(field: Floats) -> Floats:
    """The array's outermost layers count as negative. No value may be smaller than `MARGIN`."""
    closed = np.pad(field[(slice(1, -1),) * field.ndim], 1, constant_values=-1)
    return _march(closed, partial(_linear_crossings, closed))


def cubic_contour(field: Floats) -> Floats:
    """The array's outermost layers count as negative, but still give slopes. No value may be zero."""
    inner = field[(slice(1, -1),) * field.ndim]
    closed = np.pad(np.copysign(abs(inner).clip(MARGIN, 1), inner), 1, constant_values=-1)
    return _march(closed, partial(_cubic_crossings, np.ascontiguousarray(field)))
