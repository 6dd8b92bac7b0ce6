"""What every shape is reduced to: sides of smooth walls, joined by 'all' and 'any'.

A box, or bounds, is an array (2, dim) of the lower and the upper corner.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.shapes.surfaces.shells import Shells

PLANE, ROUND, LEVEL_SET, POLYHEDRON = range(4)


@dataclass(frozen=True, eq=False)
class Placement:
    """The map to a shape's own coordinates: x ↦ matrix (x - origin). The origin is kept apart to keep its digits."""

    matrix: Floats  # (dim, dim)
    origin: Floats  # (dim,)

    def then(self, matrix: Floats, origin: Floats) -> "Placement":
        return Placement(matrix @ self.matrix, self.origin + np.linalg.solve(self.matrix, origin))

    def box_around(self, centre: Floats, half: Floats) -> Floats:
        """The bounds of a box that is given in the shape's own coordinates."""
        inverse = np.linalg.inv(self.matrix)
        middle = self.origin + inverse @ centre
        reach = abs(inverse) @ half
        return np.array([middle - reach, middle + reach])

    def own_box(self, bounds: Floats) -> Floats:
        """Bounds in the shape's own coordinates round a box in the grid's."""
        middle = self.matrix @ (bounds.mean(axis=0) - self.origin)
        reach = abs(self.matrix) @ (bounds[1] - bounds[0]) / 2
        return np.array([middle - reach, middle + reach])


# Gives the corners of a mesh's faces, (faces, dim, dim), in its own coordinates. It takes whether the grid repeats the
# mesh along each axis, and the boxes in which the mesh is needed, (boxes, 2, dim).
Simplices = Callable[[tuple[bool, ...], Floats], Floats]


@dataclass(frozen=True, eq=False)
class Faces:
    """A closed mesh."""

    simplices: Simplices
    bounds: Floats  # in the grid's coordinates
    names: tuple[str, ...] = ()  # if there are several
    patches: Integers | None = None  # (faces,): each one's place in `names`
    open_names: frozenset[str] = frozenset()  # of patches, which close a body only with others
    shells: Shells | None = None  # the same faces with shared vertices, if they may be fused with other meshes
    has_rough_ends: bool = False  # whether a flat end may be uneven by its file's rounding


@dataclass(frozen=True, eq=False)
class Wall:
    """For the placed point y: the zero set of y[0] (a plane), of |y|² - 1 (round) or of a level set; or a mesh."""

    kind: int
    placement: Placement
    name: str
    level_set: Any = None  # the LoweredLevelSet of a LEVEL_SET
    faces: Any = None  # the Faces of a POLYHEDRON
    crops: bool = False  # it only ends an image, so it can be dropped if the grid ends there too

    @property
    def names(self) -> tuple[str, ...]:
        if self.faces and self.faces.names:
            return self.faces.names
        return (self.name,)

    def box_around(self, negative: bool) -> Floats:
        """Bounds on where the function has the given sign. They may be infinite."""
        matrix = self.placement.matrix
        origin = self.placement.origin
        bounds = everything(len(origin))
        if self.kind == PLANE and np.count_nonzero(matrix[0]) == 1:
            axis = int(np.argmax(abs(matrix[0])))
            is_below = (matrix[0, axis] > 0) == negative
            bounds[1 if is_below else 0, axis] = origin[axis]
        elif self.kind == POLYHEDRON and negative:
            bounds = self.faces.bounds
        elif self.kind == ROUND and negative:
            inverse = np.linalg.pinv(matrix)
            finite = np.diag(inverse @ matrix) > 1 - 1e-15 * 8  # a cylinder has no end along its axis
            reach = np.where(finite, np.linalg.norm(inverse, axis=1), np.inf)
            bounds = np.array([origin - reach, origin + reach])
        return bounds


@dataclass(frozen=True, eq=False)
class Side:
    """Where a wall's function is negative, or positive."""

    wall: Wall
    negative: bool = True
    size: ClassVar[int] = 1

    def __invert__(self) -> "Side":
        return replace(self, negative=not self.negative)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """Boxes round the region and round its complement."""
        return self.wall.box_around(self.negative), self.wall.box_around(not self.negative)


