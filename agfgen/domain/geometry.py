"""Shapes as they were when a Domain was made from them. Refinements of that Domain cut the same ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from agfgen.cut.fusing import fused
from agfgen.cut.growing import grown
from agfgen.cut.layout import Layout
from agfgen.cut.regions import Regions, renamed
from agfgen.errors import AgfgenError, brief
from agfgen.forms.form import AGGREGATED
from agfgen.mesh.grid import Grid, face_name
from agfgen.mesh.partition import Partition
from agfgen.mesh.window import known_boxes
from agfgen.parallel import world
from agfgen.shapes.base import Recipe, Shape, checked_shape
from agfgen.shapes.regions import Region, Wall, constant, walls_of

BULK = "bulk"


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


def _checked_table(table: object, what: str) -> dict[str, Shape]:
    if not isinstance(table, Mapping | None):
        raise AgfgenError(f"{what} must map names to shapes, as in {{'core': Ball(…)}}, not {brief(repr(table))}.")
    for name in table or ():
        if not isinstance(name, str) or name in ("", "*") or not name.isprintable() or "∩" in name:
            raise AgfgenError(f"{brief(repr(name))} cannot name one of the {what}. Use printable text other than '*'.")
    return {name: checked_shape(shape) for name, shape in (table or {}).items()}


def _check_used_once(uses: Mapping[str, Sequence[str]]) -> None:
    """`uses` lists the names of each kind of thing."""
    first_uses: dict[str, str] = {}
    for kind, names in uses.items():
        for name in names:
            if first_uses.setdefault(name, kind) != kind:
                raise AgfgenError(f"{name!r} is the name of {first_uses[name]} and of {kind}. Give each its own.")


@dataclass(frozen=True, eq=False)
class Geometry:
    grid: Grid
    shape: Shape | None
    regions: Regions  # in which surfaces that touch are fused
    walls: list[Wall]  # of the shape, before that
    wall_names: tuple[str, ...]
    recipe: Recipe | None  # taken at once, as the shape's Constants may change
    material_recipes: dict[str, Recipe]
    patch_recipes: dict[str, Recipe]
    splits_cells: bool = True  # whether each connected part of a cell is a piece. In old files it is not.
    overlap: float | None = None  # by which the materials have grown, once a first cut has settled that

    @classmethod
    def of(
        cls,
        grid: Grid,
        shape: Shape | None,
        materials: Mapping[str, Shape] | None = None,
        patches: Mapping[str, Shape] | None = None,
    ) -> "Geometry":
        """With no shape, it is the whole box."""
        region = constant(True, grid.dim) if shape is None else checked_shape(shape).resolve(grid.dim)
        wall_names = () if shape is None else shape.wall_names
        materials = _checked_table(materials, "materials")
        patches = _checked_table(patches, "patches")
        face_names = [face_name(axis, end) for axis, end in np.ndindex(grid.dim, 2)]
        names = tuple(dict.fromkeys([*face_names, *wall_names]))
        _check_used_once({"a part of dx": [AGGREGATED], "a material": list(materials)})
        rest = {"what no material takes": [BULK]} if materials else {}
        _check_used_once({**rest, "a boundary": names, "a patch": list(patches), "a material": list(materials)})

        def resolved(table: dict[str, Shape]) -> dict[str, Region]:
            return {name: renamed(member.resolve(grid.dim), name) for name, member in table.items()}

        regions = Regions(region, (*names, *patches), resolved(materials), resolved(patches))
        _check_alike_on_ranks(grid, regions.walls)
        return cls(
            grid,
            shape,
            regions.mapped(lambda each: fused(each, grid)),
            walls_of(region),
            wall_names,
            recipe=None if shape is None else shape.recipe(),
            material_recipes={name: member.recipe() for name, member in materials.items()},
            patch_recipes={name: member.recipe() for name, member in patches.items()},
        )

    def overlapping(self, distance: float) -> "Geometry":
        """With materials that have grown by a distance. They must not have grown yet."""
        materials = {name: grown(each, distance) if distance else each for name, each in self.regions.materials.items()}
        return replace(self, regions=replace(self.regions, materials=materials), overlap=distance)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the boundary, by label: the faces of the box, the shapes' walls, and the patches."""
        return self.regions.names

    @property
    def material_names(self) -> tuple[str, ...]:
        return (*self.regions.materials, BULK)

    def layout(self, partition: Partition) -> Layout:
        """Over the cells that this rank knows. All ranks ask together."""
        return Layout(self.grid, partition.depth, known_boxes(self.grid, partition), self.regions)
