"""Operators that are never formed, against matrices from symbolic integrals or from the plain sum of local ones."""

from functools import reduce

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy.abc import x

import agfgen as ag
from agfgen import div, dot, ds, dx, grad, inner, sym
from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.collecting import mirrored_pairs
from agfgen.assembly.gather import LocalMatrices, gather
from agfgen.assembly.integrals import PreparedForm
from agfgen.elements.modes import modes_to_nodes, nodes_to_modes
from agfgen.jit.library import Struct

seeded = settings(derandomize=True, deadline=None, max_examples=12, database=None)
ROUNDING = {np.float32: 3e-6, np.float64: 1e-13}


def operator_of(form):
    prepared = PreparedForm(form)
    return assemble_operator(prepared, prepared.test, prepared.trial)


@pytest.mark.parametrize("order", range(1, 7))
def test_modes_are_legendre_polynomials(order):
    places = np.linspace(-1, 1, order + 1)
    images = np.array(nodes_to_modes(order)) @ np.polynomial.legendre.legvander(places, order)
    assert images / images.diagonal() == pytest.approx(np.eye(order + 1), abs=1e-12)
    assert np.array(modes_to_nodes(order)) @ nodes_to_modes(order) == pytest.approx(np.eye(order + 1), abs=1e-13)


def line_matrix(order, cells, derivative):
    """Of Lagrange elements on [0, 1], by sympy."""
    nodes = [sp.Rational(i, order * cells) for i in range(order + 1)]
    basis = [sp.Poly(sp.prod((x - b) / (a - b) for b in nodes if b != a), x) for a in nodes]
    basis = [function.diff(x) for function in basis] if derivative else basis
    local = [[float((f * g).integrate().eval(nodes[-1])) for f in basis] for g in basis]
    matrix = np.zeros((order * cells + 1,) * 2)
    for first in range(0, order * cells, order):
        matrix[first : first + order + 1, first : first + order + 1] += local
    return matrix


@pytest.mark.parametrize("precision", ROUNDING)
@pytest.mark.parametrize(
    "order, cells, shape", [(1, (5, 3), ()), (2, (3, 2, 3), (3,)), (3, (3, 4), (2,)), (4, (2, 2), ())]
)
def test_whole_cells_apply_the_exact_laplacian(order, cells, shape, precision):
    dim = len(cells)
    V = ag.FunctionSpace(ag.Domain(ag.Grid([0] * dim, [1] * dim, cells)), "Q", order, shape)
    operator = operator_of(inner(grad(ag.TrialFunction(V)), grad(ag.TestFunction(V))) * dx)
    factors = [[line_matrix(order, n, axis == other) for other, n in enumerate(cells)] for axis in range(dim)]
    exact = sum(reduce(np.kron, lines) for lines in factors)
    by_place = np.lexsort(V.node_points().round(9).T[::-1])
    values = np.random.default_rng(0).normal(size=(len(by_place), V.components)).astype(precision)
    image = (operator @ values.ravel()).reshape(values.shape)
    assert image.dtype == precision
    assert image[by_place] == pytest.approx(exact @ values[by_place], abs=10 * ROUNDING[precision] * exact.max())
    assert abs(operator @ np.ones(V.dim, precision)).max() < 1e-13 * exact.max()


@seeded
@given(
    centre=st.tuples(st.floats(0.4, 0.6), st.floats(0.4, 0.6)),
    coupling=st.sampled_from([1, -1, 2]),
    levels=st.integers(0, 2),
    precision=st.sampled_from(list(ROUNDING)),
)
def test_a_mixed_operator_gives_the_integral_of_its_form(centre, coupling, levels, precision):
    domain = ag.Domain(ag.Grid((0, 0), (1, 1), (9, 8)), ~ag.Ball(centre, 0.21, name="hole"))
    domain = domain.refine("xmin", levels) if levels else domain
    W = ag.FunctionSpace(domain, "Q", 2, (2,)) * ag.FunctionSpace(domain, "DP", 1)

    def form(u, p, v, q):
        cells = inner(sym(grad(u)), grad(v)) + dot(grad(u)[:, 0], v) + p * div(v) + coupling * q * div(u)
        return cells * dx + dot(u, v) * ds("hole")

    bilinear = form(*ag.TrialFunctions(W), *ag.TestFunctions(W))
    assert mirrored_pairs(PreparedForm(bilinear)) == ({(0, 1)} if coupling == 1 else set())
    random = np.random.default_rng(1)
    functions = [*ag.Function(W), *ag.Function(W)]
    for function in functions:
        function.values = random.normal(size=function.space.dim)
    trial, test = (np.concatenate([f.values for f in pair]) for pair in (functions[:2], functions[2:]))
    image = operator_of(bilinear) @ trial.astype(precision)
    rounding = ROUNDING[precision] * float(abs(image).sum())
    assert test @ image == pytest.approx(ag.assemble(form(*functions)), abs=rounding)


@seeded
@given(
    cells=st.tuples(st.integers(1, 6), st.integers(1, 6)),
    periodic=st.sampled_from([(), ("x",), ("x", "y")]),
    order=st.integers(1, 3),
    share=st.sampled_from([0.6, 1]),
)
def test_rows_that_repeat_are_still_the_sum_of_their_cells(cells, periodic, order, share):
    """On few periodic cells, a row may have the same cells as another but meet a node twice."""
    dofmap = ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), cells, periodic)), "Q", order).dofmap
    random = np.random.default_rng(2)
    pieces = np.flatnonzero(random.random(len(dofmap.piece_to_nodes)) <= share)
    local = random.normal(size=((order + 1) ** 2,) * 2)
    nodes = dofmap.piece_to_nodes[pieces]
    expected = np.zeros((dofmap.free,) * 2)
    np.add.at(expected, (nodes[:, :, None], nodes[:, None, :]), local)
    matrices = [LocalMatrices(pieces, pieces, local[None, None, None])]
    assert gather(matrices, dofmap, dofmap).toarray() == pytest.approx(expected, abs=1e-13)
    some = np.arange(0, dofmap.free, 3)
    assert gather(matrices, dofmap, dofmap, some).toarray() == pytest.approx(expected[some], abs=1e-13)


def test_a_kernel_is_never_given_two_precisions():
    with pytest.raises(TypeError, match="holds float32"):
        Struct("agf_mix_job", x=np.zeros(3, np.float32), out=np.zeros(3))
