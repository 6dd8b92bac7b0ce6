"""Coefficients that a Python function gives, such as an interpolant of measured data."""

import inspect
import math
import threading
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from agfgen import checks
from agfgen.arrays import Floats
from agfgen.errors import AgfgenError, brief
from agfgen.forms.protocols import Expression
from agfgen.forms.terminals import Tensor, Varying, axis_of, serial_number

# With more points than any axis of a value has entries, a mix-up of axes cannot pass unnoticed.
_FEWEST_POINTS = 10


def _takes_coordinates(function: Callable[..., object]) -> bool:
    """Whether it takes an array for each coordinate, rather than one array of points."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return getattr(function, "nin", 1) > 1  # a numpy ufunc has no signature
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    required = [p for p in parameters if p.kind in positional and p.default is p.empty]
    if required:
        return len(required) > 1
    return any(p.kind == p.VAR_POSITIONAL for p in parameters)


def _masked_as_nan(result: object) -> object:
    if isinstance(result, tuple | list):
        return list(map(_masked_as_nan, result))
    if isinstance(result, np.ma.MaskedArray) and np.ma.is_masked(result):
        return np.where(result.mask, np.nan, result.data)
    return result


class Sampler:
    """Calls a user's function on points, and checks that it gives a value of `shape` for each."""

    def __init__(self, function: Callable[..., ArrayLike], shape: tuple[int, ...]) -> None:
        self.function = function
        self.shape = shape
        self.serial = serial_number()
        self._lock = threading.Lock()  # batches run on several threads, and the user's function need not know

    def _call(self, points: Floats) -> ArrayLike:
        try:
            with self._lock:
                return self.function(*points.T) if _takes_coordinates(self.function) else self.function(points)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise AgfgenError(
                f"{brief(self.function)} failed on {len(points)} points at once: {brief(error)}. It must work on "
                "arrays, with numpy's functions and numpy.where, and take x, y[, z] or one array of points."
            ) from error

    def __call__(self, points: Floats, compared: bool = False) -> Floats:
        """A row of components for each point. Masked values become NaN, so that a Piecewise may leave them out.

        If they are to be `compared`, where NaN would only pick a branch, they are refused.
        """
        count, dim = points.shape
        if count < _FEWEST_POINTS:
            points = np.resize(points, (_FEWEST_POINTS, dim))
        result: object = self._call(points)
        if compared:
            checks.unmasked(result, f"In a condition, the values of {brief(self.function)}")
        try:
            if checks.is_masked(result):
                result = _masked_as_nan(result)
            if isinstance(result, tuple | list) and len(self.shape) == 1 and len(result) == self.shape[0]:
                result = np.column_stack([np.broadcast_to(entry, len(points)) for entry in result])
            values = np.asarray(result).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            values = np.zeros(0)  # which is refused below
        # One number serves for all points only if it does not come from summing over them.
        constant = values.shape == () and np.array_equal(values, self._call(points[:1] * (1 + 1e-9)))
        wanted = (len(points), *self.shape)
        if not constant and values.shape != wanted:
            raise AgfgenError(
                f"{brief(self.function)} must return real values of shape {wanted} for "
                f"{len(points)} points, but gave {brief(repr(result), 60)} of shape {values.shape}. "
                "It takes either the arrays x, y and in 3D z, or one array with a row for each point."
            )
        return np.broadcast_to(values, wanted).reshape(len(points), -1)[:count]


class Sample(Varying):
    """One component of a Coefficient."""

    sampler: Sampler
    component: int
    side = ""

    def with_side(self, side: str) -> sp.Expr:
        name = self.name.removesuffix(self.side) + side
        return Sample.create(name, self.identity, sampler=self.sampler, component=self.component, side=side)

    def on_side(self, side: str) -> sp.Expr:
        return self if self.side else self.with_side(side)

    def derivative_by(self, symbol: sp.Basic) -> sp.Expr:
        if axis_of(symbol) is not None:
            raise AgfgenError("A Python function cannot be differentiated. Interpolate it into a Function first.")
        return sp.Integer(symbol == self)


def Coefficient(function: Callable[..., ArrayLike], shape: Sequence[int] = ()) -> Expression:
    """A Python function of position, for use in forms.

    It is called with all the points of a batch at once, from one thread at a time. It cannot be differentiated:
    interpolate it into a `Function` first. A bilinear form that holds one is assembled again at each solve.

    Parameters
    ----------
    function : callable
        Takes the arrays ``x, y[, z]``, or one array with a row for each point, as scipy's interpolators do. It returns
        a value of `shape` for each point, or for a vector a tuple of components. Masked values count as NaN: they are
        refused, unless a ``Piecewise`` in position leaves them out.
    shape : tuple of int, optional
        ``()`` for a scalar, which is the default, ``(n,)`` or ``(m, n)``.

    Returns
    -------
    sympy.Expr or sympy matrix
        A symbol, or a matrix of them. On `dS` it can be called with a side.

    Raises
    ------
    AgfgenError
        If `function` cannot be called. At assembly, if it does not work on arrays or returns another shape.

    Examples
    --------
    The integral of x² + y² over the unit square is 2/3:

    >>> import agfgen as ag
    >>> import numpy as np
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> radius = ag.Coefficient(np.hypot)
    >>> round(ag.assemble(radius**2 * ag.dx(domain=square)), 6)
    0.666667
    """
    if not callable(function):
        raise AgfgenError(f"A Coefficient needs a Python function, not {brief(repr(function))}.")
    sampler = Sampler(function, checks.value_shape(shape))
    names = [f"g[{i}]" for i in range(math.prod(sampler.shape))] if shape else ["g"]
    samples = [Sample.create(name, (sampler.serial,), sampler=sampler, component=i) for i, name in enumerate(names)]
    return Tensor.of(samples, sampler.shape) if shape else samples[0]
