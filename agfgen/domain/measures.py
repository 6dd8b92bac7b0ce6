"""The batches that each measure stands for."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agfgen.arrays import Integers
from agfgen.cut.batch import CellBatch, whole_batch
from agfgen.cut.facets import Facets
from agfgen.domain.boundary import check_names, part_key
from agfgen.domain.cut_mesh import CutMesh
from agfgen.mesh.grid import face_name
from agfgen.mesh.leaves import rows_by_level


def _by_aggregate(mesh: CutMesh, pieces: Integers) -> Integers:
    return np.argsort(mesh.aggregates.piece_to_root[pieces], kind="stable")


def _cells(mesh: CutMesh, parts: tuple[str, ...]) -> Iterator[CellBatch]:
    """The only named part is "aggregated"."""
    is_whole = (mesh.fractions == 1) & mesh.owned
    if parts:
        is_whole &= mesh.aggregates.holds_cut
    whole = np.flatnonzero(is_whole)
    for number, rows in rows_by_level(mesh.leaves.levels[whole]):
        yield whole_batch(mesh.layout.lattice(number).spacing, (whole[rows],))
    for level in mesh.cut_cells.levels:
        pieces = level.member_to_piece
        members = np.flatnonzero((pieces >= 0) & (level.cut.fractions < 1))
        members = members[_by_aggregate(mesh, pieces[members])]
        yield level.cut.inner_batch(members, (pieces[members],))


def _whole_facets(facets: Facets) -> CellBatch:
    batch = whole_batch(facets.cut.lattice.spacing, facets.sides, facets.axis, facets.end)
    return replace(batch, is_whole=not facets.joins_levels)  # those lie in different parts of their coarser cells


def _wet_facets(facets: Facets) -> Iterator[CellBatch]:
    yield _whole_facets(facets.where(facets.fractions == 1))
    partly_wet = facets.where(facets.fractions < 1)
    yield facets.cut.inner_batch(partly_wet.members, partly_wet.sides)


def _boundary(mesh: CutMesh, parts: tuple[str, ...]) -> Iterator[CellBatch]:
    check_names(mesh, parts)
    for wall, facets in mesh.facets.face_parts:
        face = face_name(facets.axis, facets.end)
        if not parts or {face, wall, part_key(face, wall)}.intersection(parts):
            yield from _wet_facets(facets)
    is_chosen = np.array([not parts or name in parts or part_key(None, name) in parts for name in mesh.names])
    for facets, _, labels in mesh.beyond_seams:
        yield from _wet_facets(facets.where(is_chosen[labels]))
    for level in mesh.cut_cells.levels:
        walls = level.walls
        rows = np.flatnonzero(is_chosen[walls.labels])
        rows = rows[_by_aggregate(mesh, walls.pieces[rows])]
        yield level.cut.wall_batch(walls.members[rows], walls.labels[rows], walls.pieces[rows])


def _between_aggregates(mesh: CutMesh, facets: Facets) -> Facets:
    """Those with a cut cell in the aggregate on either side."""
    aggregates = mesh.aggregates
    facets = facets.where(aggregates.holds_cut[facets.sides[0]] | aggregates.holds_cut[facets.sides[1]])
    below, above = facets.sides
    lower = mesh.leaves[below]
    upper = mesh.leaves[above]
    # Comparing steps, not roots, also serves an aggregate that meets itself across a seam.
    across = lower.steps_to(upper, np.full(len(facets), facets.axis), 1)
    by_way_of_above = across + (upper.scales / lower.scales)[:, None] * aggregates.steps_to_root[above]
    return facets.where(np.any(aggregates.steps_to_root[below] != by_way_of_above, axis=1))


def _interior_facets(mesh: CutMesh, parts: tuple[str, ...]) -> Iterator[CellBatch]:
    for facets in mesh.facets.interior:
        below, above = facets.sides
        if parts == ("aggregated",):
            yield from _wet_facets(_between_aggregates(mesh, facets))
        elif parts == ("cut",):
            yield _whole_facets(facets.where((mesh.fractions[below] < 1) | (mesh.fractions[above] < 1)))
        else:
            yield from _wet_facets(facets)


def batches_of(mesh: CutMesh, kind: str, parts: tuple[str, ...] = ()) -> list[CellBatch]:
    """The batches that make up dx, ds or dS, or the named parts of one. None of them is empty."""
    find = {"dx": _cells, "ds": _boundary, "dS": _interior_facets}[kind]
    return [batch for batch in find(mesh, parts) if len(batch)]
