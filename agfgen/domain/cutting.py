"""Cuts the leaves of some trees with a shape, and lists what it finds as the tables of a CutMesh."""

from collections.abc import Iterator

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, new_numbers, rows_of
from agfgen.cut.cutter import UNDECIDED
from agfgen.cut.facets import FacetFinder, Facets
from agfgen.cut.flush import share_faces
from agfgen.cut.layout import Layout
from agfgen.cut.pieces import Pieces
from agfgen.cut.splits import Splits
from agfgen.domain.cells import Found, classified, own_pieces
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.geometry import Geometry
from agfgen.domain.interfaces import interface_links, interfaces_in_cells
from agfgen.domain.tables import CutCells, FacePart, FacetTables, Links, PieceTables
from agfgen.errors import AgfgenError
from agfgen.mesh.forest import Forest, Pairs
from agfgen.mesh.partition import Partition
from agfgen.mesh.trees import Trees
from agfgen.mesh.window import with_halo
from agfgen.parallel import world
from agfgen.parallel.connectivity import shared_components
from agfgen.parallel.halo import Halo
from agfgen.parallel.rows import ask
from agfgen.shapes.base import DEFAULT_NAME

_TOUCHING = 1e-6  # a wet facet this small, against the fluid in its cells, is only a point of contact
_SPECK = 1e-12  # cells; a fluid region this small is rounding
_WORK_NEAR_WALL = {2: 4.0, 3: 12.0}  # against a whole cell. These are rough estimates for Stokes flow at order 2.


def _balanced_partition(geometry: Geometry, trees: Trees) -> Partition:
    even = Partition.even(trees.grid, trees.depth)
    if not even.is_divided:
        return even
    layout = geometry.layout(even).following(trees.split)
    with world.apart():
        found = [classified(layout, trees, even, material) for material in range(layout.regions.material_count)]
    keys, states = map(np.concatenate, zip(*found, strict=True))
    work = np.where(states == UNDECIDED, _WORK_NEAR_WALL[trees.grid.dim], 1)
    return Partition.balanced(trees.cells(keys), work, trees.depth)


def _with_ghosts(own: Found, forest: Forest, leaf_halo: Halo) -> tuple[Found, Integers, Halo]:
    """The pieces of all the forest's leaves, the leaf of each, and their halo."""
    own_leaves = rows_of(own.keys, forest.keys)
    if not world.DISTRIBUTED:
        return own, own_leaves, Halo(len(own_leaves), leaf_halo.ghosts, leaf_halo.ranks, leaf_halo.sources)
    counts = leaf_halo.update(np.bincount(own_leaves, minlength=len(forest)))
    piece_to_leaf = np.repeat(np.arange(len(forest), dtype=np.int32), counts)
    halo = leaf_halo.expanded(counts)
    columns = []
    for own_column in own:
        column = np.zeros(len(piece_to_leaf), own_column.dtype)
        column[forest.owned[piece_to_leaf]] = own_column
        columns.append(halo.update(column))
    return Found._make(columns), piece_to_leaf, halo


def _with_ghost_splits(own: Splits, piece_to_split: Integers, halo: Halo) -> Splits:
    """The ghosts come with their owners' rows in `piece_to_split`, and are given new ones."""
    if not world.DISTRIBUTED or not world.anywhere(len(own)):
        return own
    own = own.widened(int(world.largest(own.most_seeds)))
    is_split = piece_to_split[halo.ghosts] >= 0
    ghosts = halo.ghosts[is_split]
    width = own.parts.shape[1]
    fetched = [ask(halo.ranks[is_split], piece_to_split[ghosts], column.__getitem__) for column in own.columns(width)]
    piece_to_split[ghosts] = len(own) + np.arange(len(ghosts))
    return Splits.joined(own.layout, [own, Splits(own.layout, *fetched)], width)


def _hidden_names(cut_cells: CutCells, geometry: Geometry) -> set[str]:
    """Those that were given to shapes, but have no wall within the box."""
    names = geometry.names
    sizes = np.zeros(len(names))
    for group in cut_cells.groups:
        walls = group.walls.below(len(names))
        sizes += np.bincount(walls.labels, walls.areas, len(names)) / group.cut.least_area
    without_walls = {name for name, size in zip(names, world.total(sizes), strict=True) if size <= 1}
    return without_walls & set(geometry.wall_names) - {DEFAULT_NAME}


def _without_contacts(facets: Facets, fractions: Floats) -> Facets:
    below, above = facets.sides
    return facets.where(facets.fractions > _TOUCHING * np.minimum(fractions[below], fractions[above]))


def _between(finder: FacetFinder, pairs: list[Pairs], found: Found, wanted: list[Flags]) -> Iterator[Facets]:
    for axis, (listed, is_wanted) in enumerate(zip(pairs, wanted, strict=True)):
        for facets in finder.between(axis, listed.where(is_wanted)):
            yield _without_contacts(facets, found.fractions)


