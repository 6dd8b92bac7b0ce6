"""Cuts cells and facets once more along the kinks and jumps of an integrand, so that its parts are smooth."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import sympy as sp

from agfgen.arrays import Flags, Integers
from agfgen.cut.batch import CellBatch
from agfgen.cut.cutter import UNDECIDED, CutSet, classify, classify_cells
from agfgen.cut.switches.search import Switches, has_switches
from agfgen.cut.switches.zones import Zone
from agfgen.cut.tree import View
from agfgen.domain.cut_mesh import CutMesh
from agfgen.errors import AgfgenError, brief, warn
from agfgen.forms.terminals import Size, terminals_in
from agfgen.parallel import world
from agfgen.shapes.regions import Group, everything

_UNRESOLVED_AREA = 1e-3  # of a facet. Closing in on a singular point leaves far less.


def _period(mesh: CutMesh, batch: CellBatch) -> Integers:
    """How many of the grid's cells the '-' side of facets is from where it seems to be: none except on a seam."""
    is_seam = len(batch.sides) == 2 and batch.axis >= 0 and mesh.leaves[batch.pieces[:1]].at_end(batch.axis, 1)[0]
    return is_seam * np.array(mesh.forest.grid.cells) * (np.arange(mesh.dim) == batch.axis)


def _level(mesh: CutMesh, batch: CellBatch) -> int:
    return int(max(mesh.leaves.levels[pieces[0]] for pieces in batch.sides))


def _positions(mesh: CutMesh, batch: CellBatch) -> Integers:
    return mesh.pieces.cells_of(batch.sides, batch.axis)[0].positions


def _cut_again(mesh: CutMesh, batch: CellBatch, kinks: View) -> tuple[CellBatch, Integers]:
    """The batch with new rules, and the pieces in which the cutter could not follow the kinks."""
    period = _period(mesh, batch)
    beyond = [View(kinks.region, kinks.side, period)] if period.any() else []
    shape = mesh.layout.pack(_level(mesh, batch), *batch.views, kinks, *beyond)
    shape.set(has_kinks=1)
    if batch.views:
        cut = mesh.pieces.cut(shape, batch.sides, batch.axis, batch.end)
    else:  # whole cells or facets, whatever their pieces are
        cut = CutSet(shape, _positions(mesh, batch), batch.axis, batch.end)
    rough = batch.pieces[cut.usual.unresolved > _UNRESOLVED_AREA]
    members = np.arange(len(batch))
    if batch.labels is not None:
        return cut.wall_batch(members, batch.labels, batch.sides), rough
    return cut.inner_batch(members, batch.sides), rough


def _nearness(mesh: CutMesh, kinks: View, level: int) -> Callable[[Integers], Flags]:
    """Tells whether kinks may pass through a rank's own cells of one level, from their positions."""
    shape = mesh.layout.pack(level, kinks)
    if level:
        return lambda positions: classify_cells(shape, positions) == UNDECIDED
    box = mesh.forest.partition.own_roots
    is_near = classify(shape, box) == UNDECIDED  # in blocks, which is quicker
    return lambda positions: is_near[tuple((positions - box[0]).T)]


def _split(mesh: CutMesh, batches: list[CellBatch], kinks: View, failures: list[str]) -> Iterator[CellBatch]:
    nearness = {level: _nearness(mesh, kinks, level) for level in {_level(mesh, batch) for batch in batches}}
    for batch in batches:
        is_touched = nearness[_level(mesh, batch)](_positions(mesh, batch)) | _period(mesh, batch).any()
        if not is_touched.any():
            yield batch
            continue
        if not is_touched.all():
            yield batch.only(np.flatnonzero(~is_touched))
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
    return Zone(mesh.leaves, np.flatnonzero(is_covered), everything(mesh.dim))


def _alike(mesh: CutMesh, batches: list[CellBatch], integrand: sp.Expr) -> dict[int, list[CellBatch]]:
    """Groups in which the integrand has the same kinks, by the level whose cells its CellSize stands for."""
    if len(mesh.levels) == 1 or not any(isinstance(terminal, Size) for terminal in terminals_in(integrand)):
        return {mesh.levels[0]: batches}
    groups = defaultdict(list)
    for batch in batches:
        groups[_level(mesh, batch)].append(batch)
    return groups


def _following_switches(
    mesh: CutMesh, batches: list[CellBatch], integrand: sp.Expr, level: int, failures: list[str]
) -> list[CellBatch]:
    cell_size = float(mesh.layout.lattice(level).spacing.min())
    switches = Switches(integrand, _covered(mesh, batches), mesh.names[0], cell_size)
    failures += switches.failures
    if not switches.kinks:
        return batches
    # Both sides of a kink are inside, so it bounds nothing, but the cutter still splits its integrals there.
    kinks = View(Group(False, tuple(switches.kinks), mesh.dim))
    try:
        return list(_split(mesh, batches, kinks, failures))
    except AgfgenError as error:
        failures.append(f"cutting along them fails. {str(error).split('. ')[0]}")
        return batches


def split_at_kinks(mesh: CutMesh, batches: list[CellBatch], integrand: sp.Expr) -> list[CellBatch]:
    """The same entities, with rules that follow the integrand's switches. Where those cannot be followed, it warns."""
    if not has_switches(integrand):
        return batches
    failures: list[str] = []
    split = []
    with world.apart():
        for level, group in _alike(mesh, batches, integrand).items():
            split += _following_switches(mesh, group, integrand, level, failures)
    failure = world.first(failures[0] if failures else None)
    if failure:
        warn(
            f"The integral of {brief(integrand, 100)} is not split at all its switches, so it is only roughly right: "
            f"{failure}. Use more cells, write the switch with a simpler function that crosses zero steeply, "
            "or give the data as a Coefficient to accept plain quadrature."
        )
    return split
