"""Finds what the grid cannot resolve, by probing from the walls into the solid and into the fluid."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Floats, Integers
from agfgen.cut.rules import Rule
from agfgen.cut.splits import opposed_points
from agfgen.domain.cures import Spelling, cure_for
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.locating import ON_WALL, pieces_at
from agfgen.domain.refinement import fits
from agfgen.domain.tables import CutGroup
from agfgen.mesh.lattice import Lattice, deepest_level
from agfgen.shapes.regions import PLANE, walls_of

_PROBES = np.linspace(0, 0.98, 8)[1:]  # cells from the wall
_BISECTIONS = 16
_FACING = 0.8  # the cosine above which two walls face each other, where a corner's would not
_CELLS_ACROSS = 2  # that a feature should have
_CONTACT = 2e-3  # cells
_TINY_ROOT = 0.24  # of a cell
_UNRESOLVED_AREA = 0.05  # of a facet
_SPECK = 1e-4  # of a wall's largest weight in a cell; a lighter point is where its far side only grazes the cell
_MOST_RAYS = 5_000  # with which the thinnest spot is sought, on one level


class _ThinPlaces(NamedTuple):
    """A row for each cell and wall at which a feature is thin."""

    coordinates: Floats  # (places, dim): of the grid
    spans: Floats  # (places,): about how far the wall reaches from there within the cell, in the grid's cells
    widths: Floats  # in its own cells
    least_widths: Floats  # the same, anywhere in that cell
    levels: Integers
    labels: Integers

    def where(self, keep: Flags) -> "_ThinPlaces":
        return _ThinPlaces._make(column[keep] for column in self)


def _depth(mesh: CutMesh, lattice: Lattice, material: int | None, coordinates: Floats) -> Floats:
    """About how far outside the domain, or a material, each point is, in the lattice's cells."""
    grid = lattice.grid
    counts = np.array(lattice.cells)
    past_box = np.where(grid.wraps, -np.inf, np.maximum(-coordinates, coordinates - counts)).max(axis=1)
    in_box = np.clip(mesh.forest.wrapped(coordinates / lattice.scale), 0, grid.cells)
    past_wall, _ = mesh.distances(in_box, lattice.level, material)
    return np.clip(np.maximum(past_wall, past_box), -2, 2)


def _leak(mesh: CutMesh, pieces: Integers, coordinates: Floats) -> Flags:
    """Whether each piece shares unknowns with the one at a point beyond a wall: by being it, or through a neighbour."""
    beyond = pieces_at(mesh, mesh.forest.wrapped(coordinates))
    is_involved = np.zeros(len(mesh), bool)
    is_involved[pieces] = is_involved[beyond] = True
    links = mesh.links.where(is_involved[mesh.links.below] | is_involved[mesh.links.above])
    ahead = scipy.sparse.csr_array((np.ones(len(links.axes)), (links.below, links.above)), shape=(len(mesh),) * 2)
    near = ahead + ahead.T + scipy.sparse.eye_array(len(mesh), format="csr")
    return np.asarray((beyond >= 0) & (near[pieces].multiply(near[beyond]).sum(axis=1) > 0))


def _widths(mesh: CutMesh, group: CutGroup, entities: Integers, points: Integers, solid: bool) -> Floats:
    """Of the solid or the fluid at points on walls: infinite, unless a wall faces back within a cell.

    A solid counts only if it is not resolved, and other materials count as solid.
    """
    lattice = group.cut.lattice
    rules = group.cut.usual
    assert rules.walls.normals is not None
    members = rules.wall_members[entities]
    starts = group.cut.positions[members] + rules.walls.points.T[points]
    normals = rules.walls.normals.T[points]
    sign = 1 if solid else -1
    depth = partial(_depth, mesh, lattice, group.material if solid else None)

    def is_through(coordinates: Floats) -> Flags:
        return sign * depth(coordinates) < -ON_WALL

    rays = sign * normals / lattice.spacing
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    probes = np.array([is_through(starts + step * rays) for step in _PROBES])
    hit = np.flatnonzero(probes.any(axis=0))
    widths = np.full(len(starts), np.inf)
    if not len(hit):
        return widths
    starts = starts[hit]
    rays = rays[hit]
    far = _PROBES[probes.argmax(axis=0)[hit]]
    near = np.zeros(len(far))
    for _ in range(_BISECTIONS):
        half = (near + far) / 2
        is_out = is_through(starts + half[:, None] * rays)
        near = np.where(is_out, near, half)
        far = np.where(is_out, half, far)

    ends = starts + far[:, None] * rays
    nudge = max(1e-7, 100 * lattice.tolerance)
    nearby = np.column_stack([depth(ends + nudge * step) for step in np.eye(mesh.dim)])
    slopes = (nearby - depth(ends)[:, None]) / lattice.spacing
    is_facing = -np.sum(slopes * normals[hit], axis=1) > _FACING * np.linalg.norm(slopes, axis=1)
    if solid:
        is_facing &= _leak(mesh, group.member_to_piece[members[hit]], ends / lattice.scale)
    widths[hit[is_facing]] = far[is_facing]
    return widths


