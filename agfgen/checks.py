"""Checks on the plain numbers and arrays that users pass. `what` names the value at the start of a message."""

import math
import numbers
from collections.abc import Iterable
from itertools import chain
from typing import Any, SupportsFloat, TypeVar, cast

import numpy as np

from agfgen.arrays import Floats
from agfgen.errors import AgfgenError, brief

Value = TypeVar("Value")

_MAX_NESTING = 4  # deeper than any input, and an end for a list that holds itself


def is_masked(value: object) -> bool:
    """Whether an array has a masked entry, or any array in nested lists has. numpy.asarray would drop the mask."""
    items: list[Any] = [value]  # everything at one depth
    for _ in range(_MAX_NESTING):
        kinds = set(map(type, items))  # so that a long list of numbers costs no Python loop
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds) and any(map(np.ma.is_masked, items)):
            return True
        if not kinds <= {list, tuple}:
            nested = any(issubclass(kind, list | tuple) for kind in kinds)
            items = [item for item in items if isinstance(item, list | tuple)] if nested else []
        items = list(chain.from_iterable(items))
    return False


def unmasked(value: Value, what: str) -> Value:
    """The value itself, unless it has masked entries."""
    if is_masked(value):
        raise AgfgenError(f"{what} must have no masked entries. Leave them out, or give them values with .filled().")
    return value


def real(value: object, what: str) -> float:
    """A finite number. Text and truth values are refused, though `float` takes them."""
    unmasked(value, what)
    if getattr(value, "is_number", True) is False:  # float would take a Constant, and not follow its changes
        raise AgfgenError(f"{what} must be a finite number, not {brief(repr(value))}. Of a Constant, pass its .value.")
    try:
        number = math.nan if isinstance(value, str | bytes | bool) else float(cast(SupportsFloat, value))
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise AgfgenError(f"{what} must be a finite number, not {brief(repr(value))}.")
    return number


def positive(value: object, what: str) -> float:
    """A finite number above zero."""
    number = real(value, what)
    if number <= 0:
        raise AgfgenError(f"{what} must be positive, not {value}.")
    return number


def integer(value: object, what: str, least: int, most: float = math.inf) -> int:
    """A whole number from `least` to `most`, both included."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise AgfgenError(f"{what} must be a whole number {bounds}, not {brief(repr(value))}.")
    return int(value)


def vector(value: object, what: str, dim: int | None = None) -> Floats:
    """A point or a direction in two or three dimensions."""
    try:
        entries = [] if isinstance(value, str | bytes) else list(cast(Iterable[object], value))
    except TypeError:
        entries = []
    lengths = (2, 3) if dim is None else (dim,)
    if len(entries) not in lengths:
        raise AgfgenError(f"{what} must have {dim or '2 or 3'} coordinates, but it is {brief(repr(value))}.")
    each = f"Each coordinate of {what[0].lower()}{what[1:]}"
    return np.array([real(entry, each) for entry in entries])


def value_shape(shape: object) -> tuple[int, ...]:
    """The shape of a scalar, a vector or a matrix."""
    if not isinstance(shape, tuple | list) or len(shape) > 2:
        raise AgfgenError(f"shape must be (), (n,) or (m, n), not {brief(repr(shape))}.")
    return tuple(integer(size, "Each size in shape", 1, 9) for size in shape)
