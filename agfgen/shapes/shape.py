"""The shapes that users describe a domain with."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import null_space

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.forms.data import as_shaped
from agfgen.shapes.bounds import tight_bounds
from agfgen.shapes.formulas.branches import negative_region, with_present_values
from agfgen.shapes.regions import ROUND, Group, Placement, Region, Side, Wall, everything, group, half_space

Point = Sequence[float]
DEFAULT_NAME = "surface"


def _checked_name(name: Any) -> str:
    if not isinstance(name, str) or name in ("", "*"):
        raise AgfgenError(f"A shape's name must be some text other than '*', not {brief(repr(name))}.")
    return name


def _direction(value: Any, what: str, dim: int) -> np.ndarray:
    vector = checks.vector(value, what, dim)
    if not vector.any():
        raise AgfgenError(f"{what} is zero, so it gives no direction.")
    vector = vector / abs(vector).max()
    return vector / np.linalg.norm(vector)


def _common_dim(*dims: int | None) -> int | None:
    known = set(dims) - {None}
    if len(known) > 1:
        raise AgfgenError("2D and 3D cannot be mixed. Give every point the same number of coordinates as the grid has.")
    return known.pop() if known else None


class Shape(ABC):
    """A set of points. Combine shapes with `|`, `&`, `-` and `~`."""

    dim: int | None  # unknown for a level set
    wall_names: tuple[str, ...]
    kinds: ClassVar[dict[str, type["Shape"]]] = {}  # by the names that saved files use
    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str) -> None:
        cls._kind, Shape.kinds[kind] = kind, cls

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """What `from_recipe` needs to make the shape again."""

    def recipe(self) -> dict[str, Any]:
        return {"kind": self._kind, **self._arguments()}

    @classmethod
    def from_recipe(cls, **arguments: Any) -> "Shape":
        return cls(**arguments)

    @abstractmethod
    def _region(self, placement: Placement) -> Region: ...

    def resolve(self, dim: int) -> Region:
        _common_dim(self.dim, dim)
        try:
            return self._region(Placement(np.eye(dim), np.zeros(dim)))
        except RecursionError:
            raise AgfgenError("The shape is nested too deeply. Join like parts first: (a | b | c) - (d | e).") from None

    def __or__(self, other: "Shape") -> "Shape":
        return _Combination(True, self, other)

    def __and__(self, other: "Shape") -> "Shape":
        return _Combination(False, self, other)

    def __add__(self, other: "Shape") -> "Shape":
        raise AgfgenError("Shapes are joined with |, not with +.")

    def __sub__(self, other: "Shape") -> "Shape":
        return _Combination(False, self, ~checked_shape(other))

    def __invert__(self) -> "Shape":
        return _Complement(self)

    @property
    def bounds(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The corners `(lower, upper)` of a box round a bounded shape."""
        box = tight_bounds(self.resolve(self.dim)) if self.dim else everything(2)
        if np.any(box[0] > box[1]):
            raise AgfgenError("The shape is empty, so it has no bounds.")
        if not np.isfinite(box).all():
            raise AgfgenError("The shape is unbounded, or is bounded only by a level set. Intersect it with a Box.")
        return tuple(box[0].tolist()), tuple(box[1].tolist())

    def translate(self, offset: Point) -> "Shape":
        """A copy that is moved by `offset`."""
        shift = checks.vector(offset, "The offset", self.dim)
        return _Moved(self, np.eye(len(shift)), np.zeros_like(shift), shift)

    def rotate(self, angle: float, axis: Point | None = None, center: Point | None = None) -> "Shape":
        """A copy that is turned anticlockwise by `angle` radians about `center` (the origin) and `axis` (z)."""
        angle = checks.real(angle, "The angle")
        x, y, z = (0, 0, 1) if axis is None else _direction(axis, "The axis of rotation", 3)
        cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
        matrix = np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross
        matrix[abs(matrix) < 1e-15] = 0  # a quarter turn keeps faces parallel to the grid
        return self._about(center, matrix, None if axis is None else 3)

    def scale(self, factor: float | Point, center: Point | None = None) -> "Shape":
        """A copy that is stretched from `center` (the origin), by one factor or by one for each axis."""
        uniform = np.ndim(factor) == 0
        factors = [checks.real(factor, "The factor")] * 3 if uniform else checks.vector(factor, "The factor", self.dim)
        if not np.all(factors):
            raise AgfgenError("A scale factor of zero leaves nothing of the shape.")
        return self._about(center, np.diag(factors), None if uniform else len(factors))

    def _about(self, center: Point | None, matrix: np.ndarray, dim: int | None) -> "Shape":
        fixed = np.zeros(3) if center is None else checks.vector(center, "The center")
        dim = _common_dim(self.dim, dim, None if center is None else len(fixed))
        moved = _Moved(self, matrix, fixed, fixed)
        moved.dim = dim
        return moved


