"""Cuts cells and facets once more along the kinks and jumps of an integrand, so that its pieces are smooth."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from agfgen.cut.cutter import UNDECIDED, CutSet, classify
from agfgen.cut.rules import Entities, Rule
from agfgen.cut.switches.search import Switches, has_switches
from agfgen.cut.switches.zones import Zone
from agfgen.cut.tree import View, pack
from agfgen.domain.mesh import Mesh
from agfgen.errors import AgfgenError, brief, warn
from agfgen.parallel import world
from agfgen.shapes.regions import Group, everything

_UNRESOLVED_AREA = 1e-3  # of a facet. Closing in on a singular point leaves far less.


def _subset(entities: Entities, chosen: np.ndarray) -> Entities:
    def rule(degree: int, part: slice | np.ndarray) -> Rule:
        return entities.rule(degree, chosen[part])

    others = None if entities.others is None else entities.others[chosen]
    return replace(
        entities, cells=entities.cells[chosen], others=others, rule=rule, cost=lambda d: entities.cost(d)[chosen]
    )


def _period(mesh: Mesh, entities: Entities) -> np.ndarray:
    """How many cells the '-' side of facets is from where it seems to be. That is zero except on a periodic seam."""
    if entities.others is None:
        return np.zeros(mesh.grid.dim, int)
    step = np.arange(mesh.grid.dim) == entities.axis
    return mesh.positions[entities.cells[0]] + step - mesh.positions[entities.others[0]]


def _cut_again(mesh: Mesh, entities: Entities, chosen: np.ndarray, kinks: View) -> tuple[Entities, np.ndarray]:
    """The chosen entities with new rules, and the cells in which the cutter could not follow the kinks."""
    cells, members = entities.cells[chosen], np.arange(len(chosen))
    period = _period(mesh, entities)
    beyond = [kinks._replace(shift=period)] if period.any() else []
    shape = pack(mesh.grid, mesh.names, *entities.views, kinks, *beyond)
    shape.set(has_kinks=1)
    cut = CutSet(mesh.grid, shape, mesh.positions[cells], entities.axis, entities.end)
    rough = cells[cut.usual.unresolved > _UNRESOLVED_AREA]
    if entities.labels is not None:
        return cut.wall_entities(members, entities.labels[chosen], cells), rough
    return cut.entities(members, cells, None if entities.others is None else entities.others[chosen]), rough


def _split(mesh: Mesh, groups: list[Entities], kinks: View, failures: list[str]) -> Iterator[Entities]:
    near = classify(mesh.grid, pack(mesh.grid, mesh.names, kinks), mesh.window.box) == UNDECIDED
    for entities in groups:
        touched = near[tuple((mesh.positions[entities.cells] - mesh.window.box[0]).T)] | _period(mesh, entities).any()
        if not touched.all():
            yield _subset(entities, np.flatnonzero(~touched))
        if touched.any():
            pieces, rough = _cut_again(mesh, entities, np.flatnonzero(touched), kinks)
            if len(rough):
                where = mesh.grid.describe(mesh.positions[rough[0]] + 0.5)
                failures.append(f"a switch has no clear slope near {where}, or is far finer than the grid")
            yield pieces


def _covered(mesh: Mesh, groups: list[Entities]) -> Zone:
    covered = np.zeros(len(mesh.positions), bool)
    for entities in groups:
        covered[entities.cells] = True
        if entities.others is not None:
            covered[entities.others] = True
    return Zone(mesh.grid, mesh.positions, np.flatnonzero(covered), everything(mesh.grid.dim))


def split_at_kinks(mesh: Mesh, groups: list[Entities], integrand: sp.Expr) -> list[Entities]:
    """The same entities, with rules that follow the integrand's switches. Where those cannot be followed, it warns."""
    if not has_switches(integrand):
        return groups
    with world.apart():
        switches = Switches(integrand, _covered(mesh, groups), mesh.names[0])
        failures = switches.failures
        if switches.kinks:
            # Both sides of a kink are inside, so it bounds nothing, but the cutter still splits its integrals there.
            kinks = View(Group(False, tuple(switches.kinks), mesh.grid.dim))
            try:
                groups = list(_split(mesh, groups, kinks, failures))
            except AgfgenError as error:
                failures.append(f"cutting along them fails. {str(error).split('. ')[0]}")
    if failure := world.first(failures[0] if failures else None):
        warn(
            f"The integral of {brief(integrand, 100)} is not split at all its switches, so it is only roughly right: "
            f"{failure}. Use more cells, write the switch with a simpler function that crosses zero steeply, "
            "or give the data as a Coefficient to accept plain quadrature."
        )
    return groups
