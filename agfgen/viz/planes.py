"""The plane that a picture shows: a 2D domain, or a slice through a 3D one."""

import numpy as np

from agfgen import checks
from agfgen.arrays import Floats, Integers
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.domain import Domain
from agfgen.domain.locating import ON_WALL
from agfgen.errors import AgfgenError
from agfgen.forms.terminals import AXES
from agfgen.parallel import world
from agfgen.spaces.evaluation import Evaluator
from agfgen.spaces.function import Function
from agfgen.viz.clipping import INTERIOR, Section, embedded
from agfgen.viz.simplices import lattice
from agfgen.viz.tessellation import Layer, tessellate_layers

_DETAIL = 200  # cells are split until the picture has about this many squared

DPI = 150  # of the pictures that the command saves
IS_DIVIDED = world.SIZE > 1  # whether the domain is on several ranks, of which only the first draws
IS_DRAWN_HERE = world.RANK == 0


def drawn_rows(rows: Floats) -> Floats:
    """The rank that draws gets all ranks' rows, and the others none."""
    return np.concatenate([rows[:0], *world.collect_on_first(rows)])


def as_shown(values: Floats) -> Floats:
    """A scalar as it is, and anything else by its magnitude. Each row of `values` is one."""
    return values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)


def colour_range(shown: Floats, is_scalar: bool) -> tuple[float, float]:
    known = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
    low = float(known.min()) if is_scalar else 0.0
    high = float(known.max())
    if high - low > 1e-10 * abs(high):
        return low, high
    # A constant, whose rounding would otherwise fill the colour scale.
    margin = (abs(high) or 1) / 10
    return low - margin if is_scalar else low, high + margin


def _checked_slice(domain: Domain, where: dict[str, float]) -> tuple[int, float]:
    """Its axis, and its coordinate."""
    if len(where) > 1:
        raise AgfgenError(f"A slice holds one coordinate fixed, not {' and '.join(where)}. Give only one of them.")
    grid = domain.grid
    name, given = next(iter(where.items()), ("z", (grid.lower[2] + grid.upper[2]) / 2))
    axis = AXES.index(name)
    value = checks.real(given, name)
    margin = ON_WALL * domain.mesh.forest.coarsest_sides[axis]
    if not grid.lower[axis] - margin <= value <= grid.upper[axis] + margin:
        raise AgfgenError(
            f"The slice {name} = {value:g} misses the grid. Choose from {grid.lower[axis]:g} to {grid.upper[axis]:g}."
        )
    return axis, value


def _points_inside(mesh: CutMesh, layers: list[Layer]) -> float:
    """Of a few in the section of each cut piece."""
    count = 0
    for pieces, _, section in layers:
        cut = pieces[mesh.fractions[pieces] < 1]
        places = embedded((lattice(3, 2) + 0.5) / 3, section)
        leaves = mesh.leaves[np.repeat(cut, len(places))]
        gaps, _ = mesh.distances(leaves.coordinates(np.tile(places, (len(cut), 1))), leaves.depth)
        count += int(np.count_nonzero(gaps < -ON_WALL))
    return mesh.total(float(count))


def _by_level(mesh: CutMesh, pieces: Integers, parts: int) -> list[Layer]:
    """`parts` are those of the grid's own cells. Finer ones need fewer."""
    groups = [pieces[rows] for rows in mesh.leaves[pieces].by_level()]
    return [Layer(group, max(parts >> mesh.leaves[group].depth, min(parts, 2)), {}) for group in groups]


def _slice(domain: Domain, axis: int, value: float, parts: int) -> list[Layer]:
    """Of this rank's pieces."""
    mesh = domain.mesh
    places = mesh.leaves.places(domain.grid.coordinates(np.full(3, value)))[:, axis]
    areas = mesh.fractions * mesh.leaves.scales**2
    # A slice along facets has cells on each side, and those on one may be solid or beyond the box.
    sides = [mesh.owned & (np.floor(places + nudge) == 0) for nudge in (ON_WALL, -ON_WALL)]
    fuller = max(sides, key=lambda side: round(mesh.total(areas[side].sum()), 6))
    layers = _by_level(mesh, np.flatnonzero(fuller), parts)

    def placed(layer: Layer, nudge: float) -> Layer:
        return layer._replace(section={axis: float(np.clip(places[layer.pieces[0]] + nudge, 0, 1))})

    # So may one side of a slice along a wall.
    options = [[placed(layer, nudge) for layer in layers] for nudge in (0, -4 * ON_WALL)]
    return max(options, key=lambda option: _points_inside(mesh, option))


