"""Connected parts of graphs."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from agfgen.parallel import world
from agfgen.parallel.halo import Halo

_COPIES = 101  # a prime above the number of periods after which a channel could first close on itself


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Labels of the parts, from the two ends of the edges."""
    links = scipy.sparse.coo_array((np.ones(first.size, bool), (first.ravel(), second.ravel())), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def all_pairs(pairs: np.ndarray) -> np.ndarray:
    """The distinct columns of all ranks."""
    return np.unique(np.hstack(world.collect(np.unique(pairs, axis=1))), axis=1)


def shared_components(owned: np.ndarray, first: np.ndarray, second: np.ndarray, halo: Halo) -> np.ndarray:
    """Labels that all ranks agree on, from edges that start at `owned` items. Items that no rank owns may get -1."""
    local = components(len(owned), first, second)
    if not world.DISTRIBUTED:
        return local
    used, numbers = np.unique(local[owned]), np.full(len(owned), -1)
    starts = world.offsets(len(used))
    numbers[used] = starts[world.RANK] + np.arange(len(used))
    here = numbers[local]
    at_home = halo.update(np.where(owned, here, -1))
    pairs = np.array([here, at_home])[:, (here >= 0) & (at_home >= 0) & (here != at_home)]
    return np.append(components(starts[-1], *all_pairs(pairs)), -1)[at_home]


def winding(seam: np.ndarray) -> np.ndarray:
    """Of the pairs of pieces that meet at a periodic seam, those that are joined to their copies in other periods."""
    if not seam.size:
        return seam[0]
    ends, numbers = np.unique(seam.ravel(), return_inverse=True)
    (left, right), copies = _COPIES * numbers.reshape(2, -1, 1), np.arange(_COPIES)
    chain = components(_COPIES * len(ends), left + copies, right + np.roll(copies, -1))
    return ends[chain[::_COPIES] == chain[1::_COPIES]]
