"""The tables that extend a root cell's polynomial, and the aggregated spaces that they give."""

import itertools
import random

import numpy as np
import pytest
import sympy as sp
from exact import XYZ, exact_table, node_points, random_poly, unknowns, values_at
from hypothesis import given, settings
from hypothesis import strategies as st

import agfgen as ag
from agfgen.codegen.kernels import constraint_source
from agfgen.elements import tables
from agfgen.elements.element import Element
from agfgen.jit.library import load

# The grids are coarse on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The grid does not resolve")

ROOTS = [("Q", order, extension) for order in (1, 2, 3, 4) for extension in ("standard", "serendipity")]
ROOTS += [("P", order, "standard") for order in (1, 2, 3)]
SPACES = [
    ("Q", 1, "standard"),
    ("Q", 2, "standard"),
    ("Q", 2, "serendipity"),
    ("Q", 3, "serendipity"),
    ("S", 3, "standard"),
    ("DP", 2, "standard"),
]
seeded = settings(derandomize=True, deadline=None, max_examples=5, database=None)


@st.composite
def cuts(draw, dim):
    """A ball, the space round one or a half space, on stretched cells."""
    point = [draw(st.floats(0.4, 0.6)) for _ in range(dim)]
    ball = ag.Ball(point, draw(st.floats(0.3, 0.39)))
    plane = ag.HalfSpace(point, [1, *(draw(st.floats(-2, 2)) for _ in range(dim - 1))])
    cells = [draw(st.integers(5, 8 if dim == 2 else 6)) for _ in range(dim)]
    return ag.Grid((0,) * dim, (1,) * dim, cells), draw(st.sampled_from([ball, ~ball, plane]))


def lattice(space):
    """The place of each node of each active cell, in node steps from the grid's corner."""
    return space.order * space.domain.mesh.leaves.positions[:, None] + np.array(space.element.nodes)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("family", "order", "extension"), ROOTS)
def test_weights_are_the_basis_at_the_outer_node(family, order, extension, dim):
    element = tables.extension_element(Element(family, order, dim), extension)
    assert element == Element("S" if extension == "serendipity" else family, order, dim)
    first, last, rng = -tables.REACH * order, (tables.REACH + 1) * order, random.Random(order)
    offsets = [(step, 1, -1)[:dim] for step in (first - 1, first, 0, last, last + 1)]
    offsets += [tuple(rng.randint(first - 9, last + 9) for _ in range(dim)) for _ in range(4)]
    compiled = np.empty((len(offsets), element.size))
    load(constraint_source(element)).constraints(len(offsets), np.array(offsets, float), compiled)
    table = exact_table(element.basis, [[sp.Rational(step, order) for step in offset] for offset in offsets])
    for offset, row, column in zip(offsets, compiled, zip(*table, strict=True), strict=True):
        exact = tuple(map(sp.QQ.to_sympy, column))
        assert tables.constraint(element, offset) == exact
        assert row.tolist() == pytest.approx([float(weight) for weight in exact], rel=1e-15, abs=0)


def test_line_weights_are_the_familiar_differences():
    assert tables.line_weights(1, 2) == (-1, 2)
    assert tables.line_weights(2, -1) == (3, -3, 1)
    assert tables.line_weights(3, 4) == (-1, 4, -6, 4)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("family", "order", "extension"), SPACES)
@seeded
@given(data=st.data())
def test_aggregated_space_reproduces_polynomials(family, order, extension, dim, data):
    grid, shape = data.draw(cuts(dim))
    space = ag.FunctionSpace(ag.Domain(grid, shape), family, order, extension=extension)
    p = random_poly("S" if extension == "serendipity" else family, order, dim, data.draw(st.integers(0, 99)))
    function = ag.Function(space)
    function.values = unknowns(space, p)
    at_nodes = space.dofmap.extend(function.values)[space.dofmap.piece_to_nodes]
    assert np.allclose(at_nodes, values_at(p, lattice(space) / order * grid.spacing), rtol=0, atol=1e-8)
    points = np.random.default_rng(0).random((300, dim))
    points = points[space.domain.contains(points)]
    assert np.allclose(function.at(points), values_at(p, points), rtol=0, atol=1e-8)


def test_serendipity_extension_drops_the_bubble_only_outside_roots():
    x, y = XYZ[:2]
    domain = ag.Domain(ag.Grid((0, 0), (2, 1), (2, 1)), ag.HalfSpace((1.6, 0), (1, 0)))
    bubble, points = 16 * x * (1 - x) * y * (1 - y), [(0.5, 0.5), (1.5, 0.5)]
    for extension, outside in (("standard", -3), ("serendipity", 0)):
        function = ag.Function(ag.FunctionSpace(domain, "Q", 2, extension=extension)).interpolate(bubble)
        assert function.at(points) == pytest.approx([1, outside], abs=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("extension", ["standard", "serendipity"])
@seeded
@given(data=st.data())
def test_each_outer_node_has_one_owner_and_always_the_same(extension, dim, data):
    grid, shape = data.draw(cuts(dim))
    space, again = (ag.FunctionSpace(ag.Domain(grid, shape), "Q", 2, extension=extension) for _ in range(2))
    nodes, roots, places = space.dofmap, space.domain.mesh.aggregates.piece_to_root, lattice(space)
    assert np.array_equal(nodes.piece_to_nodes, again.dofmap.piece_to_nodes)
    assert (nodes.constraints != again.dofmap.constraints).nnz == 0
    assert set(nodes.piece_to_nodes[np.unique(roots)].ravel()) == set(range(nodes.free))
    assert set(nodes.piece_to_nodes.ravel()) == set(range(nodes.count))

    # Values that fit no polynomial tell the roots apart.
    values = nodes.extend(np.random.default_rng(0).random(nodes.free))
    source = Element("S" if extension == "serendipity" else "Q", 2, dim)
    own = [space.element.nodes.index(node) for node in source.nodes]
    cells, local = np.nonzero(nodes.piece_to_nodes >= nodes.free)
    points = (places[cells, local] - places[roots[cells], 0]) / 2
    weights = np.column_stack([values_at(function, points) for function in source.basis])
    offered = (weights * values[nodes.piece_to_nodes[roots[cells]][:, own]]).sum(axis=1)
    outer = nodes.piece_to_nodes[cells, local]
    assert set(outer[np.isclose(offered, values[outer], rtol=0, atol=1e-9)]) == set(range(nodes.free, nodes.count))


@pytest.mark.parametrize(("family", "order", "dim"), [("Q", 3, 2), ("S", 4, 2), ("S", 4, 3), ("Q", 2, 3)])
def test_any_member_is_continuous(family, order, dim):
    domain = ag.Domain(ag.Grid((0,) * dim, (1,) * dim, 5), ag.Ball((0.5,) * dim, 0.47))
    function = ag.Function(ag.FunctionSpace(domain, family, order, extension="serendipity"))
    function.values = np.random.default_rng(0).random(function.space.dim)
    assert ag.assemble(ag.jump(function) ** 2 * ag.dS) < 1e-18 * ag.assemble(ag.avg(function) ** 2 * ag.dS)


def test_free_nodes_are_those_of_whole_cells():
    domain = ag.Domain(ag.Grid((0, 0), (4, 2), (4, 2)), ag.HalfSpace((2.5, 0), (1, 0)))
    for extension, columns in (("standard", 3), (None, 4)):
        points = node_points(ag.FunctionSpace(domain, "Q", 1, extension=extension))
        assert sorted(map(tuple, points.tolist())) == list(itertools.product(range(columns), range(3)))
    assert ag.FunctionSpace(domain, "DP", 1).dim == 4 * 3
