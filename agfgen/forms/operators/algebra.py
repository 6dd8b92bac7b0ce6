"""Products of vectors and matrices, and parts of a matrix."""

import sympy as sp

from agfgen import checks
from agfgen.forms.data import Data, Expression, as_expression, entries, is_matrix, shape_of
from agfgen.forms.operators.results import mismatch, with_sides


def _operands(operator: str, *operands: Data) -> list[Expression]:
    return [as_expression(operand, f"An operand of {operator}") for operand in operands]


def inner(a: Data, b: Data) -> sp.Expr:
    """The product over all indices: the sum of the products of matching entries.

    Parameters
    ----------
    a, b : expression
        Two scalars, vectors or matrices of one shape.

    Returns
    -------
    sympy.Expr
        A scalar.

    Raises
    ------
    AgfgenError
        If the shapes differ.

    Examples
    --------
    >>> import agfgen as ag
    >>> ag.inner([[1, 2], [3, 4]], [[1, 0], [0, 10]])
    41
    """
    left, right = _operands("inner", a, b)
    if shape_of(left) != shape_of(right):
        raise mismatch("inner", "two operands of one shape", left, right)
    return sp.Add(*(p * q for p, q in zip(entries(left), entries(right), strict=True)))


def dot(a: Data, b: Data) -> Expression:
    """The product over one index: the last of `a` with the first of `b`.

    Parameters
    ----------
    a, b : expression
        Vectors or matrices, or two scalars.

    Returns
    -------
    sympy.Expr or sympy matrix
        A scalar for two vectors, a vector for a matrix and a vector, and a matrix for two matrices.

    Raises
    ------
    AgfgenError
        If the last size of `a` is not the first of `b`.

    Examples
    --------
    >>> import agfgen as ag
    >>> ag.dot((1, 2), (3, 4))
    11
    >>> ag.dot([[1, 2], [3, 4]], (1, 10)).flat()
    [21, 43]
    """
    left, right = _operands("dot", a, b)
    left_shape = shape_of(left)
    right_shape = shape_of(right)
    if left_shape[-1:] != right_shape[:1]:
        raise mismatch("dot", "the last size of one operand to be the first of the other", left, right)
    if len(left_shape) == 2:
        return with_sides(left * right)
    if len(right_shape) == 2:
        return with_sides(right.T * left)
    return inner(left, right)


def outer(a: Data, b: Data) -> Expression:
    """The tensor product: the matrix aᵢbⱼ of two vectors.

    Parameters
    ----------
    a, b : expression
        Two vectors of any lengths. A scalar just multiplies the other operand.

    Returns
    -------
    sympy.Expr or sympy matrix
        For two vectors, a matrix with a row for each entry of `a`.

    Raises
    ------
    AgfgenError
        If one is a matrix, and the other is no scalar.

    Examples
    --------
    >>> import agfgen as ag
    >>> ag.outer((1, 10), (2, 3)).tolist()
    [[2, 3], [20, 30]]
    """
    left, right = _operands("outer", a, b)
    if not (is_matrix(left) and is_matrix(right)):
        return left * right
    if left.cols != 1 or right.cols != 1:
        raise mismatch("outer", "two vectors", left, right)
    return with_sides(left * right.T)


def _square(operator: str, a: Data) -> sp.MatrixBase:
    matrix = as_expression(a, f"The operand of {operator}")
    if not is_matrix(matrix) or not matrix.is_square:
        raise mismatch(operator, "a square matrix", matrix)
    return matrix


def sym(a: Data) -> sp.ImmutableDenseMatrix:
    """The symmetric part of a matrix.

    Parameters
    ----------
    a : expression
        A square matrix.

    Returns
    -------
    sympy matrix
        The mean of `a` and its transpose.

    Examples
    --------
    >>> import agfgen as ag
    >>> ag.sym([[1, 2], [4, 5]]).tolist()
    [[1, 3], [3, 5]]
    """
    matrix = _square("sym", a)
    return with_sides((matrix + matrix.T) / 2)


def tr(a: Data) -> sp.Expr:
    """The trace of a matrix.

    Parameters
    ----------
    a : expression
        A square matrix.

    Returns
    -------
    sympy.Expr
        The sum of its diagonal.

    Examples
    --------
    >>> import agfgen as ag
    >>> ag.tr([[1, 2], [3, 4]])
    5
    """
    return _square("tr", a).trace()


def Identity(dim: int) -> sp.ImmutableDenseMatrix:
    """The identity matrix.

    Parameters
    ----------
    dim : int
        The number of its rows and columns, from 1 to 9.

    Returns
    -------
    sympy matrix
        Ones on the diagonal, and zeros elsewhere.

    Examples
    --------
    >>> import agfgen as ag
    >>> ag.Identity(2).tolist()
    [[1, 0], [0, 1]]
    """
    return sp.ImmutableDenseMatrix.eye(checks.integer(dim, "The size of Identity", 1, 9))
