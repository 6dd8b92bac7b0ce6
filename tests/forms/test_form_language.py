"""The operators, measures and messages of the form language, and what does not need a new kernel."""

import math
import re
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import assemble, avg, curl, div, dot, dS, ds, dx, grad, inner, jump, laplacian, outer, sym, tr
from agfgen.codegen.degree import estimate_degree
from agfgen.codegen.integrand import Integrand
from agfgen.jit.library import recording

M = sp.ImmutableMatrix


class Square:
    """The unit square in four cells, with all that a form may hold. The Function `f` is x + 2y."""

    def __init__(self):
        self.domain = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
        self.V = ag.FunctionSpace(self.domain, "Q", 1)
        self.W = ag.FunctionSpace(self.domain, "Q", 1, (2,))
        self.u = ag.TrialFunction(self.V)
        self.v = ag.TestFunction(self.V)
        self.w = ag.TestFunction(self.W)
        self.p = ag.TestFunction(ag.FunctionSpace(self.domain, "DP", 1))
        self.f = ag.Function(self.V).interpolate(x + 2 * y)
        self.n = ag.FacetNormal(self.domain)
        self.dx = dx(domain=self.domain)


@pytest.fixture(scope="module")
def s():
    return Square()


def kernels(work):
    with recording() as sources:
        result = work()
    return {source.signature for source in sources}, result


def test_derivatives_follow_ufl():
    assert grad(x**2 * y) == M([2 * x * y, x**2])
    assert grad(x * y, dim=3) == M([y, x, 0])
    assert grad((x * y, y**3)) == M([[y, x], [0, 3 * y**2]])
    assert div((x * y, y * z, z**2)) == y + 3 * z
    assert div([[x, x * y], [x**2, 5 * y]]) == M([1 + x, 2 * x + 5])
    assert curl((-y, x**2)) == 2 * x + 1
    assert curl(x * y**2) == M([2 * x * y, -(y**2)])
    assert curl((2 * y, 3 * z, 5 * x)) == M([-3, -5, -2])
    assert laplacian(x**2 + y**3 + z**4) == 2 + 6 * y + 12 * z**2
    assert laplacian((x**2 * y, y**2)) == M([2 * y, 2])


def test_algebra_follows_ufl():
    a = [[1, 2], [3, 4]]
    b = [[0, 1], [5, 7]]
    v = (1, 10)
    assert (dot(v, (2, 3)), dot(2, 3), inner(a, b), tr(a)) == (32, 6, 45, 5)
    assert (dot(a, v), dot(v, a)) == (M([21, 43]), M([31, 42]))
    assert dot(a, b) == M([[10, 15], [20, 31]])
    assert outer(v, (2, 3, 4)) == M([[2, 3, 4], [20, 30, 40]])
    assert sym(b) == M([[0, 3], [3, 7]])
    assert ag.Identity(2) == M([[1, 0], [0, 1]])


def test_facet_operators_follow_ufl(s):
    p = s.p
    w = s.w
    n = s.n
    assert (jump(p), avg(p)) == (p("+") - p("-"), (p("+") + p("-")) / 2)
    assert jump(p, n) == p("+") * n("+") + p("-") * n("-")
    assert jump(w, n) == dot(w("+"), n("+")) + dot(w("-"), n("-"))
    assert jump(grad(p)) == grad(jump(p))
    assert (jump(x), avg(x)) == (0, x)
    assert [assemble(n(side)[0] * dS) for side in "+-"] == pytest.approx([1, -1])


def test_geometric_quantities():
    domain = ag.Domain(ag.Grid((1, 0, 0), (3, 3, 5), (4, 1, 1)))
    position = ag.SpatialCoordinate(domain)
    assert grad(position) == ag.Identity(3)
    assert assemble(ag.CellSize(domain) * dx) == pytest.approx(0.5 * 30)
    assert assemble(dot(position, ag.FacetNormal(domain)) * ds) == pytest.approx(3 * 30)


SMOOTH = "exp log sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc gamma loggamma sqrt cbrt"
REWRITTEN = "sec csc cot sech csch coth acot asech acsch sinc factorial"


