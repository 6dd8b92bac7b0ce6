"""Turns a level set with kinks into smooth pieces, so that its edges are cut as sharply as a box's."""

from contextlib import suppress
from functools import reduce
from itertools import combinations

import numpy as np
import sympy as sp

from agfgen.codegen.level_set import LoweredLevelSet, Magnitude, SmoothAtan2
from agfgen.codegen.lower import REWRITTEN, Lowering
from agfgen.errors import AgfgenError, brief
from agfgen.forms.terminals import Parameter, axis_of, nodes_of
from agfgen.geometry.regions import LEVEL_SET, Placement, Region, Side, Wall, constant, group, half_space, walls_of

MAX_PIECES = 5000
_KINKS = (sp.Abs, sp.Min, sp.Max, sp.Piecewise, sp.sign, sp.atan2)


def _affine(expression: sp.Expr, dim: int) -> np.ndarray | None:
    """The slopes and then the constant, if the expression is affine."""
    if expression.is_number:
        return Lowering.real_value(expression) * np.eye(dim + 1)[dim]
    axis = axis_of(expression)
    if axis is not None and axis < dim:
        return np.eye(dim + 1)[axis]
    if not (expression.is_Add or expression.is_Mul):
        return None
    parts = [part for arg in expression.args if (part := _affine(arg, dim)) is not None]
    if len(parts) < len(expression.args):
        return None
    if expression.is_Add:
        return np.sum(parts, axis=0)
    parts.sort(key=lambda part: not part[:dim].any())
    return None if parts[1][:dim].any() else reduce(lambda product, part: product * part[dim], parts)


def _is_pole(node: sp.Basic) -> bool:
    """Whether it divides by something that may pass through zero."""
    if not (node.is_Pow and node.exp.is_Integer and node.exp < 0) or isinstance(node.base, Magnitude):
        return False
    real = node.base.xreplace({symbol: sp.Dummy(real=True) for symbol in node.base.free_symbols})
    return not (real.is_nonnegative or real.is_nonpositive)


def _first_kink(expression: sp.Basic) -> sp.Basic | None:
    """An outermost one, so that nothing is evaluated in a branch where it was never meant to be."""
    return next(
        (node for node in sp.preorder_traversal(expression) if isinstance(node, _KINKS) or _is_pole(node)), None
    )


def _defined_everywhere(expression: sp.Expr) -> sp.Expr:
    """A branch is also evaluated a little outside its own side, where a root's argument may be negative."""
    return expression.replace(
        lambda node: (node.is_Pow and not node.exp.is_integer and not node.base.is_number) or isinstance(node, sp.log),
        lambda node: node.func(Magnitude(node.args[0]), *node.args[1:], evaluate=False),
    )


