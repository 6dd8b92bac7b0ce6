"""The grey value halfway up the edges of a scan, which is where a symmetric blur leaves the true wall."""

from typing import NamedTuple

import numpy as np

from agfgen.arrays import Floats
from agfgen.parallel.slabs import Slabs

_MOST_VOXELS = 2**21  # of a rank, that are looked at
_ABOVE_NOISE = 6  # times the median step between neighbours, from which a step counts as part of an edge
_STAIRCASE = 1.25  # about how many pairs of neighbours a wall parts, for each voxel's face of its area


class EdgeMiddle(NamedTuple):
    level: float
    shrinkage: float  # the share of the rarer phase that is lost if the wall moves there from the threshold


def _neighbours(values: Floats) -> tuple[Floats, Floats]:
    """The lower and the higher value of each pair, along all axes."""
    lines = [np.moveaxis(values, axis, 0) for axis in range(values.ndim)]
    first = np.concatenate([line[:-1].ravel() for line in lines])
    second = np.concatenate([line[1:].ravel() for line in lines])
    return np.minimum(first, second), np.maximum(first, second)


def edge_middle(voxels: Slabs, threshold: float) -> EdgeMiddle | None:
    """None if no edge stands out of the noise. Steps weighted by their heights have their mean halfway up a ramp."""
    side = round(_MOST_VOXELS ** (1 / voxels.own.ndim))
    centre = tuple(slice(max(0, (size - side) // 2), (size + side) // 2) for size in voxels.own.shape)
    values = voxels.own[centre].astype(float)
    low, high = _neighbours(values)
    steps = high - low
    sample = steps[:: 1 + len(steps) // 10_007]
    noise = np.median(sample) if len(sample) else 0
    weights = np.where(steps > _ABOVE_NOISE * noise, steps, 0)
    crossings = steps[(low < threshold) & (threshold <= high)]
    sums = [weights.sum(), weights @ (low + high) / 2, len(crossings), crossings.sum()]
    sums += [np.count_nonzero(values < threshold), np.count_nonzero(values >= threshold)]
    weight, moment, count, rise, dark, bright = voxels.total(np.array(sums))
    if not weight or not count:
        return None
    level = moment / weight
    into_rarer = threshold - level if dark < bright else level - threshold
    area_over_slope = (count / _STAIRCASE) ** 2 / rise
    return EdgeMiddle(float(level), float(into_rarer * area_over_slope / min(dark, bright)))