@pytest.mark.parametrize(
    "functions",
    [
        [getattr(sp, name)(x) for name in SMOOTH.split()],
        [getattr(sp, name)(x) for name in REWRITTEN.split()],
        [sp.acosh(1 + x), sp.asec(1 + x), sp.acsc(1 + x), sp.acoth(1 + x), sp.atan2(y - 1, x - 0.5)],
        [sp.besselj(1, x), sp.bessely(0, x), x**y, 2**x, x**-3, x ** sp.Rational(-3, 2), x**2.5, x**0.3, x**64, x**65],
        [abs(x - y), sp.sign(x - y), sp.Min(x, y, 0.4), sp.Max(x, y), sp.floor(-4 * x), sp.ceiling(4 * x)],
        [sp.frac(-4 * x), sp.Mod(-x, 0.25), sp.Heaviside(x - y), sp.pi * x + sp.E, x / 3**40, sp.sqrt(2) * y],
        [sp.Piecewise((x, c), (7, True)) for c in (x < y, (x > 0.5) & (y >= 0.5), (x > 0.5) | (y > 0.5), sp.Ne(x, y))],
        [
            sp.Piecewise((sp.sqrt(x - 0.5), x > 0.5), (1, y > 0.5), (2, True)),
            sp.Piecewise((1, (x > 0.5) ^ (y > 0.5)), (0, True)),
        ],
    ],
    ids=["smooth", "rewritten", "inverse", "powers", "kinks", "others", "conditions", "branches"],
)
def test_sympy_functions_have_their_values(functions):
    # One node, so that one kernel serves a whole list.
    for point in ((0.3, 0.7), (0.8, 0.6)):
        domain = ag.Domain(ag.Grid(np.subtract(point, 0.125), np.add(point, 0.125), 1))
        padded = sp.Matrix(5, 4, functions + [0] * (20 - len(functions)))
        values = ag.Function(ag.FunctionSpace(domain, "DP", 0, (5, 4))).interpolate(padded).values
        expected = [float(entry.subs({x: point[0], y: point[1]})) for entry in padded]
        assert values == pytest.approx(expected, rel=1e-12, abs=0)


def test_sympy_functions_apply_to_functions(s):
    exact = math.sin(2) / 2 + math.sin(1) / 2 - math.sin(3) / 2
    assert assemble(sp.sin(s.f) * dx(degree=15)) == pytest.approx(exact, rel=1e-12)
    g = ag.Function(s.V).interpolate(x - 0.5)
    assert assemble((abs(g) + 10 * sp.Max(g, 0) + 100 * sp.Min(g, 0)) * dx) == pytest.approx(1 / 4 + 10 / 8 - 100 / 8)
    assert assemble(grad(abs(g))[0] * x * dx) == pytest.approx(1 / 4)
    matrix = assemble(sp.Piecewise((s.u.diff(y) * s.v, g > 0), (0, True)) * dx)
    assert (matrix @ s.f.values).sum() == pytest.approx(1)


FACTS = ["real", "positive", "negative", "nonnegative", "nonpositive", "nonzero", "finite", "extended_real", "complex"]


@pytest.mark.parametrize(
    "assumed", [{}, {"real": True, "nonnegative": True}, *({fact: True} for fact in FACTS)], ids=str
)
def test_any_symbol_named_y_is_the_coordinate(s, assumed):
    own = sp.Symbol("y", **assumed)
    assert sp.diff(s.u, own) == grad(s.u)[1] != 0
    assert sp.diff(ag.SpatialCoordinate(s.domain)[1], own) == 1
    assert grad(own**2) == M([0, 2 * own])
    assert assemble(sp.diff(own * s.f, own) * dx) == pytest.approx(2.5)


def test_sympy_diff_keeps_the_rules_of_calculus(s):
    u = s.u
    f = s.f
    position = ag.SpatialCoordinate(s.domain)
    assert sp.diff(u, x, 2) + sp.diff(u, y, y) == laplacian(u) == div(grad(u)) != 0
    assert sp.diff(u, x, y) == grad(grad(u))[0, 1] != 0
    assert sp.diff(sp.sin(f) * u, position[0]) == sp.cos(f) * grad(f)[0] * u + sp.sin(f) * grad(u)[0]
    assert sp.diff(f**3, f) == 3 * f**2
    assert assemble(sp.Derivative(f**2, y) * dx) == pytest.approx(6)


def test_numbers_and_matrices_multiply_measures_and_forms(s):
    for two in (2, 2.0, np.float64(2), np.float32(2), np.int64(2), Fraction(2), sp.Integer(2), ag.Constant(2)):
        forms = two * s.dx, two * (s.f * dx), (s.f * dx) * two, s.f * dx / two
        assert [assemble(form) for form in forms] == pytest.approx([2, 3, 3, 0.75])
    assert assemble(grad(s.f).T * grad(s.f) * dx) == pytest.approx(5)
    assert assemble(sp.Matrix([s.f]) * dx) == pytest.approx(1.5)
    assert assemble(dot(np.float64(2) * grad(s.f), np.array([1, 10])) * dx) == pytest.approx(42)
    assert assemble(sum([s.f * dx, -(s.f * ds)], np.int64(0)) - s.f * dx) == pytest.approx(-6)


