"""Level sets in which every kink and jump is one of four functions, and what their form alone tells.

sympy's own Min, Max, Abs and Piecewise try to simplify whenever they are rebuilt, which can take exponential time.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce

import sympy as sp

from agfgen.codegen.level_set import Magnitude
from agfgen.codegen.lower import Lowering

# Coefficients by term. That of ONE is the constant.
Linear = dict[sp.Expr, float]
ONE = sp.S.One
ROUNDING = 1e-14  # a sum this small against its terms is zero
UNDEFINED = sp.Dummy("undefined")  # the value of a Piecewise where none of its cases holds
_TRIALS = 200  # combinations of branches that `may_vanish` looks at
_MAX_TERMS = 125  # of a product that is multiplied out

_remembered = lru_cache(maxsize=1 << 14)


class Least(sp.Function):
    """The smallest of its arguments."""


class Most(sp.Function):
    """The largest of its arguments."""


class Modulus(sp.Function):
    """An absolute value, of which both sides are used."""


class Choice(sp.Function):
    """Its second argument where the first is negative, and its third elsewhere."""


Kink = Least | Most | Modulus | Choice


def values_of(kink: Kink) -> Sequence[sp.Expr]:
    """At each point, the kink equals one of these."""
    if isinstance(kink, Modulus):
        return -kink.args[0], kink.args[0]
    return kink.args[1:] if isinstance(kink, Choice) else kink.args


@_remembered
def outer_kinks(expression: sp.Basic) -> tuple[Kink, ...]:
    """Those that are not inside another."""
    if isinstance(expression, Kink):
        return (expression,)
    return tuple(dict.fromkeys(kink for arg in expression.args for kink in outer_kinks(arg)))


def total(terms: Iterable[float]) -> float:
    """The sum, or zero if only rounding is left of it."""
    terms = list(terms)
    result = math.fsum(terms)
    return result if abs(result) > ROUNDING * max(map(abs, terms)) else 0.0


def combined(*parts: tuple[float, Linear]) -> Linear:
    """The sum of scaled forms."""
    shares: dict[sp.Expr, list[float]] = {}
    for scale, form in parts:
        for term, coefficient in form.items():
            shares.setdefault(term, []).append(scale * coefficient)
    sums = {term: total(values) for term, values in shares.items()}
    return {term: coefficient for term, coefficient in sums.items() if coefficient}


@_remembered
def linear(expression: sp.Expr) -> Linear:
    """The expression as a sum of multiples of terms that are no sums."""
    if expression.is_number:
        return combined((Lowering.real_value(expression), {ONE: 1.0}))
    if expression.is_Add:
        return combined(*((1.0, linear(term)) for term in expression.args))
    numbers = [factor for factor in expression.args if factor.is_number] if expression.is_Mul else []
    if numbers:
        rest = sp.Mul(*(factor for factor in expression.args if not factor.is_number), evaluate=False)
        return combined((math.prod(map(Lowering.real_value, numbers)), linear(rest)))
    return {expression: 1.0}


def _product(first: Linear, second: Linear) -> Linear:
    parts = []
    for term, weight in first.items():
        parts.append((weight, {term * other: value for other, value in second.items()}))
    return combined(*parts)


@_remembered
def expanded(expression: sp.Expr) -> Linear:
    """Like `linear`, but with small products of sums multiplied out. It shows what cancels."""
    factors: Sequence[sp.Expr] = ()
    if expression.is_Add:
        return combined(*((1.0, expanded(term)) for term in expression.args))
    if expression.is_Mul and not expression.is_number:
        factors = expression.args
    elif expression.is_Pow and expression.base.is_Add and expression.exp in (2, 3):
        factors = [expression.base] * int(expression.exp)
    if factors and math.prod(len(expanded(factor)) for factor in factors) <= _MAX_TERMS:
        return reduce(_product, map(expanded, factors))
    return linear(expression)


def is_even_power(expression: sp.Expr) -> bool:
    return bool(expression.is_Pow and expression.exp.is_Number and float(expression.exp) % 2 == 0)


@_remembered
def fixed_sign(expression: sp.Expr) -> int:
    """1 if it is plainly never negative, -1 if it is plainly never positive, and otherwise 0."""
    if expression.is_number:
        return 1 if Lowering.real_value(expression) >= 0 else -1
    if isinstance(expression, Modulus | Magnitude | sp.exp | sp.cosh) or is_even_power(expression):
        return 1
    if expression.is_Pow:
        sign = fixed_sign(expression.base)
        return sign if sign > 0 or expression.exp.is_Integer else 0
    if expression.is_Mul:
        return math.prod(map(fixed_sign, expression.args))
    if not isinstance(expression, sp.Add | Kink):
        return 0
    parts = expression.args if expression.is_Add else values_of(expression)
    signs = {fixed_sign(part) for part in parts if not _is_zero(part)}
    if isinstance(expression, Least | Most):
        dominant = 1 if isinstance(expression, Most) else -1
        if dominant in signs or any(map(_is_zero, parts)):
            return dominant
    return signs.pop() if len(signs) == 1 else 0


def _is_zero(expression: sp.Expr) -> bool:
    return bool(expression.is_number and not linear(expression))


def may_vanish(expression: sp.Expr) -> bool:
    """Whether it may be zero on a whole volume, as Max(x, 0) is. A smooth function is so only if it is zero."""
    trials = iter(range(_TRIALS))

    def vanishes(part: sp.Expr) -> bool:
        if not outer_kinks(part):
            return not linear(part)
        if part.is_Mul:
            return any(map(vanishes, part.args))
        if part.is_Pow:
            return vanishes(part.base)
        if part.is_Add and fixed_sign(part):
            return all(map(vanishes, part.args))
        if isinstance(part, Kink):
            return any(map(vanishes, values_of(part)))
        kink = outer_kinks(part)[0]
        if next(trials, None) is None:
            return True
        try:
            return any(vanishes(substituted(part, kink, value)) for value in values_of(kink))
        except ZeroDivisionError:  # in a branch that need not be met anywhere
            return True

    return vanishes(expression)


def _extremum(kind: type[Least | Most], args: Sequence[sp.Expr]) -> sp.Expr:
    flat: list[sp.Expr] = []
    for arg in args:
        flat.extend(arg.args if isinstance(arg, kind) else [arg])
    parts = list(dict.fromkeys(part for part in flat if not part.is_number))
    if numbers := [part for part in flat if part.is_number]:
        parts.append(min(numbers, key=float) if kind is Least else max(numbers, key=float))
    return parts[0] if len(parts) == 1 else kind(*parts)


def _root_of_square(square: sp.Expr) -> sp.Expr | None:
    """For a sum of squares of multiples of one expression, the multiple whose square that is."""
    terms = linear(square)
    if not terms or not all(is_even_power(term) and term.exp > 0 and weight > 0 for term, weight in terms.items()):
        return None
    roots = {term.base ** int(term.exp / 2): weight for term, weight in terms.items()}
    longest = max(roots, key=lambda root: roots[root] * math.hypot(*linear(root).values()) ** 2)
    pivot = max(linear(longest).keys() - {ONE}, key=lambda term: (abs(linear(longest)[term]), str(term.func)))
    ratios = {root: linear(root).get(pivot, 0.0) / linear(longest)[pivot] for root in roots}
    if any(combined((1.0, linear(root)), (-ratio, linear(longest))) for root, ratio in ratios.items()):
        return None
    scale = math.sqrt(sum(weight * ratios[root] ** 2 for root, weight in roots.items()))
    return Modulus(longest) if scale == 1 else scale * Modulus(longest)


def rebuilt(kind: type[sp.Basic], *args: sp.Expr) -> sp.Expr:
    """A node, simplified only where that is cheap."""
    if kind in (Least, Most):
        return _extremum(kind, args)
    if kind is Choice:
        if args[0].is_number:
            return args[1] if Lowering.real_value(args[0]) < 0 else args[2]
        return args[1] if args[1] == args[2] else Choice(*args)
    if kind in (Modulus, Magnitude):
        return fixed_sign(args[0]) * args[0] if fixed_sign(args[0]) else kind(*args)
    is_root = kind is sp.Pow and args[1].is_Number and float(args[1]) % 1 == 0.5
    root = _root_of_square(args[0]) if is_root else None
    if root is not None:  # a vector with one component left
        return root ** int(2 * args[1])
    if issubclass(kind, sp.Function) and not all(arg.is_number for arg in args):
        return kind(*args, evaluate=False)
    return kind(*args)


def substituted(expression: sp.Expr, kink: Kink, value: sp.Expr) -> sp.Expr:
    """Shared subexpressions are visited once, which sympy's xreplace does not do."""
    done = {kink: value}

    def visit(node: sp.Expr) -> sp.Expr:
        if node not in done:
            args = tuple(map(visit, node.args)) if outer_kinks(node) else node.args
            done[node] = node if args == node.args else rebuilt(node.func, *args)
        return done[node]

    return visit(expression)
