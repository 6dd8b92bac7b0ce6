"""Functions: their values, their life as sympy objects, and error norms."""

import copy
import math
import re

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import Function, FunctionSpace, assemble, dx, errornorm

POINTS = np.array([(0.1, 0.2), (0.5, 0.5), (1.3, 0.9), (0, 0), (1.4, 1)])
X, Y = POINTS.T


@pytest.fixture(scope="module")
def domain():
    """The rectangle [0, 1.4] × [0, 1], whose last column of cells is cut."""
    return ag.Domain(ag.Grid((0, 0), (2, 1), (4, 3)), ag.HalfSpace((1.4, 0), (1, 0)))


def test_values_start_at_zero_and_are_read_at_each_assembly(domain):
    f = Function(FunctionSpace(domain, "Q", 1))
    form = f * dx
    assert np.array_equal(f.values, np.zeros(12))
    f.values = 2
    assert assemble(form) == pytest.approx(2.8)
    f.values += 1
    f.values[:] *= 2
    assert assemble(form) == pytest.approx(8.4)
    given = np.ones(12)
    f.values = given
    given[:] = 5
    assert assemble(form) == pytest.approx(1.4)


def test_functions_of_one_space_stay_apart(domain):
    space = FunctionSpace(domain, "Q", 1)
    f, g = Function(space), Function(space)
    f.values, g.values = 2, 3
    assert assemble((f - g) * f * dx) == pytest.approx(-2.8)
    assert assemble((g - f) * g * dx) == pytest.approx(4.2)


def test_components_of_a_node_lie_together(domain):
    f = Function(FunctionSpace(domain, "Q", 1, (2,))).interpolate((3, 4))
    assert f.values.tolist() == [3, 4] * 12


@pytest.mark.parametrize("family", ["Q", "S", "DP", "DQ"])
@pytest.mark.parametrize("extension", ["standard", "serendipity", None])
def test_interpolation_reproduces_polynomials(domain, family, extension):
    f = Function(FunctionSpace(domain, family, 2, extension=extension))
    assert f.interpolate(x**2 - 3 * x * y + 1) is f
    assert f.at(POINTS) == pytest.approx(X**2 - 3 * X * Y + 1)


@pytest.mark.parametrize(
    ("shape", "data", "value"),
    [
        ((), x, 0.25),
        ((2,), (x, y), [0.25, 0.5]),
        ((2,), sp.Matrix([[x, y]]), [0.25, 0.5]),
        ((2,), 0, [0, 0]),
        ((2, 1), (x, y), [[0.25], [0.5]]),
        ((2, 3), [[x, y, 1], [2, 3, x]], [[0.25, 0.5, 1], [2, 3, 0.25]]),
    ],
)
def test_shapes_of_data_and_of_values(domain, shape, data, value):
    f = Function(FunctionSpace(domain, "Q", 1, shape)).interpolate(data)
    assert f.at((0.25, 0.5)) == pytest.approx(np.array(value))
    for leading in ((), (0,), (1,), (3, 2)):
        assert f.at(np.full((*leading, 2), 0.5)).shape == leading + shape


def test_interpolation_of_functions(domain):
    f = Function(FunctionSpace(domain, "Q", 1)).interpolate(x + 2 * y)
    square = Function(FunctionSpace(domain, "Q", 2)).interpolate(f**2)
    assert square.at(POINTS) == pytest.approx((X + 2 * Y) ** 2)
    slope = Function(FunctionSpace(domain, "DP", 1, (2,))).interpolate(ag.grad(square))
    assert slope.at(POINTS) == pytest.approx(np.outer(X + 2 * Y, [2, 4]))
    assert f.interpolate(2 * f + 1).at(POINTS) == pytest.approx(2 * X + 4 * Y + 1)


def test_interpolation_from_another_domain(domain):
    larger = ag.Domain(ag.Grid((-1, -1), (2, 2), 5))
    f = Function(FunctionSpace(larger, "Q", 2, (2,))).interpolate((x * y, y**2))
    g = Function(FunctionSpace(domain, "S", 2, (2,))).interpolate(f)
    assert g.at(POINTS) == pytest.approx(np.column_stack([X * Y, Y**2]))
    far = Function(FunctionSpace(ag.Domain(ag.Grid((20, 20), (21, 21), 2)), "Q", 1, (2,)))
    with pytest.raises(ag.AgfgenError, match="can be extended no further"):
        far.interpolate(g)
    with pytest.raises(ag.AgfgenError, match="another Domain"):
        g.interpolate(2 * f)


def test_points_outside_are_named_or_marked(domain):
    f, points = Function(FunctionSpace(domain, "Q", 1)).interpolate(x), [(1, 0.5), (1.45, 0.5), (-1, 0)]
    with pytest.raises(ag.AgfgenError, match=re.escape("2 of 3 points are outside the domain: number 1 at (1.45")):
        f.at(points)
    assert f.at(points, outside=math.nan) == pytest.approx([1, math.nan, math.nan], nan_ok=True)
    assert f.at((9, 9), outside=-1) == -1


def test_points_wrap_round_a_periodic_axis():
    domain = ag.Domain(ag.Grid((0, 0), (1, 1), 4, periodic=("x",)))
    f = Function(FunctionSpace(domain, "Q", 1)).interpolate(x * (1 - x))
    assert f.at([(0.25, 0), (1.25, 0), (-0.75, 1), (1, 1)]) == pytest.approx([3 / 16] * 3 + [0])


