"""The regions of a domain, of its materials and of its patches, and the labels of their walls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from agfgen.arrays import Integers
from agfgen.cut.tree import View
from agfgen.shapes.regions import Group, Region, Side, Wall, walls_of


def renamed(region: Region, name: str) -> Region:
    """With one name for all its walls."""
    walls: dict[Wall, Wall] = {}
    for wall in walls_of(region):
        faces = wall.faces and replace(wall.faces, names=(), open_names=frozenset())
        walls.setdefault(wall, replace(wall, name=name, faces=faces))

    def visit(member: Region) -> Region:
        if isinstance(member, Side):
            return replace(member, wall=walls[member.wall])
        return replace(member, members=tuple(map(visit, member.members)))

    return visit(region)


@dataclass(frozen=True, eq=False)
class Regions:
    """The walls of each material and each patch have its name. A later one wins.

    Labels are the places of the boundary's `names`, then one for each of the `materials`, and then `flush_label`.
    Materials are numbered in their order, and what they leave is the last.
    """

    domain: Region
    names: tuple[str, ...]
    materials: Mapping[str, Region] = field(default_factory=dict)
    patches: Mapping[str, Region] = field(default_factory=dict)

    @cached_property
    def labels(self) -> dict[str, int]:
        return {name: label for label, name in enumerate([*self.names, *self.materials])}

    @property
    def flush_label(self) -> int:
        """Of an interface that lies in a facet."""
        return len(self.labels)

    @property
    def material_count(self) -> int:
        return len(self.materials) + 1

    @property
    def walls(self) -> list[Wall]:
        regions = [self.domain, *self.materials.values(), *self.patches.values()]
        return list(dict.fromkeys(wall for region in regions for wall in walls_of(region)))

    def mapped(self, change: Callable[[Region], Region]) -> "Regions":
        materials, patches = (
            {name: change(each) for name, each in table.items()} for table in (self.materials, self.patches)
        )
        return Regions(change(self.domain), self.names, materials, patches)

    def views(self, material: int | None = None, side: int = 0, shift: Integers | int = 0) -> list[View]:
        """Those whose intersection is a material, or the whole domain."""
        factors = []
        if material is not None:
            shapes = list(self.materials.values())
            rivals = shapes[material + 1 :] if material < len(shapes) else shapes
            factors = [*shapes[material : material + 1], *(~rival for rival in rivals)]
        return [View(region, side, shift) for region in (*factors, self.domain)]

    @property
    def rims(self) -> View:
        """All of space, but with the walls of the patches in it, at which a cutter can split its integrals."""
        dim = len(self.domain.bounds[0].T)
        return View(Group(False, tuple(Group(True, (patch, ~patch), dim) for patch in self.patches.values()), dim))
