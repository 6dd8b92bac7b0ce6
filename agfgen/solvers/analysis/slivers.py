"""Unknowns of cut cells that are roots although they hold very little fluid, because no better cell is near.

Some combinations of their basis functions are zero in the fluid to within rounding. Those do not change the
solution there, but they make the matrix singular, so they are held by a tiny shift of the diagonal.
"""

from typing import NamedTuple

import numpy as np

from agfgen.assembly.parts import unknowns_at
from agfgen.spaces.space import Space


class Hold(NamedTuple):
    fraction: float  # of a cell, below which a root is held
    shift: float  # against the diagonal


# The light one costs no accuracy. The firm one costs some within the slivers, and is for when the iteration cannot
# converge without it.
LIGHT, FIRM = Hold(0.06, 1e-12), Hold(0.005, 1e-6)
SPECK = 2e-3  # cells. In a region smaller than this, the light hold does more good than harm.


def sliver_unknowns(space: Space, fraction: float) -> np.ndarray:
    mesh = space.domain.mesh
    found = np.zeros(space.local_size, bool)
    slivers = mesh.aggregates.is_root & (mesh.fractions < fraction)
    others = mesh.aggregates.is_root & ~slivers
    for part, place in zip(space.parts, space.part_slices, strict=True):
        if part.extension and slivers.any():
            nodes = np.setdiff1d(part.dofmap.piece_to_nodes[slivers], part.dofmap.piece_to_nodes[others])
            found[place][unknowns_at(nodes[nodes < part.dofmap.owned], part.components)] = True
    return found
