"""Exact tables of an element: what the generated C knows about it.

A polynomial of any family is fixed by its values at the tensor nodes, and its value at any other lattice node
is a product of one-dimensional weights on those. So the constraint of a node at any offset is
`embedding` times a product of rows of `line_weights`: two small tables of whole numbers.
"""

from dataclasses import dataclass
from functools import cache
from itertools import chain, product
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
    weights = []
    for node in range(order + 1):
        others = [other for other in range(order + 1) if other != node]
        numerator = prod(offset - other for other in others)
        denominator = prod(node - other for other in others)
        weights.append(numerator // denominator)
    return tuple(weights)


def centred_coefficients(order: int) -> list[list[sp.Rational]]:
    """The one-dimensional basis in powers of the distance from the cell's centre, lowest power first."""
    basis = lagrange(tuple(range(order + 1)), order)
    return [polynomial.shift(sp.S.Half).all_coeffs()[::-1] for polynomial in basis]


@dataclass(frozen=True)
class Embedding:
    """Each basis function's values at the tensor nodes, over one denominator."""

    numerators: tuple[tuple[int, ...], ...]  # (nodes, tensor nodes)
    denominator: int


def _basis_at_tensor_nodes(element: Element) -> list[list[sp.QQ.dtype]]:
    """(nodes, tensor nodes). A ring's polynomials are much quicker to evaluate than Polys."""
    points = [tuple(map(sp.QQ.from_sympy, element.point(node))) for node in element.tensor_nodes]
    ring = sp.QQ[COORDINATES[: element.dim]].ring
    rows = []
    for function in element.basis:
        polynomial = ring.from_dict(function.as_dict(native=True))
        rows.append([polynomial(*point) for point in points])
    return rows


@cache
def embedding(element: Element) -> Embedding:
    """The element's basis in that of Q at the same order."""
    numerators = []
    if element.nodes == element.tensor_nodes:
        for node in element.nodes:
            numerators.append(tuple(int(node == other) for other in element.nodes))
        return Embedding(tuple(numerators), 1)
    rows = _basis_at_tensor_nodes(element)
    denominator = lcm(*(int(value.denominator) for value in chain.from_iterable(rows)))
    for row in rows:
        numerators.append(tuple(int(value * denominator) for value in row))
    return Embedding(tuple(numerators), denominator)


def constraint(element: Element, offset: Index) -> tuple[sp.Rational, ...]:
    """The weights of a root cell's nodes in the node that lies `offset` node steps from its lowest corner."""
    lines = [line_weights(element.order, step) for step in offset]
    tensor_weights = [prod(factors) for factors in product(*lines)]  # in the order of the tensor nodes
    table = embedding(element)
    weights = []
    for row in table.numerators:
        numerator = sum(value * weight for value, weight in zip(row, tensor_weights, strict=True))
        weights.append(sp.Rational(numerator, table.denominator))
    return tuple(weights)
