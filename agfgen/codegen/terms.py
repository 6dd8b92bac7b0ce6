"""Splits an integrand into terms: test derivative × trial derivative × coefficient. Nothing is expanded."""

from dataclasses import dataclass
from typing import NamedTuple

from agfgen.codegen.graph import Graph
from agfgen.codegen.integrand import Derivative, Integrand
from agfgen.errors import AgfgenError, brief

Pair = tuple[Derivative | None, Derivative | None]
Parts = dict[Pair, int]
_PLAIN: Pair = (None, None)


class Term(NamedTuple):
    """The coefficient is `factors[factor] * fields[field]`, so terms can share the costly part."""

    test: Derivative | None
    trial: Derivative | None
    factor: int
    field: int


@dataclass(frozen=True)
class Terms:
    graph: Graph
    terms: tuple[Term, ...]
    factors: tuple[int, ...]  # nodes that are the same at every point
    fields: tuple[int, ...]  # nodes that vary


_REMEMBERED = 200
_recent: dict[object, Terms] = {}


def roles(test: Derivative | None, trial: Derivative | None) -> str:
    """Which arguments a term holds, in words."""
    if test and trial:
        return "a test and a trial function"
    return "only a test function" if test else "only a trial function" if trial else "no test or trial function"


class _Splitter:
    def __init__(self, integrand: Integrand) -> None:
        self.origin = integrand.origin
        self.graph = Graph(integrand.graph.nodes)
        self.parts: dict[int, Parts] = {}
        for index in self.graph.reachable(integrand.roots):
            self.parts[index] = self._split(index)

    def _name(self, index: int) -> str:
        return brief(self.origin[index]) if index in self.origin else "a term"

    def _not_linear(self, index: int) -> AgfgenError:
        return AgfgenError(
            f"{self._name(index)} is not linear in its test or trial function. "
            "Put a Function where the value should be known."
        )

    def _split(self, index: int) -> Parts:
        op, args, data = self.graph[index]
        if op == "argument":
            role, derivative = data
            return {(None, derivative) if role else (derivative, None): self.graph.number(1)}
        if all(_PLAIN in self.parts[arg] for arg in args):
            return {_PLAIN: index}
        if op == "mul":
            return self._product(index)
        if op == "add":
            return {pair: self.graph.add(*values) for pair, values in self._aligned(args).items()}
        if op == "if" and _PLAIN in self.parts[args[0]]:
            return {pair: self.graph.node("if", (args[0], *values)) for pair, values in self._aligned(args[1:]).items()}
        raise self._not_linear(index)

    def _aligned(self, args: tuple[int, ...]) -> dict[Pair, list[int]]:
        """Each operand's coefficient for each pair. All operands must hold the same kinds of argument."""
        zero = self.graph.number(0)
        present = [arg for arg in args if arg != zero and self.graph[arg].op != "undefined"]
        kinds = {roles(*next(iter(self.parts[arg]))): arg for arg in present}
        if len(kinds) > 1:
            found = ", but ".join(f"{self._name(arg)} has {kind}" for kind, arg in kinds.items())
            raise AgfgenError(
                f"The form is not linear: {found}. Move known terms to the right-hand side: lhs(F) == rhs(F)."
            )
        pairs = dict.fromkeys(pair for arg in present for pair in self.parts[arg])
        return {pair: [self.parts[arg].get(pair, zero) if arg in present else arg for arg in args] for pair in pairs}

    def _product(self, index: int) -> Parts:
        product = {_PLAIN: self.graph.number(1)}
        for arg in self.graph[index].args:
            (test, trial), (other_test, other_trial) = next(iter(product)), next(iter(self.parts[arg]))
            if (test and other_test) or (trial and other_trial):
                raise self._not_linear(index)
            product = {
                (left[0] or right[0], left[1] or right[1]): self.graph.mul(a, b)
                for left, a in product.items()
                for right, b in self.parts[arg].items()
            }
        return product


def split(integrand: Integrand) -> Terms:
    """The terms of each of the integrand's expressions in turn. A loop asks for the same ones again and again."""
    key = tuple(integrand.graph.nodes), integrand.roots
    if (terms := _recent.get(key)) is None:
        if len(_recent) >= _REMEMBERED:
            _recent.clear()
        terms = _recent[key] = _split(integrand)
    return terms


def _split(integrand: Integrand) -> Terms:
    splitter = _Splitter(integrand)
    graph = splitter.graph
    factors: dict[int, int] = {}
    fields: dict[int, int] = {}
    terms = []
    for root in integrand.roots:
        for (test, trial), coefficient in sorted(splitter.parts[root].items()):
            factor = graph.mul(*(part for part in graph.factors(coefficient) if not graph.varies[part]))
            field = graph.mul(*(part for part in graph.factors(coefficient) if graph.varies[part]))
            slots = factors.setdefault(factor, len(factors)), fields.setdefault(field, len(fields))
            terms.append(Term(test, trial, *slots))
    return Terms(graph, tuple(terms), tuple(factors), tuple(fields))
