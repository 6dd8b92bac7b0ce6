"""The operations that an expression may use. Constants are folded as floats, so sympy never meets a big integer."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import sympy as sp

from agfgen.errors import AgfgenError

MAX_MAGNITUDE = 1e100
MAX_DEGREE = 128


@dataclass(frozen=True)
class Term:
    value: Any  # a float or a sympy expression; for a condition, a sympy Boolean
    degree: float = 0  # the powers of the variables, multiplied through every level of nesting

    @property
    def is_condition(self) -> bool:
        return not isinstance(self.value, float | sp.Expr)

    @property
    def symbolic(self) -> Any:
        return sp.Float(self.value) if isinstance(self.value, float) else self.value


@dataclass(frozen=True)
class Operation:
    numeric: Callable[..., Any]
    symbolic: Callable[..., Any]
    arity: int | None = 1  # None is two or more
    degree: Callable[..., float] = max


def _unevaluated(function: Any) -> Callable[..., Any]:
    """To simplify nested functions, sympy asks questions about them that take exponential time."""
    return partial(function, evaluate=False)


def _power(base: Any, exponent: Any) -> Any:
    exact = exponent.is_Number and (2 * float(exponent)).is_integer()
    return sp.Pow(base, sp.Rational(round(2 * float(exponent)), 2) if exact else exponent)


_SAME_NAME = ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
_SAME_NAME_TOO = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf")
FUNCTIONS = {
    "sqrt": Operation(math.sqrt, sp.sqrt),
    **{name: Operation(getattr(math, name), _unevaluated(getattr(sp, name))) for name in _SAME_NAME + _SAME_NAME_TOO},
    "abs": Operation(abs, _unevaluated(sp.Abs)),
    "sign": Operation(lambda a: (a > 0) - (a < 0), _unevaluated(sp.sign)),
    "atan2": Operation(math.atan2, _unevaluated(sp.atan2), 2),
    "min": Operation(min, _unevaluated(sp.Min), None),
    "max": Operation(max, _unevaluated(sp.Max), None),
}
OPERATORS = {
    "+": Operation(operator.add, operator.add, 2),
    "-": Operation(operator.sub, operator.sub, 2),
    "*": Operation(operator.mul, operator.mul, 2, sum),
    "/": Operation(operator.truediv, operator.truediv, 2, sum),
    "^": Operation(math.pow, _power, 2),
}
COMPARISONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge}


def number(value: Any) -> Term:
    if not abs(value) <= MAX_MAGNITUDE:
        raise AgfgenError(f"A number must be finite and at most {MAX_MAGNITUDE:g} in size.")
    return Term(float(value))


def require(conditions: bool, *terms: Term) -> None:
    if conditions and not all(term.is_condition for term in terms):
        raise AgfgenError("A comparison such as x < 1 is needed where a number stands.")
    if not conditions and any(term.is_condition for term in terms):
        raise AgfgenError("A comparison is no number. Write if(x < 1, a, b).")


def _degree(name: str, operation: Operation, terms: tuple[Term, ...]) -> float:
    degree = operation.degree([term.degree for term in terms])
    if name == "^" and isinstance(terms[1].value, float):
        degree *= max(1, abs(terms[1].value))
    if degree > MAX_DEGREE:
        raise AgfgenError(f"The powers of the variables come to more than {MAX_DEGREE}.")
    return degree


def apply(name: str, *terms: Term) -> Term:
    operation = OPERATORS.get(name) or FUNCTIONS[name]
    if len(terms) != (operation.arity or max(2, len(terms))):
        wanted = {1: "one argument", 2: "two arguments", None: "two or more arguments"}[operation.arity]
        raise AgfgenError(f"{name} takes {wanted}, not {len(terms)}. Decimals are written with a point.")
    require(False, *terms)
    try:
        if all(isinstance(term.value, float) for term in terms):
            return number(operation.numeric(*(term.value for term in terms)))
        if name == "/" and terms[1].value == 0.0:
            raise ZeroDivisionError
        degree = _degree(name, operation, terms)
        value = operation.symbolic(*(term.symbolic for term in terms))
        return number(float(value)) if value.is_number else Term(value, degree)  # x - x is a constant again
    except ZeroDivisionError:
        raise AgfgenError("It divides by zero.") from None
    except OverflowError:
        return number(math.inf)
    except (ValueError, TypeError):
        raise AgfgenError(f"The result of {name} is not a real number.") from None


def compare(name: str, left: Term, right: Term) -> Term:
    require(False, left, right)
    constant = isinstance(left.value, float) and isinstance(right.value, float)
    return Term(COMPARISONS[name](left.symbolic, right.symbolic, evaluate=constant))


def connect(name: str, *terms: Term) -> Term:
    require(True, *terms)
    return Term({"and": sp.And, "or": sp.Or, "not": sp.Not}[name](*(term.value for term in terms)))


def conditional(*terms: Term) -> Term:
    if len(terms) != 3:
        raise AgfgenError("if takes a comparison and two values, as in if(x < 1, a, b).")
    condition, first, second = terms
    require(True, condition)
    require(False, first, second)
    if condition.value in (sp.true, sp.false):
        return first if condition.value else second
    cases = (first.symbolic, condition.value), (second.symbolic, True)
    return Term(sp.Piecewise(*cases, evaluate=False), max(first.degree, second.degree, 1))
