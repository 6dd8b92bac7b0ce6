"""The numbers that a Constant holds, and what Python's conversions and comparisons make of it."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import sympy as sp

from agfgen import checks
from agfgen.arrays import Floats
from agfgen.errors import AgfgenError, brief
from agfgen.forms.callers import sympy_caller, sympy_entry

_CONVERSIONS = ("__float__", "__complex__", "__array__")


class NoNumberError(AgfgenError, TypeError):
    """Also a TypeError, which is how sympy and numpy learn that a thing is no number."""


def finite_array(value: object) -> Floats:
    """A new array of shape (), (n,) or (m, n). One column is a vector."""
    checks.unmasked(value, "The value of a Constant")
    try:
        numbers = np.array(value.tolist() if isinstance(value, sp.MatrixBase) else value)
        is_text_or_complex = numbers.dtype.kind in "SUc"
        numbers = np.array(math.nan) if is_text_or_complex else numbers.astype(float)
    except (TypeError, ValueError, OverflowError):
        numbers = np.array(math.nan)
    if numbers.ndim > 2 or numbers.size == 0 or not np.isfinite(numbers).all():
        hint = " Compute it from the .value of other Constants." if isinstance(value, sp.Expr) else ""
        raise AgfgenError(f"A Constant holds a finite number, vector or matrix, not {brief(repr(value))}.{hint}")
    return numbers[:, 0] if numbers.ndim == 2 and numbers.shape[1] == 1 else numbers


@cache
def _explained(relation: type[sp.Rel]) -> type[sp.Rel]:
    """A relation like sympy's in all but its error."""

    class Explained(relation):
        func = property(lambda self: relation)

        def __bool__(self) -> bool:
            raise NoNumberError(
                f"Python cannot decide {self}, as a Constant may change. Compare its .value, "
                "or in a form use sympy's Piecewise, Max or Min."
            )

        def __eq__(self, other: object) -> bool:
            return isinstance(other, relation) and self.args == other.args

        def __hash__(self) -> int:
            return hash(relation(*self.args, evaluate=False))

    Explained.__name__ = relation.__name__
    return Explained


def _comparison(name: str) -> Callable[[sp.Expr, object], sp.Basic]:
    """sympy's method of that name, but a user who asks for the truth of its result is told the cure."""

    def compare(self: sp.Expr, other: object) -> sp.Basic:
        result = getattr(sp.Expr, name)(self, other)
        if not isinstance(result, sp.Rel) or sympy_caller():
            return result
        return _explained(result.func)(*result.args, evaluate=False)

    return compare


class PresentValue:
    """Gives Python the present `number` of a symbol, but never sympy, which would build it into an expression."""

    _numbers: Floats  # of the whole Constant
    index: int  # of this entry, row by row

    __lt__ = _comparison("__lt__")
    __le__ = _comparison("__le__")
    __gt__ = _comparison("__gt__")
    __ge__ = _comparison("__ge__")

    @property
    def number(self) -> float:
        return float(self._numbers.flat[self.index])

    def _given_to(self, asker: str) -> float:
        """`asker` is how sympy was entered. Only a matrix on its way to a numpy array may have the number."""
        if asker not in ("", "__array__"):
            raise NoNumberError("A Constant is a symbol to sympy. For its present number, use its .value.")
        return self.number

    def __float__(self) -> float:
        return self._given_to(sympy_entry())

    def __complex__(self) -> complex:
        return complex(self._given_to(sympy_entry()))

    def __int__(self) -> int:
        return int(self._given_to(sympy_entry()))

    def __round__(self, digits: int | None = None) -> float:
        return round(self._given_to(sympy_entry()), digits)

    def __format__(self, specification: str) -> str:
        """With no specification, or one that only pads, it is the name, as in messages."""
        numeric = specification.endswith(tuple("eEfFgGn%")) or "." in specification
        return format(self.number if numeric else str(self), specification)

    def _eval_evalf(self, precision: int) -> None:
        """A value for math.sin(2 * c) would stand still in a form, with no word of it."""
        if sympy_entry() in _CONVERSIONS:
            raise NoNumberError(
                "An expression in a Constant is no number, as the Constant may change. Compute with its .value, "
                "or in a form use sympy's functions, such as sympy.sin for math.sin."
            )
