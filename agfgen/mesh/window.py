"""The leaves of other ranks that a rank must know: its halo."""

import itertools

import numpy as np

from agfgen.arrays import Flags, Integers, rows_of
from agfgen.mesh.forest import Forest
from agfgen.mesh.grid import Grid
from agfgen.mesh.leaves import Leaves
from agfgen.mesh.partition import Partition
from agfgen.mesh.trees import Trees
from agfgen.parallel.halo import Halo
from agfgen.parallel.rows import ask

# Layers of cells. They hold the roots that a rank's nodes depend on, and the smoother's patches that begin in its box.
HALO = {2: 16, 3: 6}
# Where levels change, constraints may chain through so many leaves: to a master, its root, and a master again.
_RINGS = 8


def _known_layers(grid: Grid, partition: Partition) -> list[Integers]:
    """Of the grid's own cells along each axis, in the grid's order even across a periodic seam."""
    if np.any(partition.own_box[0] == partition.own_box[1]):
        return [np.zeros(0, int)] * grid.dim
    firsts = partition.own_box[0] >> partition.depth
    layers = []
    for first, stop, count, wraps in zip(firsts, partition.own_roots[1], grid.cells, grid.wraps, strict=True):
        span = np.arange(first - HALO[grid.dim], stop + HALO[grid.dim])
        layers.append(np.unique(span % count if wraps else span.clip(0, count - 1)))
    return layers


def known_boxes(grid: Grid, partition: Partition) -> Integers:
    """(boxes, 2, dim): the grid's cells in and round a rank's box. There are several boxes if they cross a seam."""
    layers = _known_layers(grid, partition)
    if not len(layers[0]):
        return np.zeros((0, 2, grid.dim), int)
    runs = [np.split(along, np.flatnonzero(np.diff(along) > 1) + 1) for along in layers]
    ranges = [[(run[0], run[-1] + 1) for run in along] for along in runs]
    return np.array(list(itertools.product(*ranges))).swapaxes(1, 2)


def _is_near(leaves: Leaves, partition: Partition) -> Flags:
    """Whether each is among the layers of its own level round the rank's box."""
    grid = leaves.grid
    lower, upper = partition.own_box
    sides = 1 << partition.depth - leaves.levels.astype(np.int64)[:, None]
    margins = (HALO[grid.dim] + 1) * sides
    past_start = leaves.corners(partition.depth) - (lower - margins)
    past_start = np.where(grid.wraps, past_start % (np.array(grid.cells) << partition.depth), past_start)
    return np.asarray(np.all((past_start >= 0) & (past_start < upper - lower + 2 * margins), axis=1))


def _is_inner(leaves: Leaves, partition: Partition) -> Flags:
    """Whether each is so deep in the rank's box that all leaves that touch it are the rank's own."""
    lower, upper = partition.own_box
    sides = 1 << partition.depth - leaves.levels.astype(np.int64)[:, None]
    corners = leaves.corners(partition.depth)
    return np.asarray(np.all((lower <= corners - 2 * sides) & (corners + sides < upper), axis=1))


def _touching(trees: Trees, keys: Integers) -> Integers:
    """The leaves that touch any of these, and a few more."""
    leaves = trees.cells(keys)
    steps = itertools.product((-1, 0, 1), repeat=trees.grid.dim)
    found = np.unique(np.concatenate([trees.find(leaves.moved(np.array(step))) for step in steps]))
    found = np.union1d(found, trees.children(found[trees.is_split(found)]))
    return found[~trees.is_split(found)]


def _halo_keys(trees: Trees, partition: Partition, own_keys: Integers) -> Integers:
    """Rising, and whether or not they hold any domain."""
    grid = trees.grid
    layers = _known_layers(grid, partition)
    if not len(layers[0]):
        return np.zeros(0, np.int64)
    is_foreign = np.ones(tuple(map(len, layers)), bool)
    own_ranges = zip(layers, partition.own_roots.T, strict=True)
    is_foreign[tuple(slice(*np.searchsorted(along, ends)) for along, ends in own_ranges)] = False
    places = np.nonzero(is_foreign)
    found = [trees.roots(np.column_stack([along[place] for along, place in zip(layers, places, strict=True)]))]
    if trees.depth:
        keys, leaves = trees.finer_leaves()
        found.append(keys[_is_near(leaves, partition) & ~partition.is_own(leaves)])
        ring = own_keys[~_is_inner(trees.cells(own_keys), partition)]
        reached = ring[:0]
        for _ in range(_RINGS):
            ring = np.setdiff1d(_touching(trees, ring), reached, assume_unique=True)
            ring = ring[~partition.is_own(trees.cells(ring))]
            reached = np.concatenate([reached, ring])
        found.append(reached)
    return np.unique(np.concatenate(found))


def with_halo(trees: Trees, partition: Partition, own_keys: Integers) -> tuple[Forest, Halo]:
    """Each rank gives the rising keys of its own leaves that hold any domain."""
    keys = own_keys
    ghost_keys = ranks = sources = own_keys[:0]
    if partition.is_divided:
        near = _halo_keys(trees, partition, own_keys)
        ranks = partition.owners(trees.cells(near))
        is_active = ask(ranks, near, lambda asked: rows_of(asked, own_keys)) >= 0
        ghost_keys = near[is_active]
        ranks = ranks[is_active]
        keys = np.union1d(own_keys, ghost_keys)
        sources = ask(ranks, ghost_keys, lambda asked: np.searchsorted(keys, asked))
    return Forest(trees, keys, partition), Halo(len(keys), np.searchsorted(keys, ghost_keys), ranks, sources)