@pytest.mark.parametrize(
    ("integrand", "degree"),
    [
        (lambda u, v, f: u * v, 4),
        (lambda u, v, f: u.diff(x, y) * v.diff(x, y), 2),
        (lambda u, v, f: x**3 * y * v, 5),
        (lambda u, v, f: f**2 * u * v + u * v, 10),
        (lambda u, v, f: sp.exp(ag.Constant(1)) * v / ag.Constant(2), 2),
        (lambda u, v, f: x**60, 41),
        (lambda u, v, f: sp.sin(x) * u * v, 5),
        (lambda u, v, f: v / (1 + f), 7),
        (lambda u, v, f: sp.sin(x), 9),
    ],
)
def test_degree_estimate(s, integrand, degree):
    space = ag.FunctionSpace(s.domain, "Q", 2)
    f = ag.Function(ag.FunctionSpace(s.domain, "Q", 3))
    expression = integrand(ag.TrialFunction(space), ag.TestFunction(space), f)
    assert estimate_degree(Integrand([expression], "dx", 2)) == degree


def test_a_given_degree_is_used(s):
    assert assemble(x**2 * s.dx(degree=1)) == pytest.approx((0.25**2 + 0.75**2) / 2)
    assert assemble(x**2 * s.dx(degree=41)) == pytest.approx(1 / 3)
    assert assemble(x**2 * s.dx(degree=1) - x**2 * s.dx) == pytest.approx(-1 / 48)


def test_parts_of_measures():
    # Unit cells in two whole rows, and a third that is filled to a quarter and joins the second.
    domain = ag.Domain(ag.Grid((0, 0), (3, 4), (3, 4)), ag.HalfSpace((0, 2.25), (0, 1), name="lid"))
    sizes = {
        dx: 3 * 2.25,
        dx("aggregated"): 3 * 1.25,
        ds: 2 * 5.25,
        ds("lid"): 3,
        ds("xmin", "lid", "xmin"): 5.25,
        ds("ymax"): 0,
        dS: 2 * 2.25 + 2 * 3,
        dS("aggregated"): 2 * 1.25 + 3,
        dS("cut"): 2 + 3,
    }
    assert {measure: assemble(1 * measure(domain=domain)) for measure in sizes} == pytest.approx(sizes)


def test_empty_parts_give_zeros_of_the_right_shape(s):
    for measure in (dx("aggregated"), dS("cut")):
        assert assemble(s.f * measure) == 0
        assert np.array_equal(assemble(s.v * measure), np.zeros(9))
        assert np.array_equal(assemble(s.u * s.w[0] * measure).toarray(), np.zeros((18, 9)))


def test_forms_that_cancel_give_zeros_of_the_right_shape(s):
    a = s.u * s.w[0] * dx
    load = s.v * ds
    for form in (a - a, 0 * a, 0.0 * a + 0 * a, s.u.diff(x, 2) * s.w[0] * dx):
        assert np.array_equal(assemble(form).toarray(), np.zeros((18, 9)))
    assert np.array_equal(assemble(load - load), np.zeros(9))
    assert [assemble(form) for form in (s.f * dx - s.f * dx, 0 * s.v * dx, 0.0 * dx, 0 * (x * dx))] == [0, 0, 0, 0]
    assert assemble(0 * s.u * s.v * dx + load).sum() == pytest.approx(4)


