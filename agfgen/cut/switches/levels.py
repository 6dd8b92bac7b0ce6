"""A smooth function of position on which an integrand switches: its bounds over cells, and the walls of its zeros."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from agfgen.arrays import Floats
from agfgen.codegen.level_set import LoweredSwitch, Magnitude, OuterBessel, SmoothAtan2
from agfgen.codegen.source import plain_source
from agfgen.cut.switches.spelling import divides, may_change_sign
from agfgen.forms.terminals import axis_of
from agfgen.jit.library import ffi, load
from agfgen.shapes.regions import LEVEL_SET, Placement, Side, Wall, half_space


def _affine(expression: sp.Expr, dim: int) -> Floats | None:
    """The slopes and then the constant, if the expression is affine."""
    if expression.is_number:
        return float(expression) * np.eye(dim + 1)[dim]
    axis = axis_of(expression)
    if axis is not None:
        return np.eye(dim + 1)[axis]
    if not (expression.is_Add or expression.is_Mul):
        return None
    parts = []
    for arg in expression.args:
        part = _affine(arg, dim)
        if part is None:
            return None
        parts.append(part)
    if expression.is_Add:
        return np.sum(parts, axis=0)
    # Only one factor may have a slope, and it comes first.
    product, *others = sorted(parts, key=lambda part: not part[:dim].any())
    for other in others:
        if other[:dim].any():
            return None
        product = product * other[dim]
    return product


def _scaled_and_shifted(expression: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """Numbers a and b, and the core for which the expression is a × core + b."""
    symbols = expression.free_symbols
    shift, term = expression.as_independent(*symbols, as_Add=True)
    scale, core = term.as_independent(*symbols, as_Add=False)
    if core == expression or (core.is_Add and not any(part.is_number for part in core.args)):
        return scale, core, shift
    inner_scale, core, inner_shift = _scaled_and_shifted(core)
    return scale * inner_scale, core, scale * inner_shift + shift


def _numerator(expression: sp.Expr) -> sp.Expr:
    """In a numerator, a denominator's magnitude is just itself, on the side where it is used."""
    numerator = expression.as_numer_denom()[0]
    return numerator if numerator.find(divides) else numerator.replace(Magnitude, lambda base: base)


def _rays(core: sp.Expr, value: float) -> Iterator[sp.Expr]:
    """Levels without angles for the places where an angle, or a wave in one, has a given value."""
    if isinstance(core, SmoothAtan2 | sp.atan):
        rise = core.args[0]
        run = core.args[1] if isinstance(core, SmoothAtan2) else sp.S.One
        if abs(value) < math.pi / 2 + 1e-9:  # the run is never negative where the angle is used
            yield math.cos(value) * rise - math.sin(value) * run
    elif abs(value) <= 1:
        scale, angle, shift = _scaled_and_shifted(core.args[0])
        first_crest = math.pi / 2 if isinstance(core, sp.sin) else 0.0
        crest = first_crest - float(shift)
        reach = abs(float(scale)) * math.pi / 2 + math.pi
        first_turn = math.floor((-reach - crest) / math.tau)
        last_turn = math.ceil((reach - crest) / math.tau)
        for turn in range(first_turn, last_turn + 1):
            for offset in (-math.acos(value), math.acos(value)):
                yield from _rays(angle, (crest + turn * math.tau + offset) / float(scale))


def _is_angular(core: sp.Expr) -> bool:
    """Whether it is an angle, or a wave in one."""
    angle = _scaled_and_shifted(core.args[0])[1] if isinstance(core, sp.sin | sp.cos) else core
    return isinstance(angle, SmoothAtan2 | sp.atan)


def _is_steep_root(node: sp.Basic) -> bool:
    """A square root that may end, where its slope is infinite."""
    return bool(node.is_Pow and node.exp in (sp.S.Half, 0.5) and not node.is_number and may_change_sign(node.base))


