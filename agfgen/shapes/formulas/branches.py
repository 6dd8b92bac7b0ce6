"""Turns a level set with kinks into smooth pieces, so that its edges are cut as sharply as a box's.

The cutter needs each piece to cross zero with a clear slope. Distance functions are full of pieces that only touch
zero, or that belong to a branch that is met nowhere. So every sign that can be proved is, and makes no wall.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp

from agfgen.codegen.level_set import LoweredLevelSet, Magnitude
from agfgen.errors import AgfgenError
from agfgen.forms.terminals import Parameter
from agfgen.shapes.formulas.inequalities import Branch
from agfgen.shapes.formulas.piecewise import (
    ONE,
    UNDEFINED,
    Choice,
    Kink,
    Least,
    Linear,
    Modulus,
    Most,
    combined,
    expanded,
    fixed_sign,
    is_even_power,
    linear,
    may_vanish,
    outer_kinks,
    rebuilt,
    substituted,
    values_of,
)
from agfgen.shapes.formulas.rewriting import COORDINATES, with_plain_kinks
from agfgen.shapes.regions import LEVEL_SET, Group, Placement, Region, Side, Wall, constant, group, half_space

MAX_PIECES = 5000
_MAX_SIDES = 20 * MAX_PIECES  # a piece may be used in many places
_MAX_DOUBLINGS = 4
_RISING = (sp.exp, sp.tanh, sp.atan, sp.sinh, sp.asinh, sp.erf)


@lru_cache(maxsize=1 << 12)
def _defined_everywhere(node: sp.Expr) -> sp.Expr:
    """A branch is also evaluated a little outside its own side, where a root's argument may be negative."""
    args = tuple(map(_defined_everywhere, node.args))
    needs_positive = isinstance(node, sp.log) or (node.is_Pow and not node.exp.is_integer)
    if needs_positive and fixed_sign(args[0]) <= 0:
        return node.func(Magnitude(args[0]), *args[1:], evaluate=False)
    return node if args == node.args else rebuilt(node.func, *args)


def _trend(expression: sp.Expr, kink: Kink) -> int:
    """1 if the expression plainly rises with its only outer kink, over all of its values; -1 if it falls; or 0."""
    if expression == kink:
        return 1
    holders = [arg for arg in expression.args if outer_kinks(arg)]
    if len(holders) > 1:
        return 0
    trend = _trend(holders[0], kink)
    if expression.is_Add or isinstance(expression, _RISING):
        return trend
    if expression.is_Mul:
        return trend * fixed_sign(substituted(expression, holders[0], ONE))
    if trend and expression.is_Pow and expression.exp.is_Number and expression.exp > 0:
        bases = (substituted(expression.base, kink, value) for value in values_of(kink))
        return trend if all(fixed_sign(base) > 0 for base in bases) else 0
    return 0


@lru_cache(maxsize=1 << 12)
def _doublings(expression: sp.Expr) -> int:
    """How often the pieces double, if each absolute value is taken as the larger of two values."""
    kinks = [term for term in linear(expression) if isinstance(term, Least | Most | Modulus)]
    own = sum(isinstance(kink, Modulus) for kink in kinks)
    return own + sum(max(map(_doublings, kink.args)) for kink in kinks)


def _innermost(kink: Kink) -> Kink:
    if isinstance(kink, Choice):
        return kink
    inner = [part for arg in kink.args for part in outer_kinks(arg)]
    return _innermost(max(inner, key=_doublings)) if inner else kink


def _next_kink(expression: sp.Expr) -> tuple[Kink, int]:
    """The kink to split at, and the expression's trend in it, or 0 if it takes a seam between two branches.

    It is an outer one, so that nothing is evaluated in a branch where it was never meant to be.
    """
    kinks = outer_kinks(expression)
    if jumps := [kink for kink in kinks if isinstance(kink, Choice)]:
        return jumps[0], 0
    if len(kinks) == 1 and not isinstance(kinks[0], Modulus):
        return kinks[0], _trend(expression, kinks[0])
    if _doublings(expression) > _MAX_DOUBLINGS:  # from the inside out, most branches prove to be empty
        return _innermost(max(kinks, key=_doublings)), 0
    form = linear(expression)
    functions = [term for term in form if not isinstance(term, Kink)]
    wrapped = [kink for term in functions for kink in outer_kinks(term)]
    if wrapped:
        return wrapped[0], 0
    # A clamp's seam costs no more than the wall that would replace it, and tells much about the other kinks.
    clamps = [kink for kink in kinks if any(arg.is_number for arg in kink.args)]
    if clamps:
        return clamps[0], 0
    kink = next(term for term in form if isinstance(term, Kink))
    return kink, 1 if form[kink] > 0 else -1


