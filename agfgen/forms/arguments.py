"""Test and trial functions, and the geometric quantities of a domain."""

from dataclasses import dataclass
from typing import Any, TypeVar

import sympy as sp

from agfgen.errors import AgfgenError, brief
from agfgen.forms.protocols import DomainLike, Expression, SpaceLike
from agfgen.forms.terminals import Coordinate, Field, Normal, Size, Tensor

Value = TypeVar("Value")

# The roles of arguments.
TEST = 0
TRIAL = 1


@dataclass(frozen=True)
class Argument:
    """The test or the trial function of one part of a space."""

    role: int  # TEST or TRIAL
    parent: Any  # the whole Space, a class that this layer cannot import
    part: int

    @property
    def space(self) -> Any:
        """The FunctionSpace of its own part."""
        return self.parent.parts[self.part]

    @property
    def serial(self) -> str:
        return f"{self.role}:{self.part}:{[part.serial for part in self.parent.parts]}"

    @property
    def label(self) -> str:
        """Its name in messages: v, q, v2, … for test functions, and u, p, u2, … for trial functions."""
        letters = "vq" if self.role == TEST else "up"
        return letters[self.part] if self.part < len(letters) else f"{letters[0]}{self.part}"


def _arguments(space: SpaceLike, role: int) -> tuple[Expression, ...]:
    if not hasattr(space, "parts"):
        raise AgfgenError(f"Test and trial functions need a FunctionSpace, not {brief(repr(space))}.")
    functions = []
    for index, part in enumerate(space.parts):
        fields = [Field(Argument(role, space, index), component) for component in range(part.components)]
        functions.append(Tensor.of(fields, part.shape) if part.shape else fields[0])
    return tuple(functions)


def _argument(space: SpaceLike, role: int) -> Expression:
    functions = _arguments(space, role)
    if len(functions) > 1:
        name = "TestFunctions" if role == TEST else "TrialFunctions"
        raise AgfgenError(f"This space is mixed. Use {name}, which gives one function for each of its parts.")
    return functions[0]


def TestFunctions(space: SpaceLike) -> tuple[Expression, ...]:
    """The test function of each part of a mixed space.

    Parameters
    ----------
    space : FunctionSpace
        A product of spaces, such as ``V * Q``, or a single one.

    Returns
    -------
    tuple of sympy.Expr or sympy matrix
        One for each part, of that part's shape. The rows of an assembled form run part by part.

    Examples
    --------
    Four cells have nine vertices, so there are 2 × 9 + 4 rows:

    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> V = ag.FunctionSpace(square, "Q", 1, shape=(2,))
    >>> Q = ag.FunctionSpace(square, "DP", 0)
    >>> v, q = ag.TestFunctions(V * Q)
    >>> ag.assemble((v[0] + q) * ag.dx).shape
    (22,)
    """
    return _arguments(space, TEST)


def TrialFunctions(space: SpaceLike) -> tuple[Expression, ...]:
    """The trial function of each part of a mixed space.

    Parameters
    ----------
    space : FunctionSpace
        A product of spaces, such as ``V * Q``, or a single one.

    Returns
    -------
    tuple of sympy.Expr or sympy matrix
        One for each part, of that part's shape. The columns of an assembled form run part by part.

    Examples
    --------
    Four cells have nine vertices, so there are 2 × 9 + 4 columns:

    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> V = ag.FunctionSpace(square, "Q", 1, shape=(2,))
    >>> Q = ag.FunctionSpace(square, "DP", 0)
    >>> u, p = ag.TrialFunctions(V * Q)
    >>> ag.assemble((ag.div(u) + p) * ag.TestFunction(Q) * ag.dx).shape
    (4, 22)
    """
    return _arguments(space, TRIAL)