class _Splitter:
    def __init__(self, placement: Placement, name: str) -> None:
        self.placement, self.name, self.dim = placement, name, len(placement.origin)
        self.done: dict[tuple[sp.Expr, bool], Region] = {}
        self.size = 0

    def negative(self, expression: sp.Expr, branch: bool = True) -> Region:
        self.size += 1
        if self.size > MAX_PIECES:
            raise AgfgenError(
                f"The level set {self.name!r} has more than {MAX_PIECES} smooth pieces. "
                "Build it from simpler shapes with |, & and -."
            )
        if (expression, branch) not in self.done:
            self.done[expression, branch] = self._negative(expression, branch)
        return self.done[expression, branch]

    def _negative(self, expression: sp.Expr, branch: bool) -> Region:
        kink = _first_kink(expression)
        if kink is None:
            return self._smooth(expression, branch)
        offset, term = expression.as_independent(kink, as_Add=True)
        scale, core = term.as_independent(kink, as_Add=False)
        if core == kink and scale.is_number and isinstance(kink, sp.Min | sp.Max | sp.Abs):
            options = (kink.args[0], -kink.args[0]) if isinstance(kink, sp.Abs) else kink.args
            members = [self.negative(offset + scale * option, branch) for option in options]
            return group(isinstance(kink, sp.Min) == bool(scale > 0), members, self.dim)
        condition, first, second = self._cases(kink)
        cases = [(condition, first), (~condition, second)]
        members = [group(False, [where, self._branch(expression, kink, value)], self.dim) for where, value in cases]
        return group(True, members, self.dim)

    def _branch(self, expression: sp.Expr, kink: sp.Basic, value: sp.Expr | None) -> Region:
        if value is None:
            raise AgfgenError(f"The level set's {brief(kink)} needs a last case (value, True) for everywhere else.")
        return self.negative(expression.xreplace({kink: value}))

    def _cases(self, kink: sp.Basic) -> tuple[Region, sp.Expr, sp.Expr | None]:
        """A region, the kink's value in it, and its value elsewhere."""
        first, *rest = kink.args
        if isinstance(kink, sp.Piecewise):
            return self._where(first.cond), first.expr, sp.Piecewise(*rest) if rest else None
        if isinstance(kink, sp.Min | sp.Max):
            others = kink.func(*rest, evaluate=False)
            return self.negative(first - others if isinstance(kink, sp.Min) else others - first), first, others
        if isinstance(kink, sp.atan2):
            return (
                self.negative(first),
                SmoothAtan2(rest[0], -first) - sp.pi / 2,
                sp.pi / 2 - SmoothAtan2(rest[0], first),
            )
        if kink.is_Pow:
            return self.negative(first), (-Magnitude(first)) ** rest[0], Magnitude(first) ** rest[0]
        value = first if isinstance(kink, sp.Abs) else sp.S.One
        return self.negative(first), -value, value

    def _where(self, condition: sp.Basic) -> Region:
        if isinstance(condition, sp.And | sp.Or):
            return group(isinstance(condition, sp.Or), map(self._where, condition.args), self.dim)
        if isinstance(condition, sp.Not):
            return ~self._where(condition.args[0])
        if isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge):
            strict = isinstance(condition, sp.Lt | sp.Gt)
            gap = condition.lts - condition.gts
            return self.negative(gap) if strict else ~self.negative(-gap)
        if isinstance(condition, sp.Eq | sp.Ne):  # equality holds on no volume
            return constant(isinstance(condition, sp.Ne), self.dim)
        if condition in (sp.true, sp.false):
            return constant(bool(condition), self.dim)
        if isinstance(condition, sp.ITE | sp.Xor | sp.Implies | sp.Equivalent):
            return self._where(condition.to_nnf())
        raise AgfgenError(f"The level set's condition {brief(condition)} must be made of comparisons.")

    def _smooth(self, expression: sp.Expr, branch: bool) -> Region:
        affine = _affine(expression, self.dim)
        if affine is None:
            lowered = LoweredLevelSet(_defined_everywhere(expression) if branch else expression, self.dim)
            return Side(Wall(LEVEL_SET, self.placement, self.name, lowered))
        slopes, offset = affine[:-1], affine[-1]
        if not slopes.any():
            return constant(offset < 0, self.dim)
        return half_space(self.placement, -offset / (slopes @ slopes) * slopes, slopes, self.name)


def with_present_values(expression: sp.Expr) -> sp.Expr:
    return expression.xreplace({constant: sp.Float(constant.number) for constant in expression.atoms(Parameter)})


def _plain(expression: sp.Expr) -> sp.Expr:
    rules = REWRITTEN | {sp.tan: lambda angle: sp.sin(angle) / sp.cos(angle)}
    expression = with_present_values(expression)
    return (
        expression.replace(lambda node: node.func in rules, lambda node: rules[node.func](*node.args))
        if expression.has(*rules)
        else expression
    )


def negative_region(expression: sp.Expr, placement: Placement, name: str) -> Region:
    """Where the expression is below zero."""
    return _Splitter(placement, name).negative(_plain(expression), branch=False)


def switches(integrand: sp.Expr, dim: int, name: str) -> list[Wall]:
    """The surfaces on which an integrand has a kink or a jump, as far as they depend on position alone."""
    levels: set[sp.Expr] = set()
    for node in nodes_of(integrand):
        if isinstance(node, sp.Abs | sp.sign | sp.Heaviside):
            levels.add(node.args[0])
        elif isinstance(node, sp.Min | sp.Max | sp.Lt | sp.Le | sp.Gt | sp.Ge):
            levels.update(first - second for first, second in combinations(node.args, 2))
    splitter, walls = _Splitter(Placement(np.eye(dim), np.zeros(dim)), name), []
    for level in sorted(levels, key=sp.default_sort_key):
        if all(axis_of(symbol) is not None or isinstance(symbol, Parameter) for symbol in level.atoms(sp.Symbol)):
            with suppress(AgfgenError):  # such a kink is left to the plain rule
                walls += walls_of(splitter.negative(_plain(level)))
    return list(dict.fromkeys(walls))
