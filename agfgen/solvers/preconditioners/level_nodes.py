"""The nodes of a coarse level whose places are still known, and the patches that they form near the walls."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Floats, Integers, Precision
from agfgen.assembly.parts import SparsePart, unknowns_at
from agfgen.linalg import vectors
from agfgen.linalg.algebraic import Unevenness, with_small_indices
from agfgen.linalg.failures import NotPositiveError
from agfgen.mesh.colouring import oblong_blocks
from agfgen.mesh.leaves import Leaves
from agfgen.mesh.lines import Lines
from agfgen.solvers.preconditioners.levels import low_energy_modes, unevenness_of
from agfgen.solvers.preconditioners.patches import DenseSolves, PatchLayout, wall_pieces
from agfgen.spaces.dofmap import DofMap, selection
from agfgen.spaces.space import FunctionSpace

_PATCH_INTERVALS = {2: 16, 3: 4}  # between nodes, along each side
_SHIFT = 1e-11  # a patch that holds a whole pocket may be singular


def _next_nodes(dofmap: DofMap, offsets: Integers, intervals: Integers) -> Integers:
    """(dim, owned nodes): the next one along each axis in any piece, or -1. `offsets` are those of the local nodes."""
    ahead = np.full((len(intervals), dofmap.owned), -1, np.int32)
    for row, step in zip(ahead, np.diag(intervals), strict=True):
        lower, upper = np.nonzero(np.all(offsets[:, None] + step == offsets, axis=2))
        below = dofmap.piece_to_nodes[:, lower]
        above = dofmap.piece_to_nodes[:, upper]
        is_own = np.maximum(below, above) < dofmap.owned
        row[below[is_own]] = above[is_own]
    return ahead


def _coloured(members: scipy.sparse.csr_array, couplings: scipy.sparse.csr_array) -> PatchLayout:
    """From (patches, rows), and (rows, rows). Patches that overlap or are coupled get different colours."""
    from pyamg.graph import vertex_coloring  # small problems never need it

    graph = members @ couplings @ members.T
    graph = with_small_indices(graph + graph.T)
    colours = vertex_coloring(graph, method="MIS") if graph.nnz else np.zeros(0, int)
    by_colour = np.argsort(colours, kind="stable")
    members = members[by_colour].sorted_indices()
    return PatchLayout(members.indices.astype(np.int32), np.diff(members.indptr).astype(np.int64), colours[by_colour])


@dataclass(frozen=True, eq=False)
class LevelNodes:
    """A rank's own. A *step* is a leaf's side divided by `order`, that of the space they were taken from."""

    lines: Lines
    unevenness: Unevenness
    precision: Precision  # of the cycle
    order: int
    intervals: Integers  # (dim,): between the nodes, in steps
    modes: Floats  # (nodes, unknowns of one copy at a node, modes)
    wall_leaves: Leaves  # of the roots near walls
    wall_reach: scipy.sparse.csr_array  # (those roots, nodes): positive where one depends on the other

    @classmethod
    def of(
        cls, space: FunctionSpace, dofmap: DofMap, is_kept: Flags, intervals: Integers, block: int, precision: Precision
    ) -> "LevelNodes":
        """The `dofmap` keeps some of the nodes of the space's element."""
        mesh = space.domain.mesh
        offsets = np.array(space.element.nodes)[is_kept]
        ahead = _next_nodes(dofmap, offsets, intervals)
        leaves = mesh.leaves[dofmap.node_to_piece]
        lines = Lines.of_nodes(mesh.forest, leaves, offsets[dofmap.node_to_local], space.order, ahead)
        modes = low_energy_modes(space, block)[is_kept[space.dofmap.node_to_local]]
        pieces = wall_pieces(space)
        reach = dofmap.reach(pieces)[:, : dofmap.owned]
        reach.data[:] = 1
        is_used = np.diff(reach.indptr) > 0
        unevenness = unevenness_of(space)
        return cls(
            lines, unevenness, precision, space.order, intervals, modes, mesh.leaves[pieces[is_used]], reach[is_used]
        )

    @property
    def block(self) -> int:
        return self.modes.shape[1]

    @property
    def cells_apart(self) -> Floats:
        """(dim,): the intervals, in leaves."""
        return self.intervals / self.order

    def thinned(self, intervals: Integers) -> tuple["LevelNodes", scipy.sparse.csr_array]:
        """Those of a coarser level, and the interpolation from them."""
        lines = self.lines
        modes = self.modes
        up = scipy.sparse.eye_array(len(modes), format="csr")
        for axis in np.flatnonzero(intervals > self.intervals).tolist():
            lines, kept, interpolation = lines.thinned(axis, intervals[axis])
            modes = modes[kept]
            up = up @ interpolation
        return replace(self, lines=lines, intervals=intervals, modes=modes, wall_reach=self.wall_reach @ up), up

    def wall_solves(self, matrix: SparsePart) -> list[DenseSolves]:
        """Two staggered sets, or none. Extrapolation ties the unknowns near walls on this level as on the finest."""
        near = np.unique(self.wall_reach.indices).astype(np.int32)
        if not vectors.size(near):
            return []
        unknowns = unknowns_at(near, self.block)
        rows = matrix.matrix[unknowns]
        rows.data[rows.indices == np.repeat(unknowns, np.diff(rows.indptr))] *= 1 + _SHIFT
        couplings = abs(rows[:, unknowns])
        reach = self.wall_reach[:, np.repeat(near, self.block)]
        sides = np.ceil(_PATCH_INTERVALS[len(self.intervals)] * self.cells_apart).astype(int)
        solves = []
        for staggered in (False, True):
            root_to_patch = oblong_blocks(self.wall_leaves, sides, staggered)
            members = selection(root_to_patch, root_to_patch.max(initial=-1) + 1).T.tocsr() @ reach
            try:
                solves.append(DenseSolves(rows, unknowns, matrix.copies, _coloured(members, couplings), self.precision))
            except NotPositiveError:  # as when the fine space does not hold this one; the cycle can do without them
                return []
        return solves
