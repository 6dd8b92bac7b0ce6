"""An array that is divided among the ranks along its first axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agfgen.parallel import world

Block = Sequence[np.ndarray]  # indices along each axis


def own_layers(count: int, rank: int = world.RANK) -> slice:
    return slice(count * rank // world.SIZE, count * (rank + 1) // world.SIZE)


@dataclass(frozen=True)
class Slabs:
    own: np.ndarray
    shape: tuple[int, ...]  # of the whole

    @classmethod
    def of(cls, whole: np.ndarray) -> "Slabs":
        return cls(whole[own_layers(len(whole))].copy(), whole.shape)

    @property
    def layers(self) -> slice:
        return own_layers(self.shape[0])

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def like(self, own: np.ndarray) -> "Slabs":
        return Slabs(own, self.shape)

    def extremes(self) -> tuple[float, float]:
        low, high = (float(self.own.min()), float(self.own.max())) if self.own.size else (np.inf, -np.inf)
        return -world.largest(-low), world.largest(high)

    def mean(self, where: np.ndarray) -> float:
        return float(world.total(self.own.sum(where=where, dtype=float)) / world.count(np.count_nonzero(where)))

    def sample(self, count: int, length: int = 1) -> np.ndarray:
        """Runs of entries along the last axis: all of them, or so many at random. The ranks do not affect which."""
        runs = np.lib.stride_tricks.sliding_window_view(self.own, length, axis=-1)
        per_layer = int(np.prod(runs.shape[1:-1]))
        total = self.shape[0] * per_layer
        chosen = np.arange(total) if total <= count else np.sort(np.random.default_rng(0).integers(total, size=count))
        chosen -= self.layers.start * per_layer
        chosen = chosen[(chosen >= 0) & (chosen < len(runs) * per_layer)]
        return np.concatenate(world.collect(runs[np.unravel_index(chosen, runs.shape[:-1])]))

    def _holds(self, block: Block, rank: int) -> np.ndarray:
        layers = own_layers(self.shape[0], rank)
        return (layers.start <= block[0]) & (block[0] < layers.stop)

    def _part(self, block: Block) -> np.ndarray:
        part = self.own[block[0][self._holds(block, world.RANK)] - self.layers.start]
        for axis, indices in enumerate(block[1:], 1):
            part = part.take(indices, axis)
        return part

    def blocks(self, wanted: Sequence[Block]) -> list[np.ndarray]:
        """The entries at all combinations of each block's indices. All ranks ask at once."""
        received = world.swap([[self._part(block) for block in blocks] for blocks in world.collect(wanted)])
        if world.SIZE == 1:
            return received[0]
        arrays = [np.empty(tuple(map(len, block)), self.own.dtype) for block in wanted]
        for rank, parts in enumerate(received):
            for array, block, part in zip(arrays, wanted, parts, strict=True):
                array[self._holds(block, rank)] = part
        return arrays

    def with_layers(self, layers: np.ndarray) -> np.ndarray:
        return self.blocks([[layers, *map(np.arange, self.shape[1:])]])[0]
