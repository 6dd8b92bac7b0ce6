"""The expression graph that stands in for sympy behind `lower`. Equal subexpressions are one node."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple


class Node(NamedTuple):
    """One operation. `args` are the indices of other nodes, and `data` depends on `op`:

    op            data
    number        a Fraction
    constant      its slot among the values that are the same at every point
    coordinate    the axis
    normal        the axis
    input         its slot among the values that are given at each point
    argument      the role (test or trial) and the Derivative
    power         the whole exponent
    call          the name of the function
    test          the C operator
    add, mul      None
    if            None; the args are the condition and the two branches
    undefined     None; it ends a Piecewise that has no last case
    """

    op: str
    args: tuple[int, ...] = ()
    data: Any = None


VARYING_LEAVES = ("coordinate", "normal", "input", "argument")


class Graph:
    """Nodes in an order in which each follows its arguments. Each builder returns the index of its node."""

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self.nodes: list[Node] = []
        self.varies: list[bool] = []  # for each node, whether it differs from point to point
        self._index: dict[Node, int] = {}
        for node in nodes:
            self.node(*node)

    def __getitem__(self, index: int) -> Node:
        return self.nodes[index]

    def node(self, op: str, args: tuple[int, ...] = (), data: object = None) -> int:
        node = Node(op, args, data)
        if node not in self._index:
            self._index[node] = len(self.nodes)
            self.nodes.append(node)
            self.varies.append(op in VARYING_LEAVES or any(self.varies[arg] for arg in args))
        return self._index[node]

    def number(self, value: int | Fraction) -> int:
        return self.node("number", data=Fraction(value))

    def is_number(self, index: int, value: int) -> bool:
        return self[index].op == "number" and self[index].data == value

    def add(self, *terms: int) -> int:
        total = sum(self[term].data for term in terms if self[term].op == "number")
        rest = sorted(term for term in terms if self[term].op != "number")
        if total or not rest:
            rest.append(self.number(total))
        return rest[0] if len(rest) == 1 else self.node("add", tuple(rest))

    def mul(self, *factors: int) -> int:
        scale = Fraction(1)
        rest = []
        for factor in factors:
            for part in self.factors(factor):
                if self[part].op == "number":
                    scale *= self[part].data
                else:
                    rest.append(part)
        if scale == 0 or not rest:
            return self.number(scale)
        args = sorted(rest)
        if scale != 1:
            args.insert(0, self.number(scale))
        return args[0] if len(args) == 1 else self.node("mul", tuple(args))

    def factors(self, index: int) -> tuple[int, ...]:
        return self[index].args if self[index].op == "mul" else (index,)

    def power(self, base: int, exponent: int) -> int:
        if exponent == 0:
            return self.number(1)
        return base if exponent == 1 else self.node("power", (base,), exponent)

    def call(self, function: str, *args: int) -> int:
        return self.node("call", args, function)

    def reachable(self, roots: Iterable[int]) -> list[int]:
        """The nodes that `roots` depend on, in order."""
        seen = set()
        pending = list(roots)
        while pending:
            index = pending.pop()
            if index not in seen:
                seen.add(index)
                pending.extend(self[index].args)
        return sorted(seen)
