"""Measures, and the forms and equations that are built from them."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from agfgen import checks
from agfgen.errors import AgfgenError, brief, choices
from agfgen.forms.arguments import checked_domain
from agfgen.forms.data import as_expression, as_shaped

MAX_DEGREE = 41
_SUBSETS = {"dx": ("aggregated",), "dS": ("aggregated", "cut")}


class _Multiplied:
    """Makes sympy matrices and numpy numbers leave `*` to the right-hand operand."""

    _op_priority = 100.0
    __array_ufunc__ = None


@dataclass(frozen=True)
class Measure(_Multiplied):
    """Where to integrate. Calling it picks parts, a quadrature degree or a domain."""

    kind: str
    parts: tuple[str, ...] = ()
    degree: int | None = None
    domain: Any = None

    def __call__(self, *parts: str, degree: int | None = None, domain: Any = None) -> "Measure":
        for part in parts:
            if not isinstance(part, str):
                raise AgfgenError(
                    f"{self.kind} takes names of parts, not {brief(repr(part))}. "
                    f"Write {self.kind}('a', 'b') for several, and {self.kind}(domain=...) for a domain."
                )
            if self.kind in _SUBSETS and part not in _SUBSETS[self.kind]:
                raise AgfgenError(f"{self.kind} has no part {part!r}. {choices(part, _SUBSETS[self.kind])}")
        if self.kind in _SUBSETS and len(set(parts)) > 1:
            raise AgfgenError(f"{self.kind} takes one part at a time. Write one integral for each.")
        return Measure(
            self.kind,
            tuple(sorted(set(parts))) or self.parts,
            self.degree if degree is None else checks.integer(degree, "The quadrature degree", 0, MAX_DEGREE),
            self.domain if domain is None else checked_domain(domain, self.kind),
        )

    def __rmul__(self, integrand: Any) -> "Form":
        if isinstance(integrand, Form):
            raise AgfgenError(f"{brief(integrand)} has a measure already, so it cannot take {self}.")
        return Form((Integral(as_shaped(integrand, (), f"The integrand of {self}"), self),))

    def __mul__(self, other: Any) -> "Form":
        raise AgfgenError(f"The measure comes last: write ({brief(other)}) * {self}.")

    def __repr__(self) -> str:
        return f"{self.kind}({', '.join(map(repr, self.parts))})" if self.parts else self.kind


dx, ds, dS = Measure("dx"), Measure("ds"), Measure("dS")


@dataclass(frozen=True)
class Integral:
    integrand: sp.Expr
    measure: Measure

    @property
    def vanishes(self) -> bool:
        return bool(self.integrand.is_Number and self.integrand.is_zero)

    def __repr__(self) -> str:
        return f"({self.integrand})*{self.measure}"


class Form(_Multiplied):
    """A sum of integrals, with one integral for each distinct measure.

    `sample` is some integral that went into it, which still tells the spaces if everything cancels.
    """

    def __init__(self, integrals: tuple[Integral, ...], sample: Integral | None = None) -> None:
        self.memo: dict[Any, Any] = {}  # what solvers keep for the next solve of this form
        self.sample = sample or next((integral for integral in integrals if not integral.vanishes), None)
        merged: dict[Measure, sp.Expr] = {}
        for integral in integrals:
            merged[integral.measure] = merged.get(integral.measure, 0) + integral.integrand
        self.integrals = tuple(Integral(integrand, measure) for measure, integrand in merged.items())

    def __add__(self, other: Any) -> "Form":
        other = as_form(other, "What is added to a form")
        return Form(self.integrals + other.integrals, self.sample or other.sample)

    __radd__ = __add__

    def __neg__(self) -> "Form":
        return self * -1

    def __sub__(self, other: Any) -> "Form":
        return self + -as_form(other, "What is subtracted from a form")

    def __rsub__(self, other: Any) -> "Form":
        return -self + other

    def __mul__(self, factor: Any) -> "Form":
        if isinstance(factor, Measure):
            return factor.__rmul__(self)
        scale = as_shaped(factor, (), "The factor of a form")
        scaled = tuple(replace(integral, integrand=scale * integral.integrand) for integral in self.integrals)
        return Form(scaled, self.sample)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Form":
        return self * (1 / as_shaped(divisor, (), "The divisor of a form"))

    def __eq__(self, other: Any) -> "Equation":  # type: ignore[override]
        return Equation(self, other)

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.integrals)) or "0"


@dataclass(frozen=True, eq=False)
class Equation:
    """`left == right`, for `solve`."""

    left: Form
    right: Any

    def __bool__(self) -> bool:
        return isinstance(self.right, Form) and self.left.integrals == self.right.integrals


def as_form(value: Any, what: str) -> Form:
    """A form, where a plain zero is the empty one."""
    if isinstance(value, Form):
        return value
    if value is sp.nan:  # it swallows whatever it is multiplied by, the measure too
        raise AgfgenError(f"{what} has the integrand nan. Look for 0/0, or for a NaN among its numbers.")
    if isinstance(value, numbers.Real | sp.Number) and as_expression(value).is_zero:
        return Form(())
    raise AgfgenError(f"{what} must be a form, but {brief(value)} has no measure. Multiply it by dx, ds or dS.")