BAD = {
    "too few values": (lambda f: setattr(f, "values", [1, 2]), "12 real numbers"),
    "complex values": (lambda f: setattr(f, "values", 1j), "complex"),
    "shape": (lambda f: f.interpolate((x, y)), "(x, y) is a vector of 2"),
    "text": (lambda f: f.interpolate("x"), "Text is never evaluated"),
    "test function": (lambda f: f.interpolate(ag.TestFunction(f.space)), "v holds a test or trial function"),
    "pole": (lambda f: f.interpolate(1 / x), "1/x is not a finite real number at (0, "),
    "point": (lambda f: f.at((0, 0, 0)), "2 finite coordinates"),
    "outside": (lambda f: f.at((0, 0), outside="skip"), "'skip'"),
    "no space": (lambda f: Function(f.space.domain), "needs a FunctionSpace"),
    "norm": (lambda f: errornorm(x, f, "H2"), "no norm 'H2'"),
    "swapped": (lambda f: errornorm(f, x), "exact solution first"),
    "exact shape": (lambda f: errornorm((x, y), f), "must be a scalar"),
}


@pytest.mark.parametrize("case", BAD)
def test_misuse_is_named_and_changes_nothing(domain, case):
    (action, message), f = BAD[case], Function(FunctionSpace(domain, "Q", 1))
    with pytest.raises(ag.AgfgenError, match=re.escape(message)):
        action(f)
    assert not f.values.any()


OPERATIONS = {
    "products": lambda m: (m.T * m, sp.eye(2) * m, ag.Identity(2) * m, np.eye(2, dtype=int) @ m, m * m.T),
    "sums": lambda m: (m + m, m - sp.ones(*m.shape), sp.ones(*m.shape) - m, -m, m / 2, x * m),
    "dot": lambda m: m.dot(m) if m.cols == 1 else (m**2, m.det(), m.trace(), m.adjugate()),
    "readers of values": lambda m: (m.norm(), m.atoms(sp.Symbol), m.free_symbols, m.is_zero_matrix, m.is_symbolic()),
    "entries": lambda m: (m[:, 0], list(m), m.applyfunc(sp.sin), m.subs(m[0], 1), sp.Matrix.hstack(m, m)),
    "calculus": lambda m: (m.diff(x), sp.diff(m, y), m[:, 0].jacobian([x, y]), ag.div(m)),
    "printing": lambda m: (str(m), sp.sstr(m), sp.latex(m), sp.pretty(m)),
    "copies": lambda m: (copy.copy(m), copy.deepcopy(m)),
}


@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize("shape", [(2,), (2, 2)], ids=str)
def test_vectors_and_tensors_behave_as_sympy_matrices(domain, shape, operation):
    space = FunctionSpace(domain, "Q", 1, shape)
    for matrix in (Function(space), ag.TrialFunction(space), ag.Constant(np.ones(shape))):
        assert OPERATIONS[operation](matrix) == OPERATIONS[operation](sp.ImmutableMatrix(matrix.tolist()))


def test_a_scalar_function_prints_as_a_symbol(domain):
    f = Function(FunctionSpace(domain, "Q", 1))
    assert [show(sp.sin(f)) for show in (str, sp.pretty)] == ["sin(f)"] * 2
    assert sp.latex(f**2) == "f^{2}"


def test_matrix_methods_can_be_integrated(domain):
    f = Function(FunctionSpace(domain, "Q", 1, (2,))).interpolate((3, 4))
    assert assemble(f.norm() * dx) == pytest.approx(5 * 1.4)
    assert assemble(f.T * sp.Matrix([[1, 2], [0, 1]]) * f * dx) == pytest.approx(49 * 1.4)


def test_errornorm_of_an_interpolant():
    """On a cell of length h the error of x² is t (h - t), whose squared norms are h⁵/30 and h³/3."""
    f = Function(FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 2)), "Q", 1)).interpolate(x**2)
    squares = {"L2": 1 / 480, "H10": 1 / 12, "H1": 1 / 480 + 1 / 12}
    assert {norm: errornorm(x**2, f, norm) ** 2 for norm in squares} == pytest.approx(squares)
    assert errornorm(x**2, f) ** 2 == pytest.approx(squares["L2"])
    assert errornorm(f, f, "H1") == 0


def test_errornorm_of_vectors_on_a_cut_domain(domain):
    space = FunctionSpace(domain, "Q", 1, (2,))
    f = Function(space).interpolate((x, 3 * y))
    assert errornorm((x, 0), f) ** 2 == pytest.approx(3 * 1.4)
    assert errornorm(0, f, "H10") ** 2 == pytest.approx(10 * 1.4)
    assert errornorm(Function(space), f, "H10") ** 2 == pytest.approx(10 * 1.4)


def test_errornorm_in_3d_of_data_without_z():
    f = Function(FunctionSpace(ag.Domain(ag.Grid((0, 0, 0), (1, 1, 2), 2)), "Q", 1)).interpolate(z)
    assert errornorm(sp.sin(x), f, "H10") ** 2 == pytest.approx(2 * (1.5 + math.sin(2) / 4))


def test_a_scalar_function_can_be_renamed_in_latex():
    f = ag.Function(ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 2)), "Q", 1))
    assert (str(2 * f), sp.pretty(f), sp.latex(f)) == ("2*f", "f", "f")
    assert sp.latex(2 * f, symbol_names={f: "T"}) == "2 T"


def test_the_repr_of_a_function_names_its_space():
    square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    assert repr(ag.Function(ag.FunctionSpace(square, "Q", 1))) == "<Function in Q1, shape (), 9 unknowns>"
    assert repr(ag.Function(ag.FunctionSpace(square, "DP", 0, (2,)))) == "<Function in DP0, shape (2,), 8 unknowns>"