def TestFunction(space: SpaceLike) -> Expression:
    """The test function of a space: the rows of an assembled form.

    Parameters
    ----------
    space : FunctionSpace
        A space that is not mixed.

    Returns
    -------
    sympy.Expr or sympy matrix
        A symbol, or a matrix of them in the space's shape. A form must be linear in it.

    Raises
    ------
    AgfgenError
        If the space is mixed. Use `TestFunctions`.

    Examples
    --------
    Each entry is the area of one cell:

    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> v = ag.TestFunction(ag.FunctionSpace(square, "DP", 0))
    >>> ag.assemble(v * ag.dx).round(9).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """
    return _argument(space, TEST)


def TrialFunction(space: SpaceLike) -> Expression:
    """The trial function of a space: the unknown of a linear problem, and the columns of an assembled form.

    Parameters
    ----------
    space : FunctionSpace
        A space that is not mixed.

    Returns
    -------
    sympy.Expr or sympy matrix
        A symbol, or a matrix of them in the space's shape. A form must be linear in it. The unknown of a nonlinear
        problem is a `Function` instead.

    Raises
    ------
    AgfgenError
        If the space is mixed. Use `TrialFunctions`.

    Examples
    --------
    The entries of a mass matrix add up to the area:

    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> V = ag.FunctionSpace(square, "Q", 1)
    >>> mass = ag.assemble(ag.TrialFunction(V) * ag.TestFunction(V) * ag.dx)
    >>> mass.shape, round(float(mass.sum()), 9)
    ((9, 9), 1.0)
    """
    return _argument(space, TRIAL)


def checked_domain(domain: Value, user: str) -> Value:
    """The domain itself, if it is one. `user` names what needs it."""
    if not hasattr(domain, "boundaries"):
        raise AgfgenError(f"{user} needs a Domain, not {brief(repr(domain))}. Make one with Domain(grid, shape).")
    return domain


def SpatialCoordinate(domain: DomainLike) -> sp.ImmutableDenseMatrix:
    """The position, as a vector.

    Any sympy symbol named x, y or z is that coordinate too, but names no domain.

    Parameters
    ----------
    domain : Domain
        The domain. A form that holds the result needs no other way to name it.

    Returns
    -------
    sympy matrix
        A column with one symbol for each axis.

    Notes
    -----
    To sympy's ``diff`` and ``subs``, an entry is any symbol of its name. To ``integrate``, ``limit``, ``series`` and
    sympy's solvers it is another variable, so use one kind throughout: ``f.subs(X[0], x)`` converts.

    Examples
    --------
    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> x, y = ag.SpatialCoordinate(square)
    >>> round(ag.assemble(x * y * ag.dx), 9)
    0.25
    """
    dim = checked_domain(domain, "SpatialCoordinate").dim
    return Tensor.of([Coordinate(domain, axis) for axis in range(dim)], (dim,))


def FacetNormal(domain: DomainLike) -> sp.ImmutableDenseMatrix:
    """The unit normal: out of the domain on `ds`, and out of the "+" cell on `dS`.

    On `dS`, a bare ``n`` is ``n("+")``, and ``n("-")`` is its opposite. It does not exist on `dx`, and cannot be
    differentiated.

    Parameters
    ----------
    domain : Domain
        The domain. A form that holds the result needs no other way to name it.

    Returns
    -------
    sympy matrix
        A column with one symbol for each axis.

    Examples
    --------
    By the divergence theorem, the flux of the position is twice the area:

    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> n = ag.FacetNormal(square)
    >>> round(ag.assemble(ag.dot(ag.SpatialCoordinate(square), n) * ag.ds), 9)
    2.0
    """
    dim = checked_domain(domain, "FacetNormal").dim
    return Tensor.of([Normal(domain, axis) for axis in range(dim)], (dim,))


def CellSize(domain: DomainLike) -> sp.Expr:
    """The shortest side of the cell at hand. It is not the diameter, and cutting a cell does not change it.

    On a facet between cells of two sizes, it is that of the smaller.

    Parameters
    ----------
    domain : Domain
        The domain. A form that holds the result needs no other way to name it.

    Returns
    -------
    sympy.Expr
        A positive symbol.

    Examples
    --------
    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), (2, 4)))
    >>> round(ag.assemble(ag.CellSize(square) * ag.dx), 9)
    0.25
    """
    return Size(checked_domain(domain, "CellSize"))
