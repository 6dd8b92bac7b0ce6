"""The boundary where sympy stops: one pass that turns an expression into a graph.

The graph holds no name, identity or floating-point value. Those go into slots that are filled at run time,
so the graph can serve as a cache key, and expressions that differ only in them share one kernel.
"""

import math
import zlib
from collections.abc import Callable
from fractions import Fraction

import sympy as sp

from agfgen.codegen.graph import Graph
from agfgen.errors import AgfgenError, brief
from agfgen.forms.terminals import Parameter, Terminal, axis_of

_SAME_NAME = [
    "exp",
    "log",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "atan2",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "acosh",
    "atanh",
    "erf",
    "erfc",
    "floor",
    "sign",
]
C_FUNCTIONS = {getattr(sp, name): name for name in _SAME_NAME} | {
    sp.Abs: "fabs",
    sp.ceiling: "ceil",
    sp.gamma: "tgamma",
    sp.loggamma: "lgamma",
}
# Functions that C lacks, in terms of those that it has.
REWRITTEN: dict[type[sp.Basic], Callable[..., sp.Basic]] = {
    sp.sec: lambda a: 1 / sp.cos(a),
    sp.csc: lambda a: 1 / sp.sin(a),
    sp.cot: lambda a: sp.cos(a) / sp.sin(a),
    sp.sech: lambda a: 1 / sp.cosh(a),
    sp.csch: lambda a: 1 / sp.sinh(a),
    sp.coth: lambda a: 1 / sp.tanh(a),
    sp.asec: lambda a: sp.acos(1 / a),
    sp.acsc: lambda a: sp.asin(1 / a),
    sp.acot: lambda a: sp.atan(1 / a),
    sp.asech: lambda a: sp.acosh(1 / a),
    sp.acsch: lambda a: sp.asinh(1 / a),
    sp.acoth: lambda a: sp.atanh(1 / a),
    sp.sinc: lambda a: sp.Piecewise((1, sp.Eq(a, 0)), (sp.sin(a) / a, True)),
    sp.factorial: lambda a: sp.gamma(a + 1),
    sp.frac: lambda a: a - sp.floor(a),
    sp.Mod: lambda a, b: a - b * sp.floor(a / b),
    sp.Heaviside: lambda a, at_zero: sp.Piecewise((0, a < 0), (1, a > 0), (at_zero, True)),
    # Every value here is real, though sympy does not know that of a plain symbol.
    sp.re: lambda a: a,
    sp.im: lambda a: sp.S.Zero,
    sp.conjugate: lambda a: a,
    sp.UnevaluatedExpr: lambda a: a,
    sp.Xor: lambda *args: sp.Xor(*args).to_nnf(),
    sp.ITE: lambda a, b, c: (a & b) | (~a & c),
}
_UNORDERED = (sp.Add, sp.Mul, sp.Min, sp.Max, sp.And, sp.Or)
DEFERRED = (sp.Derivative, sp.Subs, sp.Sum, sp.Product)
_LARGEST_WRITTEN = 2**31  # numerators and denominators below this go into the C, and others into slots
_MOST_HALVES = 128  # in an exponent that is multiplied out


def _in_real_coordinates(expression: sp.Basic) -> sp.Basic:
    symbols = [symbol for symbol in expression.atoms(sp.Symbol) if axis_of(symbol) is not None]
    return expression.xreplace({symbol: sp.Symbol(symbol.name, real=True) for symbol in symbols})


def written_out(deferred: sp.Basic) -> sp.Basic:
    """A derivative, sum or product that sympy has not evaluated yet, as far as it can be."""
    return _in_real_coordinates(deferred).doit()


def as_atan2(angle: sp.arg) -> sp.Expr:
    """The argument of a complex expression, in real terms."""
    real, imaginary = _in_real_coordinates(angle.args[0]).as_real_imag()
    return sp.atan2(imaginary, real)


