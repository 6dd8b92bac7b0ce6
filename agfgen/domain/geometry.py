"""A shape as it was when a Domain was made from it. Refinements of that Domain cut the same one."""

from dataclasses import dataclass

import numpy as np

from agfgen.cut.fusing import fused
from agfgen.cut.layout import Layout
from agfgen.mesh.grid import Grid, face_name
from agfgen.mesh.partition import Partition
from agfgen.mesh.window import known_boxes
from agfgen.parallel import world
from agfgen.shapes.base import Recipe, Shape, checked_shape
from agfgen.shapes.regions import Region, Wall, constant, walls_of


def _check_alike_on_ranks(grid: Grid, walls: list[Wall]) -> None:
    if world.SIZE == 1:
        return
    numbers = [*grid.lower, *grid.upper]
    for wall in walls:
        numbers += [*wall.placement.matrix.ravel(), *wall.placement.origin]
        if wall.level_set:
            numbers += wall.level_set.constants
        elif wall.faces:
            numbers += list(wall.faces.bounds.ravel())
    identity = grid.cells, grid.periodic, [(wall.kind, wall.name) for wall in walls]
    world.check_alike("The grid or the shape", identity, numbers)


@dataclass(frozen=True, eq=False)
class Geometry:
    grid: Grid
    shape: Shape | None
    region: Region  # in which surfaces that touch are fused
    walls: list[Wall]  # before that
    wall_names: tuple[str, ...]
    recipe: Recipe | None  # taken at once, as the shape's Constants may change

    @classmethod
    def of(cls, grid: Grid, shape: Shape | None) -> "Geometry":
        """With no shape, it is the whole box."""
        region = constant(True, grid.dim) if shape is None else checked_shape(shape).resolve(grid.dim)
        walls = walls_of(region)
        _check_alike_on_ranks(grid, walls)
        if shape is None:
            return cls(grid, None, region, walls, (), None)
        return cls(grid, shape, fused(region, grid), walls, shape.wall_names, shape.recipe())

    @property
    def names(self) -> tuple[str, ...]:
        """Of the boundary, by label: the faces of the box, and then the shapes' walls."""
        face_names = [face_name(axis, end) for axis, end in np.ndindex(self.grid.dim, 2)]
        return tuple(dict.fromkeys([*face_names, *self.wall_names]))

    def layout(self, partition: Partition) -> Layout:
        """Over the cells that this rank knows. All ranks ask together."""
        return Layout(self.grid, partition.depth, known_boxes(self.grid, partition), self.region, self.names)
