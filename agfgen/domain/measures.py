"""The batches that each measure stands for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from agfgen.arrays import Integers
from agfgen.cut.batch import CellBatch, whole_batch
from agfgen.cut.facets import Facets
from agfgen.domain.boundary import check_names, part_key
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.tables import CutGroup
from agfgen.mesh.grid import face_name
from agfgen.mesh.leaves import rows_by_level


def _by_aggregate(mesh: CutMesh, pieces: Integers) -> Integers:
    return np.argsort(mesh.aggregates.piece_to_root[pieces], kind="stable")


def _cells(mesh: CutMesh, parts: tuple[str, ...], material: int | None) -> Iterator[CellBatch]:
    """The only named part is "aggregated"."""
    is_whole = (mesh.fractions == 1) & mesh.owned
    if parts:
        is_whole &= mesh.aggregates.holds_cut
    if material is not None:
        is_whole &= mesh.materials == material
    whole = np.flatnonzero(is_whole)
    for number, rows in rows_by_level(mesh.leaves.levels[whole]):
        yield whole_batch(mesh.layout.lattice(number).spacing, (whole[rows],))
    for group in _groups(mesh, material):
        pieces = group.member_to_piece
        members = np.flatnonzero((pieces >= 0) & (group.cut.fractions < 1))
        members = members[_by_aggregate(mesh, pieces[members])]
        yield group.cut.inner_batch(members, (pieces[members],))


def _groups(mesh: CutMesh, material: int | None) -> list[CutGroup]:
    return [group for group in mesh.cut_cells.groups if material in (None, group.material)]


def _has_materials(mesh: CutMesh, sides: tuple[Integers, ...], materials: Sequence[int | None]) -> bool:
    """Whether there are any of some entities that are all alike, and their first sides are of these materials."""
    pairs = zip(materials, sides, strict=False)
    return len(sides[0]) > 0 and all(material in (None, mesh.materials[pieces[0]]) for material, pieces in pairs)


def _whole_facets(facets: Facets) -> CellBatch:
    batch = whole_batch(facets.cut.lattice.spacing, facets.sides, facets.axis, facets.end)
    return replace(batch, is_whole=not facets.joins_levels)  # those lie in different parts of their coarser cells


def _wet_facets(facets: Facets) -> Iterator[CellBatch]:
    yield _whole_facets(facets.where(facets.fractions == 1))
    partly_wet = facets.where(facets.fractions < 1)
    yield facets.cut.inner_batch(partly_wet.members, partly_wet.sides)


def _boundary(mesh: CutMesh, parts: tuple[str, ...], material: int | None) -> Iterator[CellBatch]:
    check_names(mesh, parts)
    for wall, facets in mesh.facets.face_parts:
        face = None if wall in mesh.layout.regions.patches else face_name(facets.axis, facets.end)
        is_named = not parts or {face, wall, part_key(face, wall)}.intersection(parts)
        if is_named and _has_materials(mesh, facets.sides, [material]):
            yield from _wet_facets(facets)
    is_chosen = np.array([not parts or name in parts or part_key(None, name) in parts for name in mesh.names])
    for facets, _, labels in mesh.beyond_seams:
        if _has_materials(mesh, facets.sides, [material]):
            yield from _wet_facets(facets.where(is_chosen[labels]))
    for group in _groups(mesh, material):
        walls = group.walls.below(len(mesh.names))
        walls = walls.where(is_chosen[walls.labels])
        walls = walls.where(_by_aggregate(mesh, walls.pieces))
        yield group.cut.wall_batch(walls.members, walls.labels, (walls.pieces,))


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
    has_other_root = aggregates.piece_to_root[below] != aggregates.piece_to_root[above]
    return facets.where(has_other_root | np.any(aggregates.steps_to_root[below] != by_way_of_above, axis=1))


def _interior_facets(mesh: CutMesh, parts: tuple[str, ...], material: int | None) -> Iterator[CellBatch]:
    for facets in mesh.facets.interior:
        below, above = facets.sides
        if not _has_materials(mesh, facets.sides, [material]):
            continue
        if parts == ("aggregated",):
            yield from _wet_facets(_between_aggregates(mesh, facets))
        elif parts == ("cut",):
            yield _whole_facets(facets.where((mesh.fractions[below] < 1) | (mesh.fractions[above] < 1)))
        else:
            yield from _wet_facets(facets)


def _interfaces(mesh: CutMesh, materials: tuple[int, ...]) -> Iterator[CellBatch]:
    for interfaces in mesh.interfaces:
        if _has_materials(mesh, interfaces.sides, materials):
            yield interfaces.cut.wall_batch(interfaces.members, interfaces.labels, interfaces.sides)
    for facets in mesh.facets.interfaces:
        if _has_materials(mesh, facets.sides, materials):
            yield from _wet_facets(facets)


def batches_of(
    mesh: CutMesh, kind: str, parts: tuple[str, ...] = (), materials: tuple[int, ...] = ()
) -> list[CellBatch]:
    """The batches that make up a kind of measure, or its named parts. None of them is empty.

    They may be kept to one of the `materials`. For dI those are two: that of the first side, and that of the second.
    """
    if kind == "dI":
        batches = _interfaces(mesh, materials)
    else:
        find = {"dx": _cells, "ds": _boundary, "dS": _interior_facets}[kind]
        batches = find(mesh, parts, materials[0] if materials else None)
    return [batch for batch in batches if len(batch)]


def materials_under(mesh: CutMesh, kind: str, parts: tuple[str, ...]) -> list[int]:
    """Those that are present, and for ds those that reach its parts on any rank. All ranks ask together."""
    present = np.flatnonzero(mesh.material_volumes).tolist()
    if kind != "ds" or len(present) == 1:
        return present
    return [material for material in present if mesh.total(len(batches_of(mesh, kind, parts, (material,))))]
