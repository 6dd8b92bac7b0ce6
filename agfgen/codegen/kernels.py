"""The sources of the kernels that integrate: one for each integrand, element and pair of elements."""

from functools import cache
from math import cos, pi, prod

from agfgen.codegen.integrand import Integrand
from agfgen.codegen.source import Source, Variables
from agfgen.codegen.statements import schedule
from agfgen.codegen.terms import Terms
from agfgen.elements import tables
from agfgen.elements.element import Element

_KINDS = {"dx": "cell", "ds": "boundary", "dS": "interior_facet", "dI": "boundary"}


def integrand_source(integrand: Integrand, terms: Terms) -> Source:
    """Evaluates the coefficients of the terms. It serves every element and every rule."""

    def context() -> Variables:
        graph = terms.graph
        nodes = [graph[index] for index in graph.reachable(terms.fields)]
        used_axes = {
            "coordinate": [node.data for node in nodes if node.op == "coordinate"],
            "normal": [node.data for node in nodes if node.op == "normal"],
        }
        return {
            "dim": integrand.dim,
            "terms": terms.terms,
            "factors": schedule(graph, terms.factors),
            "fields": schedule(graph, terms.fields),
            "used": used_axes,
        }

    kind = _KINDS[integrand.kind]
    inputs = (integrand.dim, tuple(integrand.graph.nodes), integrand.roots)
    return Source(f"{kind}_{integrand.dim}d", f"forms/{kind}.c.j2", inputs, context)


def _description(element: Element) -> Variables:
    """What the templates know about an element."""
    is_tensor_product = element.nodes == element.tensor_nodes
    return {
        "name": element.name.upper(),
        "order": element.order,
        "size": element.size,
        "line": tables.centred_coefficients(element.order),
        "embedding": None if is_tensor_product else tables.embedding(element),
    }


@cache
def element_source(element: Element) -> Source:
    """Evaluates a function of the element at points."""
    return Source(
        f"evaluate_{element.name}_{element.dim}d",
        "elements/evaluate.c.j2",
        element,
        lambda: {"dim": element.dim, "element": _description(element)},
    )


@cache
def constraint_source(element: Element) -> Source:
    """Extrapolates the element from a root cell to outer nodes."""
    offsets = range(-tables.REACH * element.order, (tables.REACH + 1) * element.order + 1)
    return Source(
        f"constraints_{element.name}_{element.dim}d",
        "elements/constraints.c.j2",
        element,
        lambda: {
            "dim": element.dim,
            "element": _description(element),
            "weights": {offset: tables.line_weights(element.order, offset) for offset in offsets},
        },
    )


def _barycentric_weight(point: float, points: list[float]) -> float:
    return 1 / prod(point - other for other in points if other != point)


@cache
def pair_source(test: Element, trial: Element) -> Source:
    """Turns coefficients at points into local matrices. With P0 as trial element, those are vectors."""

    def context() -> Variables:
        count = test.order + trial.order + 1
        # Chebyshev points, rounded so that the text is the same whatever the platform's cosine.
        # Adding 0.0 turns -0.0 into 0.0.
        points = [round(-cos(pi * (i + 0.5) / count), 6) + 0.0 for i in range(count)]
        return {
            "dim": test.dim,
            "test": _description(test),
            "trial": _description(trial),
            "moment_points": points,
            "moment_scales": [_barycentric_weight(point, points) for point in points],
        }

    return Source(f"integrate_{test.name}_{trial.name}_{test.dim}d", "elements/integrate.c.j2", (test, trial), context)
