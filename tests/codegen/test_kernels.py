"""Generated kernels against exact integrals.

A matrix is checked as V·A·U, where U and V hold polynomials with every monomial of their spaces.
"""

import itertools
from functools import cache

import numpy as np
import pytest
import sympy as sp
from exact import XYZ, Solid, exponents, node_points, poly, random_poly, unknowns, values_at
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Rational as R

import agfgen as ag
from agfgen import assemble, avg, div, dot, dS, ds, dx, grad, inner, jump

# The grids are coarse on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The grid does not resolve")

x, y, z = XYZ
# Off the origin, with sides that differ, and with a plane that meets no vertex.
SOLIDS = {
    2: Solid((R(-1, 2), R(1, 4)), (1, R(5, 4)), (2, 3), R(33, 10)),
    3: Solid((R(-1, 2), R(1, 4), -1), (1, R(5, 4), R(1, 4)), (2, 3, -1), R(41, 10)),
}
CELLS = {2: (3, 4), 3: (2, 3, 2)}
ELEMENTS = [("Q", 1), ("Q", 2), ("Q", 3), ("S", 2), ("S", 3), ("DP", 1), ("DP", 2), ("DP", 3)]
each_dim = pytest.mark.parametrize("dim", [2, 3])
each_element = pytest.mark.parametrize(("family", "order"), ELEMENTS)
whole_and_cut = pytest.mark.parametrize("cut", [False, True], ids=["whole", "cut"])


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-10)


@cache
def setting(dim, cut=True):
    solid = SOLIDS[dim] if cut else SOLIDS[dim].whole()
    return solid, solid.domain(CELLS[dim])


def arguments(space):
    return ag.TrialFunction(space), ag.TestFunction(space)


def slopes(p):
    return [p.diff(symbol) for symbol in p.gens]


def product(a, b):
    return sum(p * q for p, q in zip(a, b, strict=True))


def boundary_flux(solid, vector, names=None):
    """The integral of vector · n."""
    faces = [face for face in solid.faces() if names is None or face[0] in names]
    total = sum(sign * solid.section(vector[axis], axis, position) for _, axis, position, sign in faces)
    if solid.normal and (names is None or "wall" in names):
        total += solid.wall(product(vector, solid.normal)) / np.linalg.norm(solid.normal)
    return total


def test_reference_integrals_agree_with_sympy():
    p = x**2 * y + 3
    triangle = Solid((0, 0), (2, 2), (1, 2), R(2))
    assert triangle.volume(poly(p, 2)) == close(float(sp.integrate(p, (y, 0, 1 - x / 2), (x, 0, 2))))
    assert triangle.wall(poly(p, 2)) == close(float(sp.integrate(p.subs(y, 1 - x / 2), (x, 0, 2)) * sp.sqrt(5) / 2))
    p = x * y**2 * z + 1
    wedge = Solid((0, 0, 0), (1, 1, 4), (1, 1, -1), R(-1))
    assert wedge.volume(poly(p, 3)) == close(float(sp.integrate(p, (z, x + y + 1, 4), (y, 0, 1), (x, 0, 1))))
    assert wedge.section(poly(p, 3), 0, 1) == close(float(sp.integrate(p.subs(x, 1), (z, y + 2, 4), (y, 0, 1))))


@whole_and_cut
@pytest.mark.parametrize(
    ("family", "order", "dim"), [("Q", 1, 2), ("Q", 2, 2), ("S", 3, 2), ("DP", 2, 2), ("Q", 1, 3), ("DP", 1, 3)]
)
def test_entries_of_mass_and_stiffness_on_one_cell(family, order, dim, cut):
    solid = setting(dim, cut)[0]
    space = ag.FunctionSpace(solid.domain(1), family, order, extension=None)
    monomials = [sp.Poly.from_dict({e: 1}, *XYZ[:dim], domain=sp.QQ) for e in exponents(family, order, dim)]
    basis = np.linalg.inv(np.column_stack([values_at(m, node_points(space)) for m in monomials]))
    u, v = arguments(space)
    for form, exact in (
        (u * v, lambda a, b: a * b),
        (dot(grad(u), grad(v)), lambda a, b: product(slopes(a), slopes(b))),
    ):
        gram = np.array([[solid.volume(exact(a, b)) for a in monomials] for b in monomials])
        assert assemble(form * dx).toarray() == close(basis.T @ gram @ basis)


