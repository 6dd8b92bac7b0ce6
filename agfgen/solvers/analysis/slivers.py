"""Unknowns of pieces that are roots although they hold very little fluid, because no better piece is near.

Some combinations of their basis functions are zero in the fluid to within rounding. Those do not change the
solution there, but they make the matrix singular, so they are held by a tiny shift of the diagonal.
"""

from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags
from agfgen.assembly.parts import unknowns_at
from agfgen.solvers.analysis.fields import regions_of
from agfgen.spaces.space import Space


class Hold(NamedTuple):
    fraction: float  # of a cell, below which a root is held
    shift: float  # against the diagonal


LIGHT = Hold(fraction=0.06, shift=1e-12)  # it costs no accuracy
FIRM = Hold(fraction=0.005, shift=1e-6)  # it costs some within the slivers, but an iteration may need it
_SPECK = 1e-6  # cells. In a region smaller than this, a hold does more good than harm.


def sliver_unknowns(space: Space, fraction: float) -> Flags:
    """(unknowns,): whether each belongs only to roots that fill less than this fraction of their cells."""
    mesh = space.domain.mesh
    found = np.zeros(space.local_size, bool)
    slivers = mesh.aggregates.is_root & (mesh.fractions < fraction)
    others = mesh.aggregates.is_root & ~slivers
    for part, unknowns in zip(space.parts, space.part_slices, strict=True):
        if part.extension and slivers.any():
            nodes = np.setdiff1d(part.dofmap.reach(slivers).indices, part.dofmap.reach(others).indices)
            found[unknowns][unknowns_at(nodes[nodes < part.dofmap.owned], part.components)] = True
    return found


def speck_unknowns(space: Space) -> Flags:
    """(unknowns,): whether each is in a region so small that rounding would swamp it without a hold."""
    mesh = space.domain.mesh
    return (mesh.sum_by_region(mesh.fractions) < _SPECK)[regions_of(space)]
