"""Finds what the grid cannot resolve, by probing from the walls into the solid and into the fluid."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.cut.cutter import CutSet
from agfgen.cut.rules import Rule
from agfgen.domain.cures import Spelling, cure_for
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.locating import ON_WALL
from agfgen.domain.refinement import fits
from agfgen.mesh.lattice import Lattice, deepest_level

_PROBES = np.linspace(0, 0.98, 8)[1:]  # cells from the wall
_BISECTIONS = 16
_FACING = 0.8  # the cosine above which two walls face each other, where a corner's would not
_CELLS_ACROSS = 2  # that a feature should have
_CONTACT = 2e-3  # cells
_TINY_ROOT = 0.24  # of a cell
_UNRESOLVED_AREA = 0.05  # of a facet
_MOST_RAYS = 20_000  # with which the thinnest spot is sought, on one level


class _ThinPlaces(NamedTuple):
    """A row for each cell and wall at which a feature is thin."""

    coordinates: Floats  # (places, dim): of the grid
    spans: Floats  # (places,): about how far the wall reaches from there within the cell, in the grid's cells
    widths: Floats  # in its own cells
    least_widths: Floats  # the same, anywhere in that cell
    levels: Integers
    labels: Integers


def _depth(mesh: CutMesh, lattice: Lattice, coordinates: Floats) -> Floats:
    """About how far outside the domain each point is. Both are in the lattice's cells."""
    grid = lattice.grid
    counts = np.array(lattice.cells)
    past_box = np.where(grid.wraps, -np.inf, np.maximum(-coordinates, coordinates - counts)).max(axis=1)
    in_box = np.clip(mesh.forest.wrapped(coordinates / lattice.scale), 0, grid.cells)
    past_wall, _ = mesh.distances(in_box, lattice.level)
    return np.clip(np.maximum(past_wall, past_box), -2, 2)


def _widths(mesh: CutMesh, lattice: Lattice, starts: Floats, normals: Floats, sign: int) -> Floats:
    """Of the solid (1) or the fluid (-1) at points on walls: infinite, unless a wall faces back within a cell."""

    def is_through(coordinates: Floats) -> Flags:
        return sign * _depth(mesh, lattice, coordinates) < -ON_WALL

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
    nearby = np.column_stack([_depth(mesh, lattice, ends + nudge * step) for step in np.eye(mesh.dim)])
    slopes = (nearby - _depth(mesh, lattice, ends)[:, None]) / lattice.spacing
    is_facing = -np.sum(slopes * normals[hit], axis=1) > _FACING * np.linalg.norm(slopes, axis=1)
    widths[hit[is_facing]] = far[is_facing]
    return widths


def _spans(walls: Rule) -> Floats:
    """In their own cells, with room to spare but at most 1."""
    places = walls.points[:, walls.indices()]
    starts = np.cumsum(walls.counts) - walls.counts
    extents = np.maximum.reduceat(places, starts, axis=1) - np.minimum.reduceat(places, starts, axis=1)
    return np.minimum(2 * extents.max(axis=0), 1)


def _thin_places_in(mesh: CutMesh, cut: CutSet, sign: int) -> _ThinPlaces:
    """One point of each wall is tried. Where that is thin, so are its other points, as far as that is cheap."""
    walls = cut.usual.walls
    corners = cut.positions[cut.usual.wall_members]

    def widths_at(entities: Integers, points: Integers) -> Floats:
        assert walls.normals is not None
        return _widths(mesh, cut.lattice, corners[entities] + walls.points.T[points], walls.normals.T[points], sign)

    middles = (walls.start + walls.stop) // 2
    widths = widths_at(np.arange(len(middles)), middles)
    thin = np.flatnonzero(np.isfinite(widths))
    thinnest_first = thin[np.argsort(widths[thin], kind="stable")]
    searched = thinnest_first[np.cumsum(walls.counts[thinnest_first]) <= _MOST_RAYS]
    point_to_entity = np.repeat(searched, walls.counts[searched])
    least_widths = widths.copy()
    np.minimum.at(least_widths, point_to_entity, widths_at(point_to_entity, walls[searched].indices()))
    coordinates = (corners[thin] + walls.points.T[middles[thin]]) / cut.lattice.scale
    levels = np.full(len(thin), cut.lattice.level)
    spans = _spans(walls[thin]) / cut.lattice.scale
    return _ThinPlaces(coordinates, spans, widths[thin], least_widths[thin], levels, cut.usual.wall_labels[thin])


def _thin_places(mesh: CutMesh, solid: bool) -> _ThinPlaces:
    """Of all ranks."""
    by_level = [_thin_places_in(mesh, level.cut, 1 if solid else -1) for level in mesh.cut_cells.levels]
    return _ThinPlaces._make(mesh.gathered(np.concatenate(column)) for column in zip(*by_level, strict=True))


def _tiny_roots(mesh: CutMesh) -> _ThinPlaces:
    is_tiny = mesh.aggregates.is_root & mesh.owned & (mesh.fractions < min(_TINY_ROOT, mesh.root_fraction))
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


def shortcomings(mesh: CutMesh, spell: Spelling) -> Iterator[str]:
    """One message for each kind of feature that is too fine."""
    grid = mesh.forest.grid
    solid = _thin_places(mesh, solid=True)
    if len(solid.widths):
        yield _thin_feature(mesh, solid, "solid", "the fluid may leak through it", spell)

    fluid = _thin_places(mesh, solid=False)
    if not len(fluid.widths):
        fluid = _tiny_roots(mesh)
    if len(fluid.widths):
        yield _thin_feature(mesh, fluid, "fluid", "the solution there may be inaccurate", spell)

    cuts = [level.cut for level in mesh.cut_cells.levels]
    centres = [(cut.positions[cut.usual.unresolved > _UNRESOLVED_AREA] + 0.5) / cut.lattice.scale for cut in cuts]
    unsure = mesh.gathered(np.concatenate(centres))
    if len(unsure):
        yield (
            f"The wall near {grid.describe(unsure[0], mesh.forest.depth)} is integrated only roughly, "
            f"in {len(unsure):,} cells: its level set has no clear slope there, or varies on a far finer scale than "
            "the grid. Use a level set that crosses zero steeply, or more cells."
        )

    pieces = [facets.cells[depths > ON_WALL][:1] for facets, depths, _ in mesh.beyond_seams]
    cut_off = mesh.gathered(mesh.leaves[np.concatenate([np.zeros(0, int), *pieces])].coordinates(0.5))
    if len(cut_off):
        yield (
            f"The shape is not periodic: fluid near {grid.describe(cut_off[0])} faces solid across the seam, "
            "which therefore acts as a wall there. If a body crosses the seam, add its copy on the other side."
        )
