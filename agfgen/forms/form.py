"""Measures, and the forms and equations that are built from them."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import sympy as sp

from agfgen import checks
from agfgen.errors import AgfgenError, brief, choices
from agfgen.forms.arguments import checked_domain
from agfgen.forms.data import Data, as_expression, as_shaped
from agfgen.forms.protocols import DomainLike, RightOperand

MAX_DEGREE = 41
AGGREGATED = "aggregated"
_FACET_SUBSETS = (AGGREGATED, "cut")  # the parts of the other measures are the domain's own


@dataclass(frozen=True)
class Measure(RightOperand):
    """Where to integrate. Calling it picks parts, a quadrature degree or a domain."""

    kind: str  # "dx", "ds", "dS" or "dI"
    parts: tuple[str, ...] = ()  # sorted, but for dI; none means the whole
    degree: int | None = None
    domain: Any = None  # a Domain, a class that this layer cannot import
    materials: tuple[int, ...] = ()  # assembly keeps it to one of the domain's, or for dI to one on each side

    def __call__(self, *parts: str, degree: int | None = None, domain: DomainLike | None = None) -> "Measure":
        """A measure with these choices, and with its own where none is given."""
        for part in parts:
            if not isinstance(part, str):
                raise AgfgenError(
                    f"{self.kind} takes names of parts, not {brief(repr(part))}. "
                    f"Write {self.kind}('a', 'b') for several, and {self.kind}(domain=...) for a domain."
                )
            if self.kind == "dS" and part not in _FACET_SUBSETS:
                raise AgfgenError(f"dS has no part {part!r}. {choices(part, _FACET_SUBSETS)}")
        if self.kind == "dS" and len(set(parts)) > 1:
            raise AgfgenError("dS takes one part at a time. Write one integral for each.")
        if self.kind == "dI" and (len(parts) > 2 or len(set(parts)) < len(parts)):
            raise AgfgenError(f"dI takes one material or two different ones, not {', '.join(map(repr, parts))}.")
        return Measure(
            self.kind,
            (parts if self.kind == "dI" else tuple(sorted(set(parts)))) or self.parts,
            self.degree if degree is None else checks.integer(degree, "The quadrature degree", 0, MAX_DEGREE),
            self.domain if domain is None else checked_domain(domain, self.kind),
        )

    def __rmul__(self, integrand: "Data | Form") -> "Form":
        if isinstance(integrand, Form):
            raise AgfgenError(f"{brief(integrand)} has a measure already, so it cannot take {self}.")
        scalar = as_shaped(integrand, (), f"The integrand of {self}")
        return Form((Integral(scalar, self),))

    def __mul__(self, other: object) -> NoReturn:
        raise AgfgenError(f"The measure comes last: write ({brief(other)}) * {self}.")

    def __repr__(self) -> str:
        return f"{self.kind}({', '.join(map(repr, self.parts))})" if self.parts else self.kind


def _documented(measure: Measure, docstring: str) -> Measure:
    """Gives one measure a docstring of its own, which `help` shows instead of that of the class."""
    object.__setattr__(measure, "__doc__", docstring)
    return measure


dx = _documented(
    Measure("dx"),
    """The measure of the domain. Write ``f * dx``, or call it first: ``f * dx(degree=4)``.

    Parameters
    ----------
    *parts : str
        Names of materials, or "aggregated" for the aggregates that hold a cut cell. With no part, it is the whole
        domain.
    degree : int, optional
        The quadrature degree, from 0 to 41, as the highest power of any one coordinate. By default it is exact for a
        polynomial on whole cells and flat cuts. Anything else gets 2q + 1 in a matrix or vector and 2q + 5 in a number,
        where q is the highest order in the integrand and at least 2.
    domain : Domain, optional
        For an integrand that names none.

    Returns
    -------
    Measure
        A measure with those choices. An expression times a measure is a form.

    Examples
    --------
    >>> import agfgen as ag
    >>> disc = ag.Domain(ag.Grid((-2, -2), (2, 2), 12), ag.Ball((0, 0), 1))
    >>> round(ag.assemble(1 * ag.dx(domain=disc)), 3)
    3.142
    """,
)

ds = _documented(
    Measure("ds"),
    """The measure of the boundary, box faces and walls alike. Write ``f * ds``, or call it first: ``f * ds("xmin")``.

    Parameters
    ----------
    *parts : str
        Names from ``domain.boundaries``. With no part, it is the whole boundary.
    degree : int, optional
        The quadrature degree, from 0 to 41, as the highest power of any one coordinate. By default it is exact for a
        polynomial on whole cells and flat cuts. Anything else gets 2q + 1 in a matrix or vector and 2q + 5 in a number,
        where q is the highest order in the integrand and at least 2.
    domain : Domain, optional
        For an integrand that names none.

    Returns
    -------
    Measure
        A measure with those choices. An expression times a measure is a form.

    Examples
    --------
    >>> import agfgen as ag
    >>> box = ag.Domain(ag.Grid((0, 0), (3, 1), 2))
    >>> round(ag.assemble(1 * ag.ds(domain=box)), 9)
    8.0
    >>> round(ag.assemble(1 * ag.ds("xmin", "ymax", domain=box)), 9)
    4.0
    """,
)

dS = _documented(
    Measure("dS"),
    """The measure of the facets between cells, as far as they are in the domain.

    What has two values on a facet must be inside `jump`, `avg` or `restrict`, or be called with a side.

    Parameters
    ----------
    *parts : str
        "aggregated" for the facets between two aggregates, of which one or both hold a cut cell. "cut" for the whole
        of each facet through which a cut cell has a neighbour, as in ghost penalties. With no part, it is all facets.
    degree : int, optional
        The quadrature degree, from 0 to 41, as the highest power of any one coordinate. By default it is exact for a
        polynomial on whole cells and flat cuts. Anything else gets 2q + 1 in a matrix or vector and 2q + 5 in a number,
        where q is the highest order in the integrand and at least 2.
    domain : Domain, optional
        For an integrand that names none.

    Returns
    -------
    Measure
        A measure with those choices. An expression times a measure is a form.

    Examples
    --------
    Two lines of length 1 divide the square into four cells:

    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> round(ag.assemble(1 * ag.dS(domain=square)), 9)
    2.0
    """,
)

dI = _documented(
    Measure("dI"),
    """The measure of the interfaces between materials. The normal points out of the "+" side.

    What has two values there must be inside `jump`, `avg` or `restrict`, or be called with a side. A field that lives
    on one side only needs none.

    Parameters
    ----------
    *parts : str
        The material on the "+" side, and perhaps then that on the "-" side. With no part, it is all interfaces, and the
        "+" side is the material that comes first in ``domain.materials``.
    degree : int, optional
        The quadrature degree, as for `dx`.
    domain : Domain, optional
        For an integrand that names none.

    Returns
    -------
    Measure
        A measure with those choices. An expression times a measure is a form.

    Examples
    --------
    >>> import agfgen as ag
    >>> domain = ag.Domain(ag.Grid((-2, -2), (2, 2), 12), materials={"core": ag.Ball((0, 0), 1)})
    >>> round(ag.assemble(1 * ag.dI("core", "bulk", domain=domain)), 3)
    6.283
    """,
)

# doctest looks for examples only in functions and classes, and here.
__test__ = {measure.kind: measure.__doc__ for measure in (dx, ds, dS, dI)}


@dataclass(frozen=True)
class Integral:
    """A scalar integrand over one measure."""

    integrand: sp.Expr
    measure: Measure

    @property
    def vanishes(self) -> bool:
        return bool(self.integrand.is_Number and self.integrand.is_zero)

    def __repr__(self) -> str:
        return f"({self.integrand})*{self.measure}"


class Form(RightOperand):
    """A sum of integrals, with one integral for each distinct measure.

    `sample` is some integral that went into it, which still tells the spaces if everything cancels.
    """

    def __init__(self, integrals: tuple[Integral, ...], sample: Integral | None = None) -> None:
        self.memo: dict[Hashable, Any] = {}  # what solvers keep for the next solve of this form
        self.sample = sample or next((integral for integral in integrals if not integral.vanishes), None)
        merged: dict[Measure, sp.Expr] = {}
        for integral in integrals:
            merged[integral.measure] = merged.get(integral.measure, 0) + integral.integrand
        self.integrals = tuple(Integral(integrand, measure) for measure, integrand in merged.items())

    def __add__(self, other: "Form | float") -> "Form":
        added = as_form(other, "What is added to a form")
        return Form(self.integrals + added.integrals, self.sample or added.sample)

    __radd__ = __add__

    def __neg__(self) -> "Form":
        return self * -1

    def __sub__(self, other: "Form | float") -> "Form":
        return self + -as_form(other, "What is subtracted from a form")

    def __rsub__(self, other: "Form | float") -> "Form":
        return -self + other

    def __mul__(self, factor: Data | Measure) -> "Form":
        if isinstance(factor, Measure):
            return factor.__rmul__(self)
        scale = as_shaped(factor, (), "The factor of a form")
        scaled = tuple(replace(integral, integrand=scale * integral.integrand) for integral in self.integrals)
        return Form(scaled, self.sample)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Data) -> "Form":
        return self * (1 / as_shaped(divisor, (), "The divisor of a form"))

    def __eq__(self, other: object) -> "Equation":  # type: ignore[override]
        return Equation(self, other)

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.integrals)) or "0"


@dataclass(frozen=True, eq=False)
class Equation:
    """`left == right`, for `solve`."""

    left: Form
    right: object  # a Form or 0, as `solve` checks

    def __bool__(self) -> bool:
        return isinstance(self.right, Form) and self.left.integrals == self.right.integrals


def as_form(value: object, what: str) -> Form:
    """A form, where a plain zero is the empty one."""
    if isinstance(value, Form):
        return value
    if value is sp.nan:  # it swallows whatever it is multiplied by, the measure too
        raise AgfgenError(f"{what} has the integrand nan. Look for 0/0, or for a NaN among its numbers.")
    if isinstance(value, numbers.Real | sp.Number) and as_expression(value).is_zero:
        return Form(())
    raise AgfgenError(f"{what} must be a form, but {brief(value)} has no measure. Multiply it by dx, ds, dS or dI.")
