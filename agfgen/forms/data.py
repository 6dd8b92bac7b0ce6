"""Users' data as sympy objects. Text is refused, because sympy would run it."""

import numbers
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeGuard

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.forms.protocols import Expression, RightOperand
from agfgen.forms.sampled import Coefficient

# What users may give where an expression is wanted. A Python function takes an array for each coordinate.
Data: TypeAlias = float | Expression | ArrayLike | Sequence["Data"] | Callable[..., ArrayLike]


def is_matrix(value: object) -> TypeGuard[sp.MatrixBase]:
    return isinstance(value, sp.MatrixBase)


def shape_of(value: Expression) -> tuple[int, ...]:
    """() for a scalar, (n,) for a column and (m, n) for any other matrix."""
    if not is_matrix(value):
        return ()
    return (value.rows,) if value.cols == 1 else tuple(value.shape)


def describe(shape: tuple[int, ...]) -> str:
    """A shape in words, for messages."""
    if not shape:
        return "a scalar"
    return f"a vector of {shape[0]}" if len(shape) == 1 else f"a {shape[0]}×{shape[1]} matrix"


def _hint(data: object) -> str:
    """The cure for the commonest things that are no expression."""
    if isinstance(data, str):
        return " Text is never evaluated: build the expression from sympy symbols."
    if isinstance(data, sp.Rel):
        return " Write a comparison a < b as a - b, or put it in a Piecewise."
    return ""


def as_expression(data: object, what: str = "The data") -> Expression:
    """A sympy scalar or immutable matrix from a number, an expression, or nested sequences of those."""
    if is_matrix(data):
        return data if isinstance(data, sp.ImmutableDenseMatrix) else sp.ImmutableDenseMatrix(data)
    if isinstance(data, sp.MatrixExpr):
        return data.as_explicit()
    if isinstance(data, sp.Expr):
        return data
    if isinstance(data, np.ndarray | sp.NDimArray):
        return as_expression(checks.unmasked(data, what).tolist(), what)
    if isinstance(data, numbers.Rational) and not isinstance(data, bool):
        return sp.Rational(int(data.numerator), int(data.denominator))
    if isinstance(data, numbers.Real) and not isinstance(data, bool):
        return sp.Float(float(data))
    if isinstance(data, tuple | list | sp.Tuple) and len(data):
        rows = [as_expression(entry, what) for entry in data]
        shapes = {shape_of(row) for row in rows}
        if len(shapes) == 1 and len(shapes.pop()) < 2:
            return sp.ImmutableDenseMatrix([list(row) if is_matrix(row) else [row] for row in rows])
    raise AgfgenError(
        f"{what} must be a number, a sympy expression, a tuple of those or a sympy matrix, "
        f"not {brief(repr(data))}.{_hint(data)}"
    )


def is_python_function(data: object) -> TypeGuard[Callable[..., ArrayLike]]:
    """Symbols, measures and classes can be called too, but not with points."""
    return callable(data) and not isinstance(data, sp.Basic | sp.MatrixBase | RightOperand | type)


def as_shaped(data: object, shape: tuple[int, ...], what: str) -> Expression:
    """Like `as_expression`, for data that must have a given shape. A plain zero has every shape."""
    value = Coefficient(data, shape) if is_python_function(data) else as_expression(data, what)
    if shape[1:] == (1,):  # sympy cannot tell one column from a vector
        shape = shape[:1]
    if is_matrix(value) and value.rows == 1 and len(shape) < 2:  # a row serves as a vector, and 1×1 as a scalar
        value = value[0] if value.cols == 1 and not shape else value.T
    if shape and not is_matrix(value) and value.is_zero:
        return sp.ImmutableDenseMatrix.zeros(shape[0], shape[1] if len(shape) > 1 else 1)
    if shape_of(value) != shape:
        raise AgfgenError(f"{what} must be {describe(shape)}, but {brief(data)} is {describe(shape_of(value))}.")
    return value


def entries(value: Expression) -> list[sp.Expr]:
    """The components, row by row."""
    return list(value.flat()) if is_matrix(value) else [value]
