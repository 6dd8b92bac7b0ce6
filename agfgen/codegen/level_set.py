"""The source of a smooth level set: its value and gradient at a point, and bounds on them over a box."""

import math
from typing import NamedTuple

import sympy as sp

from agfgen.codegen.calculus import differentiate
from agfgen.codegen.graph import Graph
from agfgen.codegen.lower import Lowering
from agfgen.codegen.source import Source, Variables
from agfgen.codegen.statements import schedule
from agfgen.forms.terminals import Terminal, axis_of


class SmoothAtan2(sp.Function):
    """atan2 where its cut has been turned out of the way."""


class Magnitude(sp.Function):
    """An absolute value whose kink does not matter, because only one side of it is used."""

    is_extended_nonnegative = True


class LogGamma(sp.Function):
    """The logarithm of gamma, of an argument that is past all the poles."""


class OuterBessel(sp.Function):
    """besselj without its multiple zero at the origin: an argument smaller than the order is raised to that."""


_DEFINED_BETWEEN = {sp.asin: (-1, 1), sp.acos: (-1, 1), sp.atanh: (-1, 1), sp.acosh: (1, math.inf)}


class _Sum(NamedTuple):
    """The constant, plus each term times its scale."""

    constant: sp.Expr
    scaled_terms: list[tuple[sp.Expr, sp.Expr]]  # (scale, term)


def _as_sum(expression: sp.Basic) -> _Sum | None:
    """The parts of a sum, a scaled term or a bare coordinate."""
    scaled = expression.is_Mul and expression.args[0].is_Number
    if not (expression.is_Add or scaled or axis_of(expression) is not None):
        return None
    terms = sp.Add.make_args(expression)
    constant = sp.Add(*(term for term in terms if term.is_number))
    return _Sum(constant, [term.as_coeff_Mul() for term in terms if not term.is_number])


def _innermost_exponentials(graph: Graph, root: int) -> list[int]:
    """If there are enough to fill a vector register, as in a sum of bumps."""
    calls = [index for index in graph.reachable([root]) if graph[index].op == "call" and graph[index].data == "exp"]
    innermost = [index for index in calls if set(graph.reachable(graph[index].args)).isdisjoint(calls)]
    return innermost if len(innermost) > 2 else []


class LoweredLevelSet(Lowering):
    """Every coordinate gets a shift and every number a slot of its own, so a shape that moves keeps its kernel."""

    def __init__(self, expression: sp.Expr, dim: int) -> None:
        super().__init__(dim)
        self.root = self(expression)

    def constant(self, value: float | Terminal) -> int:
        """It gets a new slot even if another holds the same value."""
        self.constants.append(value)
        return self.graph.node("constant", data=len(self.constants) - 1)

    def number(self, number: sp.Expr) -> int:
        return self.constant(self.real_value(number))

    def leaf_outline(self, leaf: sp.Basic) -> str:
        return "real" if leaf.is_number else super().leaf_outline(leaf)

    def outline(self, expression: sp.Basic) -> int:
        plain_outline = super().outline
        parts = _as_sum(expression)
        if parts is None:
            return plain_outline(expression)
        return sum(plain_outline(term) for _, term in parts.scaled_terms)

    def lower(self, expression: sp.Basic) -> int:
        if isinstance(expression, sp.Number):
            return self.number(expression)
        if isinstance(expression, SmoothAtan2 | Magnitude):
            function = "fabs" if isinstance(expression, Magnitude) else "atan2"
            return self.graph.call(function, *map(self, expression.args))
        parts = _as_sum(expression)
        if parts is None:
            return super().lower(expression)
        scaled = []
        for scale, term in sorted(parts.scaled_terms, key=lambda pair: self.outline(pair[1])):
            value = super().lower(term) if axis_of(term) is not None else self(term)
            scaled.append(self.graph.mul(self.number(scale), value))
        return self.graph.add(*scaled, self.number(parts.constant))

    def check_differentiable(self) -> None:
        """Raises now what would otherwise be raised only when the source is rendered."""
        differentiate(Graph(self.graph.nodes), self.root, 0)

    def source(self) -> Source:
        def context() -> Variables:
            graph = Graph(self.graph.nodes)
            gradient = [differentiate(graph, self.root, axis) for axis in range(self.dim)]
            roots = [self.root, *gradient]
            exponentials = _innermost_exponentials(self.graph, self.root)
            return {
                "dim": self.dim,
                "program": schedule(graph, roots),
                "exponents": schedule(graph, [graph[index].args[0] for index in exponentials]),
                "rest": schedule(graph, roots, exponentials),
            }

        inputs = (self.dim, tuple(self.graph.nodes), self.root)
        return Source(f"level_set_{self.dim}d", "forms/level_set.c.j2", inputs, context)


class LoweredSwitch(LoweredLevelSet):
    """A level on which an integrand switches. It is continued past where it exists, as the cutter looks there too."""

    def lower(self, expression: sp.Basic) -> int:
        graph = self.graph
        if isinstance(expression, LogGamma):
            return graph.call("log_gamma", self(expression.args[0]))
        if isinstance(expression, sp.besselj):
            return graph.call("bessel_j", self(expression.order), self(expression.argument))
        if isinstance(expression, OuterBessel):
            order = self(expression.args[0])
            argument = self(Magnitude(expression.args[1]))
            return graph.call("bessel_j", order, graph.call("clip", argument, order, self.constant(math.inf)))
        if isinstance(expression, sp.bessely):
            return graph.call("bessel_y", self(expression.order), self(Magnitude(expression.argument)))
        if isinstance(expression, sp.log):
            return graph.call("log", self(Magnitude(expression.args[0])))
        if expression.func in _DEFINED_BETWEEN:
            ends = map(self.constant, _DEFINED_BETWEEN[expression.func])
            return graph.call(expression.func.__name__, graph.call("clip", self(expression.args[0]), *ends))
        return super().lower(expression)

    def power(self, base: sp.Expr, exponent: sp.Expr) -> int:
        whole = exponent.is_Number and float(exponent).is_integer()
        return super().power(base if whole else Magnitude(base), exponent)
