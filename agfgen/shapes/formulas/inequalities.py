"""What is known in one branch of a level set, and which further signs follow from that."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import sympy as sp

from agfgen.shapes.formulas.piecewise import (
    ONE,
    Choice,
    Kink,
    Least,
    Linear,
    Modulus,
    combined,
    fixed_sign,
    linear,
    may_vanish,
    outer_kinks,
    rebuilt,
    substituted,
    values_of,
)

_MAX_ROWS = 200  # past which an elimination is given up, and proves nothing
_DEPTH = 3  # of kinks within kinks, down to which their bounds are used
_MAX_COMPARED = 8  # arguments of a minimum or maximum, which are compared in pairs


class _Row(NamedTuple):
    """The form is negative, or if not strict it may also be zero."""

    form: Linear
    strict: bool


@lru_cache(maxsize=1 << 12)
def _bounds_on(term: sp.Expr) -> list[_Row]:
    """What holds for a term everywhere."""
    rows = []
    if sign := fixed_sign(term):
        rows.append(_Row({term: -sign}, strict=not outer_kinks(term)))
    if isinstance(term, Kink) and not isinstance(term, Choice):
        direction = 1.0 if isinstance(term, Least) else -1.0
        for value in values_of(term):
            rows.append(_Row(combined((direction, {term: 1.0}), (-direction, linear(value))), strict=False))
    return rows


def _with_bounds(rows: list[_Row]) -> list[_Row]:
    """The rows, and what holds everywhere for their terms."""
    seen = {ONE}
    for _ in range(_DEPTH):
        terms = dict.fromkeys(term for row in rows for term in row.form if term not in seen)
        seen.update(terms)
        rows = rows + [row for term in terms for row in _bounds_on(term)]
    return rows


def _tightest(rows: list[_Row]) -> list[_Row]:
    """Of rows that differ only in their constant, one implies the others."""
    ranked = sorted(rows, key=lambda row: (row.form.get(ONE, 0.0), row.strict))
    by_slopes = {}
    for row in ranked:
        slopes = frozenset(item for item in row.form.items() if item[0] is not ONE)
        by_slopes[slopes] = row
    return list(by_slopes.values())


def _is_false(row: _Row) -> bool:
    """Whether it holds only a number, which has the wrong sign."""
    if not row.form:
        return row.strict
    return row.form.keys() == {ONE} and row.form[ONE] > 0


def _eliminated(term: sp.Expr, rising: _Row, falling: _Row) -> _Row:
    form = combined((1 / rising.form[term], rising.form), (-1 / falling.form[term], falling.form))
    return _Row(form, rising.strict or falling.strict)


def _contradict(rows: list[_Row]) -> bool:
    """Fourier-Motzkin elimination, with each term as an unknown of its own. Unlike an LP solver, it has no scale."""
    while True:
        rows = _tightest(rows)
        rising: dict[sp.Expr, list[_Row]] = {}
        falling: dict[sp.Expr, list[_Row]] = {}
        for row in rows:
            if _is_false(row):
                return True
            for term, coefficient in row.form.items():
                side = rising if coefficient > 0 else falling
                side.setdefault(term, []).append(row)
        pairs = {term: len(rising.get(term, ())) * len(falling.get(term, ())) for term in rising | falling}
        pairs.pop(ONE, None)
        if not pairs:
            return False
        if free := {term for term, count in pairs.items() if not count}:
            rows = [row for row in rows if free.isdisjoint(row.form)]
            continue
        term = min(pairs, key=pairs.__getitem__)
        if pairs[term] > _MAX_ROWS:
            return False
        rows = [row for row in rows if term not in row.form]
        rows += [_eliminated(term, up, down) for up in rising[term] for down in falling[term]]


@dataclass(frozen=True)
class Branch:
    """The part of space in which some levels are negative, and others are not. Sets of no volume do not count.

    If it is `continued`, its functions are also evaluated a little outside it.
    """

    negative: tuple[sp.Expr, ...] = ()
    not_negative: tuple[sp.Expr, ...] = ()
    continued: bool = False

    def where(self, level: sp.Expr, negative: bool) -> "Branch":
        if negative:
            return Branch((*self.negative, level), self.not_negative, continued=True)
        return Branch(self.negative, (*self.not_negative, level), continued=True)

    def within(self, levels: Iterable[sp.Expr]) -> "Branch":
        """The same branch, in which these levels too are known to be negative."""
        return replace(self, negative=tuple(dict.fromkeys((*self.negative, *levels))))

    def given(self, kink: Kink, value: sp.Expr) -> "Branch":
        """The same branch, in which the kink is known to take the value."""
        negative = tuple(substituted(level, kink, value) for level in self.negative)
        not_negative = tuple(substituted(level, kink, value) for level in self.not_negative)
        return replace(self, negative=negative, not_negative=not_negative)

    @cached_property
    def _rows(self) -> list[_Row]:
        rows = [_Row(linear(level), strict=True) for level in self.negative]
        for level in self.not_negative:
            smooth = not (level.is_number or outer_kinks(level))
            rows.append(_Row(combined((-1.0, linear(level))), strict=smooth and bool(linear(level))))
        return _tightest(rows)

    def _excludes(self, form: Linear, strict: bool) -> bool:
        return _contradict(_with_bounds([_Row(form, strict), *self._rows]))

    def is_negative(self, level: sp.Expr) -> bool | None:
        """Whether the level is negative in all of the branch or in none of it, or None if neither can be proved."""
        if fixed_sign(level) > 0 or self._excludes(linear(level), strict=True):
            return False
        opposite = combined((-1.0, linear(level)))
        if fixed_sign(level) < 0 or self._excludes(opposite, strict=True):
            is_never_zero = self._excludes(opposite, strict=False) or not may_vanish(level)
            return True if is_never_zero else None
        return None

    def narrowed(self, expression: sp.Expr) -> tuple[sp.Expr, "Branch"]:
        """The expression without the values that its outer kinks never take here, and the branch in the same terms."""
        for kink in outer_kinks(expression):
            value = self._narrowed(kink)
            if value != kink:
                return self.given(kink, value).narrowed(substituted(expression, kink, value))
        return expression, self

    def _narrowed(self, kink: Kink) -> sp.Expr:
        values = list(values_of(kink))
        if isinstance(kink, Choice) or len(values) > _MAX_COMPARED or not (self.negative or self.not_negative):
            return kink
        direction = 1.0 if isinstance(kink, Least) else -1.0
        for value in tuple(values):
            rivals = [other for other in values if other is not value]
            leads = (combined((direction, linear(value)), (-direction, linear(other))) for other in rivals)
            if any(self._excludes(lead, strict=True) for lead in leads):
                values.remove(value)
        if isinstance(kink, Modulus):
            return values[0] if len(values) == 1 else kink
        return rebuilt(kink.func, *values)