def _cases(kink: Kink) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """A level, the kink's value where that is negative, and its value elsewhere."""
    first, *rest = kink.args
    if isinstance(kink, Choice):
        return kink.args
    if isinstance(kink, Modulus):
        return first, -first, first
    others = rebuilt(kink.func, *rest)
    level = first - others if isinstance(kink, Least) else others - first
    return level, first, others


def _same_sign(factor: sp.Expr) -> sp.Expr:
    """A factor with the same sign almost everywhere, which crosses zero steeply if that is plain to arrange."""
    if fixed_sign(factor) and not may_vanish(factor):
        return sp.Integer(fixed_sign(factor))
    if is_even_power(factor):
        return Modulus(factor.base)
    if factor.is_Pow and factor.exp.is_Number and (factor.exp.is_Integer or fixed_sign(factor.base) > 0):
        return factor.base
    return factor


def _is_affine(form: Linear) -> bool:
    return all(term == ONE or term in COORDINATES for term in form)


def _is_length(term: sp.Expr) -> bool:
    return bool(term.is_Pow and term.exp == sp.S.Half and fixed_sign(term))


def _plainer(level: sp.Expr) -> sp.Expr:
    """A smooth level of the same sign, on which the cutter's bounds are tighter."""
    form = linear(level)
    if _is_affine(form):
        return level
    if len(form) == 2 and all(term == ONE or _is_length(term) for term in form):
        return sp.Add(*(weight * abs(weight) * term**2 for term, weight in form.items()))
    flat = expanded(level)
    if _is_affine(flat):  # as is a difference of two squared distances
        return sp.Add(*(weight * term for term, weight in flat.items()))
    return level


def _decided(region: Region) -> bool | None:
    """Whether it is everything or nothing, if it is either."""
    return not region.union if isinstance(region, Group) and not region.members else None