def test_textbook_matrices_of_the_unit_square():
    space = ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 1)), "Q", 1, extension=None)
    u, v = arguments(space)
    points = node_points(space)
    steps = abs(points[:, None] - points).sum(axis=2).astype(int)
    assert assemble(u * v * dx).toarray() == close(np.array([4, 2, 1])[steps] / 36)
    assert assemble(dot(grad(u), grad(v)) * dx).toarray() == close(np.array([4, -1, -2])[steps] / 6)


@each_dim
@each_element
@whole_and_cut
def test_cells(family, order, dim, cut):
    solid, domain = setting(dim, cut)
    # Extrapolating Q3 along three axes magnifies rounding past the tolerance.
    extension = None if (family, order, dim) == ("Q", 3, 3) else "standard"
    space = ag.FunctionSpace(domain, family, order, extension=extension)
    u, v = arguments(space)
    U, V = (random_poly(family, order, dim, seed) for seed in (1, 2))
    f = ag.Function(space)
    right = unknowns(space, U)
    left = unknowns(space, V)
    f.values = right

    def constant(a, b):
        return 3 * a * b + a.diff(x) * b.diff(y) + a.diff(x, y) * b.diff(y, y) - 2 * a.diff(x, x) * b

    def varying(a, b):
        return a.diff(y) * b * x

    for integrand in (constant, varying):
        exact = solid.volume(integrand(U, V))
        assert left @ assemble(integrand(u, v) * dx) @ right == close(exact)
        assert left @ assemble(integrand(f, v) * dx) == close(exact)
    assert assemble(f * f.diff(x) * dx) == close(solid.volume(U * U.diff(x)))


@each_dim
@each_element
def test_box_faces_and_wall(family, order, dim):
    solid, domain = setting(dim)
    space = ag.FunctionSpace(domain, family, order)
    n = ag.FacetNormal(domain)
    u, v = arguments(space)
    U, V = (random_poly(family, order, dim, seed) for seed in (3, 4))
    f = ag.Function(space)
    right = unknowns(space, U)
    left = unknowns(space, V)
    f.values = right
    flux = [slope * V for slope in slopes(U)]
    exact = {name: boundary_flux(solid, flux, [name]) for name in domain.boundaries}
    assert len(exact) == 2 * dim + 1
    for measure, value in [(ds, sum(exact.values())), *((ds(name), value) for name, value in exact.items())]:
        assert left @ assemble(dot(grad(u), n) * v * measure) @ right == close(value)
        assert left @ assemble(dot(grad(f), n) * v * measure) == close(value)
    assert assemble(f * y * ds("wall")) == close(solid.wall(U * y))
    assert assemble(f * y * ds("xmin")) == close(solid.section(U * y, 0, solid.lower[0]))


@each_dim
@each_element
@whole_and_cut
def test_interior_facets(family, order, dim, cut):
    solid = setting(dim, cut)[0]
    for axis, symbol in enumerate(XYZ[:dim]):
        domain = solid.domain([1 + (a == axis) for a in range(dim)])
        middle = R(solid.lower[axis] + solid.upper[axis], 2)
        space = ag.FunctionSpace(domain, family, order, extension=None)
        n = ag.FacetNormal(domain)
        marker = ag.Function(ag.FunctionSpace(domain, "DP", 0, extension=None))
        marker.values = node_points(marker.space)[:, axis] > float(middle)
        above = ag.Function(space).interpolate(marker).values == 1
        # Each pair is the polynomial below the facet and that above it.
        U, V = ([random_poly(family, order, dim, seed + side) for side in (0, 1)] for seed in (5, 7))
        if family != "DP":
            U[1], V[1] = (p[0] + random_poly("P", order - 1, dim, i) * (symbol - middle) for i, p in enumerate((U, V)))
        right, left = (np.where(above, unknowns(space, p[1]), unknowns(space, p[0])) for p in (U, V))
        u, v = arguments(space)
        f = ag.Function(space)
        f.values = right

        def integrand(a, v=v, n=n):
            return dot(avg(grad(a)), jump(v, n)) + jump(grad(a), n) * avg(v) + y * a("+") * v("-")

        dU = [p.diff(symbol) for p in U]
        exact = ((dU[0] + dU[1]) * (V[0] - V[1]) + (dU[0] - dU[1]) * (V[0] + V[1])) * R(1, 2) + U[0] * V[1] * y
        value = solid.section(exact, axis, middle)
        assert left @ assemble(integrand(u) * dS) @ right == close(value)
        assert left @ assemble(integrand(f) * dS) == close(value)
        assert assemble(jump(grad(f), n) * avg(f) * dS) == close(
            solid.section((dU[0] - dU[1]) * (U[0] + U[1]), axis, middle) / 2
        )
        if cut:
            assert left @ assemble(integrand(u) * dS("cut")) @ right == close(
                solid.whole().section(exact, axis, middle)
            )


