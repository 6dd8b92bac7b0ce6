"""Exact tables of an element: what the generated C knows about it.

A polynomial of any family is fixed by its values at the tensor nodes, and its value at any other lattice node
is a product of one-dimensional weights on those. So the constraint of a node at any offset is
`embedding` times a product of rows of `line_weights`: two small tables of whole numbers.
"""

from dataclasses import dataclass
from functools import cache
from math import lcm, prod

import sympy as sp

from agfgen.elements.element import COORDINATES, Element, Index, lagrange

REACH = 4  # cells on each side of a root that the table covers


def extension_element(element: Element, extension: str | None) -> Element:
    """The element whose interpolant on a root cell gives the outer nodes their values."""
    if extension == "serendipity" and element.family == "Q" and element.order > 0:
        return Element("S", element.order, element.dim)
    return element


def line_weights(order: int, offset: int) -> tuple[int, ...]:
    """The weights that extrapolate from the nodes 0 … order of a line to its node `offset`."""
    nodes = range(order + 1)
    return tuple(prod(offset - b for b in nodes if b != a) // prod(a - b for b in nodes if b != a) for a in nodes)


def centred_coefficients(order: int) -> list[list[sp.Rational]]:
    """The one-dimensional basis in powers of the distance from the cell's centre, lowest power first."""
    return [p.shift(sp.S.Half).all_coeffs()[::-1] for p in lagrange(tuple(range(order + 1)), order)]


@dataclass(frozen=True)
class Embedding:
    """Each basis function's values at the tensor nodes, over one denominator."""

    numerators: tuple[tuple[int, ...], ...]
    denominator: int


@cache
def embedding(element: Element) -> Embedding:
    if element.nodes == element.tensor_nodes:
        return Embedding(tuple(tuple(int(a == b) for b in element.nodes) for a in element.nodes), 1)
    points = [[sp.QQ.from_sympy(c) for c in element.point(node)] for node in element.tensor_nodes]
    ring = sp.QQ[COORDINATES[: element.dim]].ring
    polynomials = [ring.from_dict(function.as_dict(native=True)) for function in element.basis]
    values = [[polynomial(*point) for point in points] for polynomial in polynomials]
    denominator = lcm(*(int(value.denominator) for row in values for value in row))
    return Embedding(tuple(tuple(int(value * denominator) for value in row) for row in values), denominator)


def constraint(element: Element, offset: Index) -> tuple[sp.Rational, ...]:
    """The weights of a root cell's nodes in the node that lies `offset` node steps from its lowest corner."""
    lines, table = [line_weights(element.order, step) for step in offset], embedding(element)
    weights = [prod(line[p] for line, p in zip(lines, node, strict=True)) for node in element.tensor_nodes]
    return tuple(
        sp.Rational(sum(value * weight for value, weight in zip(row, weights, strict=True)), table.denominator)
        for row in table.numerators
    )
