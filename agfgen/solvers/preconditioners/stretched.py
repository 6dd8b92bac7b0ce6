"""The coarse levels on stretched cells.

There a point smoother leaves all error that is smooth along the short axes, however it varies along the long ones.
So only the short axes are coarsened, until the nodes are evenly spaced and the algebraic levels can take over.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Floats, Integers
from agfgen.assembly.gather import gather
from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import SparsePart, repeat_components, unknowns_at
from agfgen.assembly.sharing import summed_rows
from agfgen.linalg import vectors
from agfgen.linalg.algebraic import GaussSeidel, Transfer
from agfgen.linalg.distributed import OwnRows
from agfgen.mesh.lines import Lines
from agfgen.solvers.preconditioners.levels import (
    Levels,
    NodalTransfer,
    algebraic_levels,
    low_energy_modes,
    nodal_rows,
    sparse_galerkin,
)
from agfgen.solvers.preconditioners.patches import DenseSolves, PatchLayout, wall_pieces
from agfgen.spaces.dofmap import DofMap
from agfgen.spaces.space import FunctionSpace

_ALIKE = 1.45  # axes whose nodes are spaced within this ratio are coarsened together
_PATCH_NODES = {2: 16, 3: 6}  # along each side
_SHIFT = 1e-11  # a patch that holds a whole pocket may be singular


def is_stretched(space: FunctionSpace) -> bool:
    sides = space.domain.mesh.forest.coarsest_sides
    return bool(sides.max() > _ALIKE * sides.min())


def _schedule(space: FunctionSpace) -> list[Integers]:
    """For each level from the space's own down, the intervals between its nodes along each axis, in steps."""
    sides = space.domain.mesh.forest.coarsest_sides
    order = space.order
    schedule = [np.ones(len(sides), int)]
    while True:
        intervals = schedule[-1]
        spacings = sides * np.maximum(intervals, order / 2)  # the drop to order 1 counts as a halving
        is_short = spacings <= _ALIKE * spacings.min()
        if np.all(intervals >= order) and spacings.max() <= 2 * spacings.min():
            return schedule
        schedule.append(np.where(is_short, np.where(intervals < order, order, 2 * intervals), intervals))


class _Nodes(NamedTuple):
    """A rank's own nodes on one level."""

    lines: Lines
    intervals: Integers  # (dim,): between them, in steps
    modes: Floats  # (nodes, unknowns of one copy at a node, modes)
    is_near_wall: Flags  # (nodes,)

    @property
    def block(self) -> int:
        return self.modes.shape[1]

    def thinned(self, intervals: Integers) -> tuple["_Nodes", scipy.sparse.csr_array]:
        """Those of the next level, and the interpolation from them."""
        lines = self.lines
        modes = self.modes
        up = scipy.sparse.eye_array(len(modes), format="csr")
        for axis in np.flatnonzero(intervals > self.intervals).tolist():
            lines, kept, interpolation = lines.thinned(axis, intervals[axis])
            modes = modes[kept]
            up = up @ interpolation
        return _Nodes(lines, intervals, modes, up.T @ self.is_near_wall > 0), up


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


def _first_nodes(space: FunctionSpace, dofmap: DofMap, is_kept: Flags, intervals: Integers, block: int) -> _Nodes:
    """Of the `dofmap` that keeps some of the nodes of the space's element."""
    mesh = space.domain.mesh
    offsets = np.array(space.element.nodes)[is_kept]
    ahead = _next_nodes(dofmap, offsets, intervals)
    leaves = mesh.leaves[dofmap.node_to_piece]
    lines = Lines.of_nodes(mesh.forest, leaves, offsets[dofmap.node_to_local], space.order, ahead)
    modes = low_energy_modes(space, block)[is_kept[space.dofmap.node_to_local]]
    is_near_wall = np.zeros(dofmap.free, bool)
    is_near_wall[dofmap.reach(wall_pieces(space)).indices] = True
    return _Nodes(lines, intervals, modes, is_near_wall[: dofmap.owned])


def _colours(couplings: scipy.sparse.csr_array, node_to_patch: Integers) -> Integers:
    """Patches that the `couplings` of their nodes join get different ones."""
    from pyamg.graph import vertex_coloring  # small problems never need it

    if not len(node_to_patch):
        return node_to_patch
    nodes = np.arange(len(node_to_patch), dtype=np.int32)
    membership = scipy.sparse.csr_array((np.ones(len(nodes)), (nodes, node_to_patch.astype(np.int32))))
    graph = membership.T @ abs(couplings) @ membership
    return vertex_coloring((graph + graph.T).tocsr(), method="MIS")


