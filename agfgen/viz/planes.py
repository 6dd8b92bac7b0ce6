"""The plane that a picture shows: a 2D domain, or a slice through a 3D one."""

from typing import Any

import numpy as np

from agfgen import checks
from agfgen.domain.domain import Domain
from agfgen.domain.mesh import ON_WALL
from agfgen.errors import AgfgenError
from agfgen.forms.terminals import AXES
from agfgen.parallel import world
from agfgen.viz.clipping import Section, embedded
from agfgen.viz.tessellation import INTERIOR, tessellate

_DETAIL = 200  # cells are split until the picture has about this many squared


def drawn_rows(rows: np.ndarray) -> np.ndarray:
    """Only the first rank draws, so it gets all ranks' rows, and the others none."""
    return np.concatenate([rows[:0], *world.collect_on_first(rows)])


def _slice(domain: Domain, where: dict[str, Any]) -> tuple[int, float]:
    if len(where) > 1:
        raise AgfgenError(f"A slice holds one coordinate fixed, not {' and '.join(where)}. Give only one of them.")
    grid = domain.grid
    name, value = next(iter(where.items()), ("z", (grid.lower[2] + grid.upper[2]) / 2))
    axis, value = AXES.index(name), checks.real(value, name)
    if not -ON_WALL <= (value - grid.lower[axis]) / grid.spacing[axis] <= grid.cells[axis] + ON_WALL:
        raise AgfgenError(
            f"The slice {name} = {value:g} misses the grid. Choose from {grid.lower[axis]:g} to {grid.upper[axis]:g}."
        )
    return axis, value


class Plane:
    """`points` are in the picture's two coordinates. `triangles` hold indices of them, and `walls` pairs."""

    def __init__(self, domain: Domain, where: dict[str, Any]) -> None:
        self.domain, mesh, grid = domain, domain.mesh, domain.grid
        self.cells, self.caption = np.flatnonzero(mesh.owned), ""
        self.held: Section = {}
        section: Section = {}
        if grid.dim == 3:
            axis, value = _slice(domain, where)
            position, layers = (value - grid.lower[axis]) / grid.spacing[axis], mesh.positions[:, axis]
            # A slice along facets has a layer of cells on each side, and one of them may be solid.
            sides = np.clip(np.floor(position + np.array([ON_WALL, -ON_WALL])), 0, grid.cells[axis] - 1)
            layer = max(
                sides, key=lambda side: round(world.total(mesh.fractions[mesh.owned & (layers == side)].sum()), 6)
            )
            self.cells, self.caption = np.flatnonzero(mesh.owned & (layers == layer)), f"{AXES[axis]} = {value:g}"
            self.held, section = {axis: value}, {axis: float(np.clip(position - layer, 0, 1))}
        elif where:
            raise AgfgenError(f"{next(iter(where))}= chooses a slice of a 3D domain, and this one is 2D. Leave it out.")
        self.axes = [axis for axis in range(grid.dim) if axis not in section]
        self.lower, self.upper = grid.lower[self.axes], grid.upper[self.axes]
        self.counts = np.array(grid.cells)[self.axes]

        parts = int(np.clip(np.ceil(_DETAIL / np.sqrt(self.counts.prod())), 1, 32))
        self.pieces = tessellate(mesh, parts, self.cells, section)
        positions = mesh.positions[self.pieces.cells] + self.pieces.places
        self.points = (grid.lower + grid.spacing * positions)[:, self.axes]
        areas = [block.corners for block in self.pieces.blocks if block.labels[0] == INTERIOR]
        if not world.anywhere(len(areas)):
            raise AgfgenError(
                f"The slice {self.caption} misses the domain. Choose another with x=, y= or z=."
                if section
                else "The domain is too small against its cells to be drawn. Fit the grid more closely round it."
            )
        triangles = [c[:, [0, i, i + 1]] for c in areas for i in range(1, c.shape[1] - 1)]
        lines = [block.corners for block in self.pieces.blocks if block.kind == "line"]
        self.triangles = np.concatenate([np.zeros((0, 3), int), *triangles])
        self.walls = drawn_rows(self.points[np.concatenate([np.zeros((0, 2), int), *lines])])

    def raster(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Evenly spaced lines along the picture's two axes, and their crossings as rows of points in space."""
        count = 2 if world.RANK else count
        across, up = (self.lower + (self.upper - self.lower) * (np.arange(count)[:, None] + 0.5) / count).T
        return across, up, embedded(np.stack(np.meshgrid(across, up), axis=-1), self.held)