def checked_shape(shape: Any) -> Shape:
    if not isinstance(shape, Shape):
        raise AgfgenError(
            f"{brief(repr(shape))} is no shape. Use Ball, Box, HalfSpace, Cylinder or LevelSet(expression)."
        )
    return shape


class _Combination(Shape, kind="combination"):
    def __init__(self, union: bool, first: Shape, second: Shape) -> None:
        self.dim = _common_dim(first.dim, checked_shape(second).dim)
        self.wall_names = tuple(dict.fromkeys(first.wall_names + second.wall_names))
        self._union = union
        # Kept flat, so that a union of thousands is not thousands deep.
        self._members: tuple[Shape, ...] = ()
        for shape in (first, second):
            self._members += shape._members if isinstance(shape, _Combination) and shape._union == union else (shape,)

    def _arguments(self) -> dict[str, Any]:
        return {"union": self._union, "members": [member.recipe() for member in self._members]}

    @classmethod
    def from_recipe(cls, **arguments: Any) -> Shape:
        return reduce(lambda first, second: cls(arguments["union"], first, second), arguments["members"])

    def _region(self, placement: Placement) -> Region:
        return group(self._union, (member._region(placement) for member in self._members), len(placement.origin))


class _Complement(Shape, kind="complement"):
    def __init__(self, shape: Shape) -> None:
        self._shape, self.dim, self.wall_names = shape, shape.dim, shape.wall_names

    def __invert__(self) -> Shape:
        return self._shape

    def _arguments(self) -> dict[str, Any]:
        return {"shape": self._shape.recipe()}

    def _region(self, placement: Placement) -> Region:
        return ~self._shape._region(placement)


class _Moved(Shape, kind="moved"):
    """The image of a shape under x ↦ end + matrix (x - start)."""

    def __init__(self, shape: Shape, matrix: np.ndarray, start: np.ndarray, end: np.ndarray) -> None:
        self.dim, self.wall_names = len(end), shape.wall_names
        moves = shape._moves if isinstance(shape, _Moved) else ()
        self._moves: tuple[tuple[np.ndarray, ...], ...] = ((matrix, start, end), *moves)
        self._shape: Shape = shape._shape if isinstance(shape, _Moved) else shape

    def _arguments(self) -> dict[str, Any]:
        return {"shape": self._shape.recipe(), "moves": self._moves}

    @classmethod
    def from_recipe(cls, **arguments: Any) -> Shape:
        shape = arguments["shape"]
        for move in reversed(arguments["moves"]):
            shape = cls(shape, *(np.array(part, float) for part in move))
            shape.dim = None  # the grid tells
        return shape

    def _region(self, placement: Placement) -> Region:
        dim = len(placement.origin)
        for matrix, start, end in self._moves:
            placement = placement.then(np.linalg.inv(matrix[:dim, :dim]), end[:dim]).then(np.eye(dim), -start[:dim])
        return self._shape._region(placement)


