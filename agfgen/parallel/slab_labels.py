"""The connected pieces of a mask that is held as Slabs."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.arrays import Floats, Integers
from agfgen.parallel import world
from agfgen.parallel.connectivity import all_pairs, components
from agfgen.parallel.slabs import Slabs


class SlabLabels:
    """Numbers what is connected within each slab, from 1 up through all slabs. Outside the mask the label is 0.

    Entries join across faces, and if `diagonal` also at edges and corners. A seam is an array (2, pairs) of labels that
    meet. All methods but `joined` are collective, and give every rank the same.
    """

    own: Integers  # the label of each entry of this rank's slab
    count: int  # of all labels, with 0

    def __init__(self, mask: Slabs, diagonal: bool) -> None:
        dim = len(mask.shape)
        self.own, own_count = scipy.ndimage.label(mask.own, np.ones((3,) * dim) if diagonal else None)
        starts = world.offsets(own_count)
        np.add(self.own, int(starts[world.RANK]), out=self.own, where=mask.own)
        self.count = int(starts[-1]) + 1
        self._shifts = list(itertools.product((-1, 0, 1) if diagonal else (0,), repeat=dim - 1))
        self._next_layer = mask.like(self.own).with_layers(np.array([mask.layers.stop % mask.shape[0]]))[0]
        self._is_first = mask.layers.start == 0
        self._is_last = mask.layers.stop == mask.shape[0]

    def _pairs(self, last: Integers, first: Integers, wraps: bool) -> Integers:
        """The labels that meet where two layers join."""
        axes = tuple(range(first.ndim))
        if not wraps:
            first = np.pad(first, 1)
        found = []
        for shift in self._shifts:
            moved = np.roll(first, shift, axes)
            if not wraps:
                moved = moved[(slice(1, -1),) * first.ndim]
            pairs = np.stack([last.ravel(), moved.ravel()])
            found.append(np.unique(pairs[:, pairs.all(axis=0)], axis=1))
        return np.hstack(found)

    def _to_next_slab(self, wanted: bool, wraps: bool) -> Integers:
        if wanted and len(self.own):
            return all_pairs(self._pairs(self.own[-1], self._next_layer, wraps))
        return all_pairs(np.zeros((2, 0), int))

    def between_slabs(self, wraps: bool) -> Integers:
        """The seam where each slab joins the next. `wraps` says whether the other axes are periodic."""
        return self._to_next_slab(not self._is_last, wraps)

    def periodic_seam(self, axis: int) -> Integers:
        """Where the last layer along an axis joins the first."""
        if axis == 0:
            return self._to_next_slab(self._is_last, wraps=True)
        # The padding keeps a slab's two ends apart. The seams along the first axis join them to their neighbours.
        last, first = (np.insert(self.own.take(end, axis), 0, 0, axis=0) for end in (-1, 0))
        return all_pairs(self._pairs(last, first, wraps=True))

    def on_face(self, axis: int, end: int) -> Integers:
        """The labels in the first layer along an axis (`end` is 0), or in the last (1)."""
        reaches = axis > 0 or (self._is_last if end else self._is_first)
        if reaches and len(self.own):
            return world.distinct(self.own.take([-end], axis))
        return world.distinct(np.zeros(0, int))

    def sizes(self) -> Floats:
        """How many entries have each label."""
        return world.total(np.bincount(self.own.ravel(), minlength=self.count))

    def joined(self, seams: Sequence[Integers]) -> Integers:
        """For each label, the number of the piece that it is part of."""
        return components(self.count, *np.hstack(seams))