def _find_facets(
    finder: FacetFinder, pairs: list[Pairs], found: Found, pieces: Pieces, flush: Integers, hidden: set[str]
) -> FacetTables:
    """An interface lies in a facet of each of the `flush` pieces. Elsewhere, one can only lie in a seam."""
    layout = pieces.splits.layout
    grid = layout.grid
    faces = list(np.ndindex(grid.dim, 2))
    alike = [found.materials[each.below] == found.materials[each.above] for each in pairs]
    meeting = []
    if layout.regions.materials:
        meeting = [~same & (each.at_seam | np.isin(each.below, flush)) for each, same in zip(pairs, alike, strict=True)]
    box_faces = [facets for axis, end in faces if not grid.wraps[axis] for facets in finder.box_face(axis, end)]
    return FacetTables(
        interior=list(_between(finder, pairs, found, alike)),
        interfaces=list(_between(finder, pairs, found, meeting)) if meeting else [],
        box_faces=box_faces,
        face_parts=[FacePart(wall, facets) for wall, facets in share_faces(layout, pieces, box_faces, hidden)],
        seam_walls=[facets for axis, end in faces if grid.wraps[axis] for facets in finder.seam_wall(axis, end)],
    )


def _with_ghost_links(own: Links, pairs: list[Pairs], halo: Halo) -> Links:
    """A rank has cut only the facets above its own pieces. It asks how wet those above the others are."""
    if not world.DISTRIBUTED:
        return own
    starts = world.offsets(halo.size)
    numbers = halo.update(starts[world.RANK] + np.arange(halo.size))  # of each piece, at its owner
    owners = np.full(halo.size, -1)
    owners[halo.ghosts] = halo.ranks

    def codes(links: Links) -> Integers:
        return (numbers[links.below] * starts[-1] + numbers[links.above]) * 3 + links.axes

    foreign = Links.joined([Links.of(axis, each.where(owners[each.below] >= 0)) for axis, each in enumerate(pairs)])
    order = np.argsort(codes(own))
    known = codes(own)[order]
    wetness = np.append(own.wetness[order], np.float32(-1))
    foreign.wetness[:] = ask(owners[foreign.below], codes(foreign), lambda asked: wetness[rows_of(asked, known)])
    return Links.joined([own, foreign.where(foreign.wetness >= 0)])


def _connected_regions(
    layout: Layout, owned: Flags, halo: Halo, fractions: Floats, links: Links
) -> tuple[Integers, int]:
    """The region of each piece, or -1, and the count of regions."""
    own_links = links.where(owned[links.below])
    labels = shared_components(owned, own_links.below, own_links.above, halo)
    label_count = int(world.largest(labels.max(initial=0))) + 1
    is_region = world.total(np.bincount(labels[owned], fractions[owned], label_count)) > _SPECK
    if not is_region.any():
        raise AgfgenError(
            f"The domain is empty: no part of {layout.grid} is inside the shape. "
            "Check the shape's position and size, and use ~shape for the space round it."
        )
    return new_numbers(is_region)[labels], int(is_region.sum())


def cut_mesh(geometry: Geometry, trees: Trees, root_fraction: float) -> CutMesh:
    world.check_alike("The grid or the shape", None, [root_fraction])
    world.free_unused()
    partition = _balanced_partition(geometry, trees)
    layout = geometry.layout(partition).following(trees.split)
    with world.apart():
        own, cut_cells, splits = own_pieces(layout, trees, partition, geometry.splits_cells)
    forest, leaf_halo = with_halo(trees, partition, own.keys[np.diff(own.keys, prepend=-1) > 0])
    found, piece_to_leaf, halo = _with_ghosts(own, forest, leaf_halo)
    owned = forest.owned[piece_to_leaf]
    splits = _with_ghost_splits(splits, found.piece_to_split, halo)
    pieces = Pieces(forest.leaves[piece_to_leaf], found.materials, found.piece_to_split, found.parts, splits)
    cut_cells = cut_cells.renumbered(np.flatnonzero(owned).astype(np.int32))

    hidden = _hidden_names(cut_cells, geometry)
    finder = FacetFinder(layout, forest, pieces, piece_to_leaf, found.is_inside)
    pairs = [finder.pairs(axis) for axis in range(forest.grid.dim)]
    with world.apart():
        facets = _find_facets(finder, pairs, found, pieces, cut_cells.with_label(layout.regions.flush_label), hidden)
        interfaces = list(interfaces_in_cells(pieces, piece_to_leaf, cut_cells))
    links = _with_ghost_links(Links.through(facets.interior), pairs, halo)
    all_links = Links.joined([links, interface_links(interfaces, facets.interfaces)])
    regions, region_count = _connected_regions(layout, owned, halo, found.fractions, all_links)

    tables = PieceTables(forest, piece_to_leaf, pieces, found.fractions, halo, links, cut_cells, facets, interfaces)
    if world.anywhere(np.any(regions < 0)):
        tables = tables.only(regions >= 0)
    return CutMesh(tables, regions[regions >= 0], region_count, geometry.material_names, root_fraction)
