"""The operations that an expression may use. Constants are folded as floats, so sympy never meets a big integer."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import sympy as sp

from agfgen.errors import AgfgenError

MAX_MAGNITUDE = 1e100
MAX_DEGREE = 128

Value: TypeAlias = float | sp.Expr  # a float if it is constant


@dataclass(frozen=True)
class Term:
    """A part of an expression."""

    value: Value  # for a condition, a sympy Boolean
    degree: float = 0  # the powers of the variables, multiplied through every level of nesting

    @property
    def is_condition(self) -> bool:
        return not isinstance(self.value, float | sp.Expr)

    @property
    def symbolic(self) -> sp.Basic:
        return sp.Float(self.value) if isinstance(self.value, float) else self.value


@dataclass(frozen=True)
class Operation:
    """A function or an operator, on floats and on sympy's expressions."""

    numeric: Callable[..., float]
    symbolic: Callable[..., sp.Expr]
    arity: int | None = 1  # None is two or more
    degree: Callable[[list[float]], float] = max  # of the result, from those of the arguments


def _unevaluated(function: Callable[..., sp.Expr]) -> Callable[..., sp.Expr]:
    """To simplify nested functions, sympy asks questions about them that take exponential time."""
    return partial(function, evaluate=False)


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """Whole and half powers are made exact."""
    if exponent.is_Number and (2 * float(exponent)).is_integer():
        exponent = sp.Rational(round(2 * float(exponent)), 2)
    return sp.Pow(base, exponent)


_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan")
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_SAME_NAME = ("exp", "log", *_TRIGONOMETRIC, *_HYPERBOLIC, "erf")  # in math and in sympy
FUNCTIONS = {
    "sqrt": Operation(math.sqrt, sp.sqrt),
    **{name: Operation(getattr(math, name), _unevaluated(getattr(sp, name))) for name in _SAME_NAME},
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
_CONNECTIVES = {"and": sp.And, "or": sp.Or, "not": sp.Not}


def number(value: float) -> Term:
    if not abs(value) <= MAX_MAGNITUDE:
        raise AgfgenError(f"A number must be finite and at most {MAX_MAGNITUDE:g} in size.")
    return Term(float(value))


def _require_conditions(*terms: Term) -> None:
    if not all(term.is_condition for term in terms):
        raise AgfgenError("A comparison such as x < 1 is needed where a number stands.")


def require_numbers(*terms: Term) -> None:
    if any(term.is_condition for term in terms):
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
    fits = len(terms) >= 2 if operation.arity is None else len(terms) == operation.arity
    if not fits:
        wanted = {1: "one argument", 2: "two arguments", None: "two or more arguments"}[operation.arity]
        raise AgfgenError(f"{name} takes {wanted}, not {len(terms)}. Decimals are written with a point.")
    require_numbers(*terms)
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
    require_numbers(left, right)
    constant = isinstance(left.value, float) and isinstance(right.value, float)
    return Term(COMPARISONS[name](left.symbolic, right.symbolic, evaluate=constant))


def connect(name: str, *terms: Term) -> Term:
    _require_conditions(*terms)
    return Term(_CONNECTIVES[name](*(term.value for term in terms)))


def conditional(*terms: Term) -> Term:
    if len(terms) != 3:
        raise AgfgenError("if takes a comparison and two values, as in if(x < 1, a, b).")
    condition, first, second = terms
    _require_conditions(condition)
    require_numbers(first, second)
    if condition.value in (sp.true, sp.false):
        return first if condition.value else second
    cases = (first.symbolic, condition.value), (second.symbolic, True)
    return Term(sp.Piecewise(*cases, evaluate=False), max(first.degree, second.degree, 1))
