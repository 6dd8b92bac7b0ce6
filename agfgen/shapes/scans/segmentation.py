"""Whether an image's values are labels, which only name phases, or grey, which places the wall within a voxel.

No file says which, and neither the type nor the count of values tells: each grain may have its own label, and the scan
of a flat fracture may have three values. The difference is at the wall, which labels jump across and grey climbs.
"""

import numpy as np

from agfgen.arrays import Floats
from agfgen.errors import warn
from agfgen.parallel.slabs import Slabs

FEW_VALUES = 16
_MOST_PROFILES = 200_000  # along each axis
_LEAST_CLIMB = 0.25  # net steps up beside a crossing: a blurred scan has 2, sharp partial volumes 1, and labels 0
_FEW_PHASES = 4


def is_two_valued(voxels: Slabs) -> bool:
    if voxels.own.dtype == bool:
        return True
    low, high = voxels.extremes()
    between = (voxels.own > np.float64(low)) & (voxels.own < np.float64(high))
    return not voxels.like(between).any()


def _profiles(voxels: Slabs, threshold: float, axis: int) -> Floats:
    """Rows of four values across the wall, which lies between the middle two, from dark to bright."""
    rows = voxels.sample_crossings(_MOST_PROFILES, threshold, axis).astype(float)
    return np.where(rows[:, 1:2] < threshold, rows, rows[:, ::-1])


def _climbs(profiles: Floats, threshold: float) -> Floats:
    """For the two voxels at the wall: 1 if the next one out is further from the threshold, -1 if nearer, 0 if level.

    It is NaN if that one is past another wall.
    """
    dark = np.where(profiles[:, 0] < threshold, np.sign(profiles[:, 1] - profiles[:, 0]), np.nan)
    bright = np.where(profiles[:, 3] >= threshold, np.sign(profiles[:, 3] - profiles[:, 2]), np.nan)
    return np.column_stack([dark, bright])


def _is_flat_coating(value: float, profiles: Floats, threshold: float) -> bool:
    """A flat layer of one value may be a third phase or a mixture of two. Only the threshold gives a hint."""
    across = profiles[(profiles[:, 1:3] == value).any(axis=1)]
    low = across.min()
    high = across.max()
    label = bool(abs(threshold - (low + high) / 2) > (high - low) / 6)
    warn(
        f"The image has a flat layer, one voxel thick, of the value {value:g} between {low:g} and {high:g}. It is "
        f"taken as {'a label, so the wall lies beside it' if label else 'grey, so the wall lies within it'}. Give "
        "segmented=True for labels, or segmented=False for grey (--segmented or --no-segmented in the command)."
    )
    return label


def is_segmented(voxels: Slabs, threshold: float) -> bool:
    """Whether the values tell no more about the wall at this threshold than its mask does."""
    if is_two_valued(voxels):
        return True
    by_axis = [_profiles(voxels, threshold, axis) for axis in range(len(voxels.shape))]
    profiles = np.concatenate(by_axis)
    if not len(profiles):  # any wall is next to a face of the box
        return voxels.has_at_most(FEW_VALUES)
    at_wall = profiles[:, 1:3]
    climbs = _climbs(profiles, threshold)
    values = np.unique(at_wall)
    climb = np.nansum(climbs)
    if len(values) > FEW_VALUES and np.mean(climbs == 0) < 0.25 and climb > 4 * np.sqrt(climbs.size):
        return False  # noise, which is never level, hides much of the climb, but leaves more than chance would
    if climb < _LEAST_CLIMB * len(profiles) or 3 * np.sum(climbs < 0) > np.sum(climbs > 0):  # labels have no order
        return True
    if len(values) > FEW_VALUES:
        return False
    if np.all(profiles == np.round(profiles)) and np.ptp(profiles) < _FEW_PHASES:  # numbered in a row
        return True
    # A phase has some depth, so it is often level. A mixture of two phases is only passed through.
    beside = {value: climbs[at_wall == value] for value in values}
    mixtures = [value for value, steps in beside.items() if np.sum(steps > 0) > 2 * np.sum(steps <= 0)]
    if len(mixtures) != 1:
        return not mixtures
    if sum(np.any(rows[:, 1:3] == mixtures[0]) for rows in by_axis) > 1:
        return True  # a coating: a curved or tilted wall would mix the phases in many proportions
    return voxels.has_at_most(_FEW_PHASES) and _is_flat_coating(mixtures[0], profiles, threshold)
