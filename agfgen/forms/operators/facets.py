"""Operators on the two values that an expression has on a facet."""

from agfgen.forms.data import Data, Expression, as_expression, is_matrix
from agfgen.forms.operators.algebra import dot
from agfgen.forms.terminals import MINUS, PLUS, on_one_side


def restrict(f: Data, side: str) -> Expression:
    """A whole expression on one side of a facet, for `dS`. It is UFL's ``f("+")``.

    A sympy expression cannot be called. Test and trial functions, Functions, normals, Coefficients, and the vectors
    and matrices that `grad` and its kin give can: ``u("+")``. Data that jumps there has its limit from that side.

    Parameters
    ----------
    f : expression
        A scalar, a vector or a matrix. What has a side already keeps it.
    side : {"+", "-"}
        The "+" cell is the lower one along the facet's axis.

    Returns
    -------
    sympy.Expr or sympy matrix
        Of the shape of `f`.

    Examples
    --------
    Two cells share one facet, at x = 1/2:

    >>> import agfgen as ag
    >>> from sympy import Heaviside
    >>> pair = ag.Domain(ag.Grid((0, 0), (1, 1), (2, 1)))
    >>> k = 1 + 9 * Heaviside(ag.SpatialCoordinate(pair)[0] - 0.5)
    >>> [round(ag.assemble(ag.restrict(k, side) * ag.dS), 9) for side in "+-"]
    [1.0, 10.0]
    """
    return on_one_side(as_expression(f, "The operand of restrict"), side)


def jump(f: Data, n: Data | None = None) -> Expression:
    """The difference across a facet, for `dS`. The "+" cell is the lower one along the facet's axis.

    Parameters
    ----------
    f : expression
        A scalar, a vector or a matrix. Data that jumps at the facet has its limit from each side.
    n : expression, optional
        The normal, from `FacetNormal`.

    Returns
    -------
    sympy.Expr or sympy matrix
        f⁺ − f⁻, or with a normal f⁺·n⁺ + f⁻·n⁻. That is a vector for a scalar, and a scalar for a vector.

    Examples
    --------
    The means of x on two cells are 1/4 and 3/4:

    >>> import agfgen as ag
    >>> from sympy.abc import x
    >>> pair = ag.Domain(ag.Grid((0, 0), (1, 1), (2, 1)))
    >>> f = ag.Function(ag.FunctionSpace(pair, "DP", 0)).interpolate(x)
    >>> round(ag.assemble(ag.jump(f) * ag.dS), 9)
    -0.5
    """
    operand = as_expression(f, "The operand of jump")
    if n is None:
        return on_one_side(operand, PLUS) - on_one_side(operand, MINUS)
    flux = dot(operand, n) if is_matrix(operand) else operand * as_expression(n, "The normal of jump")
    return on_one_side(flux, PLUS) + on_one_side(flux, MINUS)


def avg(f: Data) -> Expression:
    """The mean of the values on the two sides of a facet, for `dS`.

    Parameters
    ----------
    f : expression
        A scalar, a vector or a matrix. Data that jumps at the facet has its limit from each side.

    Returns
    -------
    sympy.Expr or sympy matrix
        (f⁺ + f⁻) / 2.

    Examples
    --------
    The means of x on two cells are 1/4 and 3/4:

    >>> import agfgen as ag
    >>> from sympy.abc import x
    >>> pair = ag.Domain(ag.Grid((0, 0), (1, 1), (2, 1)))
    >>> f = ag.Function(ag.FunctionSpace(pair, "DP", 0)).interpolate(x)
    >>> round(ag.assemble(ag.avg(f) * ag.dS), 9)
    0.5
    """
    operand = as_expression(f, "The operand of avg")
    return (on_one_side(operand, PLUS) + on_one_side(operand, MINUS)) / 2
