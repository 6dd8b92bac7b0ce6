"""Tells which parts of a sympy expression switch, and spells the many kinds of switch with a few."""

import sympy as sp

from agfgen.codegen.lower import DEFERRED, REWRITTEN, as_atan2, written_out
from agfgen.forms.terminals import AXES, STEPS, Parameter, Place, Size, axis_of, nodes_of

_SWITCHES = (sp.Abs, sp.sign, sp.Heaviside, sp.Min, sp.Max, sp.Rel, sp.Piecewise)
_ANGLES = (sp.atan2, sp.arg, sp.acot)
_OUTRIGHT = _SWITCHES + STEPS + _ANGLES
_SATURATING = (sp.atan, sp.tanh, sp.erf, sp.erfc)
# Mod and Heaviside are basic here, and tan and sinc must show their denominators.
_RULES = {function: rule for function, rule in REWRITTEN.items() if function not in (sp.Mod, sp.Heaviside)} | {
    sp.ceiling: lambda a: -sp.floor(-a, evaluate=False),
    sp.frac: lambda a: sp.Mod(a, 1, evaluate=False),
    sp.tan: lambda a: sp.sin(a) / sp.cos(a),
    sp.sinc: lambda a: sp.sin(a) / a,
}


def divides(node: sp.Basic) -> bool:
    """Whether it is a negative power, which is how sympy writes a denominator."""
    return bool(node.is_Pow and node.exp.is_negative)


def may_change_sign(expression: sp.Expr) -> bool:
    """False only if sympy can prove that it keeps one sign for all real values of its symbols."""
    real = expression.xreplace({symbol: sp.Dummy(real=True) for symbol in expression.free_symbols})
    return not (real.is_nonnegative or real.is_nonpositive)


def _is_root_of_square(node: sp.Basic) -> bool:
    return bool(node.is_Pow and not node.exp.is_Integer and node.base.is_Pow and node.base.exp.is_even)


def _is_zigzag(node: sp.Basic) -> bool:
    return isinstance(node, sp.asin | sp.acos) and isinstance(node.args[0], sp.sin | sp.cos)


def _has_poles(node: sp.Basic) -> bool:
    if isinstance(node, sp.tan | sp.cot):
        return True
    return divides(node) and any(axis_of(leaf) is not None for leaf in nodes_of(node))


def _jumps_at_poles(node: sp.Basic) -> bool:
    """As atan(y / x) does."""
    return isinstance(node, _SATURATING) and any(map(_has_poles, nodes_of(node)))


def is_switch(node: sp.Basic) -> bool:
    """Whether it may have a kink or a jump though its arguments are smooth."""
    if node.is_Add or node.is_Mul or not node.args:  # most of any form
        return False
    return isinstance(node, _OUTRIGHT) or _is_root_of_square(node) or _is_zigzag(node) or _jumps_at_poles(node)


def is_pole(base: sp.Expr, exponent: sp.Expr) -> bool:
    """Whether the power may change sign by way of infinity."""
    odd_divisor = exponent.is_Number and exponent < 0 and float(exponent) % 2 == 1
    return bool(odd_divisor) and not base.is_number and may_change_sign(base)


def respelled(node: sp.Basic) -> sp.Basic | None:
    """The same in more basic functions, or None if it is basic."""
    if node.func in _RULES:
        return _RULES[node.func](*node.args)
    if isinstance(node, DEFERRED):
        return written_out(node)
    if isinstance(node, sp.arg):
        return as_atan2(node)
    if isinstance(node, sp.atan) and isinstance(node.args[0], sp.tan):
        angle = node.args[0].args[0]
        return sp.Mod(angle + sp.pi / 2, sp.pi, evaluate=False) - sp.pi / 2
    if _is_root_of_square(node):
        return sp.Pow(sp.Abs(node.base.base, evaluate=False), node.base.exp * node.exp, evaluate=False)
    if _is_zigzag(node):
        wave = node.args[0]
        phase = wave.args[0] - (sp.pi / 2 if isinstance(wave, sp.sin) else 0)
        drop = sp.Abs(sp.Mod(phase, 2 * sp.pi, evaluate=False) - sp.pi, evaluate=False)
        return sp.pi - drop if isinstance(node, sp.acos) else drop - sp.pi / 2
    return None


class Reading:
    """Facts about the parts of one expression. Each is found once, however often the part is shared."""

    def __init__(self, cell_size: float) -> None:
        self._cell_size = cell_size
        self._switching: dict[sp.Basic, bool] = {}
        self._positional: dict[sp.Basic, bool] = {}
        self._smooth: dict[sp.Basic, sp.Expr | None] = {}

    def holds_switch(self, node: sp.Basic) -> bool:
        """Whether it is a switch, or has one anywhere inside."""
        if node not in self._switching:
            self._switching[node] = is_switch(node) or any(map(self.holds_switch, node.args))
        return self._switching[node]

    def nests_switches(self, node: sp.Basic) -> bool:
        """Whether a Piecewise or a condition has switches other than its own comparisons."""
        if isinstance(node, sp.Rel):
            return any(map(self.holds_switch, node.args))
        if isinstance(node, sp.Piecewise):
            return any(self.holds_switch(value) or self.nests_switches(condition) for value, condition in node.args)
        return any(map(self.nests_switches, node.args))

    def is_positional(self, node: sp.Basic) -> bool:
        """Whether it depends only on position, Constants and the cell size."""
        if node not in self._positional:
            if isinstance(node, sp.Symbol):
                self._positional[node] = axis_of(node) is not None or isinstance(node, Parameter | Place | Size)
            else:
                parts = [written_out(node)] if isinstance(node, DEFERRED) else node.args
                self._positional[node] = all(map(self.is_positional, parts))
        return self._positional[node]

    def smooth(self, node: sp.Basic) -> sp.Expr | None:
        """A positional expression in plain x, y, z and numbers, or None if it must be taken case by case."""
        if node not in self._smooth:
            self._smooth[node] = self._read(node)
        return self._smooth[node]

    def _read(self, node: sp.Basic) -> sp.Expr | None:
        axis = node.axis if isinstance(node, Place) else axis_of(node)
        if axis is not None:
            return sp.Symbol(AXES[axis])
        if isinstance(node, Parameter | Size):
            return sp.Float(node.number if isinstance(node, Parameter) else self._cell_size)
        if not node.args:
            return node
        if is_switch(node) or isinstance(node, (sp.gamma, sp.loggamma, *DEFERRED)) or node.func in _RULES:
            return None
        args = list(map(self.smooth, node.args))
        if any(arg is None for arg in args) or (node.is_Pow and is_pole(*args)):
            return None
        return node.func(*args)
