"""Tensor algebra, derivatives and facet operators, with UFL's conventions."""

from typing import Any

import sympy as sp

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.forms.data import as_expression, describe, entries, is_matrix, shape_of
from agfgen.forms.terminals import (
    AXES,
    MINUS,
    PLUS,
    STEPS,
    Field,
    Tensor,
    Terminal,
    Varying,
    axis_of,
    nodes_of,
    on_one_side,
)

Matrix = sp.ImmutableDenseMatrix


def _mismatch(operator: str, needs: str, *operands: Any) -> AgfgenError:
    found = " and ".join(f"{describe(shape_of(operand))} ({brief(operand, 70)})" for operand in operands)
    return AgfgenError(f"{operator} needs {needs}, but got {found}.")


class _Result(Tensor):
    """So that `grad(u)("+")` works as `u("+")` does."""

    def __hash__(self) -> int:
        return hash(Matrix._fromrep(self._rep))


def _callable(value: Any) -> Any:
    """Plain data stays plain, for the rest of sympy."""
    if not is_matrix(value) or not any(isinstance(node, Varying) for node in nodes_of(value)):
        return value
    return _Result.like(value)


def _between_steps(expression: sp.Expr, coordinate: sp.Symbol) -> sp.Expr:
    """The derivative where floor and its kin do not jump, as sympy takes it of a Piecewise."""
    if not expression.has(*STEPS):
        return expression.diff(coordinate)
    steps = {step: sp.Dummy(real=True) for step in expression.atoms(*STEPS)}
    frozen = expression.xreplace(steps)
    derivative = frozen.diff(coordinate)
    for step, symbol in steps.items():
        if isinstance(step, sp.Mod | sp.frac):
            dividend, divisor = (*step.args, sp.S.One)[:2]
            rise, stretch = (_between_steps(part, coordinate) for part in (dividend, divisor))
            derivative += frozen.diff(symbol) * (rise - stretch * sp.floor(dividend / divisor))
    return derivative.xreplace({symbol: step for step, symbol in steps.items()})


def _partial(expression: sp.Expr, axis: int) -> sp.Expr:
    if isinstance(expression, Field):
        return expression.differentiate(axis)
    # On a real variable, Abs and its kin have plain derivatives. The user's own symbol is put back after.
    real = sp.Symbol(AXES[axis], real=True)
    own = sorted((s for s in expression.atoms(sp.Symbol) if axis_of(s) == axis), key=sp.default_sort_key)
    derivative = _between_steps(expression.xreplace(dict.fromkeys(own, real)), real)
    return derivative.xreplace({real: own[0]}) if own else derivative


def _dimension(value: Any) -> int:
    """That of the value's domain. Plain data is 3D if it has a z or three rows."""
    symbols = value.atoms(sp.Symbol)
    for symbol in symbols:
        if isinstance(symbol, Terminal) and symbol.domain is not None:
            return symbol.domain.dim
    return 3 if any(axis_of(symbol) == 2 for symbol in symbols) or shape_of(value)[:1] == (3,) else 2


def grad(f: Any, dim: int | None = None) -> Any:
    """The gradient: `grad(u)[i, j]` is ∂uᵢ/∂xⱼ. Plain 3D data without a z needs `dim=3`."""
    f = as_expression(f, "The operand of grad")
    axes = range(_dimension(f) if dim is None else checks.integer(dim, "dim", 2, 3))
    if len(shape_of(f)) > 1:
        raise _mismatch("grad", "a scalar or a vector", f)
    rows = Matrix([[_partial(entry, axis) for axis in axes] for entry in entries(f)])
    return _callable(rows if is_matrix(f) else rows.T)


def div(f: Any) -> Any:
    """The divergence of a vector, or of each row of a matrix."""
    f = as_expression(f, "The operand of div")
    dim, shape = _dimension(f), shape_of(f)
    if shape[-1:] != (dim,):
        raise _mismatch("div", f"a vector of {dim} or a matrix with {dim} columns", f)
    if len(shape) == 2:
        return _callable(Matrix([sp.Add(*(_partial(f[i, axis], axis) for axis in range(dim))) for i in range(f.rows)]))
    return sp.Add(*(_partial(f[axis], axis) for axis in range(dim)))


