"""Newton's method."""

import re

import numpy as np
import pytest
import sympy as sp
from disc_problems import MIXED, QUADRATIC, VECTORS, V, arguments
from sympy.abc import x, y

import agfgen as ag
from agfgen import (
    AgfgenError,
    Function,
    Identity,
    div,
    dot,
    ds,
    dx,
    errornorm,
    grad,
    inner,
    laplacian,
    nitsche,
    solve,
)


def test_newton_with_a_nonlinear_flux_converges_quadratically():
    w = Function(V)
    v = ag.TestFunction(V)
    info = {}
    flux = (1 + w**2) * grad(w)
    source = -div((1 + QUADRATIC**2) * grad(QUADRATIC))
    F = dot(flux, grad(v)) * dx(degree=9) + nitsche(flux, w, v, QUADRATIC, ds(degree=9))
    assert solve(source * v * dx(degree=9) == F, w.interpolate(1), info=info) is w
    assert errornorm(QUADRATIC, w) < 1e-8
    history = np.array(info["history"]) / info["history"][0]
    assert len(history) < 10 and history[-2] < history[-3] ** 1.5


@pytest.mark.parametrize(("function", "start", "root"), [(sp.atan, 10, 0), (sp.log, 30, 1)])
def test_the_line_search_saves_a_step_that_overshoots(function, start, root):
    w = Function(V).interpolate(start)
    solve(function(w) * ag.TestFunction(V) * dx == 0, w)
    assert abs(w.values - root).max() < 1e-8


def test_newton_may_start_at_the_solution():
    w = Function(V).interpolate(2 ** (1 / 3))
    v = ag.TestFunction(V)
    solve((w**3 - 2) * v * dx == 0, w)
    assert abs(w.values - 2 ** (1 / 3)).max() < 1e-10


def test_newton_with_mixed_unknowns_and_a_floating_pressure():
    w, p = Function(MIXED)
    v, q = ag.TestFunctions(MIXED)
    velocity = sp.Matrix([y**2, x**2])
    pressure = x - 2 * y
    stress = grad(w) - p * Identity(2)
    force = grad(velocity) * velocity - laplacian(velocity) + grad(pressure)
    F = (inner(stress, grad(v)) + dot(grad(w) * w - force, v) - q * div(w)) * dx
    solve(F + nitsche(stress, (w, p), (v, q), velocity) == 0, (w, p))
    assert errornorm(velocity, w) < 1e-8 and errornorm(pressure, p) < 1e-7


@pytest.mark.parametrize("options", [{}, {"max_iterations": 2}])
def test_a_failed_newton_gives_its_history_and_restores_the_function(options):
    w = Function(V).interpolate(3)
    with pytest.raises(AgfgenError, match="did not converge") as failure:
        solve((w**2 + 1) * ag.TestFunction(V) * dx == 0, w, **options)
    assert len(re.findall(r"\d\.\d\de[-+]\d\d", str(failure.value))) >= 2
    assert (w.values == 3).all()


def test_newton_names_a_wrong_unknown():
    w = Function(V)
    v = ag.TestFunction(V)
    for cause, unknown in {"does not depend": Function(V), "same spaces": Function(VECTORS), "a Function": 1}.items():
        with pytest.raises(AgfgenError, match=cause):
            solve((w - 1) * v * dx == 0, unknown)
    with pytest.raises(AgfgenError, match=r"solve\(F == 0, uh\)"):
        solve((w - 1) * v * dx == 0)


def test_newton_names_a_trial_function_on_the_right():
    w = Function(V)
    u, v = arguments(V)
    with pytest.raises(AgfgenError, match="trial"):
        solve(w * v * dx == u * v * dx, w)
