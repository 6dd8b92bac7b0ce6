"""Which voxels of a sample take part in a flow. Pores join across faces; solid also joins at edges and corners."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.geometry.mesh import components

_COPIES = 101  # a prime above the number of periods after which a channel could first close on itself


@dataclass(frozen=True)
class Pores:
    open: np.ndarray  # the voxels that are left as fluid
    closed: int  # pores that do not lead through
    specks: int


def _seam(labels: np.ndarray, axis: int, shift: Sequence[int] = (0,)) -> np.ndarray:
    """The pairs of labels that meet where the last layer joins the first."""
    first = np.roll(labels.take(0, axis), shift, tuple(range(len(shift))))
    pairs = np.stack([labels.take(-1, axis).ravel(), first.ravel()])
    return np.unique(pairs[:, pairs.all(axis=0)], axis=1)


def _joined(labels: np.ndarray, seams: Sequence[np.ndarray]) -> np.ndarray:
    """For each label, the number of the piece that it is part of."""
    return components(int(labels.max()) + 1, *np.hstack([np.zeros((2, 0), int), *seams]))


def _specks(solid: np.ndarray, periodic: bool, largest: int) -> tuple[np.ndarray, int]:
    labels = scipy.ndimage.label(solid, np.ones((3,) * solid.ndim))[0]
    shifts = list(itertools.product((-1, 0, 1), repeat=solid.ndim - 1)) if periodic else []
    pieces = _joined(labels, [_seam(labels, axis, shift) for axis in range(solid.ndim) for shift in shifts])
    small = np.bincount(pieces, np.bincount(labels.ravel())) <= largest
    small[pieces[0]] = False
    return small[pieces][labels], int(small.sum())


def _winding(seam: np.ndarray) -> np.ndarray:
    """The pieces that are joined to their own copies in other periods."""
    if not seam.size:
        return seam[0]
    ends, numbers = np.unique(seam.ravel(), return_inverse=True)
    (left, right), copies = _COPIES * numbers.reshape(2, -1, 1), np.arange(_COPIES)
    chain = components(_COPIES * len(ends), left + copies, right + np.roll(copies, -1))
    return ends[chain[::_COPIES] == chain[1::_COPIES]]


def find_pores(solid: np.ndarray, axis: int, periodic: bool, largest_speck: int) -> Pores:
    """Drops the specks of solid, and then fills the pores that do not lead through along an axis of the array."""
    specks, speck_count = _specks(solid, periodic, largest_speck)
    labels = scipy.ndimage.label(~solid | specks)[0]
    seams = [_seam(labels, other) for other in range(solid.ndim)] if periodic else []
    pieces = _joined(labels, seams)
    if periodic:
        unrolled = _joined(labels, seams[:axis] + seams[axis + 1 :])
        through = pieces[np.isin(unrolled, _winding(unrolled[seams[axis]]))]
    else:
        through = np.intersect1d(pieces[labels.take(0, axis)], pieces[labels.take(-1, axis)])
    through = np.setdiff1d(through, pieces[0])
    return Pores(np.isin(pieces, through)[labels], len(np.unique(pieces)) - 1 - len(through), speck_count)
