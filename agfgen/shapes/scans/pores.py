"""Which voxels of a sample take part in a flow. Pores join across faces; solid also joins at edges and corners."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.parallel import world
from agfgen.parallel.connectivity import all_pairs, components, winding
from agfgen.parallel.slabs import Slabs


@dataclass(frozen=True)
class Pores:
    open: np.ndarray  # the voxels of a rank's slab that are left as fluid
    closed: int  # pores that do not lead through
    specks: int


class _Labels:
    """Of the connected pieces within each rank's slab, from 1 up. The other phase has 0."""

    def __init__(self, phase: Slabs, diagonal: bool) -> None:
        dim = len(phase.shape)
        self.own, count = scipy.ndimage.label(phase.own, np.ones((3,) * dim) if diagonal else None)
        starts, layers = world.offsets(count), phase.layers
        np.add(self.own, int(starts[world.RANK]), out=self.own, where=phase.own)
        self.count = int(starts[-1]) + 1
        self.shifts = list(itertools.product((-1, 0, 1) if diagonal else (0,), repeat=dim - 1))
        self.following = phase.like(self.own).with_layers(np.array([layers.stop % phase.shape[0]]))
        self.ends = (layers.start == 0, layers.stop == phase.shape[0])

    def _pairs(self, last: np.ndarray, first: np.ndarray, wraps: bool) -> np.ndarray:
        """The labels that meet where two layers join."""
        first, found = first if wraps else np.pad(first, 1), []
        for shift in self.shifts:
            moved = np.roll(first, shift, tuple(range(first.ndim)))
            pairs = np.stack([last.ravel(), (moved if wraps else moved[(slice(1, -1),) * first.ndim]).ravel()])
            found.append(np.unique(pairs[:, pairs.all(axis=0)], axis=1))
        return np.hstack(found)

    def _to_next_slab(self, wanted: bool, wraps: bool) -> np.ndarray:
        if wanted and len(self.own):
            return all_pairs(self._pairs(self.own[-1], self.following[0], wraps))
        return all_pairs(np.zeros((2, 0), int))

    def between_slabs(self, wraps: bool) -> np.ndarray:
        return self._to_next_slab(not self.ends[1], wraps)

    def seam(self, axis: int) -> np.ndarray:
        """Where the last layer along an axis joins the first."""
        if axis == 0:
            return self._to_next_slab(self.ends[1], True)
        # The padding keeps a slab's two ends apart. Its neighbours' are joined by the two methods above.
        last, first = (np.insert(self.own.take(end, axis), 0, 0, axis=0) for end in (-1, 0))
        return all_pairs(self._pairs(last, first, True))

    def on_face(self, axis: int, end: int) -> np.ndarray:
        if not len(self.own) or (axis == 0 and not self.ends[end]):
            return world.distinct(np.zeros(0, int))
        return world.distinct(self.own.take(-end, axis))

    def joined(self, seams: Sequence[np.ndarray]) -> np.ndarray:
        """For each label, the number of the piece that it is part of."""
        return components(self.count, *np.hstack(seams))


def _specks(solid: Slabs, periodic: bool, largest: int) -> tuple[np.ndarray, int]:
    labels = _Labels(solid, diagonal=True)
    pieces = labels.joined([labels.between_slabs(periodic), *map(labels.seam, range(solid.own.ndim * periodic))])
    small = np.bincount(pieces, world.total(np.bincount(labels.own.ravel(), minlength=labels.count))) <= largest
    small[pieces[0]] = False
    return small[pieces][labels.own], int(small.sum())


def find_pores(solid: Slabs, axis: int, periodic: bool, largest_speck: int) -> Pores:
    """Drops the specks of solid, and then fills the pores that do not lead through along an axis of the array."""
    specks, speck_count = _specks(solid, periodic, largest_speck)
    labels = _Labels(solid.like(~solid.own | specks), diagonal=False)
    inner, seams = labels.between_slabs(periodic), list(map(labels.seam, range(solid.own.ndim * periodic)))
    pieces = labels.joined([inner, *seams])
    if periodic:
        unrolled = labels.joined([inner, *seams[:axis], *seams[axis + 1 :]])
        through = pieces[np.isin(unrolled, winding(unrolled[seams[axis]]))]
    else:
        through = np.intersect1d(pieces[labels.on_face(axis, 0)], pieces[labels.on_face(axis, 1)])
    through = np.setdiff1d(through, pieces[0])
    return Pores(np.isin(pieces, through)[labels.own], len(np.unique(pieces)) - 1 - len(through), speck_count)