class Plane:
    """A domain, tessellated in the plane.

    Attributes
    ----------
    axes : the two of the domain that the picture shows, between the corners `lower` and `upper`.
    pieces : those of this rank that lie in it, which `tessellation` divides.
    points : (points, 2) those of the tessellation, in the picture's coordinates.
    triangles : (triangles, 3) numbers of points.
    walls : (segments, 2, 2) the ends of the boundary's segments, on the rank that draws.
    """

    def __init__(self, domain: Domain, where: dict[str, float]) -> None:
        mesh = domain.mesh
        self.domain = domain
        self.caption = ""
        self._held: Section = {}  # in space
        if domain.dim == 3:
            axis, value = _checked_slice(domain, where)
            self.caption = f"{AXES[axis]} = {value:g}"
            self._held[axis] = value
        elif where:
            raise AgfgenError(f"{next(iter(where))}= chooses a slice of a 3D domain, and this one is 2D. Leave it out.")
        self.axes = [axis for axis in range(domain.dim) if axis not in self._held]
        self.lower = domain.grid.lower[self.axes]
        self.upper = domain.grid.upper[self.axes]
        self.counts = np.array(domain.grid.cells)[self.axes]

        parts = int(np.clip(np.ceil(_DETAIL / np.sqrt(self.counts.prod())), 1, 32))
        layers = (
            _slice(domain, axis, value, parts) if self._held else _by_level(mesh, np.flatnonzero(mesh.owned), parts)
        )
        self.pieces: Integers = np.concatenate([np.zeros(0, int), *(layer.pieces for layer in layers)])
        self.tessellation = tessellate_layers(mesh, layers)
        self.points = mesh.leaves[self.tessellation.pieces].points(self.tessellation.places)[:, self.axes]
        polygons = [block.corners for block in self.tessellation.blocks if block.labels[0] == INTERIOR]
        if not world.anywhere(len(polygons)):
            raise AgfgenError(
                f"The slice {self.caption} misses the domain. Choose another with x=, y= or z=."
                if self._held
                else "The domain is too small against its cells to be drawn. Fit the grid more closely round it."
            )
        fans = [corners[:, [0, i, i + 1]] for corners in polygons for i in range(1, corners.shape[1] - 1)]
        self.triangles = np.concatenate([np.zeros((0, 3), int), *fans])
        lines = [block.corners for block in self.tessellation.blocks if block.kind == "line"]
        self.walls = drawn_rows(self.points[np.concatenate([np.zeros((0, 2), int), *lines])])

    @property
    def is_wide(self) -> bool:
        """Whether its panels go one above another."""
        width, height = self.upper - self.lower
        return bool(width > 1.4 * height)

    @property
    def inches(self) -> Floats:
        """The width and height of a panel."""
        extent = self.upper - self.lower
        return extent * min(7.5 / extent[0], 4 / extent[1])

    def values_of(self, function: Function) -> tuple[Floats, Floats]:
        """(points, components), and `as_shown`. They are NaN in materials that the function does not live on."""
        pieces = self.tessellation.pieces
        values = Evaluator(function.storage).in_pieces(pieces, self.tessellation.places)
        values[~function.space.lives_in[self.domain.mesh.materials[pieces]]] = np.nan
        return values, as_shown(values)

    def raster(self, count: int) -> tuple[Floats, Floats, Floats]:
        """Evenly spaced lines along the picture's two axes, and their crossings as points in space."""
        if not IS_DRAWN_HERE:
            count = 2
        across, up = (self.lower + (self.upper - self.lower) * (np.arange(count)[:, None] + 0.5) / count).T
        return across, up, embedded(np.stack(np.meshgrid(across, up), axis=-1), self._held)
