"""Cuts a grid with a shape, and lists what it finds as the tables of a CutMesh."""

import numpy as np

from agfgen.arrays import Floats, Integers, new_numbers
from agfgen.cut.cutter import OUTSIDE, UNDECIDED, CutSet, classify
from agfgen.cut.facets import FacetFinder, Facets
from agfgen.cut.flush import share_faces
from agfgen.cut.polyhedra import lay_out
from agfgen.cut.tree import PackedShape, View, pack
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.tables import CutCells, FacePart, FacetTables, Links
from agfgen.errors import AgfgenError
from agfgen.mesh.forest import Forest
from agfgen.mesh.grid import Grid, face_name
from agfgen.mesh.leaves import Leaves
from agfgen.mesh.partition import Partition
from agfgen.mesh.window import Window
from agfgen.parallel import world
from agfgen.parallel.connectivity import shared_components
from agfgen.parallel.halo import Halo
from agfgen.shapes.base import DEFAULT_NAME
from agfgen.shapes.regions import Region, walls_of

_TOUCHING = 1e-6  # a wet facet this small, against the fluid in its cells, is only a point of contact
_SPECK = 1e-12  # cells; a fluid region this small is rounding
# Of a cell that is outside, inside or near a wall. These are rough estimates for Stokes flow at order 2.
_WORK = {2: np.array([1e-3, 1, 4], np.float32), 3: np.array([1e-3, 1, 12], np.float32)}


def check_alike_on_ranks(grid: Grid, region: Region, root_fraction: float) -> None:
    if world.SIZE == 1:
        return
    walls = walls_of(region)
    numbers = [*grid.lower, *grid.upper, root_fraction]
    for wall in walls:
        numbers += [*wall.placement.matrix.ravel(), *wall.placement.origin]
        if wall.level_set:
            numbers += wall.level_set.constants
        elif wall.faces:
            numbers += list(wall.faces.bounds.ravel())
    identity = grid.cells, grid.periodic, [(wall.kind, wall.name) for wall in walls]
    world.check_alike("The grid or the shape", identity, numbers)


def _balanced_window(grid: Grid, region: Region, names: tuple[str, ...]) -> Window:
    even = Window(grid, Partition.even(grid.cells))
    if world.SIZE == 1:
        return even
    lay_out(even, region)
    with world.apart():
        states = classify(grid, pack(grid, names, View(region)), even.box)
    return Window(grid, even.partition.balanced(_WORK[grid.dim][states]))


def _cut_own_cells(window: Window, shape: PackedShape) -> tuple[CutCells, Integers, Floats]:
    """With the state and the fraction of each cell of the window."""
    states = np.full(window.size, OUTSIDE, np.int8)
    states.reshape(window.shape)[window.own] = classify(window.grid, shape, window.box)
    near_wall = np.flatnonzero(states == UNDECIDED)
    cut = CutSet(window.grid, shape, window.positions(near_wall))
    fractions = (states != OUTSIDE).astype(float)
    fractions[near_wall] = cut.fractions
    states[fractions == 0] = OUTSIDE
    return CutCells(cut, near_wall), states, fractions


def _hidden_names(cut_cells: CutCells, names: tuple[str, ...], shape_names: tuple[str, ...]) -> set[str]:
    """Those that were given to shapes, but have no wall within the box."""
    walls = cut_cells.walls
    areas = world.total(np.bincount(walls.labels, walls.areas, len(names)).astype(float))
    without_walls = {name for name, area in zip(names, areas, strict=True) if area <= cut_cells.least_area}
    return without_walls & set(shape_names) - {DEFAULT_NAME}


def _without_contacts(facets: Facets, fractions: Floats) -> Facets:
    below, above = facets.sides
    return facets.where(facets.fractions > _TOUCHING * np.minimum(fractions[below], fractions[above]))