BAD = {
    "square": (lambda s: s.u**2 * s.v * dx, "u**2 is not linear"),
    "two tests": (lambda s: s.v * s.v.diff(x) * dx, "v*v_x is not linear"),
    "function of trial": (lambda s: sp.sin(s.u) * s.v * dx, "sin(u) is not linear"),
    "quotient": (lambda s: s.v / s.u * dx, "1/u is not linear"),
    "condition": (lambda s: sp.Piecewise((s.v, s.u > 0), (0, True)) * dx, "u > 0 is not linear"),
    "affine": (lambda s: (s.u + s.f) * s.v * dx, "f has no test or trial function"),
    "ranks": (lambda s: s.u * s.v * dx + x * s.v * ds, "(v*x)*ds has only a test function"),
    "no test": (lambda s: s.u * dx, "(u)*dx has a trial function but no test"),
    "two spaces": (lambda s: s.v * dx + s.w[0] * ds, "(v[0])*ds use different spaces"),
    "vector": (lambda s: s.w * dx, "[v[1]]]) is a vector of 2"),
    "inner": (lambda s: inner(s.u, s.w), "a scalar (u) and a vector of 2"),
    "dot": (lambda s: dot((1, 2, 3), s.w), "a vector of 3"),
    "div": (lambda s: div(s.f), "a scalar (f)"),
    "grad": (lambda s: grad(grad(s.w)), "a 2×2 matrix"),
    "curl": (lambda s: curl(x * z), "a scalar (x*z)"),
    "trace": (lambda s: tr(s.w), "tr needs a square matrix"),
    "symbol": (lambda s: sp.Symbol("kappa") * s.v * dx, "kappa is unknown"),
    "z in 2D": (lambda s: z * s.v * dx, "z is unknown in 2D"),
    "no C": (lambda s: sp.LambertW(x) * s.v * dx, "LambertW(x)"),
    "normal in dx": (lambda s: s.n[1] * s.v * dx, "normal n[1]"),
    "slope of normal": (lambda s: div(s.n), "normal cannot be differentiated"),
    "unrestricted": (lambda s: s.p * dS, "v has two values"),
    "unrestricted slope": (lambda s: s.f.diff(x) * dS, "f_x has two values"),
    "jump in dx": (lambda s: jump(s.p) * dx, "has a side"),
    "side": (lambda s: s.p("left"), "'left'"),
    "text": (lambda s: "x + 1" * dx, "'x + 1'. Text is never evaluated"),
    "text in a tuple": (lambda s: dot(("y", 0), s.w), "'y'. Text is never evaluated"),
    "text constant": (lambda s: ag.Constant("1"), "'1'"),
    "huge constant": (lambda s: ag.Constant(10**400), "finite"),
    "two domains": (lambda s: Square().f * s.v * dx, "two Domains"),
    "no domain": (lambda s: x * dx, "(x)*dx names a domain"),
    "no measure": (lambda s: s.v * dx + s.f * s.v, "has no measure"),
    "two measures": (lambda s: s.v * dx * ds, "(v)*dx has a measure already"),
    "measure first": (lambda s: dx * s.v, "(v) * dx"),
    "boundary": (lambda s: s.v * ds("xmim"), "Did you mean 'xmin'"),
    "part": (lambda s: s.v * dx("cut"), "no material named 'cut'"),
    "degree": (lambda s: dx(degree=-1), "degree"),
    "NaN": (lambda s: math.nan * s.v * dx, "the integrand nan"),
    "NaN added": (lambda s: s.v * ds + math.nan * s.v * dx, "the integrand nan"),
    "complex": (lambda s: sp.I * s.v * dx, "holds I"),
    "NaN at points": (lambda s: sp.sqrt(s.f - 1) * s.v * dx, "sqrt(f - 1) is not a finite real number at ("),
    "zero constant": (lambda s: s.v / ag.Constant(0) * dx, "v/c is not a finite"),
    "no last case": (lambda s: sp.Piecewise((s.v, x < 0.5)) * dx, "Piecewise((v, x < 0.5)) is not a finite"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_forms_are_named(s, case):
    build, message = BAD[case]
    with pytest.raises(ag.AgfgenError, match=re.escape(message)):
        assemble(build(s))


def test_constants_change_without_compiling(s):
    c = ag.Constant(1)
    b = ag.Constant((1, 0))
    form = (c * s.f + dot(b, grad(s.f))) * dx
    before, value = kernels(lambda: assemble(form))
    assert before and value == pytest.approx(2.5)
    c.value = 0
    b.value = (-1, 3)
    assert kernels(lambda: assemble(form)) == (before, pytest.approx(5))
    with pytest.raises(ag.AgfgenError, match="shape"):
        b.value = 1
    assert (c.value, b.value.tolist()) == (0, [-1, 3])


def test_floats_change_without_compiling(s):
    found = set()
    for a, b in ((0.3, 0.7), (9.5, 1e-9), (-2.5, 0.1), (1.0, -4.0)):
        sources, value = kernels(lambda a=a, b=b: assemble((a * x + b * y**2) * s.v * dx).sum())
        assert value == pytest.approx(a / 2 + b / 3)
        found.add(frozenset(sources))
    assert len(found) == 1


@pytest.mark.parametrize(
    "disc",
    [lambda a, b, r: ag.Ball((a, b), r), lambda a, b, r: ag.LevelSet((x - a) ** 2 + (y - b) ** 2 - r**2)],
    ids=["Ball", "LevelSet"],
)
def test_grids_and_shapes_change_without_compiling(disc):
    def area(cells, *place):
        domain = ag.Domain(ag.Grid((-2, -2), (2, 2 + cells / 50), cells), disc(*place))
        space = ag.FunctionSpace(domain, "Q", 1)
        return assemble(ag.TrialFunction(space) * ag.TestFunction(space) * dx).sum()

    found = set()
    for cells, a, b, r in ((12, 0.1, 0.2, 1.1), (15, -0.3, 0.3, 1.2), (13, 0, 0, 1), (14, 0.25, 0.25, 1.5)):
        sources, value = kernels(lambda case=(cells, a, b, r): area(*case))
        assert value == pytest.approx(math.pi * r**2, rel=1e-4)
        found.add(frozenset(sources))
    assert len(found) == 1
