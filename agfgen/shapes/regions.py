"""What every shape is reduced to: sides of smooth walls, joined by 'all' and 'any'."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

PLANE, ROUND, LEVEL_SET, POLYHEDRON = range(4)


@dataclass(frozen=True, eq=False)
class Placement:
    """The map to a shape's own coordinates: x ↦ matrix (x - origin). The origin is kept apart to keep its digits."""

    matrix: np.ndarray
    origin: np.ndarray

    def then(self, matrix: np.ndarray, origin: np.ndarray) -> "Placement":
        return Placement(matrix @ self.matrix, self.origin + np.linalg.solve(self.matrix, origin))

    def box_around(self, centre: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The bounds of a box that is given in the shape's own coordinates."""
        inverse = np.linalg.inv(self.matrix)
        middle, reach = self.origin + inverse @ centre, abs(inverse) @ half
        return np.array([middle - reach, middle + reach])

    def own_box(self, bounds: np.ndarray) -> np.ndarray:
        """Bounds in the shape's own coordinates round a box in the grid's."""
        middle, reach = (
            self.matrix @ (bounds.mean(axis=0) - self.origin),
            abs(self.matrix) @ (bounds[1] - bounds[0]) / 2,
        )
        return np.array([middle - reach, middle + reach])


# From whether the grid repeats a mesh along each axis, and the boxes in which it is needed, in its own coordinates.
Simplices = Callable[[tuple[bool, ...], np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Faces:
    """A closed mesh."""

    simplices: Simplices
    bounds: np.ndarray
    names: tuple[str, ...] = ()  # if there are several
    patches: Any = None  # each face's place in `names`
    open_names: frozenset[str] = frozenset()  # of patches, which close a body only with others
    shells: Any = None  # the same faces with shared vertices, if they may be fused with other meshes
    laid_out: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Wall:
    """For the placed point y: the zero set of y[0] (a plane), of |y|² - 1 (round) or of a level set; or a mesh."""

    kind: int
    placement: Placement
    name: str
    level_set: Any = None
    faces: Any = None
    crops: bool = False  # it only ends an image, so it can be dropped if the grid ends there too

    @property
    def names(self) -> tuple[str, ...]:
        return (self.faces and self.faces.names) or (self.name,)

    def box_around(self, negative: bool) -> np.ndarray:
        """Bounds on where the function has the given sign. They may be infinite."""
        matrix, origin = self.placement.matrix, self.placement.origin
        bounds = everything(len(origin))
        if self.kind == PLANE and np.count_nonzero(matrix[0]) == 1:
            axis = int(np.argmax(abs(matrix[0])))
            bounds[int((matrix[0, axis] > 0) == negative), axis] = origin[axis]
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
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Boxes round the region and round its complement."""
        return self.wall.box_around(self.negative), self.wall.box_around(not self.negative)


@dataclass(frozen=True, eq=False)
class Group:
    """The union of regions, or their intersection. An empty union is nothing, an empty intersection everything."""

    union: bool
    members: tuple["Region", ...]
    dim: int
    known: tuple[np.ndarray, np.ndarray] | None = None  # bounds that the members cannot tell

    def __invert__(self) -> "Group":
        known = None if self.known is None else self.known[::-1]
        return Group(not self.union, tuple(~member for member in self.members), self.dim, known)

    @cached_property
    def size(self) -> int:
        """How many sides it holds, each as often as it occurs."""
        return sum(member.size for member in self.members)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        if self.known is not None:
            return self.known
        grown = hull((member.bounds[not self.union] for member in self.members), self.dim)
        shrunk = overlap((member.bounds[self.union] for member in self.members), self.dim)
        return (grown, shrunk) if self.union else (shrunk, grown)


Region = Side | Group


def walls_of(region: Region) -> list[Wall]:
    return [region.wall] if isinstance(region, Side) else [wall for part in region.members for wall in walls_of(part)]


def everything(dim: int) -> np.ndarray:
    return np.array([[-np.inf] * dim, [np.inf] * dim])


def hull(boxes: Iterable[np.ndarray], dim: int) -> np.ndarray:
    stack = np.array([-everything(dim), *(box for box in boxes if np.all(box[0] <= box[1]))])
    return np.array([stack[:, 0].min(axis=0), stack[:, 1].max(axis=0)])


def overlap(boxes: Iterable[np.ndarray], dim: int) -> np.ndarray:
    stack = np.array([everything(dim), *boxes])
    return np.array([stack[:, 0].max(axis=0), stack[:, 1].min(axis=0)])


def group(union: bool, members: Iterable[Region], dim: int) -> Region:
    """A group with like groups among its members opened up."""
    flat: list[Region] = []
    for member in members:
        like = isinstance(member, Group) and member.union == union and member.known is None
        flat.extend(member.members if like and isinstance(member, Group) else [member])
    return flat[0] if len(flat) == 1 else Group(union, tuple(flat), dim)


def constant(inside: bool, dim: int) -> Group:
    return Group(not inside, (), dim)


def half_space(placement: Placement, point: np.ndarray, normal: np.ndarray, name: str) -> Side:
    matrix = np.zeros((len(point), len(point)))
    matrix[0] = normal / np.linalg.norm(normal)
    return Side(Wall(PLANE, placement.then(matrix, point), name))


def polyhedron(
    placement: Placement,
    names: tuple[str, ...],
    triangles: np.ndarray,
    patches: np.ndarray,
    open_names: frozenset[str] = frozenset(),
    shells: Any = None,
) -> Side:
    """The inside of a closed mesh, (faces, 3, 3), whose faces are turned outwards and which does not cross itself."""
    points = np.einsum("ij,pj->ip", np.linalg.inv(placement.matrix), triangles.reshape(-1, 3))
    bounds = placement.origin + np.array([points.min(axis=1), points.max(axis=1)])
    faces = Faces(
        lambda wraps, boxes: triangles, bounds, names if len(set(names)) > 1 else (), patches, open_names, shells
    )
    return Side(Wall(POLYHEDRON, placement, names[0], faces=faces))


def clipped_polyhedron(placement: Placement, name: str, size: np.ndarray, simplices: Simplices) -> Region:
    """The inside of a closed mesh, as far as it is in the box from the origin to `size`."""
    size, dim = np.asarray(size, float), len(size)
    bounds = placement.box_around(size / 2, size / 2)
    ends = [half_space(placement, end * size, (2 * end - 1) * n, name) for n in np.eye(dim) for end in (0, 1)]
    mesh = Side(Wall(POLYHEDRON, placement, name, faces=Faces(simplices, bounds)))
    return Group(False, (*(Side(replace(end.wall, crops=True)) for end in ends), mesh), dim, (bounds, everything(dim)))
