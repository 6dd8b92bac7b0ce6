"""The elements, in exact arithmetic."""

import itertools
from math import comb

import pytest
import sympy as sp
from exact import XYZ, exact_table, exponents, poly, random_poly

from agfgen.elements import tables
from agfgen.elements.element import Element
from agfgen.spaces.space import FAMILIES

ORDERS = {"Q": range(1, 5), "S": range(1, 5), "P": range(5)}
ELEMENTS = [Element(family, order, dim) for family in ORDERS for order in ORDERS[family] for dim in (2, 3)]
# Arnold and Awanou, "The serendipity family of finite elements" (2011), for orders 1 to 4.
SERENDIPITY_SIZES = {2: (4, 8, 12, 17), 3: (8, 20, 32, 50)}


def each(families="QSP"):
    chosen = [element for element in ELEMENTS if element.family in families]
    return pytest.mark.parametrize("element", chosen, ids=lambda element: f"{element.name}-{element.dim}d")


def table(element, nodes):
    """Each basis function at each of the nodes."""
    return exact_table(element.basis, map(element.point, nodes))


def test_every_family_of_spaces_is_tested_here():
    assert {polynomials for polynomials, _ in FAMILIES.values()} == set(ORDERS)


@each()
def test_dimension_is_the_published_one(element):
    order = element.order
    dim = element.dim
    sizes = {"Q": (order + 1) ** dim, "P": comb(order + dim, dim), "S": SERENDIPITY_SIZES[dim][order - 1]}
    assert element.size == len(set(element.nodes)) == len(element.basis) == sizes[element.family]


@each()
def test_basis_is_nodal(element):
    assert table(element, element.nodes) == [[int(a == b) for b in element.nodes] for a in element.nodes]


@each()
def test_basis_spans_the_family(element):
    monomials = {monomial for function in element.basis for monomial in function.monoms()}
    assert monomials == set(exponents(element.family, element.order, element.dim))
    p = random_poly(element.family, element.order, element.dim, seed=1)
    pairs = zip(element.nodes, element.basis, strict=True)
    assert sum(function * p(*element.point(node)) for node, function in pairs) == p


def test_s2_is_the_eight_node_quadrilateral():
    x, y = XYZ[:2]
    element = Element("S", 2, 2)
    basis = dict(zip(element.nodes, element.basis, strict=True))
    assert basis[0, 0] == poly((1 - x) * (1 - y) * (1 - 2 * x - 2 * y), 2)
    assert basis[1, 0] == poly(4 * x * (1 - x) * (1 - y), 2)


@each("S")
def test_serendipity_nodes_lie_on_the_published_entities(element):
    """A face of dimension d holds as many as there are polynomials of degree order - 2d on it."""
    for d in range(element.dim + 1):
        count = sum(sum(0 < p < element.order for p in node) == d for node in element.nodes)
        on_each = comb(element.order - d, d) if element.order >= 2 * d else 0
        assert count == 2 ** (element.dim - d) * comb(element.dim, d) * on_each


@each("QS")
def test_neighbours_agree_on_their_facet(element):
    for axis in range(element.dim):
        traces = [{}, {}]
        for end, (node, function) in itertools.product((0, 1), zip(element.nodes, element.basis, strict=True)):
            trace = function.eval(XYZ[axis], end)
            if node[axis] == end * element.order:
                traces[end][node[:axis] + node[axis + 1 :]] = trace
            else:
                assert trace.is_zero
        assert traces[0] == traces[1] != {}


@each("SP")
def test_embedding_holds_the_basis_at_the_tensor_nodes(element):
    embedding = tables.embedding(element)
    found = [[sp.QQ(value, embedding.denominator) for value in row] for row in embedding.numerators]
    assert found == table(element, element.tensor_nodes)


@pytest.mark.parametrize("order", range(1, 7))
def test_centred_coefficients_give_the_lagrange_basis(order):
    places = [sp.Rational(p, order) - sp.S.Half for p in range(order + 1)]
    vandermonde = sp.Matrix([[place**power for place in places] for power in range(order + 1)])
    assert sp.Matrix(tables.centred_coefficients(order)) * vandermonde == sp.eye(order + 1)
