"""The shapes that a few numbers or a formula describe."""

import numpy as np
from scipy.linalg import null_space

from agfgen import checks
from agfgen.arrays import Floats, Point
from agfgen.errors import AgfgenError, brief
from agfgen.forms.data import Expression, as_shaped
from agfgen.shapes.base import DEFAULT_NAME, Recipe, Shape, checked_name, unit_vector
from agfgen.shapes.formulas.branches import negative_region, with_present_values
from agfgen.shapes.regions import ROUND, Group, Placement, Region, Side, Wall, everything, group, half_space


def _printed(point: Floats) -> str:
    return str(tuple(point.tolist()))


class Ball(Shape, kind="ball"):
    """A disc in 2D, a ball in 3D.

    Parameters
    ----------
    center : sequence of float
        Two or three coordinates.
    radius : float
        Positive.
    name : str, default "surface"
        The name of its part of a domain's boundary. Shapes may share one.

    Examples
    --------
    The unit disc has the area π.

    >>> import agfgen as ag
    >>> domain = ag.Domain(ag.Grid((-2, -2), (2, 2), 8), ag.Ball((0, 0), 1))
    >>> round(float(ag.assemble(1 * ag.dx(domain=domain))), 4)
    3.1416
    """

    def __init__(self, center: Point, radius: float, name: str = DEFAULT_NAME) -> None:
        self._center = checks.vector(center, "The ball's center")
        self._radius = checks.positive(radius, "The ball's radius")
        self._name = checked_name(name)
        self.dim = len(self._center)
        self.wall_names = (self._name,)

    def __repr__(self) -> str:
        return f"Ball({_printed(self._center)}, {self._radius}, name={self._name!r})"

    def _arguments(self) -> Recipe:
        return {"center": self._center, "radius": self._radius, "name": self._name}

    def region(self, placement: Placement) -> Region:
        to_unit_ball = np.eye(len(self._center)) / self._radius
        return Side(Wall(ROUND, placement.then(to_unit_ball, self._center), self._name))


class Cylinder(Shape, kind="cylinder"):
    """A cylinder with no ends; in 2D, a strip.

    Parameters
    ----------
    point : sequence of float
        Any point on its centre line, with two or three coordinates.
    axis : sequence of float
        The direction of that line, of any length but zero.
    radius : float
        Positive. It is half the width of a strip.
    name : str, default "surface"
        The name of its part of a domain's boundary. Shapes may share one.

    Examples
    --------
    A strip that is 0.6 wide, across the unit square:

    >>> import agfgen as ag
    >>> domain = ag.Domain(ag.Grid((0, 0), (1, 1), 4), ag.Cylinder((0, 0.5), (1, 0), 0.3))
    >>> round(float(ag.assemble(1 * ag.dx(domain=domain))), 6)
    0.6
    """

    def __init__(self, point: Point, axis: Point, radius: float, name: str = DEFAULT_NAME) -> None:
        self._point = checks.vector(point, "The cylinder's point")
        self._name = checked_name(name)
        self.dim = len(self._point)
        self.wall_names = (self._name,)
        self._axis = unit_vector(axis, "The cylinder's axis", self.dim)
        self._radius = checks.positive(radius, "The cylinder's radius")

    def __repr__(self) -> str:
        return f"Cylinder({_printed(self._point)}, {_printed(self._axis)}, {self._radius}, name={self._name!r})"

    def _arguments(self) -> Recipe:
        return {"point": self._point, "axis": self._axis, "radius": self._radius, "name": self._name}

    def region(self, placement: Placement) -> Region:
        across = null_space(self._axis[None]).T
        if self.dim == 2:  # a strip, whose sides are exact as planes
            normals = (across[0], -across[0])
            sides = [half_space(placement, self._point + self._radius * n, n, self._name) for n in normals]
            return group(False, sides, 2)
        to_unit_disc = np.vstack([across / self._radius, np.zeros(3)])
        return Side(Wall(ROUND, placement.then(to_unit_disc, self._point), self._name))


class HalfSpace(Shape, kind="half_space"):
    """The side of a plane, or in 2D of a line, that the normal points out of.

    Parameters
    ----------
    point : sequence of float
        Any point on the plane, with two or three coordinates.
    normal : sequence of float
        The outward normal, of any length but zero.
    name : str, default "surface"
        The name of its part of a domain's boundary. Shapes may share one.

    Examples
    --------
    The part of the unit square where x < 0.3:

    >>> import agfgen as ag
    >>> domain = ag.Domain(ag.Grid((0, 0), (1, 1), 4), ag.HalfSpace((0.3, 0), (1, 0)))
    >>> round(float(ag.assemble(1 * ag.dx(domain=domain))), 6)
    0.3
    """

    def __init__(self, point: Point, normal: Point, name: str = DEFAULT_NAME) -> None:
        self._point = checks.vector(point, "The half space's point")
        self._name = checked_name(name)
        self.dim = len(self._point)
        self.wall_names = (self._name,)
        self._normal = unit_vector(normal, "The half space's normal", self.dim)

    def __repr__(self) -> str:
        return f"HalfSpace({_printed(self._point)}, {_printed(self._normal)}, name={self._name!r})"

    def _arguments(self) -> Recipe:
        return {"point": self._point, "normal": self._normal, "name": self._name}

    def region(self, placement: Placement) -> Region:
        return half_space(placement, self._point, self._normal, self._name)


