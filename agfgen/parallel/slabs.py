"""An array that is divided among the ranks along its first axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agfgen.arrays import Flags, Floats, Integers
from agfgen.parallel import world

SLAB_COUNT = world.SIZE

Entries: TypeAlias = NDArray[Any]  # booleans, integers or floats of any width
Block: TypeAlias = Sequence[Integers]  # indices along each axis


def own_layers(count: int, rank: int = world.RANK) -> slice:
    return slice(count * rank // SLAB_COUNT, count * (rank + 1) // SLAB_COUNT)


def histogram(values: Entries, edges: Floats) -> Floats:
    """The counts between evenly spaced edges, of an array that is not divided."""
    if values.dtype == np.float16:  # too coarse for the edges
        values = values.astype(np.float32)
    return np.histogram(values, len(edges) - 1, (edges[0], edges[-1]))[0].astype(float)


@dataclass(frozen=True)
class Slabs:
    """Each rank holds a run of layers, which may be empty. In a plain run, one slab is the whole array.

    The properties, `of` and `like` are local. All other methods are collective: every rank calls them, in one order.
    """

    own: Entries  # (own layers, *shape[1:])
    shape: tuple[int, ...]  # of the whole

    @classmethod
    def of(cls, whole: Entries) -> "Slabs":
        return cls(whole[own_layers(len(whole))].copy(), whole.shape)

    @property
    def layers(self) -> slice:
        """Those of the whole that `own` holds."""
        return own_layers(self.shape[0])

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_divided(self) -> bool:
        return SLAB_COUNT > 1

    def like(self, own: Entries) -> "Slabs":
        """Another array that is divided in the same way."""
        return Slabs(own, self.shape)

    def total(self, share: ArrayLike) -> Floats:
        """The sum of what has been measured on each slab."""
        return np.asarray(world.total(np.asarray(share, float)))

    def any(self) -> bool:
        return world.anywhere(bool(self.own.any()))

    def count_nonzero(self) -> int:
        return world.count(int(np.count_nonzero(self.own)))

    def extremes(self) -> tuple[float, float]:
        low = float(self.own.min()) if self.own.size else np.inf
        high = float(self.own.max()) if self.own.size else -np.inf
        return -world.largest(-low), world.largest(high)

    def mean(self, where: Flags) -> float:
        """Of the entries that are picked in each slab."""
        return float(self.total(self.own.sum(where=where, dtype=float)) / self.like(where).count_nonzero())

    def histogram(self, edges: Floats) -> Floats:
        return self.total(histogram(self.own, edges))

    def has_at_most(self, count: int) -> bool:
        """Whether it has no more distinct values than that."""
        return len(world.distinct(np.unique(self.own)[: count + 1])) <= count

    def sample(self, count: int, length: int = 1) -> Entries:
        """Runs of entries along the last axis, (runs, length): all of them, or so many at random.

        All ranks get the same, however many ranks there are.
        """
        runs = np.lib.stride_tricks.sliding_window_view(self.own, length, axis=-1)
        per_layer = int(np.prod(runs.shape[1:-1]))
        total = self.shape[0] * per_layer
        chosen = np.arange(total) if total <= count else np.sort(np.random.default_rng(0).integers(total, size=count))
        chosen -= self.layers.start * per_layer
        chosen = chosen[(chosen >= 0) & (chosen < len(runs) * per_layer)]
        return np.concatenate(world.collect(runs[np.unravel_index(chosen, runs.shape[:-1])]))

    def sample_crossings(self, count: int, level: float, axis: int) -> Entries:
        """As `sample`, for the runs of four along an axis of whose middle two just one is below the level."""
        values = self.own
        if axis == 0 and self.is_divided:  # a run belongs to the slab in which it starts
            values = self.with_layers(np.arange(self.layers.start, min(self.layers.stop + 3, self.shape[0])))
        high = np.moveaxis(values >= np.float64(level), axis, 0)
        is_start = np.zeros(values.shape, bool)
        np.moveaxis(is_start, axis, 0)[:-3] = high[1:-2] != high[2:-1]
        starts = np.flatnonzero(is_start)
        offsets = world.offsets(len(starts))
        if offsets[-1] > count:  # at random, as a fixed stride could fall in step with the array
            chosen = np.random.default_rng(0).integers(offsets[-1], size=count) - offsets[world.RANK]
            starts = starts[chosen[(chosen >= 0) & (chosen < len(starts))]]
        stride = int(np.prod(values.shape[axis + 1 :]))
        return np.concatenate(world.collect(values.take(starts[:, None] + stride * np.arange(4))))

    def _holds(self, block: Block, rank: int) -> Flags:
        layers = own_layers(self.shape[0], rank)
        return (layers.start <= block[0]) & (block[0] < layers.stop)

    def _part(self, block: Block) -> Entries:
        held = block[0][self._holds(block, world.RANK)]
        part = self.own[held - self.layers.start]
        for axis, indices in enumerate(block[1:], 1):
            part = part.take(indices, axis)
        return part

    def blocks(self, wanted: Sequence[Block]) -> list[Entries]:
        """The entries at all combinations of each block's indices. Each rank asks for its own blocks."""
        parcels = [list(map(self._part, blocks)) for blocks in world.collect(wanted)]
        received = world.swap(parcels)
        if not self.is_divided:
            return received[0]
        arrays = [np.empty(tuple(map(len, block)), self.own.dtype) for block in wanted]
        for rank, parts in enumerate(received):
            for array, block, part in zip(arrays, wanted, parts, strict=True):
                array[self._holds(block, rank)] = part
        return arrays

    def with_layers(self, layers: Integers) -> Entries:
        """Whole layers, whichever slabs hold them."""
        return self.blocks([[layers, *map(np.arange, self.shape[1:])]])[0]

    def filtered(self, apply: Callable[[Entries], Entries], reach: int, wraps: bool) -> "Slabs":
        """What a filter would make of the whole array.

        It looks at most `reach` layers away, and past the ends of the first axis it `wraps`, or else reflects.
        """
        if not self.is_divided:
            return self.like(apply(self.own))
        count = self.shape[0]
        period = count if wraps else 2 * count
        layers = np.arange(self.layers.start - reach, self.layers.stop + reach) % period
        reflected = np.minimum(layers, 2 * count - 1 - layers)
        result = apply(self.with_layers(reflected))
        return self.like(result[reach : len(result) - reach])
