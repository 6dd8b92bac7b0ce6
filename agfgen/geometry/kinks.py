"""Cuts cells and facets once more along the kinks and jumps of an integrand, so that its pieces are smooth."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from agfgen.errors import AgfgenError
from agfgen.geometry.branches import switches
from agfgen.geometry.cutter import UNDECIDED, CutSet, classify
from agfgen.geometry.mesh import Mesh
from agfgen.geometry.regions import Group, Side
from agfgen.geometry.rules import Entities, Rule
from agfgen.geometry.tree import View, pack
from agfgen.ranks import world


def _subset(entities: Entities, chosen: np.ndarray) -> Entities:
    def rule(degree: int, part: slice | np.ndarray) -> Rule:
        return entities.rule(degree, chosen[part])

    others = None if entities.others is None else entities.others[chosen]
    return replace(
        entities, cells=entities.cells[chosen], others=others, rule=rule, cost=lambda d: entities.cost(d)[chosen]
    )


def _cut_again(mesh: Mesh, entities: Entities, chosen: np.ndarray, kinks: View) -> Entities:
    cells = entities.cells[chosen]
    shape = pack(mesh.grid, mesh.names, *entities.views, kinks)
    cut = CutSet(mesh.grid, shape, mesh.positions[cells], entities.axis, entities.end)
    if entities.labels is not None:
        return cut.wall_entities(np.arange(len(cells)), entities.labels[chosen], cells)
    return cut.entities(np.arange(len(cells)), cells, None if entities.others is None else entities.others[chosen])


def _split(mesh: Mesh, groups: list[Entities], kinks: View) -> Iterator[Entities]:
    near = classify(mesh.grid, pack(mesh.grid, mesh.names, kinks), mesh.window.box) == UNDECIDED
    for entities in groups:
        touched = near[tuple((mesh.positions[entities.cells] - mesh.window.box[0]).T)]
        if not touched.all():
            yield _subset(entities, np.flatnonzero(~touched))
        if touched.any():
            yield _cut_again(mesh, entities, np.flatnonzero(touched), kinks)


def split_at_kinks(mesh: Mesh, groups: list[Entities], integrand: sp.Expr) -> list[Entities]:
    dim = mesh.grid.dim
    walls = switches(integrand, dim, mesh.names[0])
    if not walls:
        return groups
    # Both sides of a kink are inside, so it bounds nothing, but the cutter still splits its integrals there.
    kinks = View(Group(False, tuple(Group(True, (Side(wall), ~Side(wall)), dim) for wall in walls), dim))
    try:
        with world.apart():
            return list(_split(mesh, groups, kinks))
    except AgfgenError:  # a kink that the cutter cannot follow is left to the plain rule
        return groups
