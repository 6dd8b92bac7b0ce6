"""Cuts the leaves of some trees with a shape, and lists what it finds as the tables of a CutMesh."""

import numpy as np

from agfgen.arrays import Floats, Integers, new_numbers, rows_of
from agfgen.cut.cutter import INSIDE, OUTSIDE, UNDECIDED, CutSet, classify, classify_cells
from agfgen.cut.facets import FacetFinder, Facets
from agfgen.cut.flush import share_faces
from agfgen.cut.layout import Layout
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.geometry import Geometry
from agfgen.domain.tables import CutCells, CutLevel, FacePart, FacetTables, Links
from agfgen.errors import AgfgenError
from agfgen.mesh.forest import Forest, Pairs
from agfgen.mesh.leaves import child_numbers, rows_by_level
from agfgen.mesh.partition import Partition
from agfgen.mesh.trees import Trees
from agfgen.mesh.window import with_halo
from agfgen.parallel import world
from agfgen.parallel.connectivity import shared_components
from agfgen.parallel.halo import Halo
from agfgen.shapes.base import DEFAULT_NAME

_TOUCHING = 1e-6  # a wet facet this small, against the fluid in its cells, is only a point of contact
_SPECK = 1e-12  # cells; a fluid region this small is rounding
_WORK_NEAR_WALL = {2: 4.0, 3: 12.0}  # against a whole cell. These are rough estimates for Stokes flow at order 2.


def _classified(layout: Layout, trees: Trees, partition: Partition) -> tuple[Integers, Integers]:
    """The rising keys of a rank's own leaves that are not OUTSIDE, and their states."""
    box = partition.own_roots
    root_states = classify(layout.shape(0), box)
    for positions in trees.split[:1]:
        is_within = np.all((box[0] <= positions) & (positions < box[1]), axis=1)
        root_states[tuple((positions[is_within] - box[0]).T)] = OUTSIDE
    is_kept = root_states != OUTSIDE
    keys = [trees.roots(np.argwhere(is_kept) + box[0])]
    states = [root_states[is_kept]]

    finer_keys, finer = trees.finer_leaves()
    own = np.flatnonzero(partition.is_own(finer))
    for level, rows in rows_by_level(finer.levels[own]):
        found = classify_cells(layout.shape(level), finer.positions[own[rows]])
        keys.append(finer_keys[own[rows]][found != OUTSIDE])
        states.append(found[found != OUTSIDE])
    return np.concatenate(keys), np.concatenate(states)


def _balanced_partition(geometry: Geometry, trees: Trees) -> Partition:
    even = Partition.even(trees.grid, trees.depth)
    if not even.is_divided:
        return even
    layout = geometry.layout(even).following(trees.split)
    with world.apart():
        keys, states = _classified(layout, trees, even)
    work = np.where(states == UNDECIDED, _WORK_NEAR_WALL[trees.grid.dim], 1)
    return Partition.balanced(trees.cells(keys), work, trees.depth)


def _cut_near_walls(layout: Layout, trees: Trees, keys: Integers, states: Integers) -> tuple[CutCells, Floats]:
    """With the fraction of each of these leaves. Its pieces are rows of `keys`."""
    near_wall = np.flatnonzero(states == UNDECIDED)
    leaves = trees.cells(keys[near_wall])
    fractions = np.ones(len(keys))
    levels = []
    for level in range(trees.depth + 1):
        is_chosen = leaves.levels == level
        cut = CutSet(layout.shape(level), leaves.positions[is_chosen])
        fractions[near_wall[is_chosen]] = cut.fractions
        levels.append(CutLevel(cut, near_wall[is_chosen]))
    return CutCells(levels), fractions


def _shared(forest: Forest, halo: Halo, own_states: Integers, own_fractions: Floats) -> tuple[Integers, Floats]:
    """The states and the fractions of all the forest's leaves."""
    states = np.full(len(forest), INSIDE, np.int8)
    states[forest.owned] = own_states
    fractions = np.ones(len(forest))
    fractions[forest.owned] = own_fractions
    return halo.update(states), halo.update(fractions)


def _hidden_names(cut_cells: CutCells, geometry: Geometry) -> set[str]:
    """Those that were given to shapes, but have no wall within the box."""
    names = geometry.names
    sizes = np.zeros(len(names))
    for level in cut_cells.levels:
        sizes += np.bincount(level.walls.labels, level.walls.areas, len(names)) / level.cut.least_area
    without_walls = {name for name, size in zip(names, world.total(sizes), strict=True) if size <= 1}
    return without_walls & set(geometry.wall_names) - {DEFAULT_NAME}


def _without_contacts(facets: Facets, fractions: Floats) -> Facets:
    below, above = facets.sides
    return facets.where(facets.fractions > _TOUCHING * np.minimum(fractions[below], fractions[above]))