class _Splitter:
    """Splits one level set, and remembers its pieces, as many are met more than once."""

    def __init__(self, placement: Placement, name: str) -> None:
        self.placement = placement
        self.name = name
        self.dim = len(placement.origin)
        self.done: dict[tuple[sp.Expr, Branch], Region] = {}  # the results of `negative`
        self.sides: dict[frozenset[tuple[sp.Expr, float]], Side] = {}  # by the scaled terms of a level
        self.levels: dict[Wall, sp.Expr] = {}  # what each wall is the zero set of

    def negative(self, expression: sp.Expr, branch: Branch) -> Region:
        """A region that within the branch is where the expression is negative."""
        known = branch.is_negative(expression)
        if known is not None:
            return constant(known, self.dim)
        if (expression, branch) not in self.done:
            self.done[expression, branch] = self._negative(expression, branch)
        region = self.done[expression, branch]
        if len(self.done) > MAX_PIECES or region.size > _MAX_SIDES:
            raise AgfgenError(
                f"The level set {self.name!r} has more than {MAX_PIECES} smooth pieces. "
                "Build it from simpler shapes with |, & and -."
            )
        return region

    def _negative(self, expression: sp.Expr, branch: Branch) -> Region:
        factors = sp.Mul.make_args(expression)
        simpler = tuple(map(_same_sign, factors))
        product = expression if simpler == factors else sp.Mul(*simpler)
        if product != expression:
            return self.negative(product, branch)
        if sum(not factor.is_number for factor in factors) > 1:
            return self._product(expression, branch)
        if not any(map(outer_kinks, linear(expression))):
            return self._smooth(expression, branch)
        narrowed, inner = branch.narrowed(expression)
        if narrowed != expression:
            return self.negative(narrowed, inner)
        kink, trend = _next_kink(expression)
        if trend:
            members = [self.negative(substituted(expression, kink, value), branch) for value in values_of(kink)]
            return self._joined(isinstance(kink, Least) == (trend > 0), members)
        return self._across_seam(expression, kink, branch)

    def _across_seam(self, expression: sp.Expr, kink: Kink, branch: Branch) -> Region:
        level, *values = _cases(kink)
        condition = self.negative(level, replace(branch, continued=True))
        cases = []
        for holds, value in zip((True, False), values, strict=True):
            if _decided(condition) in (None, holds):
                inner = branch.where(level, holds).within(self._levels_of(condition if holds else ~condition))
                cases.append(inner.given(kink, value).narrowed(substituted(expression, kink, value)))
        if len(cases) == 1:
            return self.negative(*cases[0])
        (first, _), (second, _) = cases
        if not combined((1.0, expanded(first)), (-1.0, expanded(second))):  # as in a quadratic smooth minimum
            return self.negative(first, replace(branch, continued=True))
        return self._either(condition, *(self.negative(*case) for case in cases))

    def _levels_of(self, region: Region) -> list[sp.Expr]:
        """Smooth levels that are negative in all of the region."""
        members = region.members if isinstance(region, Group) and not region.union else (region,)
        sides = [member for member in members if isinstance(member, Side)]
        return [self.levels[side.wall] * (1 if side.negative else -1) for side in sides]

    def _product(self, expression: sp.Mul, branch: Branch) -> Region:
        """It is negative where just one of its two halves is."""
        factors = sorted(expression.args, key=lambda factor: not factor.is_number)
        half = (len(factors) + sum(factor.is_number for factor in factors)) // 2
        first = sp.Mul(*factors[:half])
        second = sp.Mul(*factors[half:])
        if outer_kinks(expression):  # one factor may be zero where another does not exist
            branch = replace(branch, continued=True)
        only_first = [self.negative(first, branch), self.negative(-1 * second, branch)]
        only_second = [self.negative(-1 * first, branch), self.negative(second, branch)]
        return self._joined(True, [self._joined(False, only_first), self._joined(False, only_second)])

    def _joined(self, union: bool, members: list[Region]) -> Region:
        if any(_decided(member) == union for member in members):
            return constant(union, self.dim)
        joined = group(union, members, self.dim)
        if isinstance(joined, Side) or joined.union != union:
            return joined
        distinct = {(part.wall, part.negative) if isinstance(part, Side) else part: part for part in joined.members}
        return group(union, distinct.values(), self.dim)

    def _either(self, condition: Region, first: Region, second: Region) -> Region:
        """The first region where the condition holds, and the second elsewhere."""
        if first is second or (_decided(first) is not None and _decided(first) == _decided(second)):
            return first
        if _decided(first):
            return self._joined(True, [condition, second])
        if _decided(second):
            return self._joined(True, [~condition, first])
        where_it_holds = self._joined(False, [condition, first])
        elsewhere = self._joined(False, [~condition, second])
        return self._joined(True, [where_it_holds, elsewhere])

    def _smooth(self, expression: sp.Expr, branch: Branch) -> Region:
        continued = _defined_everywhere(expression) if branch.continued else expression
        if continued != expression:
            return self.negative(continued, branch)
        plainer = _plainer(expression)
        if plainer != expression:
            return self.negative(plainer, branch)
        form = linear(expression)
        # Multiples of a level share its wall, which spares the cutter from finding that they coincide.
        largest = max(map(abs, form.values()))
        key = frozenset((term, value / largest) for term, value in form.items())
        opposite = frozenset((term, -value) for term, value in key)
        if key not in self.sides:
            self.sides[key] = self._side(expression)
            self.sides[opposite] = ~self.sides[key]
            self.levels[self.sides[key].wall] = expression
        return self.sides[key]

    def _side(self, expression: sp.Expr) -> Side:
        if expression.has(UNDEFINED):
            raise AgfgenError(
                f"A Piecewise in the level set {self.name!r} needs a last case (value, True) for everywhere else."
            )
        form = linear(expression)
        if not _is_affine(form):
            return Side(Wall(LEVEL_SET, self.placement, self.name, LoweredLevelSet(expression, self.dim)))
        slopes = np.array([form.get(axis, 0.0) for axis in COORDINATES[: self.dim]])
        point = -form.get(ONE, 0.0) / (slopes @ slopes) * slopes
        return half_space(self.placement, point, slopes, self.name)


def with_present_values(expression: sp.Expr) -> sp.Expr:
    """With numbers in place of the Constants."""
    return expression.xreplace({parameter: sp.Float(parameter.number) for parameter in expression.atoms(Parameter)})


def negative_region(expression: sp.Expr, placement: Placement, name: str) -> Region:
    """Where the expression is below zero."""
    return _Splitter(placement, name).negative(with_plain_kinks(expression, len(placement.origin)), Branch())