def _find_facets(finder: FacetFinder, fractions: Floats, hidden: set[str]) -> FacetTables:
    grid = finder.grid
    faces = list(np.ndindex(grid.dim, 2))
    interior = [finder.interior(axis) for axis in range(grid.dim)]
    interior += [finder.seam(axis) for axis in range(grid.dim) if grid.wraps[axis]]
    box_faces = [finder.box_face(axis, end) for axis, end in faces if not grid.wraps[axis]]
    face_parts = share_faces(finder.window, finder.region, finder.names, box_faces, hidden)
    return FacetTables(
        interior=[_without_contacts(facets, fractions) for facets in interior],
        box_faces=box_faces,
        face_parts=[FacePart(wall, facets) for wall, facets in face_parts],
        seam_walls=[finder.seam_wall(axis, end) for axis, end in faces if grid.wraps[axis]],
    )


def _connected_regions(window: Window, fractions: Floats, interior: list[Facets]) -> tuple[Integers, int]:
    """The region of each cell of the window, or -1, and the count of regions."""
    below, above = np.concatenate([facets.sides for facets in interior], axis=1)
    is_wet = fractions > 0
    own_wet = window.owned & is_wet
    labels = shared_components(own_wet, below, above, window.halo)
    label_count = int(world.largest(labels.max(initial=0))) + 1
    is_region = world.total(np.bincount(labels[own_wet], fractions[own_wet], label_count)) > _SPECK
    if not is_region.any():
        raise AgfgenError(
            f"The domain is empty: no part of {window.grid} is inside the shape. "
            "Check the shape's position and size, and use ~shape for the space round it."
        )
    return np.where(is_wet, new_numbers(is_region)[labels], -1), int(is_region.sum())


def _links(window: Window, cell_to_piece: Integers, interior: list[Facets], halo: Halo) -> Links:
    """A rank has cut only the facets above its own pieces. It is told how wet those above the others are."""
    grid = window.grid
    piece_to_cell = np.flatnonzero(cell_to_piece >= 0)
    wetness = np.full((len(piece_to_cell), grid.dim), -1, np.float32)
    for facets in interior:
        wetness[facets.cells, facets.axis] = facets.fractions
    halo.update(wetness)
    cell_to_piece = np.append(cell_to_piece, np.int32(-1))  # for a cell beyond the window
    columns = []
    for axis in range(grid.dim):
        ahead = window.ahead(axis, piece_to_cell)
        below = np.flatnonzero((wetness[:, axis] >= 0) & (cell_to_piece[ahead] >= 0)).astype(np.int32)
        above = cell_to_piece[ahead[below]]
        columns.append((below, above, np.full(len(below), axis, np.int8), wetness[below, axis], above <= below))
    return Links(*map(np.concatenate, zip(*columns, strict=True)))


def cut_mesh(grid: Grid, region: Region, shape_names: tuple[str, ...], root_fraction: float) -> CutMesh:
    face_names = [face_name(axis, end) for axis, end in np.ndindex(grid.dim, 2)]
    names = tuple(dict.fromkeys([*face_names, *shape_names]))
    world.free_unused()
    window = _balanced_window(grid, region, names)
    lay_out(window, region)
    with world.apart():
        shape = pack(grid, names, View(region))
        cut_cells, states, fractions = _cut_own_cells(window, shape)
    window.halo.update(states)
    window.halo.update(fractions)
    hidden = _hidden_names(cut_cells, names, shape_names)
    with world.apart():
        facets = _find_facets(FacetFinder(window, region, names, states), fractions, hidden)
    regions, region_count = _connected_regions(window, fractions, facets.interior)

    is_active = regions >= 0
    cell_to_piece = new_numbers(is_active)
    leaves = Leaves.of_grid(grid, window.positions(np.flatnonzero(is_active)))
    halo = window.halo.renumbered(cell_to_piece)
    facets = facets.renumbered(cell_to_piece)
    return CutMesh(
        forest=Forest(leaves, window.partition),
        piece_to_leaf=np.arange(len(leaves), dtype=np.int32),
        fractions=fractions[is_active],
        regions=regions[is_active],
        region_count=region_count,
        halo=halo,
        links=_links(window, cell_to_piece, facets.interior, halo),
        cut_cells=cut_cells.renumbered(cell_to_piece),
        facets=facets,
        names=names,
        shape=shape,
        root_fraction=root_fraction,
    )
