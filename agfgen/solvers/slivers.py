"""Unknowns of cut cells that are roots although they hold very little fluid, because no better cell is near.

Some combinations of their basis functions are zero in the fluid to within rounding. Those do not change the
solution there, but they make the matrix singular, so they are held by a tiny shift of the diagonal.
"""

import numpy as np
import scipy.sparse

from agfgen.assembly.operators import BlockOperator, Operator, SparsePart, unknowns_at
from agfgen.ranks import world

# The fraction of a cell below which a root is held, and the shift against the diagonal. The light one costs no
# accuracy. The firm one costs some within the slivers, and is for when the iteration cannot converge without it.
LIGHT, FIRM = (0.06, 1e-12), (0.005, 1e-6)


def sliver_unknowns(operator: BlockOperator, fraction: float) -> np.ndarray:
    mesh, found = operator.test.domain._mesh, np.zeros(operator.test._size, bool)
    slivers, others = (
        mesh.aggregates.is_root & which for which in (mesh.fractions < fraction, mesh.fractions >= fraction)
    )
    for space, place in zip(operator.test.parts, operator.test._slices, strict=True):
        if space.extension and slivers.any():
            nodes = np.setdiff1d(space._nodes.of_cells[slivers], space._nodes.of_cells[others])
            found[place][unknowns_at(nodes[nodes < space._nodes.owned], space.components)] = True
    return found


def shifted(operator: BlockOperator, slivers: np.ndarray, shift: float, scale: np.ndarray) -> BlockOperator:
    blocks = [list(row) for row in operator.blocks]
    for i, place in enumerate(operator.test._slices):
        block, sign = blocks[i][i], 1 if world.total(blocks[i][i].diagonal().sum()) > 0 else -1
        shifts = (sign * shift * slivers[place] / scale[place] ** 2)[:: block.copies]
        shifts = np.pad(shifts, (0, block.test._nodes.free * block.test.components // block.copies - len(shifts)))
        part = SparsePart(scipy.sparse.diags_array(shifts).tocsr(), block.copies)
        blocks[i][i] = Operator(block.test, block.trial, [*block.parts, part])
    return BlockOperator(operator.test, operator.trial, blocks)