class Box(Shape, kind="box"):
    """The box between two corners, with sides along the axes.

    Parameters
    ----------
    lower : sequence of float
        The corner with the least coordinates, of which there are two or three.
    upper : sequence of float
        The opposite corner. It must be above `lower` on every axis.
    name : str, default "surface"
        The name of its part of a domain's boundary. Shapes may share one.

    Examples
    --------
    The perimeter of a rectangle of 0.8 by 0.6:

    >>> import agfgen as ag
    >>> domain = ag.Domain(ag.Grid((0, 0), (1, 1), 8), ag.Box((0.1, 0.2), (0.9, 0.8), name="wall"))
    >>> round(float(ag.assemble(1 * ag.ds("wall", domain=domain))), 6)
    2.8
    """

    def __init__(self, lower: Point, upper: Point, name: str = DEFAULT_NAME) -> None:
        self._lower = checks.vector(lower, "The box's lower corner")
        self._name = checked_name(name)
        self.dim = len(self._lower)
        self.wall_names = (self._name,)
        self._upper = checks.vector(upper, "The box's upper corner", self.dim)
        if np.any(self._upper <= self._lower):
            raise AgfgenError(
                f"The box's upper corner {self._upper} must be above its lower one {self._lower} on every axis."
            )

    def __repr__(self) -> str:
        return f"Box({_printed(self._lower)}, {_printed(self._upper)}, name={self._name!r})"

    def _arguments(self) -> Recipe:
        return {"lower": self._lower, "upper": self._upper, "name": self._name}

    def region(self, placement: Placement) -> Region:
        dim = len(self._lower)
        sides = []
        for normal in np.eye(dim):
            sides.append(half_space(placement, self._lower, -normal, self._name))
            sides.append(half_space(placement, self._upper, normal, self._name))
        box = Group(False, tuple(sides), dim)
        if np.isfinite(box.bounds[0]).all():
            return Group(False, box.members, dim, box.bounds)
        # It is tilted, so no one of its planes bounds it.
        around = placement.box_around((self._lower + self._upper) / 2, (self._upper - self._lower) / 2)
        return Group(False, box.members, dim, (around, everything(dim)))


class LevelSet(Shape, kind="level_set"):
    """Where an expression is negative.

    The expression is split at its kinks and poles into smooth pieces, so edges stay sharp, and the usual signed
    distance functions work as they are written. Each curved piece with a new formula is compiled once.

    Parameters
    ----------
    expr : sympy expression
        A scalar in the symbols named x, y and, in 3D, z, which is a real number throughout the grid's box. It may hold
        powers, `sqrt`, `exp`, `log`, `erf`, the circular and hyperbolic functions and their inverses, `atan2`, `abs`,
        `Min`, `Max`, `sign`, `Heaviside`, `Piecewise` and Constants. A Domain keeps the values that the Constants had
        when it was made. `floor` and `Mod` are refused: build a lattice as a union.
    name : str, default "surface"
        The name of its part of a domain's boundary. Shapes may share one.

    Raises
    ------
    AgfgenError
        If `expr` is no scalar expression. Text is never evaluated.

    Examples
    --------
    A square with diagonals of length 2:

    >>> import agfgen as ag
    >>> from sympy.abc import x, y
    >>> domain = ag.Domain(ag.Grid((-2, -2), (2, 2), 9), ag.LevelSet(abs(x) + abs(y) - 1))
    >>> round(float(ag.assemble(1 * ag.dx(domain=domain))), 6)
    2.0
    """

    def __init__(self, expr: Expression | float, name: str = DEFAULT_NAME) -> None:
        self._expression = as_shaped(expr, (), "A level set")
        self._name = checked_name(name)
        self.dim = None
        self.wall_names = (self._name,)

    def __repr__(self) -> str:
        return f"LevelSet({brief(self._expression)}, name={self._name!r})"

    def _arguments(self) -> Recipe:
        return {"expr": with_present_values(self._expression), "name": self._name}

    def region(self, placement: Placement) -> Region:
        return negative_region(self._expression, placement, self._name)