def _simpler(expression: sp.Expr) -> Sequence[sp.Expr]:
    """Levels whose zeros include those of the expression: itself, if there are no simpler ones."""
    if expression.is_number or isinstance(expression, sp.exp) or divides(expression):
        return []
    if expression.is_Mul:
        return expression.args
    if isinstance(expression, Magnitude) or (expression.is_Pow and expression.exp.is_number):
        return list(filter(may_change_sign, expression.args[:1]))
    if isinstance(expression, sp.besselj) and expression.order != 0:
        return [expression.argument, OuterBessel(abs(expression.order), expression.argument)]
    terms = sp.Add.make_args(expression)
    factors = [(term, factor) for term in terms for factor in sp.Mul.make_args(term)]
    if any(divides(factor) for _, factor in factors):
        return [_numerator(expression)]
    if expression.has(SmoothAtan2, sp.atan):
        scale, core, shift = _scaled_and_shifted(expression)
        if _is_angular(core):
            return list(_rays(core, float(-shift / scale)))
    roots = [(term, factor) for term, factor in factors if _is_steep_root(factor)]
    if len(roots) == 1:
        term, root = roots[0]
        return [(expression - term) ** 2 - (term / root) ** 2 * root.base]
    return [expression]


def _factors(expression: sp.Expr) -> Iterator[sp.Expr]:
    """The cutter needs each level to cross zero with a clear and finite slope."""
    for part in _simpler(expression):
        if part == expression:
            yield part
        else:
            yield from _factors(part)


class Level:
    """A smooth expression in position, whose zeros are where something switches.

    `name` is that of its walls. The cutter wants one, though they bound nothing.
    """

    def __init__(self, expression: sp.Expr, dim: int, name: str) -> None:
        self.expression = expression
        self.dim = dim
        self.name = name
        self.affine = _affine(expression, dim)  # (dim + 1,): the slopes and the constant, or None if it is curved

    @property
    def axis(self) -> int | None:
        """The coordinate that the level is, but for a scale and a shift."""
        if self.affine is None:
            return None
        axes = np.flatnonzero(self.affine[:-1])
        return int(axes[0]) if len(axes) == 1 else None

    @property
    def root(self) -> float:
        """Where on its `axis` the level is zero."""
        assert self.affine is not None
        return float(-self.affine[-1] / self.affine[self.axis])

    @cached_property
    def factors(self) -> list[sp.Expr]:
        """Levels that the cutter can take, whose zeros together include its own."""
        if self.affine is not None:
            return [self.expression] if self.affine[:-1].any() else []
        return list(_factors(self.expression))

    @cached_property
    def _lowered(self) -> LoweredSwitch:
        return LoweredSwitch(self.expression, self.dim)

    @cached_property
    def below(self) -> Side:
        """Where it is negative."""
        placement = Placement(np.eye(self.dim), np.zeros(self.dim))
        if self.affine is None:
            return Side(Wall(LEVEL_SET, placement, self.name, self._lowered))
        slopes = self.affine[:-1]
        nearest_to_origin = -self.affine[-1] / (slopes @ slopes) * slopes
        return half_space(placement, nearest_to_origin, slopes, self.name)

    def bounds(self, boxes: Floats) -> tuple[Floats, Floats]:
        """The least and the most that it can be in each of `boxes`: (box, axis, end)."""
        if self.affine is not None:
            slopes = self.affine[:-1, None]
            constant = self.affine[-1]
            # (axis, end): the least is at the lower end of a rising axis, and at the upper end of a falling one.
            weights = np.hstack([np.maximum(slopes, 0), np.minimum(slopes, 0)])
            rows = boxes.reshape(len(boxes), 2 * self.dim)
            least = rows @ weights.ravel() + constant
            most = rows @ weights[:, ::-1].ravel() + constant
            return least, most
        least, most = np.empty((2, len(boxes)))
        range_function = load(self._lowered.source()).address("level_set_range")
        address = int(ffi.cast("intptr_t", range_function))
        constants = np.array(self._lowered.constants, float)
        kernel = load(plain_source("forms/level_set_ranges.c.j2"))
        kernel.level_set_ranges(address, constants, self.dim, len(boxes), np.ascontiguousarray(boxes), least, most)
        return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)
