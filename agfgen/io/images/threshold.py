"""The default threshold of an image, and the reasons to doubt it."""

import math

import numpy as np

from agfgen.arrays import Floats
from agfgen.errors import AgfgenError, warn
from agfgen.parallel.slabs import Entries, Slabs, histogram
from agfgen.shapes.scans.edges import edge_middle
from agfgen.shapes.scans.segmentation import FEW_VALUES, is_two_valued

_BINS = 2**16
_SAMPLE = 2**18  # voxels on which a threshold is judged
_TAIL = 0.01  # the share of the voxels at either end of the histogram that may be stray
_SWELLING = 0.03  # of the volume of a phase. It is about a tenth of a permeability.


def _bin_edges(low: float, high: float, dtype: np.dtype) -> Floats:
    whole = dtype.kind != "f" and high - low < _BINS
    return np.arange(low, high + 2) if whole else np.linspace(low, high, _BINS + 1)


def _otsu(counts: Floats, edges: Floats) -> float:
    below = np.cumsum(counts)[:-1]
    moments = np.cumsum(counts * np.arange(len(counts)))
    above = counts.sum() - below
    dark = moments[:-1] / below
    bright = (moments[-1] - moments[:-1]) / above
    spread = below * above * (bright - dark) ** 2
    best = np.flatnonzero(spread == spread.max())  # all the bins of an empty gap, which give one mask
    # A grey wall moves with the threshold even there, and belongs halfway between the phases.
    halfway = (dark[best[0]] + bright[best[0]]) / 2
    nearest = best[np.argmin(abs(best + 0.5 - halfway))]
    return float(edges[nearest + 1])


def _split(values: Entries) -> float:
    """Otsu's threshold of values that are not all equal."""
    edges = _bin_edges(float(values.min()), float(values.max()), values.dtype)
    return _otsu(histogram(values, edges), edges)


def _valley_and_peak(values: Entries, threshold: float) -> tuple[int, int]:
    """The histogram's height halfway between the two phases, and the lower of its heights at their means."""
    bright = values >= np.float64(threshold)
    means = [values[phase].mean(dtype=float) for phase in (~bright, bright)]
    reach = (means[1] - means[0]) / 6
    valley, *peaks = (np.count_nonzero(abs(values - middle) <= reach) for middle in (np.mean(means), *means))
    return int(valley), int(min(peaks))


def _inner_valley(phase: Entries, least: float) -> float | None:
    """Where one phase's own histogram falls into two clear parts, each of at least so many voxels."""
    if len(np.unique(phase)) <= FEW_VALUES:
        return None
    threshold = _split(phase)
    below = np.count_nonzero(phase < np.float64(threshold))
    valley, peak = _valley_and_peak(phase, threshold)
    both_are_large = min(below, len(phase) - below) >= least
    return threshold if both_are_large and 4 * (valley + 5) < peak else None


def _doubt(values: Entries, threshold: float, segmented: bool) -> str | None:
    """What speaks against Otsu's threshold, given sorted values."""
    distinct = np.unique(values)
    dark, bright = np.split(values, [np.count_nonzero(values < np.float64(threshold))])
    tail = math.ceil(_TAIL * len(values))
    bulk = values.clip(values[tail], values[-1 - tail]) if 2 * tail < len(values) else values
    other = _split(bulk) if bulk[0] < bulk[-1] else None
    hint = "" if other is None else f" Without the most extreme values, it would be {other:g}."
    if min(len(dark), len(bright)) <= tail:
        side = "below" if len(dark) < len(bright) else "at or above"
        return f"At most {_TAIL:.0%} of the voxels are {side} it, and those may be saturated or dead pixels.{hint}"
    if other is not None and abs(other - threshold) > 0.1 * (bright.mean(dtype=float) - dark.mean(dtype=float)):
        return f"It rests on a few voxels, which may be saturated or dead pixels.{hint}"
    if len(distinct) <= FEW_VALUES:  # too few to make a histogram
        labels = ", ".join(f"{label:g}" for label in distinct)
        return f"The image has the labels {labels}, and only you know which are solid." if segmented else None
    valley, peak = _valley_and_peak(values, threshold)
    if valley > 1.15 * peak + 4 * math.sqrt(valley):  # one Gaussian peak has 1.37, and the root allows for chance
        return "The histogram has a peak there, and no valley, so it does not show two phases."
    for blank, rest in ((dark, bright), (bright, dark)):
        inner = _inner_valley(rest, 0.05 * len(values)) if blank[0] == blank[-1] else None
        if inner is not None:
            return f"It only parts a blank of {blank[0]:g} from the rest, which has another valley at {inner:g}."
    return None


def _thin_phase(voxels: Slabs, threshold: float) -> str | None:
    """Otsu's method takes the blur round a thin phase for part of it, and so moves the wall out into the other."""
    middle = edge_middle(voxels, threshold)
    if middle is None or middle.shrinkage < _SWELLING:
        return None
    return (
        f"One phase is thin against the blur, and the middle of the edges is at {middle.level:.4g}, "
        f"where that phase has about {middle.shrinkage:.0%} less volume."
    )


def default_threshold(voxels: Slabs, source: str) -> float:
    """The higher of two values, or else Otsu's threshold."""
    if voxels.own.dtype == bool:
        return 1.0
    low, high = voxels.extremes()
    if low == high:
        raise AgfgenError(f"{source} has the value {low:g} everywhere, so it shows no phases. Give a threshold.")
    if is_two_valued(voxels):
        return high
    edges = _bin_edges(low, high, voxels.own.dtype)
    return _otsu(voxels.histogram(edges), edges)


def check_default_threshold(voxels: Slabs, threshold: float, segmented: bool, source: str) -> None:
    if is_two_valued(voxels):
        return
    doubt = _doubt(np.sort(voxels.sample(_SAMPLE).ravel()), threshold, segmented)
    if not doubt and not segmented:
        doubt = _thin_phase(voxels, threshold)
    if doubt:
        warn(f"{source} gets the default threshold {threshold:g}, which is doubtful. {doubt} Give a threshold.")
