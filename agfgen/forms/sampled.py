"""Coefficients that a Python function gives, such as an interpolant of measured data."""

import inspect
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from agfgen import checks
from agfgen.errors import AgfgenError, brief
from agfgen.forms.terminals import Tensor, Varying, axis_of, serial_number


def _takes_coordinates(function: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return getattr(function, "nin", 1) > 1
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    required = [p for p in parameters if p.kind in positional and p.default is p.empty]
    return len(required) > 1 or (not required and any(p.kind == p.VAR_POSITIONAL for p in parameters))


def _masked_as_nan(result: Any) -> Any:
    if isinstance(result, tuple | list):
        return list(map(_masked_as_nan, result))
    return np.where(result.mask, np.nan, result.data) if np.ma.is_masked(result) else result


class Sampler:
    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...]) -> None:
        self.function, self.shape, self.serial = function, shape, serial_number()
        self._lock = threading.Lock()  # batches run on several threads, and the user's function need not know

    def _call(self, points: np.ndarray) -> Any:
        try:
            with self._lock:
                return self.function(*points.T) if _takes_coordinates(self.function) else self.function(points)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise AgfgenError(
                f"{brief(self.function)} failed on {len(points)} points at once: {brief(error)}. It must work on "
                "arrays, with numpy's functions and numpy.where, and take x, y[, z] or one array of points."
            ) from error

    def __call__(self, points: np.ndarray, compared: bool = False) -> np.ndarray:
        """A row of components for each point. Masked values become NaN, so that a Piecewise may leave them out.

        If they are to be `compared`, where NaN would only pick a branch, they are refused.
        """
        # With more points than any axis of a value has entries, a mix-up of axes cannot pass unnoticed.
        count, points = len(points), points if len(points) > 9 else np.resize(points, (10, points.shape[1]))
        result = self._call(points)
        if compared:
            checks.unmasked(result, f"In a condition, the values of {brief(self.function)}")
        try:
            result = _masked_as_nan(result) if checks.is_masked(result) else result
            if isinstance(result, tuple | list) and len(self.shape) == 1 and len(result) == self.shape[0]:
                result = np.column_stack([np.broadcast_to(entry, len(points)) for entry in result])
            values = np.asarray(result).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            values = np.zeros(0)
        # One number serves for all points only if it does not come from summing over them.
        constant = values.shape == () and np.array_equal(values, self._call(points[:1] * (1 + 1e-9)))
        if not constant and values.shape != (len(points), *self.shape):
            raise AgfgenError(
                f"{brief(self.function)} must return real values of shape {(len(points), *self.shape)} for "
                f"{len(points)} points, but gave {brief(repr(result), 60)} of shape {values.shape}. "
                "It takes either the arrays x, y and in 3D z, or one array with a row for each point."
            )
        return np.broadcast_to(values, (len(points), *self.shape)).reshape(len(points), -1)[:count]


class Sample(Varying):
    """One component of a Coefficient."""

    sampler: Sampler
    component: int
    side = ""

    def on_side(self, side: str) -> sp.Expr:
        if self.side:
            return self
        return Sample._make(self.name + side, self.identity, sampler=self.sampler, component=self.component, side=side)

    def _eval_derivative(self, symbol: sp.Basic) -> sp.Expr:
        if axis_of(symbol) is not None:
            raise AgfgenError("A Python function cannot be differentiated. Interpolate it into a Function first.")
        return sp.Integer(symbol == self)


def Coefficient(function: Callable[..., Any], shape: Sequence[int] = ()) -> Any:
    """A Python function of position, for use in forms. It is called with all the points of a batch.

    It takes the arrays `x, y[, z]`, or one array with a row for each point, and returns a value of `shape` for each.
    """
    if not callable(function):
        raise AgfgenError(f"A Coefficient needs a Python function, not {brief(repr(function))}.")
    sampler = Sampler(function, checks.value_shape(shape))
    names = [f"g[{i}]" for i in range(math.prod(sampler.shape))] if shape else ["g"]
    samples = [Sample._make(name, (sampler.serial,), sampler=sampler, component=i) for i, name in enumerate(names)]
    return Tensor.of(samples, sampler.shape) if shape else samples[0]
