"""A smooth function of position on which an integrand switches: its bounds over cells, and the walls of its zeros."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce

import numpy as np
import sympy as sp

from agfgen.codegen.level_set import LoweredSwitch, Magnitude, OuterBessel, SmoothAtan2
from agfgen.codegen.source import plain_source
from agfgen.cut.switches.spelling import divides, may_change_sign
from agfgen.forms.terminals import axis_of
from agfgen.jit.library import ffi, load
from agfgen.shapes.regions import LEVEL_SET, Placement, Side, Wall, half_space


def _affine(expression: sp.Expr, dim: int) -> np.ndarray | None:
    """The slopes and then the constant, if the expression is affine."""
    if expression.is_number:
        return float(expression) * np.eye(dim + 1)[dim]
    if (axis := axis_of(expression)) is not None:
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
        rise, run = (*core.args, sp.S.One)[:2]
        if abs(value) < math.pi / 2 + 1e-9:  # the run is never negative where the angle is used
            yield math.cos(value) * rise - math.sin(value) * run
    elif abs(value) <= 1:
        scale, angle, shift = _scaled_and_shifted(core.args[0])
        crest = math.pi / 2 * isinstance(core, sp.sin) - float(shift)
        reach = abs(float(scale)) * math.pi / 2 + math.pi
        for turn in range(math.floor((-reach - crest) / math.tau), math.ceil((reach - crest) / math.tau) + 1):
            for offset in (-math.acos(value), math.acos(value)):
                yield from _rays(angle, (crest + turn * math.tau + offset) / float(scale))


def _is_angular(core: sp.Expr) -> bool:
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
    if any(divides(part) for term in terms for part in sp.Mul.make_args(term)):
        return [_numerator(expression)]
    if expression.has(SmoothAtan2, sp.atan):
        scale, core, shift = _scaled_and_shifted(expression)
        if _is_angular(core):
            return list(_rays(core, float(-shift / scale)))
    roots = [(term, part) for term in terms for part in sp.Mul.make_args(term) if _is_steep_root(part)]
    if len(roots) == 1:
        term, root = roots[0]
        return [(expression - term) ** 2 - (term / root) ** 2 * root.base]
    return [expression]


def _factors(expression: sp.Expr) -> Iterator[sp.Expr]:
    """The cutter needs each level to cross zero with a clear and finite slope."""
    for part in _simpler(expression):
        yield from [part] if part == expression else _factors(part)


class Level:
    """`name` is that of its walls. The cutter wants one, though they bound nothing."""

    def __init__(self, expression: sp.Expr, dim: int, name: str) -> None:
        self.expression = expression
        self.dim = dim
        self.name = name
        self.affine = _affine(expression, dim)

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
        return half_space(placement, -self.affine[-1] / (slopes @ slopes) * slopes, slopes, self.name)

    def bounds(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that it can be in each of `boxes`: (box, axis, end)."""
        if self.affine is not None:
            slopes = self.affine[:-1, None]
            rising = np.hstack([np.maximum(slopes, 0), np.minimum(slopes, 0)])
            rows = boxes.reshape(len(boxes), 2 * self.dim)
            return rows @ rising.ravel() + self.affine[-1], rows @ rising[:, ::-1].ravel() + self.affine[-1]
        least, most = np.empty((2, len(boxes)))
        address = int(ffi.cast("intptr_t", load(self._lowered.source()).address("level_set_range")))
        constants = np.array(self._lowered.constants, float)
        kernel = load(plain_source("forms/level_set_ranges.c.j2"))
        kernel.level_set_ranges(address, constants, self.dim, len(boxes), np.ascontiguousarray(boxes), least, most)
        return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)