def _spans(walls: Rule) -> Floats:
    """In their own cells, with room to spare but at most 1."""
    places = walls.points[:, walls.indices()]
    starts = np.cumsum(walls.counts) - walls.counts
    extents = np.maximum.reduceat(places, starts, axis=1) - np.minimum.reduceat(places, starts, axis=1)
    return np.minimum(2 * extents.max(axis=0), 1)


def _first_probes(mesh: CutMesh, group: CutGroup, solid: bool) -> tuple[Integers, Integers]:
    """Entities of the group's walls, and a point on each. At the free edge of a plate, most points miss the plate."""
    rules = group.cut.usual
    entities = np.arange(len(rules.keys))
    points = (rules.walls.start + rules.walls.stop) // 2
    if solid:
        opposed = opposed_points(group.cut)[1].ravel()
        entities = np.concatenate([entities, np.searchsorted(rules.walls.stop, opposed, "right")])
        points = np.concatenate([points, opposed])
    is_wanted = group.member_to_piece[rules.wall_members[entities]] >= 0
    if solid and len(entities):
        heaviest = np.maximum.reduceat(rules.walls.weights, rules.walls.start)
        is_wanted &= rules.walls.weights[points] > _SPECK * heaviest[entities]
    if not solid:
        is_wanted &= rules.wall_labels[entities] < len(mesh.names)
    return entities[is_wanted], points[is_wanted]


def _thin_places_in(mesh: CutMesh, group: CutGroup, solid: bool) -> _ThinPlaces:
    """A few points of each wall are tried. Where one is thin, so are its other points, as far as that is cheap."""
    cut = group.cut
    walls = cut.usual.walls
    entities, points = _first_probes(mesh, group, solid)
    widths = _widths(mesh, group, entities, points, solid)
    is_thin = np.isfinite(widths)
    thin, firsts = np.unique(entities[is_thin], return_index=True)
    widths = widths[is_thin][firsts]
    points = points[is_thin][firsts]

    thinnest_first = np.argsort(widths, kind="stable")
    searched = thinnest_first[np.cumsum(walls.counts[thin[thinnest_first]]) <= _MOST_RAYS]
    point_to_row = np.repeat(searched, walls.counts[thin[searched]])
    least_widths = widths.copy()
    np.minimum.at(
        least_widths, point_to_row, _widths(mesh, group, thin[point_to_row], walls[thin[searched]].indices(), solid)
    )
    coordinates = (cut.positions[cut.usual.wall_members[thin]] + walls.points.T[points]) / cut.lattice.scale
    labels = cut.usual.wall_labels[thin]
    labels[labels == mesh.layout.regions.flush_label] = len(mesh.names) + group.material
    spans = _spans(walls[thin]) / cut.lattice.scale
    return _ThinPlaces(coordinates, spans, widths, least_widths, np.full(len(thin), cut.lattice.level), labels)


def _thin_places(mesh: CutMesh, solid: bool) -> _ThinPlaces:
    """Of all ranks."""
    by_group = [_thin_places_in(mesh, group, solid) for group in mesh.cut_cells.groups]
    return _ThinPlaces._make(mesh.gathered(np.concatenate(column)) for column in zip(*by_group, strict=True))


def _tiny_roots(mesh: CutMesh) -> _ThinPlaces:
    is_tiny = mesh.aggregates.is_root & mesh.owned & (mesh.fractions < min(_TINY_ROOT, mesh.root_fraction))
    if len(mesh.material_names) > 1:  # a thin layer of one material in others is no narrow gap
        is_tiny &= np.bincount(mesh.piece_to_leaf, mesh.fractions)[mesh.piece_to_leaf] < _TINY_ROOT
    leaves = mesh.leaves[is_tiny]
    widths = mesh.fractions[is_tiny] ** (1 / mesh.dim)
    piece_to_label = np.zeros(len(mesh), int)
    piece_to_label[mesh.cut_cells.walls.pieces] = mesh.cut_cells.walls.labels
    columns = leaves.coordinates(0.5), leaves.scales, widths, widths, leaves.levels.astype(int), piece_to_label[is_tiny]
    return _ThinPlaces._make(map(mesh.gathered, columns))