@dataclass(frozen=True, eq=False)
class Group:
    """The union of regions, or their intersection. An empty union is nothing, an empty intersection everything."""

    union: bool
    members: tuple["Region", ...]
    dim: int
    known: tuple[Floats, Floats] | None = None  # bounds that the members cannot tell

    def __invert__(self) -> "Group":
        known = None if self.known is None else self.known[::-1]
        return Group(not self.union, tuple(~member for member in self.members), self.dim, known)

    @cached_property
    def size(self) -> int:
        """How many sides it holds, each as often as it occurs."""
        return sum(member.size for member in self.members)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        if self.known is not None:
            return self.known
        insides = [member.bounds[0] for member in self.members]
        outsides = [member.bounds[1] for member in self.members]
        if self.union:
            return hull(insides, self.dim), overlap(outsides, self.dim)
        return overlap(insides, self.dim), hull(outsides, self.dim)


Region = Side | Group


def walls_of(region: Region) -> list[Wall]:
    if isinstance(region, Side):
        return [region.wall]
    return [wall for member in region.members for wall in walls_of(member)]


def everything(dim: int) -> Floats:
    return np.array([[-np.inf] * dim, [np.inf] * dim])


def hull(boxes: Iterable[Floats], dim: int) -> Floats:
    """The box round all that are not empty."""
    filled = [box for box in boxes if np.all(box[0] <= box[1])]
    stack = np.array([-everything(dim), *filled])
    return np.array([stack[:, 0].min(axis=0), stack[:, 1].max(axis=0)])


def overlap(boxes: Iterable[Floats], dim: int) -> Floats:
    stack = np.array([everything(dim), *boxes])
    return np.array([stack[:, 0].max(axis=0), stack[:, 1].min(axis=0)])


def group(union: bool, members: Iterable[Region], dim: int) -> Region:
    """A group with like groups among its members opened up."""
    flat: list[Region] = []
    for member in members:
        if isinstance(member, Group) and member.union == union and member.known is None:
            flat.extend(member.members)
        else:
            flat.append(member)

    return flat[0] if len(flat) == 1 else Group(union, tuple(flat), dim)


def constant(inside: bool, dim: int) -> Group:
    """Everything, or nothing."""
    return Group(not inside, (), dim)


def half_space(placement: Placement, point: Floats, normal: Floats, name: str) -> Side:
    matrix = np.zeros((len(point), len(point)))
    matrix[0] = normal / np.linalg.norm(normal)
    return Side(Wall(PLANE, placement.then(matrix, point), name))


def polyhedron(
    placement: Placement,
    names: tuple[str, ...],
    triangles: Floats,
    patches: Integers,
    open_names: frozenset[str] = frozenset(),
    shells: Shells | None = None,
    has_rough_ends: bool = True,
) -> Side:
    """The inside of a closed mesh, (faces, 3, 3), whose faces are turned outwards and which does not cross itself."""
    points = np.einsum("ij,pj->ip", np.linalg.inv(placement.matrix), triangles.reshape(-1, 3))
    bounds = placement.origin + np.array([points.min(axis=1), points.max(axis=1)])
    several_names = names if len(set(names)) > 1 else ()
    faces = Faces(lambda wraps, boxes: triangles, bounds, several_names, patches, open_names, shells, has_rough_ends)
    return Side(Wall(POLYHEDRON, placement, names[0], faces=faces))


def clipped_polyhedron(placement: Placement, name: str, size: Floats, simplices: Simplices) -> Region:
    """The inside of a closed mesh, as far as it is in the box from the origin to `size`."""
    size = np.asarray(size, float)
    dim = len(size)
    bounds = placement.box_around(size / 2, size / 2)
    sides = []
    for normal in np.eye(dim):
        for corner, sign in ((np.zeros(dim), -1), (size, 1)):
            plane = half_space(placement, corner, sign * normal, name).wall
            sides.append(Side(replace(plane, crops=True)))
    sides.append(Side(Wall(POLYHEDRON, placement, name, faces=Faces(simplices, bounds))))
    return Group(False, tuple(sides), dim, (bounds, everything(dim)))
