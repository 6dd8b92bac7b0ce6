"""Masked entries are refused wherever an array comes in, and an array with nothing masked is a plain one."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x

import agfgen as ag
from agfgen import AgfgenError, Coefficient, assemble, dot, ds, dx

SQUARE = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
V = ag.FunctionSpace(SQUARE, "Q", 1)
W = ag.FunctionSpace(SQUARE, "Q", 1, (2,))
F = ag.Function(V).interpolate(x)


def measured(missing, dtype=float):
    """Data that is 3 up to x = 1/2. Beyond, it is masked, or 5."""
    return lambda x, y: np.ma.array(np.where(x < 0.5, 3, 5).astype(dtype), mask=(x >= 0.5) & missing)


def assigned(values):
    function = ag.Function(V)
    function.values = values
    return function.values[1]


def pair(missing):
    return np.ma.array([0.25, 0.5], mask=[False, missing])


USES = {
    "Coefficient": (lambda m: assemble(Coefficient(measured(m)) * dx(domain=SQUARE)), 4),
    "whole numbers": (lambda m: assemble(Coefficient(measured(m, int)) * ds(domain=SQUARE)), 16),
    "component": (lambda m: assemble(Coefficient(lambda x, y: (x, measured(m)(x, y)), (2,))[1] * dx(domain=SQUARE)), 4),
    "rows": (
        lambda m: assemble(Coefficient(lambda p: np.ma.array(p, mask=(p > 0.5) & m), (2,))[0] * dx(domain=SQUARE)),
        0.5,
    ),
    "condition": (
        lambda m: assemble(sp.Piecewise((1, Coefficient(measured(m)) > 4), (0, True)) * dx(domain=SQUARE)),
        0.5,
    ),
    "interpolated function": (lambda m: ag.Function(V).interpolate(measured(m)).at((1, 1)), 5),
    "errornorm": (lambda m: ag.errornorm(measured(m), ag.Function(V)), 17**0.5),
    "interpolated vector": (lambda m: ag.Function(W).interpolate(pair(m)).values[1], 0.5),
    "operand": (lambda m: float(dot(pair(m), (0, 2))), 1),
    "Constant": (lambda m: ag.Constant(pair(m)).value[1], 0.5),
    "rows of a Constant": (lambda m: ag.Constant([[1, 2], pair(m)]).value[1, 1], 0.5),
    "entry of a Constant": (lambda m: ag.Constant(pair(m)[1]).value, 0.5),
    "values": (lambda m: assigned(np.ma.array(np.arange(9), mask=m)), 1),
    "point": (lambda m: F.at(pair(m)), 0.25),
    "list of points": (lambda m: F.at([(0, 0), pair(m)])[1], 0.25),
    "coordinate": (lambda m: F.at([(pair(m)[1], 0)])[0], 0.5),
    "corner": (lambda m: ag.Grid((0, 0), pair(m), 1).upper[1], 0.5),
}


@pytest.mark.parametrize("name", USES)
def test_masked_entries_are_refused(name):
    use, expected = USES[name]
    assert use(False) == pytest.approx(expected)
    with pytest.raises(AgfgenError, match="masked"):
        use(True)


def test_masked_values_that_a_piecewise_leaves_out_do_no_harm():
    data = sp.Piecewise((Coefficient(measured(True)), x < 0.5), (0, True))
    assert assemble(data * dx(domain=SQUARE)) == pytest.approx(1.5)