def _advice(mesh: CutMesh, thin: _ThinPlaces, width: float, spell: Spelling) -> str:
    """The `width` is in the grid's own cells."""
    grid = mesh.forest.grid
    needed = tuple(int(np.ceil(cells * _CELLS_ACROSS / width)) for cells in grid.cells)
    uniformly = f"A grid of about {needed} cells would resolve it there"
    if spell is None:
        return f"{uniformly}."
    levels = min(math.ceil(math.log2(_CELLS_ACROSS / width) - 0.01), deepest_level(grid))
    cure = cure_for(mesh, thin.coordinates, thin.spans, thin.labels, levels)
    if not fits(mesh.forest.trees, cure.size):
        return f"{uniformly}. So would {levels} levels of refinement, but the memory has room for those only in parts."
    return f"{uniformly}, and so would {spell(cure)}"


def _thin_feature(mesh: CutMesh, thin: _ThinPlaces, what: str, effect: str, spell: Spelling) -> str:
    count = len(thin.widths)
    scales = 0.5**thin.levels
    # A gap that closes is thin on every level, so then it is only the typical place that can be helped.
    closes = thin.least_widths.min() < _CONTACT
    row = int(np.argsort(thin.widths)[count // 2] if closes else np.argmin(thin.least_widths * scales))
    width = (thin.widths if closes else thin.least_widths)[row]
    if what == "fluid" and width < _CONTACT:
        advice = "Walls that all but touch are beyond any grid, which matters little if nothing should pass there."
    else:
        advice = _advice(mesh, thin, width * scales[row], spell)
    where = mesh.forest.grid.describe(thin.coordinates[row], int(thin.levels[row]))
    more = f" and at {count - 1:,} more places" if count > 1 else ""
    return (
        f"The grid does not resolve the {what} near {where}{more}: it is only about {width:.2g} cells thick, "
        f"so {effect}. {advice}"
    )


def _cut_off_materials(mesh: CutMesh) -> Iterator[str]:
    """Bodies that reach past a periodic seam, and face another material there. Flat layers do so on purpose."""
    grid = mesh.forest.grid
    for number, (name, region) in enumerate(mesh.layout.regions.materials.items()):
        bounds = region.bounds[0]
        if not np.isfinite(bounds).all() or all(wall.kind == PLANE for wall in walls_of(region)):
            continue
        margins = ON_WALL * grid.spacing
        reaches_past = (bounds[0] < grid.lower - margins) | (bounds[1] > grid.upper + margins)
        seams = [facets for facets in mesh.facets.interfaces if facets.at_seam and reaches_past[facets.axis]]
        fractions = [
            facets.fractions[mesh.materials[side] == number].sum() for facets in seams for side in facets.sides
        ]
        if mesh.total(float(sum(fractions))) > _UNRESOLVED_AREA:
            yield name


def shortcomings(mesh: CutMesh, spell: Spelling) -> Iterator[str]:
    """One message for each kind of feature that is too fine."""
    grid = mesh.forest.grid
    solid = _thin_places(mesh, solid=True)
    is_wall = solid.labels < len(mesh.names)
    if is_wall.any():
        yield _thin_feature(mesh, solid.where(is_wall), "solid", "the fluid may leak through it", spell)
    if not is_wall.all():
        yield _thin_feature(mesh, solid.where(~is_wall), "material", "its effect may be inaccurate", spell)

    fluid = _thin_places(mesh, solid=False)
    if not len(fluid.widths):
        fluid = _tiny_roots(mesh)
    if len(fluid.widths):
        yield _thin_feature(mesh, fluid, "fluid", "the solution there may be inaccurate", spell)

    cuts = [group.cut for group in mesh.cut_cells.groups]
    centres = [(cut.positions[cut.usual.unresolved > _UNRESOLVED_AREA] + 0.5) / cut.lattice.scale for cut in cuts]
    unsure = mesh.gathered(np.concatenate(centres))
    if len(unsure):
        yield (
            f"The wall near {grid.describe(unsure[0], mesh.forest.depth)} is integrated only roughly, "
            f"in {len(unsure):,} cells: its level set has no clear slope there, or varies on a far finer scale than "
            "the grid. Use a level set that crosses zero steeply, or more cells."
        )

    for name in _cut_off_materials(mesh):
        yield (
            f"The shape is not periodic: the material {name!r} is cut off at the seam, which is therefore an interface "
            "there. If a body crosses the seam, add its copy on the other side."
        )

    pieces = [facets.pieces[depths > ON_WALL][:1] for facets, depths, _ in mesh.beyond_seams]
    cut_off = mesh.gathered(mesh.leaves[np.concatenate([np.zeros(0, int), *pieces])].coordinates(0.5))
    if len(cut_off):
        yield (
            f"The shape is not periodic: fluid near {grid.describe(cut_off[0])} faces solid across the seam, "
            "which therefore acts as a wall there. If a body crosses the seam, add its copy on the other side."
        )
