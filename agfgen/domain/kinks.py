"""Cuts cells and facets once more along the kinks and jumps of an integrand, so that its parts are smooth."""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from agfgen.arrays import Integers
from agfgen.cut.batch import CellBatch
from agfgen.cut.cutter import UNDECIDED, CutSet, classify
from agfgen.cut.switches.search import Switches, has_switches
from agfgen.cut.switches.zones import Zone
from agfgen.cut.tree import View, pack
from agfgen.domain.cut_mesh import CutMesh
from agfgen.errors import AgfgenError, brief, warn
from agfgen.parallel import world
from agfgen.shapes.regions import Group, everything

_UNRESOLVED_AREA = 1e-3  # of a facet. Closing in on a singular point leaves far less.


def _period(mesh: CutMesh, batch: CellBatch) -> Integers:
    """How many cells the '-' side of facets is from where it seems to be. That is zero except on a periodic seam."""
    if len(batch.sides) == 1:
        return np.zeros(mesh.dim, int)
    plus, minus = (mesh.leaves.positions[pieces[0]] for pieces in batch.sides)
    return plus + (np.arange(mesh.dim) == batch.axis) - minus


def _cut_again(mesh: CutMesh, batch: CellBatch, kinks: View) -> tuple[CellBatch, Integers]:
    """The batch with new rules, and the pieces in which the cutter could not follow the kinks."""
    grid = mesh.forest.grid
    period = _period(mesh, batch)
    beyond = [View(kinks.region, kinks.side, period)] if period.any() else []
    shape = pack(grid, mesh.names, *batch.views, kinks, *beyond)
    shape.set(has_kinks=1)
    cut = CutSet(grid, shape, mesh.leaves.positions[batch.pieces], batch.axis, batch.end)
    rough = batch.pieces[cut.usual.unresolved > _UNRESOLVED_AREA]
    members = np.arange(len(batch))
    if batch.labels is not None:
        return cut.wall_batch(members, batch.labels, batch.pieces), rough
    return cut.inner_batch(members, batch.sides), rough


def _split(mesh: CutMesh, batches: list[CellBatch], kinks: View, failures: list[str]) -> Iterator[CellBatch]:
    grid = mesh.forest.grid
    box = mesh.forest.partition.own_box
    is_near = classify(grid, pack(grid, mesh.names, kinks), box) == UNDECIDED
    for batch in batches:
        in_box = mesh.leaves.grid_cells[batch.pieces] - box[0]
        is_touched = is_near[tuple(in_box.T)] | _period(mesh, batch).any()
        if not is_touched.all():
            yield batch.only(np.flatnonzero(~is_touched))
        if is_touched.any():
            split, rough = _cut_again(mesh, batch.only(np.flatnonzero(is_touched)), kinks)
            if len(rough):
                where = mesh.leaves.describe(rough[0])
                failures.append(f"a switch has no clear slope near {where}, or is far finer than the grid")
            yield split


def _covered(mesh: CutMesh, batches: list[CellBatch]) -> Zone:
    is_covered = np.zeros(len(mesh), bool)
    for batch in batches:
        for pieces in batch.sides:
            is_covered[pieces] = True
    return Zone(mesh.forest.grid, mesh.leaves.positions, np.flatnonzero(is_covered), everything(mesh.dim))


def split_at_kinks(mesh: CutMesh, batches: list[CellBatch], integrand: sp.Expr) -> list[CellBatch]:
    """The same entities, with rules that follow the integrand's switches. Where those cannot be followed, it warns."""
    if not has_switches(integrand):
        return batches
    with world.apart():
        switches = Switches(integrand, _covered(mesh, batches), mesh.names[0])
        failures = switches.failures
        if switches.kinks:
            # Both sides of a kink are inside, so it bounds nothing, but the cutter still splits its integrals there.
            kinks = View(Group(False, tuple(switches.kinks), mesh.dim))
            try:
                batches = list(_split(mesh, batches, kinks, failures))
            except AgfgenError as error:
                failures.append(f"cutting along them fails. {str(error).split('. ')[0]}")
    failure = world.first(failures[0] if failures else None)
    if failure:
        warn(
            f"The integral of {brief(integrand, 100)} is not split at all its switches, so it is only roughly right: "
            f"{failure}. Use more cells, write the switch with a simpler function that crosses zero steeply, "
            "or give the data as a Coefficient to accept plain quadrature."
        )
    return batches
