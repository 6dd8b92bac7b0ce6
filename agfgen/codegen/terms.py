"""Splits an integrand into terms: test derivative × trial derivative × coefficient. Nothing is expanded."""

from dataclasses import dataclass
from typing import NamedTuple

from agfgen.codegen.graph import Graph
from agfgen.codegen.integrand import Derivative, Integrand
from agfgen.errors import AgfgenError, brief
from agfgen.forms.arguments import TEST

Pair = tuple[Derivative | None, Derivative | None]  # of the test and of the trial function
Parts = dict[Pair, int]  # a node as a sum: the node of the coefficient of each pair
_PLAIN: Pair = (None, None)


class Term(NamedTuple):
    """The coefficient is `factors[factor] * fields[field]`, so terms can share the costly part."""

    test: Derivative | None
    trial: Derivative | None
    factor: int
    field: int


@dataclass(frozen=True)
class Terms:
    """The terms of an integrand, with the graph that holds their coefficients."""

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
    if test:
        return "only a test function"
    if trial:
        return "only a trial function"
    return "no test or trial function"


def _any_pair(parts: Parts) -> Pair:
    """It tells which arguments all the others hold."""
    return next(iter(parts))


class _Splitter:
    """Finds the `parts` of each node, from the leaves up, and refuses what is not linear."""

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
            own_pair = (derivative, None) if role == TEST else (None, derivative)
            return {own_pair: self.graph.number(1)}
        if all(_PLAIN in self.parts[arg] for arg in args):
            return {_PLAIN: index}
        if op == "mul":
            return self._product(index)
        if op == "add":
            return {pair: self.graph.add(*values) for pair, values in self._aligned(args).items()}
        if op == "if" and _PLAIN in self.parts[args[0]]:
            condition = args[0]
            branches = self._aligned(args[1:])
            return {pair: self.graph.node("if", (condition, *values)) for pair, values in branches.items()}
        raise self._not_linear(index)

    def _aligned(self, args: tuple[int, ...]) -> dict[Pair, list[int]]:
        """Each operand's coefficient for each pair. All operands must hold the same kinds of argument."""
        zero = self.graph.number(0)
        present = [arg for arg in args if arg != zero and self.graph[arg].op != "undefined"]
        kinds = {roles(*_any_pair(self.parts[arg])): arg for arg in present}
        if len(kinds) > 1:
            found = ", but ".join(f"{self._name(arg)} has {kind}" for kind, arg in kinds.items())
            raise AgfgenError(
                f"The form is not linear: {found}. Move known terms to the right-hand side: lhs(F) == rhs(F)."
            )
        pairs = dict.fromkeys(pair for arg in present for pair in self.parts[arg])
        aligned = {}
        for pair in pairs:
            aligned[pair] = [self.parts[arg].get(pair, zero) if arg in present else arg for arg in args]
        return aligned

    def _product(self, index: int) -> Parts:
        product = {_PLAIN: self.graph.number(1)}
        for arg in self.graph[index].args:
            test, trial = _any_pair(product)
            other_test, other_trial = _any_pair(self.parts[arg])
            if (test and other_test) or (trial and other_trial):
                raise self._not_linear(index)
            product = self._multiplied(product, self.parts[arg])
        return product

    def _multiplied(self, left: Parts, right: Parts) -> Parts:
        product = {}
        for (test, trial), coefficient in left.items():
            for (other_test, other_trial), other_coefficient in right.items():
                pair = (test or other_test, trial or other_trial)
                product[pair] = self.graph.mul(coefficient, other_coefficient)
        return product


def split(integrand: Integrand) -> Terms:
    """The terms of each of the integrand's expressions in turn. A loop asks for the same ones again and again."""
    key = tuple(integrand.graph.nodes), integrand.roots
    terms = _recent.get(key)
    if terms is None:
        if len(_recent) >= _REMEMBERED:
            _recent.clear()
        terms = _recent[key] = _split(integrand)
    return terms


def _split(integrand: Integrand) -> Terms:
    splitter = _Splitter(integrand)
    graph = splitter.graph
    factor_to_slot: dict[int, int] = {}
    field_to_slot: dict[int, int] = {}
    terms = []
    for root in integrand.roots:
        for (test, trial), coefficient in sorted(splitter.parts[root].items()):
            factor = graph.mul(*(part for part in graph.factors(coefficient) if not graph.varies[part]))
            field = graph.mul(*(part for part in graph.factors(coefficient) if graph.varies[part]))
            factor_slot = factor_to_slot.setdefault(factor, len(factor_to_slot))
            field_slot = field_to_slot.setdefault(field, len(field_to_slot))
            terms.append(Term(test, trial, factor_slot, field_slot))
    return Terms(graph, tuple(terms), tuple(factor_to_slot), tuple(field_to_slot))
