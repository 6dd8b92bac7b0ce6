"""Finds sums of constants in which rounding swallows a term."""

import math

import numpy as np

from agfgen.arrays import Floats
from agfgen.codegen.graph import Graph

_LOST = 1e-12  # of a sum. A term this small cannot be told from the rounding of a few more steps.


def _value(graph: Graph, index: int, slots: Floats) -> float:
    """Of a node that is the same at every point. It is NaN if that takes more than arithmetic."""
    op, args, data = graph[index]
    if op in ("number", "constant"):
        return float(data if op == "number" else slots[data])
    if op not in ("add", "mul", "power"):
        return math.nan
    values = [_value(graph, arg, slots) for arg in args]
    if op == "power":
        with np.errstate(all="ignore"):
            return float(np.float64(values[0]) ** data)
    return sum(values) if op == "add" else math.prod(values)


def has_lost_term(graph: Graph, index: int, slots: Floats) -> bool:
    """Whether a product of constants holds such a sum, with the values that `slots` gives."""
    for part in graph.factors(index):
        if graph[part].op == "add":
            terms = graph[part].args
            sizes = [abs(_value(graph, term, slots)) for term in terms]
            if any(0 < size < _LOST * max(sizes) for size in sizes):
                return True
            if any(has_lost_term(graph, term, slots) for term in terms):
                return True
    return False