def curl(f: Any) -> Any:
    """The curl. In 2D that of a vector is a scalar, and that of a scalar is a vector."""
    f = as_expression(f, "The operand of curl")
    match _dimension(f), shape_of(f):
        case 2, ():
            return _callable(Matrix([_partial(f, 1), -_partial(f, 0)]))
        case 2, (2,):
            return _partial(f[1], 0) - _partial(f[0], 1)
        case 3, (3,):
            return _callable(Matrix([_partial(f[j], i) - _partial(f[i], j) for i, j in ((1, 2), (2, 0), (0, 1))]))
    raise _mismatch("curl", "a vector with one entry for each axis, or a scalar in 2D", f)


def laplacian(f: Any) -> Any:
    """The Laplacian of each component."""
    f = as_expression(f, "The operand of laplacian")
    if is_matrix(f):
        return _callable(f.applyfunc(laplacian))
    return sp.Add(*(_partial(_partial(f, axis), axis) for axis in range(_dimension(f))))


def inner(a: Any, b: Any) -> sp.Expr:
    """The sum of the products of all matching entries."""
    a, b = as_expression(a, "An operand of inner"), as_expression(b, "An operand of inner")
    if shape_of(a) != shape_of(b):
        raise _mismatch("inner", "two operands of one shape", a, b)
    return sp.Add(*(left * right for left, right in zip(entries(a), entries(b), strict=True)))


def dot(a: Any, b: Any) -> Any:
    """Contracts the last index of `a` with the first of `b`."""
    a, b = as_expression(a, "An operand of dot"), as_expression(b, "An operand of dot")
    left, right = shape_of(a), shape_of(b)
    if left[-1:] != right[:1]:
        raise _mismatch("dot", "the last size of one operand to be the first of the other", a, b)
    if len(left) == 2:
        return _callable(a * b)
    return _callable(b.T * a) if len(right) == 2 else inner(a, b)


def outer(a: Any, b: Any) -> Any:
    """The matrix aᵢbⱼ of two vectors."""
    a, b = as_expression(a, "An operand of outer"), as_expression(b, "An operand of outer")
    if not (is_matrix(a) and is_matrix(b)):
        return a * b
    if a.cols != 1 or b.cols != 1:
        raise _mismatch("outer", "two vectors", a, b)
    return _callable(a * b.T)


def _square(operator: str, a: Any) -> Any:
    a = as_expression(a, f"The operand of {operator}")
    if not is_matrix(a) or not a.is_square:
        raise _mismatch(operator, "a square matrix", a)
    return a


def sym(a: Any) -> Any:
    """The symmetric part of a matrix."""
    a = _square("sym", a)
    return _callable((a + a.T) / 2)


def tr(a: Any) -> sp.Expr:
    """The trace of a matrix."""
    return _square("tr", a).trace()


def Identity(dim: int) -> Any:
    """The identity matrix."""
    return Matrix.eye(checks.integer(dim, "The size of Identity", 1, 9))


def restrict(f: Any, side: str) -> Any:
    """The value of a whole expression on the "+" or the "-" side of a facet, as UFL's `f("+")`."""
    return on_one_side(as_expression(f, "The operand of restrict"), side)


def jump(f: Any, n: Any = None) -> Any:
    """f('+') - f('-'), or with a normal f('+')·n('+') + f('-')·n('-')."""
    f = as_expression(f, "The operand of jump")
    if n is None:
        return on_one_side(f, PLUS) - on_one_side(f, MINUS)
    flux = dot(f, n) if is_matrix(f) else f * as_expression(n, "The normal of jump")
    return on_one_side(flux, PLUS) + on_one_side(flux, MINUS)


def avg(f: Any) -> Any:
    """The mean of the values on the two sides of a facet."""
    f = as_expression(f, "The operand of avg")
    return (on_one_side(f, PLUS) + on_one_side(f, MINUS)) / 2
