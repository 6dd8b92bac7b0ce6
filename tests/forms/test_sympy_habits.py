"""What sympy and Python make of coordinates and Constants."""

import math

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import AgfgenError, Constant, Domain, Grid, assemble, dx, grad

SQUARE = Domain(Grid((0, 0), (1, 1), 2))
X = ag.SpatialCoordinate(SQUARE)
SPELLINGS = {
    "plain": (x, y),
    "real": sp.symbols("x y", real=True),
    "positive": sp.symbols("x y", positive=True),
    "extended": sp.symbols("x y", extended_nonnegative=True),
    "this domain": tuple(X),
    "another domain": tuple(ag.SpatialCoordinate(Domain(Grid((0, 0), (2, 2), 1)))),
}


def plain(expression):
    return expression.xreplace({symbol: sp.Symbol(symbol.name) for symbol in expression.atoms(sp.Symbol)})


def sample(a, b):
    return a**3 * b + sp.sin(a * b) / (2 + a) + sp.Piecewise((a**2, b < 1), (a, True)) + a


@pytest.mark.parametrize("name", SPELLINGS)
def test_diff_and_subs_see_one_coordinate(name):
    point = {x: sp.Rational(1, 3), y: sp.Rational(3, 4)}

    def same(found, expected):
        return (sp.Matrix([plain(found)]) - sp.Matrix([expected])).subs(point).evalf().norm() < 1e-14

    reference = sample(x, y)
    for written, by in ((SPELLINGS[name], tuple(X)), (tuple(X), SPELLINGS[name])):
        f = sample(*written)
        assert same(sp.diff(f, by[0]), reference.diff(x))
        assert same(sp.diff(f, by[0], 2, by[1]), reference.diff(x, 2, y))
        assert same(sp.Matrix([f, written[1]]).diff(by[1]), sp.Matrix([reference.diff(y), 1]))
        assert same(sp.Matrix([f, written[1]]).jacobian(by), sp.Matrix([reference, y]).jacobian([x, y]))
        assert same(sp.diff(f, sp.Matrix(by)), sp.Matrix([reference.diff(x), reference.diff(y)]))
        assert f.subs({by[0]: point[x], by[1]: point[y]}) == reference.subs(point)


def test_coordinates_may_be_mixed():
    assert assemble(sp.diff(x**2 * X[0] * y, X[0]) * dx(domain=SQUARE)) == pytest.approx(0.5)
    assert (x * X[0] * y).subs(X[0], 2) == 4 * y
    assert sp.diff(x * z**2, ag.SpatialCoordinate(Domain(Grid((0, 0, 0), (1, 1, 1), 1)))[2]) == 2 * x * z


def test_a_coordinate_keeps_its_domain():
    other = SPELLINGS["another domain"][0]
    assert X[0] != x and x != X[0] and X[0] != other and sp.sin(2 * X[0]) != sp.sin(2 * x)
    assert [assemble(sp.diff(a**3, x) * dx) for a in (X[0], other)] == pytest.approx([1, 16])
    assert assemble((x**2).subs(x, X[0]) * dx) == pytest.approx(1 / 3)
    assert assemble(
        sp.simplify(sp.sqrt((X[0] - 0.5) ** 2) + sp.sin(X[0]) ** 2 + sp.cos(X[0]) ** 2) * dx
    ) == pytest.approx(1.25)


@pytest.mark.parametrize("name", SPELLINGS)
def test_diff_of_a_field_is_right_or_raises(name):
    by = SPELLINGS[name]
    w = ag.Function(ag.FunctionSpace(SQUARE, "Q", 1, (2,)))
    assert w.jacobian(by) == grad(w)
    assert sp.diff(w[0] ** 2, by[1]) == 2 * w[0] * grad(w)[0, 1]
    for unknown in (ag.Coefficient(np.hypot), ag.FacetNormal(SQUARE)[0]):
        with pytest.raises(AgfgenError, match="cannot be differentiated"):
            sp.diff(2 * unknown, by[0])


