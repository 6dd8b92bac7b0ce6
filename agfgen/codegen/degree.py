"""Estimates the quadrature degree of an integrand, as the highest power of any one coordinate."""

from typing import Any

from agfgen.codegen.integrand import Integrand
from agfgen.forms.form import MAX_DEGREE
from agfgen.forms.terminals import Field


def _field_degrees(space: Any, orders: tuple[int, ...]) -> list[int]:
    return [max(space.order - order, 0) for order in orders]


def estimate_degree(integrand: Integrand) -> int:
    """Exact for a polynomial. Anything else gets the degree that keeps the order of the spaces in it."""
    graph, axes = integrand.graph, range(integrand.dim)
    degrees: dict[int, list[int]] = {}
    order, polynomial = 2, True
    for index in graph.reachable(integrand.roots):
        op, args, data = graph[index]
        columns = [[degrees[arg][axis] for arg in args] for axis in axes]
        if op == "argument":
            space = integrand.spaces[data[0]].parts[data[1].part]
            degrees[index], order = _field_degrees(space, data[1].orders), max(order, space.order)
        elif op == "input" and not isinstance(integrand.inputs[data], Field):
            degrees[index], polynomial = [1] * integrand.dim, False
        elif op == "input":
            field = integrand.inputs[data]
            degrees[index] = _field_degrees(field.source.space, field.orders)
            order = max(order, field.source.space.order)
        elif op == "coordinate":
            degrees[index] = [int(axis == data) for axis in axes]
        elif op == "mul":
            degrees[index] = [sum(column) for column in columns]
        elif op == "power" and data > 0:
            degrees[index] = [data * column[0] for column in columns]
        else:
            degrees[index] = [max(column, default=0) for column in columns]
            if op in ("power", "call", "test") and any(degrees[index]):
                polynomial = False
    if polynomial:
        return min(max(max(degrees[root]) for root in integrand.roots), MAX_DEGREE)
    # A functional may be an error norm, which the points that serve for assembly would underestimate.
    return 2 * order + (1 if integrand.spaces else 5)