@each_dim
@pytest.mark.parametrize(("order", "extension"), [(1, "standard"), (2, "serendipity"), (3, None)])
def test_vector_forms(order, extension, dim):
    solid, domain = setting(dim)
    space = ag.FunctionSpace(domain, "Q", order, (dim,), extension)
    n = ag.FacetNormal(domain)
    U, V = ([random_poly("S", order, dim, seed + i) for i in range(dim)] for seed in (10, 20))
    u, v = arguments(space)
    right = unknowns(space, *U)
    left = unknowns(space, *V)
    dU = [slopes(p) for p in U]
    dV = [slopes(p) for p in V]
    pairs = list(itertools.product(range(dim), repeat=2))
    laplace = solid.volume(sum(dU[i][j] * dV[i][j] for i, j in pairs))
    crossed = solid.volume(sum(dU[i][j] * dV[j][i] for i, j in pairs))
    assert left @ assemble(inner(grad(u), grad(v)) * dx) @ right == close(laplace)
    assert left @ assemble(inner(ag.sym(grad(u)), grad(v)) * dx) @ right == close((laplace + crossed) / 2)
    # A block that is alike for all components, summed with one that is not.
    form = inner(grad(u), grad(v)) * dx + u[0] * dot(v, n) * ds
    assert left @ assemble(form) @ right == close(laplace + boundary_flux(solid, [U[0] * p for p in V]))
    matrix = np.arange(1, 1 + dim * dim).reshape(dim, dim)
    exact = solid.volume(sum(U[j] * V[i] * int(matrix[i, j]) for i, j in pairs))
    assert left @ assemble(dot(ag.Constant(matrix) * u, v) * dx) @ right == close(exact)
    wind = ag.Function(space)
    wind.values = right
    convection = solid.volume(sum(dU[i][j] * U[j] * V[i] for i, j in pairs))
    assert left @ assemble(dot(grad(u) * wind, v) * dx) @ right == close(convection)
    assert left @ assemble(dot(grad(wind) * wind, v) * dx) == close(convection)


@each_dim
def test_mixed_and_rectangular_forms(dim):
    solid, domain = setting(dim)
    W = ag.FunctionSpace(domain, "Q", 2, (dim,))
    Q = ag.FunctionSpace(domain, "DP", 1)
    u, p = ag.TrialFunctions(W * Q)
    v, q = ag.TestFunctions(W * Q)
    n = ag.FacetNormal(domain)
    U, V = ([random_poly("Q", 2, dim, seed + i) for i in range(dim)] for seed in (30, 40))
    P, T = (random_poly("P", 1, dim, seed) for seed in (50, 60))
    right = np.append(unknowns(W, *U), unknowns(Q, P))
    left = np.append(unknowns(W, *V), unknowns(Q, T))
    div_U, div_V = (sum(c.diff(symbol) for c, symbol in zip(w, XYZ, strict=False)) for w in (U, V))
    form = (dot(u, v) - p * div(v) + 2 * q * div(u) + 5 * p * q) * dx + p * dot(v, n) * ds("wall")
    exact = solid.volume(product(U, V) - P * div_V + 2 * T * div_U + 5 * P * T)
    assert left @ assemble(form) @ right == close(exact + boundary_flux(solid, [P * c for c in V], ["wall"]))
    assert left @ assemble((v[1] + x * q) * dx) == close(solid.volume(V[1] + T * x))
    assert left @ assemble(q * dx) == close(solid.volume(T))
    matrix = assemble(ag.TestFunction(Q) * div(ag.TrialFunction(W)) * dx)
    assert unknowns(Q, T) @ matrix @ unknowns(W, *U) == close(solid.volume(T * div_U))


