"""The coarse levels that know where their nodes are, as stretched cells and refined grids need.

On stretched cells a point smoother leaves all error that is smooth along the short axes, however it varies along the
long ones. So only the short axes are coarsened, until the nodes are evenly spaced and algebraic levels can take over.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Floats, Integers, Precision
from agfgen.assembly.gather import gather
from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import SparsePart, repeat_components
from agfgen.assembly.sharing import summed_rows
from agfgen.linalg.algebraic import GaussSeidel, Transfer
from agfgen.linalg.distributed import OwnRows
from agfgen.solvers.preconditioners.level_nodes import LevelNodes
from agfgen.solvers.preconditioners.levels import (
    Levels,
    NodalTransfer,
    algebraic_levels,
    nodal_rows,
    sparse_galerkin,
)
from agfgen.solvers.preconditioners.patches import DenseSolves
from agfgen.spaces.dofmap import DofMap
from agfgen.spaces.space import FunctionSpace

_ALIKE = 1.45  # axes whose nodes are spaced within this ratio are coarsened together
_PATCHED_FROM = 4  # cells between nodes; on a uniform grid the finest level's patches serve until then


def is_stretched(space: FunctionSpace) -> bool:
    sides = space.domain.mesh.forest.coarsest_sides
    return bool(sides.max() > _ALIKE * sides.min())


def has_placed_levels(space: FunctionSpace) -> bool:
    return is_stretched(space) or space.domain.mesh.forest.depth > 0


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


class _AlgebraicLevel:
    """Relaxes the unknowns near the walls round an algebraic cycle, whose point smoothers cannot cope with them."""

    def __init__(self, rows: OwnRows, wall_solves: list[DenseSolves], nodes: LevelNodes) -> None:
        self._rows = rows
        self._before, self._after = wall_solves
        modes = np.stack(
            [self._held_by_walls(mode, nodes.precision) for mode in nodes.modes.transpose(2, 0, 1)], axis=2
        )
        self._below = algebraic_levels(rows.matrix(), modes, rows.inner.copies, nodes.unevenness, nodes.precision)

    def _held_by_walls(self, mode: Floats, precision: Precision) -> Floats:
        """A mode that ignores a wall has so much energy there that its aggregate is useless."""
        copies = self._rows.inner.copies
        x = np.repeat(mode, copies).astype(precision)
        for solves in (self._before, self._after):
            solves.relax(self._rows.inner_load(np.zeros_like(x), x), x)
        return x[::copies].reshape(mode.shape).astype(float)

    def cycle(self, b: Floats) -> Floats:
        x = np.zeros_like(b)
        self._before.relax(b, x)
        x += self._below.cycle(self._rows.residual(b, x))
        self._after.relax(self._rows.inner_load(b, x), x)
        return x


class _Level:
    """Smooths each rank's own unknowns, round a cycle on the levels of the rest of the `schedule`."""

    def __init__(self, rows: OwnRows, nodes: LevelNodes, schedule: list[Integers]) -> None:
        copies = rows.inner.copies
        self._rows = rows
        self._smoother = GaussSeidel(rows.inner, nodes.precision)
        is_worth_patches = nodes.unevenness.is_graded or nodes.cells_apart.max() >= _PATCHED_FROM or len(schedule) == 1
        self._wall_solves = nodes.wall_solves(rows.inner) if is_worth_patches else []
        coarse_nodes, up = nodes.thinned(schedule[0])
        up = repeat_components(up, nodes.block)
        self._transfer = Transfer(up, copies, nodes.precision)
        self._below = _levels(rows.galerkin(up), copies, coarse_nodes, schedule[1:])

    def cycle(self, b: Floats) -> Floats:
        x = np.zeros_like(b)
        self._smoother.sweep(b, x, backward=False)
        for solves in self._wall_solves[:1]:
            solves.relax(b, x)
        correction = self._below.cycle(self._transfer.down @ self._rows.residual(b, x))
        self._transfer.up.apply(correction, x, base=x)
        load = self._rows.inner_load(b, x)
        for solves in self._wall_solves[1:]:
            solves.relax(load, x)
        self._smoother.sweep(load, x, backward=True)
        return x


def _levels(rows: scipy.sparse.csr_array, copies: int, nodes: LevelNodes, schedule: list[Integers]) -> Levels:
    own_rows = OwnRows(rows, copies)
    if schedule:
        return _Level(own_rows, nodes, schedule)
    if wall_solves := nodes.wall_solves(own_rows.inner):
        return _AlgebraicLevel(own_rows, wall_solves, nodes)
    return algebraic_levels(rows, nodes.modes, copies, nodes.unevenness, nodes.precision)


def placed_levels(operator: Operator, precision: Precision) -> Levels:
    """Of an operator on the multilinear space. On cubes they are the algebraic ones, with patches at the walls."""
    space = operator.test
    intervals, *schedule = _schedule(space)
    block = space.components // operator.copies
    nodes = LevelNodes.of(space, space.dofmap, np.ones(space.element.size, bool), intervals, block, precision)
    layout = [(space.dofmap, block)]
    return _levels(summed_rows(operator.rows(), layout, layout), operator.copies, nodes, schedule)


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


def semi_coarse_levels(operator: Operator, precision: Precision) -> tuple[NodalTransfer, Levels]:
    """Of a continuous space of a higher order. The first keeps that order along the long axes."""
    space = operator.test
    _, intervals, *schedule = _schedule(space)
    local_up = _local_interpolation(space, is_short=intervals > 1)
    is_kept = local_up.diagonal() == 1
    onto_kept = nodal_rows(local_up, space.dofmap, space.dofmap)
    # A node at the end of a short line may hang on one that is not kept, so it takes two steps.
    up = onto_kept @ onto_kept[:, is_kept[space.dofmap.homes % space.element.size]]
    coarse = space.dofmap.thinned(is_kept, up)
    rows = _galerkin(operator, local_up[:, is_kept], up, coarse)
    nodes = LevelNodes.of(space, coarse, is_kept, intervals, space.components // operator.copies, precision)
    levels = _levels(rows, operator.copies, nodes, schedule)
    return NodalTransfer(up, space.dofmap, coarse, space.components, precision), levels
