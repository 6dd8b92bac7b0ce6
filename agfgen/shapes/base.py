"""What all shapes share: how they are combined, moved and saved."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import reduce
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np

from agfgen import checks
from agfgen.arrays import Floats, Point
from agfgen.errors import AgfgenError, brief
from agfgen.shapes.bounds import tight_bounds
from agfgen.shapes.regions import Placement, Region, everything, group

DEFAULT_NAME = "surface"

Recipe = dict[str, object]  # plain data, arrays and expressions, from which a shape can be made again


def checked_name(name: object) -> str:
    if not isinstance(name, str) or name in ("", "*"):
        raise AgfgenError(f"A shape's name must be some text other than '*', not {brief(repr(name))}.")
    return name


def unit_vector(value: object, what: str, dim: int) -> Floats:
    vector = checks.vector(value, what, dim)
    if not vector.any():
        raise AgfgenError(f"{what} is zero, so it gives no direction.")
    vector = vector / abs(vector).max()  # so that no square overflows
    return vector / np.linalg.norm(vector)


def _common_dim(*dims: int | None) -> int | None:
    known = set(dims) - {None}
    if len(known) > 1:
        raise AgfgenError("2D and 3D cannot be mixed. Give every point the same number of coordinates as the grid has.")
    return known.pop() if known else None


class Shape(ABC):
    """A set of points. Combine shapes with `|`, `&`, `-` and `~`.

    A shape never changes: each operation gives a new one. Its part of a domain's boundary keeps the shape's name
    through every operation. Where two shapes share a wall, that is counted once, under one of their names.
    """

    dim: int | None  # unknown for a level set
    wall_names: tuple[str, ...]
    kinds: ClassVar[dict[str, type["Shape"]]] = {}  # by the names that saved files use
    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str) -> None:
        cls._kind = kind
        Shape.kinds[kind] = cls

    @abstractmethod
    def _arguments(self) -> Recipe:
        """What `from_recipe` needs to make the shape again."""

    def recipe(self) -> Recipe:
        return {"kind": self._kind, **self._arguments()}

    @classmethod
    def from_recipe(cls, **arguments: Any) -> "Shape":
        return cls(**arguments)

    @abstractmethod
    def region(self, placement: Placement) -> Region:
        """The shape as sides of walls. `placement` maps the grid's coordinates to the shape's."""

    def resolve(self, dim: int) -> Region:
        """The shape's region, for a grid of this dimension."""
        _common_dim(self.dim, dim)
        try:
            return self.region(Placement(np.eye(dim), np.zeros(dim)))
        except RecursionError:
            raise AgfgenError("The shape is nested too deeply. Join like parts first: (a | b | c) - (d | e).") from None

    def __or__(self, other: "Shape") -> "Shape":
        """The union, `a | b`.

        A cell meets only the members of a union that are near it, so a union may have thousands.

        Parameters
        ----------
        other : Shape
            Of the same dimension.

        Returns
        -------
        Shape
            The points that are in either.

        Examples
        --------
        >>> import agfgen as ag
        >>> (ag.Box((0, 0), (2, 1)) | ag.Box((1, 0), (3, 2))).bounds
        ((0.0, 0.0), (3.0, 2.0))
        """
        return _Combination(True, self, other)

    def __and__(self, other: "Shape") -> "Shape":
        """The intersection, `a & b`.

        Parameters
        ----------
        other : Shape
            Of the same dimension.

        Returns
        -------
        Shape
            The points that are in both.

        Examples
        --------
        >>> import agfgen as ag
        >>> (ag.Box((0, 0), (2, 1)) & ag.Box((1, 0), (3, 2))).bounds
        ((1.0, 0.0), (2.0, 1.0))
        """
        return _Combination(False, self, other)

    def __add__(self, other: object) -> NoReturn:
        raise AgfgenError("Shapes are joined with |, not with +.")

    def __sub__(self, other: "Shape") -> "Shape":
        """The difference, `a - b`.

        Parameters
        ----------
        other : Shape
            Of the same dimension.

        Returns
        -------
        Shape
            The points that are in this shape and not in the other.

        Examples
        --------
        >>> import agfgen as ag
        >>> (ag.Box((0, 0), (2, 1)) - ag.HalfSpace((0.5, 0), (1, 0))).bounds
        ((0.5, 0.0), (2.0, 1.0))
        """
        return _Combination(False, self, ~checked_shape(other))

    def __invert__(self) -> "Shape":
        """The complement, `~a`, such as the fluid round a body.

        Returns
        -------
        Shape
            The points that are not in this shape.

        Examples
        --------
        >>> import agfgen as ag
        >>> domain = ag.Domain(ag.Grid((0, 0), (1, 1), 8), ~ag.Box((0.3, 0.3), (0.7, 0.7)))
        >>> round(float(ag.assemble(1 * ag.dx(domain=domain))), 6)
        0.84
        """
        return _Complement(self)

    @property
    def bounds(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The corners of a box round a bounded shape.

        Returns
        -------
        lower, upper : tuple of float
            The box need not be the smallest.

        Raises
        ------
        AgfgenError
            If the shape is unbounded or plainly empty. A level set counts as unbounded.

        Examples
        --------
        >>> import agfgen as ag
        >>> ag.Ball((1, 2), 0.5).bounds
        ((0.5, 1.5), (1.5, 2.5))
        """
        box = tight_bounds(self.resolve(self.dim)) if self.dim else everything(2)
        if np.any(box[0] > box[1]):
            raise AgfgenError("The shape is empty, so it has no bounds.")
        if not np.isfinite(box).all():
            raise AgfgenError("The shape is unbounded, or is bounded only by a level set. Intersect it with a Box.")
        return tuple(box[0].tolist()), tuple(box[1].tolist())

    def translate(self, offset: Point) -> "Shape":
        """A copy that is moved.

        Parameters
        ----------
        offset : sequence of float
            How far to move it along each axis.

        Returns
        -------
        Shape

        Examples
        --------
        >>> import agfgen as ag
        >>> ag.Box((0, 0), (2, 1)).translate((1, 3)).bounds
        ((1.0, 3.0), (3.0, 4.0))
        """
        shift = checks.vector(offset, "The offset", self.dim)
        dim = len(shift)
        return _Moved(self, _Move(np.eye(dim), np.zeros(dim), shift), dim)

    def rotate(self, angle: float, axis: Point | None = None, center: Point | None = None) -> "Shape":
        """A copy that is turned.

        Parameters
        ----------
        angle : float
            In radians, anticlockwise as seen from the tip of the axis.
        axis : sequence of 3 floats, optional
            The direction to turn about, for a 3D shape. By default it is z.
        center : sequence of float, optional
            A point that stays in place. By default it is the origin.

        Returns
        -------
        Shape

        Examples
        --------
        >>> import agfgen as ag
        >>> from math import pi
        >>> lower, upper = ag.Box((1, 1), (3, 2)).rotate(pi / 2).bounds
        >>> [round(coordinate, 6) for coordinate in lower + upper]
        [-2.0, 1.0, -1.0, 3.0]
        """
        angle = checks.real(angle, "The angle")
        x, y, z = (0, 0, 1) if axis is None else unit_vector(axis, "The axis of rotation", 3)
        cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
        matrix = np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross  # Rodrigues' formula
        matrix[abs(matrix) < 1e-15] = 0  # a quarter turn keeps faces parallel to the grid
        return self._about(center, matrix, None if axis is None else 3)

    def scale(self, factor: float | Point, center: Point | None = None) -> "Shape":
        """A copy that is stretched.

        Parameters
        ----------
        factor : float or sequence of float
            One factor, or one for each axis. A negative one mirrors the shape, and zero is refused.
        center : sequence of float, optional
            The point that stays in place. By default it is the origin.

        Returns
        -------
        Shape

        Examples
        --------
        >>> import agfgen as ag
        >>> ag.Ball((0, 0), 1).scale((2, 0.5)).bounds
        ((-2.0, -0.5), (2.0, 0.5))
        """
        uniform = np.ndim(factor) == 0
        factors = [checks.real(factor, "The factor")] * 3 if uniform else checks.vector(factor, "The factor", self.dim)
        if not np.all(factors):
            raise AgfgenError("A scale factor of zero leaves nothing of the shape.")
        return self._about(center, np.diag(factors), None if uniform else len(factors))

    def _about(self, center: Point | None, matrix: Floats, dim: int | None) -> "Shape":
        fixed = np.zeros(3) if center is None else checks.vector(center, "The center")
        dim = _common_dim(self.dim, dim, None if center is None else len(fixed))
        return _Moved(self, _Move(matrix, fixed, fixed), dim)


def checked_shape(shape: object) -> Shape:
    if not isinstance(shape, Shape):
        raise AgfgenError(
            f"{brief(repr(shape))} is no shape. Use Ball, Box, HalfSpace, Cylinder or LevelSet(expression)."
        )
    return shape


class _Combination(Shape, kind="combination"):
    """A union or an intersection. It is kept flat, so that a union of thousands is not thousands deep."""

    def __init__(self, union: bool, first: Shape, second: Shape) -> None:
        self.dim = _common_dim(first.dim, checked_shape(second).dim)
        self.wall_names = tuple(dict.fromkeys(first.wall_names + second.wall_names))
        self.union = union
        self.members: tuple[Shape, ...] = (*self._opened(first), *self._opened(second))

    def _opened(self, shape: Shape) -> Iterable[Shape]:
        return shape.members if isinstance(shape, _Combination) and shape.union == self.union else (shape,)

    def __repr__(self) -> str:
        operator = " | " if self.union else " & "
        return f"({operator.join(map(repr, self.members))})"

    def _arguments(self) -> Recipe:
        return {"union": self.union, "members": [member.recipe() for member in self.members]}

    @classmethod
    def from_recipe(cls, **arguments: Any) -> Shape:
        return reduce(lambda first, second: cls(arguments["union"], first, second), arguments["members"])

    def region(self, placement: Placement) -> Region:
        return group(self.union, (member.region(placement) for member in self.members), len(placement.origin))


class _Complement(Shape, kind="complement"):
    def __init__(self, shape: Shape) -> None:
        self.dim = shape.dim
        self.wall_names = shape.wall_names
        self._shape = shape

    def __invert__(self) -> Shape:
        return self._shape

    def __repr__(self) -> str:
        return f"~{self._shape!r}"

    def _arguments(self) -> Recipe:
        return {"shape": self._shape.recipe()}

    def region(self, placement: Placement) -> Region:
        return ~self._shape.region(placement)


class _Move(NamedTuple):
    """The map x ↦ end + matrix (x - start). Its arrays may have three axes though the shape has two."""

    matrix: Floats
    start: Floats
    end: Floats


class _Moved(Shape, kind="moved"):
    """The image of a shape under some moves, which are listed from the last to the first."""

    def __init__(self, shape: Shape, move: _Move, dim: int | None) -> None:
        self.dim = dim
        self.wall_names = shape.wall_names
        self.original: Shape = shape.original if isinstance(shape, _Moved) else shape
        self.moves: tuple[_Move, ...] = (move, *shape.moves) if isinstance(shape, _Moved) else (move,)

    def __repr__(self) -> str:
        return f"<moved {self.original!r}>"

    def _arguments(self) -> Recipe:
        return {"shape": self.original.recipe(), "moves": self.moves}

    @classmethod
    def from_recipe(cls, **arguments: Any) -> Shape:
        shape = arguments["shape"]
        for parts in reversed(arguments["moves"]):
            move = _Move(*(np.array(part, float) for part in parts))
            shape = cls(shape, move, dim=None)  # the grid tells
        return shape

    def region(self, placement: Placement) -> Region:
        dim = len(placement.origin)
        for matrix, start, end in self.moves:
            placement = placement.then(np.linalg.inv(matrix[:dim, :dim]), end[:dim])
            placement = placement.then(np.eye(dim), -start[:dim])
        return self.original.region(placement)
