"""Estimates the quadrature degree of an integrand, as the highest power of any one coordinate."""

from agfgen.codegen.integrand import Integrand
from agfgen.forms.form import MAX_DEGREE
from agfgen.forms.terminals import Field

_LEAST_ORDER = 2  # that the rule for an integrand which is no polynomial allows for


def _field_degrees(space_order: int, derivative_orders: tuple[int, ...]) -> list[int]:
    return [max(space_order - order, 0) for order in derivative_orders]


def estimate_degree(integrand: Integrand) -> int:
    """Exact for a polynomial. Anything else gets the degree that keeps the order of the spaces in it."""
    graph = integrand.graph
    axes = range(integrand.dim)
    degrees: dict[int, list[int]] = {}  # of each node, in each coordinate
    highest_order = _LEAST_ORDER
    polynomial = True
    for index in graph.reachable(integrand.roots):
        op, args, data = graph[index]
        arg_degrees = [degrees[arg] for arg in args]
        by_axis = list(zip(*arg_degrees, strict=True)) if args else [()] * integrand.dim
        if op == "argument":
            role, derivative = data
            order = integrand.spaces[role].parts[derivative.part].order
            degrees[index] = _field_degrees(order, derivative.orders)
            highest_order = max(highest_order, order)
        elif op == "input" and not isinstance(integrand.inputs[data], Field):
            degrees[index] = [1] * integrand.dim
            polynomial = False
        elif op == "input":
            field = integrand.inputs[data]
            order = field.source.space.order
            degrees[index] = _field_degrees(order, field.orders)
            highest_order = max(highest_order, order)
        elif op == "coordinate":
            degrees[index] = [int(axis == data) for axis in axes]
        elif op == "mul":
            degrees[index] = [sum(along) for along in by_axis]
        elif op == "power" and data > 0:
            degrees[index] = [data * degree for degree in arg_degrees[0]]
        else:
            degrees[index] = [max(along, default=0) for along in by_axis]
            if op in ("power", "call", "test") and any(degrees[index]):
                polynomial = False
    if polynomial:
        exact = max(max(degrees[root]) for root in integrand.roots)
        return min(exact, MAX_DEGREE)
    # A functional may be an error norm, which the points that serve for assembly would underestimate.
    return 2 * highest_order + (1 if integrand.spaces else 5)
