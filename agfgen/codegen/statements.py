"""Orders a graph into assignments. How each operation is spelled in C is left to the templates."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from agfgen.codegen.graph import Graph, Node

_LONGEST_INLINED = 12  # nodes in one statement, so that lines stay readable


class Tree(NamedTuple):
    """An expression for the templates. The op "name" refers to the earlier statement numbered `data`."""

    op: str
    args: tuple["Tree", ...]
    data: object


class Program(NamedTuple):
    """The statements in the order in which they run, and then one result for each root."""

    statements: list[Tree]
    results: list[Tree]


def schedule(graph: Graph, roots: Sequence[int], given: Sequence[int] = ()) -> Program:
    """Shared and long subexpressions become statements; the rest are written in place.

    The nodes that are `given` get the op "given", with their place in that list.
    """
    order = graph.reachable(roots)
    uses = Counter(roots)
    for index in order:
        uses.update(graph[index].args)
    trees: dict[int, Tree] = {}
    sizes: dict[int, int] = {}  # the nodes in each tree
    statements: list[Tree] = []
    for index in order:
        op, args, data = Node("given", data=given.index(index)) if index in given else graph[index]
        trees[index] = Tree(op, tuple(trees[arg] for arg in args), data)
        sizes[index] = 1 + sum(sizes[arg] for arg in args)
        if args and (uses[index] > 1 or sizes[index] > _LONGEST_INLINED):
            statements.append(trees[index])
            trees[index] = Tree("name", (), len(statements) - 1)
            sizes[index] = 1
    return Program(statements, [trees[root] for root in roots])