def test_tensor_valued_space():
    solid, domain = setting(2)
    space = ag.FunctionSpace(domain, "Q", 1, (2, 2))
    u, v = arguments(space)
    U, V = ([random_poly("Q", 1, 2, seed + i) for i in range(4)] for seed in (0, 4))
    exact = solid.volume(product(U, [V[0], V[2], V[1], V[3]]) + (U[0].diff(x) + U[1].diff(y)) * V[2])
    matrix = assemble((inner(u, v.T) + div(u)[0] * v[1, 0]) * dx)
    assert unknowns(space, *V) @ matrix @ unknowns(space, *U) == close(exact)


def test_many_batches_sum_to_the_whole():
    solid = SOLIDS[2]
    space = ag.FunctionSpace(solid.domain((130, 110)), "Q", 2)
    u, v = arguments(space)
    U, V = (random_poly("Q", 2, 2, seed) for seed in (1, 2))
    matrix = assemble(u.diff(y) * v * x * dx)
    assert unknowns(space, V) @ matrix @ unknowns(space, U) == close(solid.volume(U.diff(y) * V * x))


def test_a_sliver_keeps_its_relative_accuracy():
    solid = Solid((0, 0), (1, 1), (1, 2), R(1, 10**4))
    space = ag.FunctionSpace(solid.domain(1), "Q", 1, extension=None)
    u, v = arguments(space)
    far = np.argmax(node_points(space).sum(axis=1))
    assert assemble(u * v * dx)[far, far] == pytest.approx(solid.volume(poly((x * y) ** 2, 2)), rel=1e-8, abs=0)


def test_the_facet_on_a_periodic_seam_joins_the_two_ends():
    domain = ag.Domain(ag.Grid((0, 0), (3, 2), (3, 1), periodic=("x",)))
    space = ag.FunctionSpace(domain, "DP", 1)
    u, v = arguments(space)
    values = unknowns(space, poly(x + y, 2))
    assert values @ assemble(jump(u) * jump(v) * dS) @ values == close(3**2 * 2)


@each_dim
@settings(derandomize=True, deadline=None, max_examples=6, database=None)
@given(data=st.data())
def test_random_polynomial_coefficients_on_random_cuts(dim, data):
    normal = tuple(data.draw(st.sampled_from([-3, -2, -1, 1, 2, 5])) for _ in range(dim))
    solid = Solid((-1,) * dim, (1, R(1, 2), 2)[:dim], normal, R(data.draw(st.integers(0, 12)), 8))
    family, order = data.draw(st.sampled_from([("Q", 1), ("Q", 2), ("DP", 2)]))
    powers = st.tuples(*[st.integers(0, 3)] * dim)
    terms = data.draw(st.dictionaries(powers, st.integers(-9, 9).filter(bool), min_size=1, max_size=4))
    coefficient = sp.Poly.from_dict(terms, *XYZ[:dim], domain=sp.QQ)
    a, b = (data.draw(st.lists(st.sampled_from(XYZ[:dim]), max_size=2)) for _ in range(2))

    def by(f, symbols):
        return f.diff(*symbols) if symbols else f

    space = ag.FunctionSpace(solid.domain(3), family, order)
    u, v = arguments(space)
    U, V = (random_poly(family, order, dim, seed) for seed in (1, 2))
    integrand = coefficient.as_expr() * by(u, a) * by(v, b)
    exact = coefficient * by(U, a) * by(V, b)
    assert unknowns(space, V) @ assemble(integrand * dx) @ unknowns(space, U) == close(solid.volume(exact))
