"""Groups of leaves that share no vertex, so that threads and ranks can work on them side by side."""

from dataclasses import dataclass

import numpy as np

from agfgen.arrays import Flags, Integers, distinct
from agfgen.mesh.leaves import Leaves, rows_by_level
from agfgen.mesh.partition import Partition
from agfgen.parallel.threads import spans

_SHADES = 3  # along an axis: two that alternate, and one for a last block that meets the first across a seam


@dataclass(frozen=True)
class Blocks:
    """Boxes of cells of one level, sorted by colour. Blocks of one colour do not touch."""

    is_own: Flags  # (leaves,): whether this rank works on the leaf's block, as it does on those that begin in its box
    leaf_to_block: Integers  # (leaves that are own,)
    colours: Integers  # (blocks,): all ranks use the same numbers


def blocks(leaves: Leaves, partition: Partition, side: int, staggered: bool) -> Blocks:
    """With `side` cells along each axis. `staggered` ones are moved by half of that."""
    grid = leaves.grid
    shift = side // 2 if staggered else 0
    boxes = (leaves.positions + shift) // side
    first_cells = Leaves(grid, leaves.levels, np.maximum(boxes * side - shift, 0))
    is_own = partition.is_own(first_cells)
    boxes = boxes[is_own]
    levels = leaves.levels[is_own].astype(np.int64)

    last = ((np.array(grid.cells) << levels[:, None]) - 1 + shift) // side
    shades = np.where(grid.wraps & (boxes == last) & (last % 2 == 0), 2, boxes % 2)
    # Leaves that are two levels apart never touch.
    colours = levels % 2 * _SHADES**grid.dim + np.ravel_multi_index(tuple(shades.T), (_SHADES,) * grid.dim)

    first_leaves, leaf_to_block = distinct(*boxes.T[::-1], levels, colours)
    return Blocks(is_own, leaf_to_block, colours[first_leaves])


def oblong_blocks(leaves: Leaves, sides: Integers, staggered: bool) -> Integers:
    """(leaves,): the number of each one's box, for boxes of one level with these `sides` in cells, (dim,)."""
    boxes = (leaves.positions + staggered * (sides // 2)) // sides
    return distinct(*boxes.T[::-1], leaves.levels)[1]


def _slabs_of_level(leaves: Leaves, size: int) -> tuple[Integers, Integers]:
    """Their ranges of rows, and a shade for each. Slabs of one shade do not touch."""
    layers = leaves.positions[:, 0]
    wished_starts = [start for start, _ in spans(len(layers), size)]
    starts = np.unique(np.searchsorted(layers, layers[wished_starts]))
    shades = np.arange(len(starts)) % 2
    if leaves.grid.wraps[0] and len(starts) % 2:  # the last touches the first
        shades[-1] = 2
    return np.column_stack([starts, [*starts[1:], len(layers)]]), shades


def slabs(leaves: Leaves, size: int, apart: bool) -> list[Integers]:
    """Rounds of slabs of about `size` leaves, which are in a Forest's order. Each round is (slabs, 3).

    A slab has its first row, the row past its last, and the number of its level among those that occur. If they must
    be `apart`, no two slabs of a round touch.
    """
    tables = []
    colours = []
    for number, (level, rows) in enumerate(rows_by_level(leaves.levels)):
        ranges, shades = _slabs_of_level(leaves[rows[0] : rows[-1] + 1], size)
        tables.append(np.column_stack([rows[0] + ranges, np.full(len(ranges), number)]))
        colours.append(apart * (level % 2 * _SHADES + shades))
    table = np.vstack(tables)
    slab_to_colour = np.concatenate(colours)
    return [table[slab_to_colour == colour] for colour in np.unique(slab_to_colour)]