def _wall_solves(matrix: SparsePart, nodes: _Nodes) -> list[DenseSolves]:
    """Two staggered sets of patches. Extrapolation ties the unknowns near walls on these levels as on the finest."""
    near = np.flatnonzero(nodes.is_near_wall).astype(np.int32)
    if not vectors.size(near):
        return []
    unknowns = unknowns_at(near, nodes.block)
    rows = matrix.matrix[unknowns]
    rows.data[rows.indices == np.repeat(unknowns, np.diff(rows.indptr))] *= 1 + _SHIFT
    couplings = rows[:, unknowns]
    sides = _PATCH_NODES[len(nodes.intervals)] * nodes.intervals
    solves = []
    for staggered in (False, True):
        row_to_patch = np.repeat(nodes.lines.boxes(near, sides, staggered), nodes.block)
        colours = _colours(couplings, row_to_patch)
        members = np.lexsort((row_to_patch, colours[row_to_patch])).astype(np.int32)
        by_colour = np.argsort(colours, kind="stable")
        layout = PatchLayout(members, np.bincount(row_to_patch)[by_colour], colours[by_colour])
        solves.append(DenseSolves(rows, unknowns, matrix.copies, layout))
    return solves


class _Level:
    """Smooths each rank's own unknowns, round a cycle on the levels of the rest of the `schedule`."""

    def __init__(self, rows: OwnRows, nodes: _Nodes, schedule: list[Integers], order: int) -> None:
        copies = rows.inner.copies
        self._rows = rows
        self._smoother = GaussSeidel(rows.inner)
        needs_walls = nodes.intervals.max() >= 4 * order or len(schedule) == 1
        self._wall_solves = _wall_solves(rows.inner, nodes) if needs_walls else []
        coarse_nodes, up = nodes.thinned(schedule[0])
        up = repeat_components(up, nodes.block)
        self._transfer = Transfer(up, copies)
        self._below = _levels(rows.galerkin(up), copies, coarse_nodes, schedule[1:], order)

    def cycle(self, b: Floats) -> Floats:
        x = np.zeros(len(b))
        self._smoother.sweep(b, x, backward=False)
        for solves in self._wall_solves[:1]:
            solves.relax(b, x)
        residual = self._rows.inner.apply(x, np.empty(len(b)), scale=-1.0, base=self._rows.inner_load(b, x))
        self._transfer.up.apply(self._below.cycle(self._transfer.down @ residual), x, base=x)
        load = self._rows.inner_load(b, x)
        for solves in self._wall_solves[1:]:
            solves.relax(load, x)
        self._smoother.sweep(load, x, backward=True)
        return x


def _levels(rows: scipy.sparse.csr_array, copies: int, nodes: _Nodes, schedule: list[Integers], order: int) -> Levels:
    if not schedule:
        return algebraic_levels(rows, nodes.modes, copies)
    return _Level(OwnRows(rows, copies), nodes, schedule, order)


def stretched_levels(operator: Operator) -> Levels:
    """Of an operator on the multilinear space."""
    space = operator.test
    intervals, *schedule = _schedule(space)
    block = space.components // operator.copies
    nodes = _first_nodes(space, space.dofmap, np.ones(space.element.size, bool), intervals, block)
    layout = [(space.dofmap, block)]
    return _levels(summed_rows(operator.rows(), layout, layout), operator.copies, nodes, schedule, space.order)


def _local_interpolation(space: FunctionSpace, is_short: Flags) -> Floats:
    """(nodes of the element, the same): linear along the short axes, from the nodes at their ends."""
    places = space.local_places[:, None]
    offsets = np.array(space.element.nodes)
    linear = np.where(offsets == space.order, places, 1 - places) * (offsets % space.order == 0)
    return np.where(is_short, linear, offsets[:, None] == offsets).prod(axis=2)


def _galerkin(
    operator: Operator, local_up: Floats, up: scipy.sparse.csr_array, coarse: DofMap
) -> scipy.sparse.csr_array:
    """A rank's own rows of Pᵀ A P. The whole cells of the fine space are never assembled."""
    components = operator.test.components
    block = components // operator.copies
    share = scipy.sparse.csr_array((coarse.free * block, coarse.free * block))
    for part in operator.parts:
        if isinstance(part, SparsePart):
            matrix = sparse_galerkin(part, up, components).matrix
        else:
            local = [replace(each, values=local_up.T @ each.values @ local_up) for each in part.local_matrices()]
            matrix = gather(local, coarse, coarse)
        share += repeat_components(matrix, part.copies // operator.copies)
    return summed_rows(share, [(coarse, block)], [(coarse, block)])


def semi_coarse_levels(operator: Operator) -> tuple[NodalTransfer, Levels]:
    """Of a continuous space of a higher order. The first keeps that order along the long axes."""
    space = operator.test
    _, intervals, *schedule = _schedule(space)
    local_up = _local_interpolation(space, is_short=intervals > 1)
    is_kept = local_up.any(axis=0)
    onto_kept = nodal_rows(local_up, space.dofmap, space.dofmap)
    # A node at the end of a short line may hang on one that is not kept, so it takes two steps.
    up = onto_kept @ onto_kept[:, is_kept[space.dofmap.homes % space.element.size]]
    coarse = space.dofmap.thinned(is_kept, up)
    rows = _galerkin(operator, local_up[:, is_kept], up, coarse)
    nodes = _first_nodes(space, coarse, is_kept, intervals, space.components // operator.copies)
    levels = _levels(rows, operator.copies, nodes, schedule, space.order)
    return NodalTransfer(up, space.dofmap, coarse, space.components), levels
