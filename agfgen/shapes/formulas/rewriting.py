"""Rewrites a user's level set in the four kinks of `piecewise`."""

import sympy as sp
from sympy.logic.boolalg import Boolean

from agfgen.codegen.level_set import LoweredLevelSet, Magnitude, SmoothAtan2
from agfgen.codegen.lower import DEFERRED, REWRITTEN, written_out
from agfgen.errors import AgfgenError, brief
from agfgen.forms.terminals import AXES, Parameter, axis_of
from agfgen.shapes.formulas.piecewise import (
    ONE,
    UNDEFINED,
    Choice,
    Least,
    Modulus,
    Most,
    fixed_sign,
    may_vanish,
    rebuilt,
)

# With no assumptions, so that sympy does not turn the root of a square into an Abs of its own.
COORDINATES = tuple(sp.Symbol(name) for name in AXES)
_RULES = REWRITTEN | {sp.tan: lambda angle: sp.sin(angle) / sp.cos(angle)}
_KINKS = {sp.Min: Least, sp.Max: Most, sp.Abs: Modulus}


def _not_negative(level: sp.Expr) -> sp.Expr:
    """A level that is negative just where this one is not."""
    return rebuilt(Choice, level, ONE, -ONE) if may_vanish(level) else -level


def _step(level: sp.Expr, below: sp.Expr, at_zero: sp.Expr) -> sp.Expr:
    """Above zero, it is one."""
    otherwise = rebuilt(Choice, -level, ONE, at_zero) if may_vanish(level) else ONE
    return rebuilt(Choice, level, below, otherwise)


def _angle(rise: sp.Expr, run: sp.Expr) -> sp.Expr:
    return rebuilt(Choice, rise, SmoothAtan2(run, -rise) - sp.pi / 2, sp.pi / 2 - SmoothAtan2(run, rise))


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """A pole is a jump too."""
    if exponent.is_Integer and exponent < 0 and not fixed_sign(base):
        return rebuilt(Choice, base, (-Magnitude(base)) ** exponent, Magnitude(base) ** exponent)
    return rebuilt(sp.Pow, base, exponent)


class _Rewriter:
    """Rewrites each shared subexpression once."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.done: dict[sp.Expr, sp.Expr] = {}
        self.checked: set[type] = set()  # functions that are known to be smooth

    def __call__(self, node: sp.Expr) -> sp.Expr:
        if node not in self.done:
            self.done[node] = self._rewritten(node)
        return self.done[node]

    def _rewritten(self, node: sp.Expr) -> sp.Expr:
        if isinstance(node, Parameter):
            return sp.Float(node.number)
        written = written_out(node) if isinstance(node, DEFERRED) else None
        if written is not None and not written.has(type(node)):
            return self(written)
        if isinstance(node, sp.Piecewise):
            return self._piecewise(node)
        if isinstance(node, sp.Heaviside):
            return _step(self(node.args[0]), sp.S.Zero, self(node.args[1]))
        if node.is_number and not node.has(sp.Heaviside):
            return node
        if node.func in _RULES:
            return self(_RULES[node.func](*node.args))
        if not isinstance(node, sp.Add | sp.Mul | sp.Pow | sp.Function | sp.Min | sp.Max):
            LoweredLevelSet(node, self.dim)  # refuses all but a coordinate
            axis = axis_of(node)
            return node if axis is None else COORDINATES[axis]
        args = tuple(map(self, node.args))
        if node.func in _KINKS:
            return rebuilt(_KINKS[node.func], *args)
        if isinstance(node, sp.sign):
            return _step(args[0], -ONE, sp.S.Zero)
        if isinstance(node, sp.atan2):
            return _angle(*args)
        if node.is_Pow:
            return _power(*args)
        if isinstance(node, sp.Function) and not all(arg.is_number for arg in args):
            self._check_smooth(node.func, args)
        return node if args == node.args else rebuilt(node.func, *args)

    def _check_smooth(self, function: type[sp.Function], args: tuple[sp.Expr, ...]) -> None:
        """Now, as a function whose sign is not needed never reaches a kernel."""
        if function not in self.checked:
            self.checked.add(function)
            sample = function(*(arg if arg.is_number else COORDINATES[0] for arg in args), evaluate=False)
            LoweredLevelSet(sample, self.dim).check_differentiable()

    def _piecewise(self, node: sp.Piecewise) -> sp.Expr:
        result = UNDEFINED
        for value, condition in reversed(node.args):
            result = rebuilt(Choice, self._level(condition, True), self(value), result)
        return result

    def _level(self, condition: Boolean, holds: bool) -> sp.Expr:
        """A level that is negative where the condition holds, or where it fails."""
        if isinstance(condition, sp.And | sp.Or):
            kind = Most if isinstance(condition, sp.And) == holds else Least
            return rebuilt(kind, *(self._level(part, holds) for part in condition.args))
        if isinstance(condition, sp.Not):
            return self._level(condition.args[0], not holds)
        if isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge):
            strict = isinstance(condition, sp.Lt | sp.Gt)
            gap = self(condition.lts) - self(condition.gts)
            level = gap if strict else -gap
            return level if strict == holds else _not_negative(level)
        if isinstance(condition, sp.Eq | sp.Ne):
            gap = self(condition.lhs) - self(condition.rhs)
            unequal = -rebuilt(Modulus, gap) if may_vanish(gap) else -ONE
            return unequal if isinstance(condition, sp.Ne) == holds else _not_negative(unequal)
        if condition in (sp.true, sp.false):
            return -ONE if bool(condition) == holds else ONE
        if isinstance(condition, sp.ITE | sp.Xor | sp.Implies | sp.Equivalent):
            return self._level(condition.to_nnf(simplify=False), holds)
        raise AgfgenError(f"The level set's condition {brief(condition)} must be made of comparisons.")


def with_plain_kinks(expression: sp.Expr, dim: int) -> sp.Expr:
    """The Constants take their present values."""
    return _Rewriter(dim)(expression)