class Lowering:
    """Builds the graph of expressions in `dim` coordinates. Calling it with one gives the index of its node."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.graph = Graph()
        self.constants: list[float | Terminal] = []  # by slot
        self.origin: dict[int, sp.Basic] = {}  # the expression of each node, for messages
        self._lowered: dict[sp.Basic, int] = {}
        self._outlines: dict[sp.Basic, int] = {}

    def __call__(self, expression: sp.Basic) -> int:
        if expression not in self._lowered:
            index = self.lower(expression)
            self._lowered[expression] = index
            self.origin.setdefault(index, expression)
        return self._lowered[expression]

    def constant(self, value: float | Terminal) -> int:
        """The node of a value that is given at run time."""
        if value not in self.constants:
            self.constants.append(value)
        return self.graph.node("constant", data=self.constants.index(value))

    def number(self, number: sp.Expr) -> int:
        value = self.real_value(number)
        if value == 0:
            return self.graph.number(0)
        if number.is_Rational and max(abs(number.p), number.q) < _LARGEST_WRITTEN:
            return self.graph.number(Fraction(number.p, number.q))
        # One slot for a value and its negative keeps the blocks of a vector form visibly equal.
        if -value in self.constants:
            return self.graph.mul(self.graph.number(-1), self.constant(-value))
        return self.constant(value)

    def terminal(self, terminal: Terminal) -> int:
        if isinstance(terminal, Parameter):
            return self.constant(terminal)
        raise AgfgenError(f"{terminal} cannot be used here. Use only x, y, z, numbers and Constants.")

    def leaf_outline(self, leaf: sp.Basic) -> str:
        if leaf.is_number and not leaf.is_Rational:
            return "real"
        return str(getattr(leaf, "name", leaf))

    @staticmethod
    def real_value(number: sp.Expr) -> float:
        try:
            value = float(number)
        except (TypeError, OverflowError):
            value = math.nan
        if not math.isfinite(value):
            raise AgfgenError(f"The expression holds {brief(number)}, which is not a finite real number.")
        return value

    def outline(self, expression: sp.Basic) -> int:
        """A hash that is blind to run-time values. Operands are sorted by it, as sympy's order is not."""
        if expression not in self._outlines:
            parts = [self.outline(arg) for arg in self.operands(expression)]
            text = f"{type(expression).__name__}{parts}" if parts else self.leaf_outline(expression)
            self._outlines[expression] = zlib.crc32(text.encode())
        return self._outlines[expression]

    def operands(self, expression: sp.Basic) -> list[sp.Basic]:
        args = list(expression.args)
        return sorted(args, key=self.outline) if isinstance(expression, _UNORDERED) else args

    def lower(self, expression: sp.Basic) -> int:
        """Makes the node of an expression that has none yet."""
        graph = self.graph
        if isinstance(expression, sp.Symbol):
            return self._symbol(expression)
        if isinstance(expression, sp.logic.boolalg.BooleanAtom):
            return graph.number(int(bool(expression)))
        if expression.is_Atom and expression.is_number:
            return self.number(expression)
        if expression.is_Pow:
            return self.power(*expression.args)
        if expression.func in REWRITTEN:
            return self(REWRITTEN[expression.func](*expression.args))
        if isinstance(expression, sp.Piecewise):
            return self._piecewise(expression)
        if isinstance(expression, sp.besselj | sp.bessely) and expression.order.is_Integer:
            function = "jn" if isinstance(expression, sp.besselj) else "yn"
            return graph.call(function, *map(self, expression.args))
        if expression.func in C_FUNCTIONS or isinstance(expression, (*_UNORDERED, sp.Rel, sp.Not)):
            return self._apply(expression, tuple(map(self, self.operands(expression))))
        return self._unusual(expression)

    def _piecewise(self, expression: sp.Piecewise) -> int:
        otherwise = self.graph.node("undefined")
        for value, condition in reversed(expression.args):
            if condition is sp.true:
                otherwise = self(value)
            else:
                otherwise = self.graph.node("if", (self(condition), self(value), otherwise))
        return otherwise

    def _apply(self, expression: sp.Basic, args: tuple[int, ...]) -> int:
        graph = self.graph
        if expression.is_Add:
            return graph.add(*args)
        if expression.is_Mul:
            return graph.mul(*args)
        if isinstance(expression, sp.Min | sp.Max):
            function = "smaller" if isinstance(expression, sp.Min) else "larger"
            index = args[0]
            for arg in args[1:]:
                index = graph.call(function, index, arg)
            return index
        if isinstance(expression, sp.Rel):
            return graph.node("test", args, expression.rel_op)
        if isinstance(expression, sp.Not):
            return graph.node("test", (*args, graph.number(0)), "==")
        if isinstance(expression, sp.And | sp.Or):
            return graph.node("test", args, "&&" if isinstance(expression, sp.And) else "||")
        return graph.call(C_FUNCTIONS[expression.func], *args)

    def _symbol(self, symbol: sp.Symbol) -> int:
        axis = axis_of(symbol)
        if axis is None and isinstance(symbol, Terminal):
            return self.terminal(symbol)
        if axis is None:
            raise AgfgenError(
                f"The symbol {brief(symbol)} is unknown. Only x, y and z are coordinates: "
                "substitute a number for it, or make it a Constant."
            )
        if axis >= self.dim:
            raise AgfgenError(f"The symbol {symbol} is unknown in {self.dim}D. Use only x and y.")
        return self.graph.node("coordinate", data=axis)

    def power(self, base: sp.Expr, exponent: sp.Expr) -> int:
        halves = 2 * self.real_value(exponent) if exponent.is_Number else math.nan
        if not (abs(halves) <= _MOST_HALVES and halves.is_integer()):
            return self.graph.call("pow", self(base), self(exponent))
        if halves % 2:
            return self.graph.power(self.graph.call("sqrt", self(base)), int(halves))
        return self.graph.power(self(base), int(halves) // 2)

    def _unusual(self, expression: sp.Basic) -> int:
        if expression.is_number:
            return self.number(expression)
        if isinstance(expression, DEFERRED):
            done = written_out(expression)
            if not done.has(type(expression)):
                return self(done)
        raise AgfgenError(
            f"{brief(expression)} cannot be evaluated: the C library has no {type(expression).__name__}. "
            "Write it with elementary functions, or put its values in a Function."
        )
