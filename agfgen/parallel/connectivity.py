"""Connected parts of graphs."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from agfgen.arrays import Flags, Integers
from agfgen.parallel import world
from agfgen.parallel.halo import Halo

_COPIES = 101  # a prime above the number of periods after which a channel could first close on itself


def components(count: int, first: Integers, second: Integers) -> Integers:
    """Labels of the parts, from the two ends of the edges."""
    links = scipy.sparse.coo_array((np.ones(first.size, bool), (first.ravel(), second.ravel())), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def all_pairs(pairs: Integers) -> Integers:
    """The distinct columns of all ranks."""
    return np.unique(np.hstack(world.collect(np.unique(pairs, axis=1))), axis=1)


def shared_components(owned: Flags, first: Integers, second: Integers, halo: Halo) -> Integers:
    """Labels that all ranks agree on, from edges that start at `owned` items. Items that no rank owns may get -1."""
    local = components(len(owned), first, second)
    if not world.DISTRIBUTED:
        return local
    used = np.unique(local[owned])
    starts = world.offsets(len(used))
    local_to_global = np.full(len(owned), -1)
    local_to_global[used] = starts[world.RANK] + np.arange(len(used))
    here = local_to_global[local]
    at_owner = halo.update(np.where(owned, here, -1))
    joins_two = (here >= 0) & (at_owner >= 0) & (here != at_owner)
    pairs = all_pairs(np.array([here, at_owner])[:, joins_two])
    global_to_label = np.append(components(starts[-1], *pairs), -1)
    return global_to_label[at_owner]


def winding(seam: Integers) -> Integers:
    """Of the pairs of pieces that meet at a periodic seam, those that are joined to their copies in other periods."""
    if not seam.size:
        return seam[0]
    ends, numbers = np.unique(seam.ravel(), return_inverse=True)
    left, right = _COPIES * numbers.reshape(2, -1, 1)
    copies = np.arange(_COPIES)
    chain = components(_COPIES * len(ends), left + copies, right + np.roll(copies, -1))
    return ends[chain[::_COPIES] == chain[1::_COPIES]]