class Ball(Shape, kind="ball"):
    """A disc in 2D, a ball in 3D."""

    def __init__(self, center: Point, radius: float, name: str = DEFAULT_NAME) -> None:
        self._center = checks.vector(center, "The ball's center")
        self._radius = checks.positive(radius, "The ball's radius")
        self.dim, self.wall_names = len(self._center), (_checked_name(name),)

    def _arguments(self) -> dict[str, Any]:
        return {"center": self._center, "radius": self._radius, "name": self.wall_names[0]}

    def _region(self, placement: Placement) -> Region:
        return Side(
            Wall(ROUND, placement.then(np.eye(len(self._center)) / self._radius, self._center), self.wall_names[0])
        )


class Cylinder(Shape, kind="cylinder"):
    """All points within `radius` of the line through `point` along `axis`. It has no ends."""

    def __init__(self, point: Point, axis: Point, radius: float, name: str = DEFAULT_NAME) -> None:
        self._point = checks.vector(point, "The cylinder's point")
        self.dim, self.wall_names = len(self._point), (_checked_name(name),)
        self._axis = _direction(axis, "The cylinder's axis", self.dim)
        self._radius = checks.positive(radius, "The cylinder's radius")

    def _arguments(self) -> dict[str, Any]:
        return {"point": self._point, "axis": self._axis, "radius": self._radius, "name": self.wall_names[0]}

    def _region(self, placement: Placement) -> Region:
        across = null_space(self._axis[None]).T
        if self.dim == 2:  # a strip, whose sides are exact as planes
            sides = (across[0], -across[0])
            return group(
                False, [half_space(placement, self._point + self._radius * n, n, *self.wall_names) for n in sides], 2
            )
        return Side(
            Wall(
                ROUND, placement.then(np.vstack([across / self._radius, np.zeros(3)]), self._point), self.wall_names[0]
            )
        )


class HalfSpace(Shape, kind="half_space"):
    """The side of the plane through `point` that `normal` points out of."""

    def __init__(self, point: Point, normal: Point, name: str = DEFAULT_NAME) -> None:
        self._point = checks.vector(point, "The half space's point")
        self.dim, self.wall_names = len(self._point), (_checked_name(name),)
        self._normal = _direction(normal, "The half space's normal", self.dim)

    def _arguments(self) -> dict[str, Any]:
        return {"point": self._point, "normal": self._normal, "name": self.wall_names[0]}

    def _region(self, placement: Placement) -> Region:
        return half_space(placement, self._point, self._normal, *self.wall_names)


class Box(Shape, kind="box"):
    """The box between two corners, with sides along the axes."""

    def __init__(self, lower: Point, upper: Point, name: str = DEFAULT_NAME) -> None:
        self._lower = checks.vector(lower, "The box's lower corner")
        self.dim, self.wall_names = len(self._lower), (_checked_name(name),)
        self._upper = checks.vector(upper, "The box's upper corner", self.dim)
        if np.any(self._upper <= self._lower):
            raise AgfgenError(
                f"The box's upper corner {self._upper} must be above its lower one {self._lower} on every axis."
            )

    def _arguments(self) -> dict[str, Any]:
        return {"lower": self._lower, "upper": self._upper, "name": self.wall_names[0]}

    def _region(self, placement: Placement) -> Region:
        dim = len(self._lower)
        corners = ((self._lower, -1), (self._upper, 1))
        sides = [
            half_space(placement, corner, sign * n, *self.wall_names) for n in np.eye(dim) for corner, sign in corners
        ]
        box = Group(False, tuple(sides), dim)
        if np.isfinite(box.bounds[0]).all():
            return Group(False, box.members, dim, box.bounds)
        around = placement.box_around((self._lower + self._upper) / 2, (self._upper - self._lower) / 2)
        return Group(False, box.members, dim, (around, everything(dim)))


class LevelSet(Shape, kind="level_set"):
    """Where a sympy expression in x, y and z is negative."""

    def __init__(self, expr: Any, name: str = DEFAULT_NAME) -> None:
        self._expression = as_shaped(expr, (), "A level set")
        self.dim, self.wall_names = None, (_checked_name(name),)

    def _arguments(self) -> dict[str, Any]:
        return {"expr": with_present_values(self._expression), "name": self.wall_names[0]}

    def _region(self, placement: Placement) -> Region:
        return negative_region(self._expression, placement, *self.wall_names)
