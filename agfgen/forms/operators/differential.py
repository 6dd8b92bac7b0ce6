"""Derivatives by position: grad and its kin."""

import sympy as sp

from agfgen import checks
from agfgen.forms.data import Data, Expression, as_expression, entries, is_matrix, shape_of
from agfgen.forms.operators.results import mismatch, with_sides
from agfgen.forms.terminals import AXES, STEPS, Field, Terminal, axis_of


def _between_steps(expression: sp.Expr, coordinate: sp.Symbol) -> sp.Expr:
    """The derivative where floor and its kin do not jump, as sympy takes it of a Piecewise."""
    if not expression.has(*STEPS):
        return expression.diff(coordinate)
    steps = {step: sp.Dummy(real=True) for step in expression.atoms(*STEPS)}
    frozen = expression.xreplace(steps)
    derivative = frozen.diff(coordinate)
    for step, symbol in steps.items():
        if isinstance(step, sp.Mod | sp.frac):
            dividend = step.args[0]
            divisor = step.args[1] if isinstance(step, sp.Mod) else sp.S.One
            rise = _between_steps(dividend, coordinate)
            stretch = _between_steps(divisor, coordinate)
            derivative += frozen.diff(symbol) * (rise - stretch * sp.floor(dividend / divisor))
    return derivative.xreplace({symbol: step for step, symbol in steps.items()})


def _partial(expression: sp.Expr, axis: int) -> sp.Expr:
    """The derivative by one coordinate, however the expression spells it."""
    if isinstance(expression, Field):
        return expression.differentiate(axis)
    # On a real variable, Abs and its kin have plain derivatives. The user's own symbol is put back after.
    real = sp.Symbol(AXES[axis], real=True)
    own = [symbol for symbol in expression.atoms(sp.Symbol) if axis_of(symbol) == axis]
    own.sort(key=sp.default_sort_key)
    derivative = _between_steps(expression.xreplace(dict.fromkeys(own, real)), real)
    return derivative.xreplace({real: own[0]}) if own else derivative


def _dimension(value: Expression) -> int:
    """That of the value's domain. Plain data is 3D if it has a z or three rows."""
    symbols = value.atoms(sp.Symbol)
    for symbol in symbols:
        if isinstance(symbol, Terminal) and symbol.domain is not None:
            return symbol.domain.dim
    has_z = any(axis_of(symbol) == 2 for symbol in symbols)
    has_three_rows = shape_of(value)[:1] == (3,)
    return 3 if has_z or has_three_rows else 2


def _partials(expression: sp.Expr, dim: int) -> list[sp.Expr]:
    return [_partial(expression, axis) for axis in range(dim)]


def _divergence(components: list[sp.Expr]) -> sp.Expr:
    return sp.Add(*(_partial(component, axis) for axis, component in enumerate(components)))


def grad(f: Data, dim: int | None = None) -> Expression:
    """The gradient: ``grad(u)[i, j]`` is ∂uᵢ/∂xⱼ.

    Any symbol named x, y or z is that coordinate. Of a ``Piecewise`` or a step, it is the slope between the jumps.

    Parameters
    ----------
    f : expression
        A scalar or a vector.
    dim : {2, 3}, optional
        The number of axes. By default it is that of the domain of `f`. Data with no domain is 3D only if it has a z
        or three rows, so other 3D data needs ``dim=3``.

    Returns
    -------
    sympy matrix
        A vector for a scalar, and a matrix for a vector. That of a field can be called with a side: ``grad(u)("+")``.

    Raises
    ------
    AgfgenError
        If `f` is a matrix, or holds the normal or a `Coefficient`.

    Examples
    --------
    >>> import agfgen as ag
    >>> from sympy.abc import x, y
    >>> ag.grad(x**2 * y).flat()
    [2*x*y, x**2]
    """
    operand = as_expression(f, "The operand of grad")
    dim = _dimension(operand) if dim is None else checks.integer(dim, "dim", 2, 3)
    if len(shape_of(operand)) > 1:
        raise mismatch("grad", "a scalar or a vector", operand)
    rows = sp.ImmutableDenseMatrix([_partials(entry, dim) for entry in entries(operand)])
    return with_sides(rows if is_matrix(operand) else rows.T)


def div(f: Data) -> Expression:
    """The divergence of a vector, or of each row of a matrix.

    sympy has a ``div`` too, which divides polynomials.

    Parameters
    ----------
    f : expression
        A vector with one entry for each axis, or a matrix with one column for each.

    Returns
    -------
    sympy.Expr or sympy matrix
        A scalar for a vector, and a vector for a matrix.

    Raises
    ------
    AgfgenError
        If `f` has another shape, or holds the normal or a `Coefficient`.

    Examples
    --------
    >>> import agfgen as ag
    >>> from sympy.abc import x, y
    >>> ag.div((x**2, 3 * y))
    2*x + 3
    """
    operand = as_expression(f, "The operand of div")
    dim = _dimension(operand)
    shape = shape_of(operand)
    if shape[-1:] != (dim,):
        raise mismatch("div", f"a vector of {dim} or a matrix with {dim} columns", operand)
    if len(shape) == 2:
        return with_sides(sp.ImmutableDenseMatrix([_divergence(row) for row in operand.tolist()]))
    return _divergence(entries(operand))


def curl(f: Data) -> Expression:
    """The curl.

    Parameters
    ----------
    f : expression
        A vector with one entry for each axis, or a scalar in 2D.

    Returns
    -------
    sympy.Expr or sympy matrix
        In 3D, a vector. In 2D, the scalar ∂f₁/∂x − ∂f₀/∂y for a vector, and the vector (∂f/∂y, −∂f/∂x) for a scalar.

    Raises
    ------
    AgfgenError
        If `f` has another shape, or holds the normal or a `Coefficient`.

    Examples
    --------
    A rigid rotation has twice its angular speed:

    >>> import agfgen as ag
    >>> from sympy.abc import x, y
    >>> ag.curl((-y, x))
    2
    """
    operand = as_expression(f, "The operand of curl")
    match _dimension(operand), shape_of(operand):
        case 2, ():
            return with_sides(sp.ImmutableDenseMatrix([_partial(operand, 1), -_partial(operand, 0)]))
        case 2, (2,):
            return _partial(operand[1], 0) - _partial(operand[0], 1)
        case 3, (3,):
            planes = ((1, 2), (2, 0), (0, 1))
            return with_sides(
                sp.ImmutableDenseMatrix([_partial(operand[j], i) - _partial(operand[i], j) for i, j in planes])
            )
    raise mismatch("curl", "a vector with one entry for each axis, or a scalar in 2D", operand)


def laplacian(f: Data) -> Expression:
    """The Laplacian of each component.

    Parameters
    ----------
    f : expression
        A scalar, a vector or a matrix.

    Returns
    -------
    sympy.Expr or sympy matrix
        Of the shape of `f`.

    Examples
    --------
    >>> import agfgen as ag
    >>> from sympy.abc import x, y
    >>> ag.laplacian(x**2 + y**3)
    6*y + 2
    """
    operand = as_expression(f, "The operand of laplacian")
    if is_matrix(operand):
        return with_sides(operand.applyfunc(laplacian))
    return _divergence(_partials(operand, _dimension(operand)))