def test_a_constant_converts_to_its_present_value():
    c = Constant(1)
    b = Constant((1, 2))
    c.value = 2.75
    b.value = (3, 4)
    assert (float(c), int(c), complex(c), round(c, 1), float(b[1])) == (2.75, 2, 2.75 + 0j, 2.8, 4)
    assert (f"{c:.1e}", f"{c:5g}", f"{c}") == ("2.8e+00", " 2.75", "c")
    assert np.array([c, 1], float).tolist() == [2.75, 1]
    assert np.array(b, float).ravel().tolist() == [3, 4]


@pytest.mark.parametrize(
    "use",
    [
        lambda c: float(2 * c),
        lambda c: math.sin(2 * c),
        lambda c: complex(c + 1),
        lambda c: bool(c < 1),
        lambda c: max(0, c),
        lambda c: float(Constant((1, 2))),
        lambda c: Constant(c + 1),
        lambda c: ag.Ball((0, 0), c),
    ],
)
def test_what_would_not_follow_a_constant_names_the_cure(use):
    with pytest.raises(AgfgenError, match=r"\.value"):
        use(Constant(2))


def test_a_function_is_no_number():
    with pytest.raises(AgfgenError, match=r"\.at\(points\)"):
        float(ag.Function(ag.FunctionSpace(SQUARE, "Q", 1)))


@pytest.mark.parametrize(
    "build",
    [
        lambda c: sp.Mod(c, 2),
        lambda c: sp.Mod(7, c),
        lambda c: sp.floor(c) + sp.Max(c, 3),
        lambda c: sp.N(sp.pi * c),
        lambda c: sp.nsimplify(0.5 * c),
        lambda c: sp.simplify(sp.cos(sp.pi * c) * 2**c),
        lambda c: np.float64(2) * c,
        lambda c: (np.array([1.0, 2.0]) * c).sum(),
        lambda c: sp.Piecewise((1, c < 3), (2, ~(c >= 9)), (3, True)),
    ],
)
def test_sympy_never_takes_the_value(build):
    c = Constant(2)
    form = build(c) * dx(domain=SQUARE)
    c.value = 4.5
    assert assemble(form) == pytest.approx(float(build(sp.Float(4.5))))


def test_a_comparison_with_a_constant_is_sympys_own():
    c = Constant(2)
    assert (c < 1) == sp.Lt(c, 1) and hash(c < 1) == hash(sp.Lt(c, 1))
    assert ((c < 1).reversed, (c < 1).negated) == (sp.Gt(1, c), sp.Ge(c, 1))


@pytest.mark.parametrize(
    "show",
    [sp.sstr, sp.latex, lambda e: sp.latex(e, mode="inline"), sp.pretty, lambda e: sp.pretty(e, use_unicode=False)],
    ids=["str", "latex", "inline latex", "pretty", "ascii"],
)
def test_fields_print_within_a_formula_as_plain_symbols_do(show):
    f = ag.Function(ag.FunctionSpace(SQUARE, "Q", 1))
    w = ag.Function(ag.FunctionSpace(SQUARE, "Q", 1, (2,)))
    formula = [sp.sin(f) / f.diff(x) ** 2, w, grad(w)]
    twin = [plain(formula[0]), *(plain(sp.Matrix(matrix)) for matrix in formula[1:])]
    assert show(formula) == show(twin)


def test_higher_derivatives_of_terminals():
    f = ag.Function(ag.FunctionSpace(SQUARE, "Q", 1))
    c = Constant(2)
    assert [sp.diff(f, x, count).name for count in (1, 2, 3)] == ["f_x", "f_xx", "f_xxx"]
    for terminal in (f, c, X[0]):
        assert [sp.diff(terminal, terminal, count) for count in (1, 2)] == [1, 0]
    assert isinstance(sp.diff(f, (x, sp.Symbol("k"))), sp.Derivative)