def _find_facets(finder: FacetFinder, pairs: list[Pairs], fractions: Floats, hidden: set[str]) -> FacetTables:
    grid = finder.forest.grid
    faces = list(np.ndindex(grid.dim, 2))
    interior = [facets for axis in range(grid.dim) for facets in finder.interior(axis, pairs[axis])]
    box_faces = [facets for axis, end in faces if not grid.wraps[axis] for facets in finder.box_face(axis, end)]
    face_parts = share_faces(finder.layout, finder.forest.leaves, box_faces, hidden)
    return FacetTables(
        interior=[_without_contacts(facets, fractions) for facets in interior],
        box_faces=box_faces,
        face_parts=[FacePart(wall, facets) for wall, facets in face_parts],
        seam_walls=[facets for axis, end in faces if grid.wraps[axis] for facets in finder.seam_wall(axis, end)],
    )


def _links(forest: Forest, halo: Halo, pairs: list[Pairs], interior: list[Facets]) -> Links:
    """A rank has cut only the facets above its own leaves. It is told how wet those above the others are."""
    leaves = forest.leaves
    dim = forest.grid.dim

    def quarters(below: Integers, above: Integers) -> Integers | int:
        """Which part of the lower leaf's facet each pair has."""
        if not forest.depth:
            return 0
        return np.where(leaves.levels[above] > leaves.levels[below], child_numbers(leaves.positions[above]), 0)

    wetness = np.full((len(forest), dim, 2**dim if forest.depth else 1), -1, np.float32)
    for facets in interior:
        wetness[facets.cells, facets.axis, quarters(*facets.sides)] = facets.fractions
    halo.update(wetness)
    columns = []
    for axis, (below, above, at_seam) in enumerate(pairs):
        found = wetness[below, axis, quarters(below, above)]
        columns.append((below, above, np.full(len(below), axis, np.int8), found, at_seam))
    links = Links(*map(np.concatenate, zip(*columns, strict=True)))
    return links.where(links.wetness >= 0)


def _connected_regions(forest: Forest, halo: Halo, fractions: Floats, links: Links) -> tuple[Integers, int]:
    """The region of each leaf, or -1, and the count of regions."""
    owned = forest.owned
    own_links = links.where(owned[links.below])
    labels = shared_components(owned, own_links.below, own_links.above, halo)
    label_count = int(world.largest(labels.max(initial=0))) + 1
    is_region = world.total(np.bincount(labels[owned], fractions[owned], label_count)) > _SPECK
    if not is_region.any():
        raise AgfgenError(
            f"The domain is empty: no part of {forest.grid} is inside the shape. "
            "Check the shape's position and size, and use ~shape for the space round it."
        )
    return new_numbers(is_region)[labels], int(is_region.sum())


def cut_mesh(geometry: Geometry, trees: Trees, root_fraction: float) -> CutMesh:
    world.check_alike("The grid or the shape", None, [root_fraction])
    world.free_unused()
    partition = _balanced_partition(geometry, trees)
    layout = geometry.layout(partition).following(trees.split)
    with world.apart():
        keys, states = _classified(layout, trees, partition)
        cut_cells, fractions = _cut_near_walls(layout, trees, keys, states)
    is_wet = fractions > 0
    forest, halo = with_halo(trees, partition, keys[is_wet])
    states, fractions = _shared(forest, halo, states[is_wet], fractions[is_wet])
    cut_cells = cut_cells.renumbered(rows_of(keys, forest.keys))

    hidden = _hidden_names(cut_cells, geometry)
    pairs = [forest.pairs(axis) for axis in range(forest.grid.dim)]
    with world.apart():
        facets = _find_facets(FacetFinder(layout, forest, states), pairs, fractions, hidden)
    links = _links(forest, halo, pairs, facets.interior)
    regions, region_count = _connected_regions(forest, halo, fractions, links)

    is_kept = regions >= 0
    if world.anywhere(not is_kept.all()):
        leaf_to_piece = new_numbers(is_kept)
        forest = forest.only(is_kept)
        halo = halo.renumbered(leaf_to_piece)
        links = links.renumbered(leaf_to_piece)
        cut_cells = cut_cells.renumbered(leaf_to_piece)
        facets = facets.renumbered(leaf_to_piece)
    return CutMesh(
        forest=forest,
        piece_to_leaf=np.arange(len(forest), dtype=np.int32),
        fractions=fractions[is_kept],
        regions=regions[is_kept],
        region_count=region_count,
        halo=halo,
        links=links,
        cut_cells=cut_cells,
        facets=facets,
        layout=layout,
        root_fraction=root_fraction,
    )
