"""Derivatives of a graph by a coordinate, for the smooth functions that a level set may hold."""

from collections.abc import Callable
from fractions import Fraction

from agfgen.codegen.graph import Graph
from agfgen.errors import AgfgenError

_TWO_OVER_ROOT_PI = Fraction(1.1283791670955126)


def _one_plus_square(graph: Graph, arg: int, sign: int = 1) -> int:
    """1 ± arg²."""
    return graph.add(graph.number(1), graph.mul(graph.number(sign), graph.power(arg, 2)))


def _inverse_root(graph: Graph, arg: int, sign: int = 1) -> int:
    """±1 / √arg."""
    return graph.mul(graph.number(sign), graph.power(graph.call("sqrt", arg), -1))


def _bell(graph: Graph, arg: int, sign: int) -> int:
    """± the slope of erf."""
    exponent = graph.mul(graph.number(-1), graph.power(arg, 2))
    return graph.mul(graph.number(sign * _TWO_OVER_ROOT_PI), graph.call("exp", exponent))


# The slope of each function, from the graph g, the call's own node f and its argument a.
_SLOPES: dict[str, Callable[[Graph, int, int], int]] = {
    "sqrt": lambda g, f, a: g.mul(g.number(Fraction(1, 2)), g.power(f, -1)),
    "exp": lambda g, f, a: f,
    "log": lambda g, f, a: g.power(a, -1),
    "sin": lambda g, f, a: g.call("cos", a),
    "cos": lambda g, f, a: g.mul(g.number(-1), g.call("sin", a)),
    "tan": lambda g, f, a: _one_plus_square(g, f),
    "asin": lambda g, f, a: _inverse_root(g, _one_plus_square(g, a, -1)),
    "acos": lambda g, f, a: _inverse_root(g, _one_plus_square(g, a, -1), -1),
    "atan": lambda g, f, a: g.power(_one_plus_square(g, a), -1),
    "sinh": lambda g, f, a: g.call("cosh", a),
    "cosh": lambda g, f, a: g.call("sinh", a),
    "tanh": lambda g, f, a: _one_plus_square(g, f, -1),
    "asinh": lambda g, f, a: _inverse_root(g, _one_plus_square(g, a)),
    "acosh": lambda g, f, a: _inverse_root(g, g.add(g.power(a, 2), g.number(-1))),
    "atanh": lambda g, f, a: g.power(_one_plus_square(g, a, -1), -1),
    "erf": lambda g, f, a: _bell(g, a, 1),
    "erfc": lambda g, f, a: _bell(g, a, -1),
    "fabs": lambda g, f, a: g.call("sign", a),
    "log_gamma": lambda g, f, a: g.call("digamma", a),
}


def _partials(graph: Graph, index: int) -> list[int]:
    """The derivative of a node by each of its arguments."""
    op, args, data = graph[index]
    if op == "add":
        return [graph.number(1)] * len(args)
    if op == "mul":
        return [graph.mul(*args[:i], *args[i + 1 :]) for i in range(len(args))]
    if op == "power":
        return [graph.mul(graph.number(data), graph.power(args[0], data - 1))]
    if data == "pow":
        base, exponent = args
        lowered = graph.call("pow", base, graph.add(exponent, graph.number(-1)))
        return [graph.mul(exponent, lowered), graph.mul(index, graph.call("log", base))]
    if data == "atan2":
        rise, run = args
        scale = graph.power(graph.add(graph.power(rise, 2), graph.power(run, 2)), -1)
        return [graph.mul(run, scale), graph.mul(graph.number(-1), rise, scale)]
    if data in ("bessel_j", "bessel_y"):
        order, argument = args
        below = graph.call(data, graph.add(order, graph.number(-1)), argument)
        above = graph.call(data, graph.add(order, graph.number(1)), argument)
        difference = graph.add(below, graph.mul(graph.number(-1), above))
        return [graph.number(0), graph.mul(graph.number(Fraction(1, 2)), difference)]
    if data == "clip":  # it only keeps an argument where its function exists
        return [graph.number(1), graph.number(0), graph.number(0)]
    if data in _SLOPES:
        return [_SLOPES[data](graph, index, args[0])]
    raise AgfgenError(
        f"A level set cannot hold {data if op == 'call' else 'this condition'}, as its walls could not be found "
        "for certain. Use elementary functions, abs, Min, Max and Piecewise, or a union of simpler shapes."
    )


def differentiate(graph: Graph, root: int, axis: int) -> int:
    """Adds the derivative of `root` by one coordinate to the graph, and gives its node."""
    zero = graph.number(0)
    derivatives: dict[int, int] = {}
    for index in graph.reachable([root]):
        op, args, data = graph[index]
        if not args:
            derivatives[index] = graph.number(int(op == "coordinate" and data == axis))
        else:
            pairs = zip(_partials(graph, index), args, strict=True)
            terms = [graph.mul(partial, derivatives[arg]) for partial, arg in pairs if derivatives[arg] != zero]
            derivatives[index] = graph.add(*terms)
    return derivatives[root]
