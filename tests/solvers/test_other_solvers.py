"""Systems beyond the multigrid, the user's own solver, and condition numbers."""

import numpy as np
import pytest
import scipy.sparse.linalg
from disc_problems import QUADRATIC, R, V, arguments, poisson

import agfgen as ag
from agfgen import (
    AgfgenError,
    Ball,
    Domain,
    FunctionSpace,
    Grid,
    assemble,
    dx,
    errornorm,
    grad,
    solve,
)
from agfgen.solvers import strategies


@pytest.mark.parametrize(("wave", "wind"), [(400, 0), (0, 300)], ids=["Helmholtz", "convection"])
@pytest.mark.parametrize("small_limit", [12_000, 100], ids=["small", "large"])
def test_systems_beyond_the_multigrid_are_solved(wave, wind, small_limit, monkeypatch):
    monkeypatch.setitem(strategies.SMALL_LIMIT, 2, small_limit)
    u, v = arguments(V)
    a, L = poisson(V, QUADRATIC)
    a += (wind * grad(u)[0] - wave * u) * v * dx
    L += (wind * grad(QUADRATIC)[0] - wave * QUADRATIC) * v * dx
    assert errornorm(QUADRATIC, solve(a == L)) < 1e-7


def test_a_users_solver_is_used():
    shapes = []

    def dense(matrix, b):
        shapes.append(matrix.shape)
        return np.linalg.solve(matrix.toarray(), b)

    a, L = poisson(V, QUADRATIC)
    for solver in (dense, scipy.sparse.linalg.spsolve, lambda A, b: scipy.sparse.linalg.cg(A, b, maxiter=20_000)):
        assert errornorm(QUADRATIC, solve(a == L, solver=solver)) < 1e-8
    assert set(shapes) == {(V.dim, V.dim)}


@pytest.mark.parametrize(
    ("solver", "cause"),
    [
        (lambda A, b: b, "[Yy]our solver"),
        (lambda A, b: b * np.nan, "[Yy]our solver"),
        (lambda A, b: None, "must return"),
        (lambda A, b: b[:3], "must return"),
        ("mumps", "no solver"),
    ],
)
def test_a_wrong_solver_is_named(solver, cause):
    a, L = poisson(V, QUADRATIC)
    with pytest.raises(AgfgenError, match=cause):
        solve(a == L, solver=solver)


def test_pardiso_names_its_extra_if_it_is_absent(monkeypatch):
    monkeypatch.setattr("agfgen.solvers.options.has_pardiso", lambda: False)
    a, L = poisson(V, QUADRATIC)
    with pytest.raises(AgfgenError, match=r"agfgen\[pardiso\]"):
        solve(a == L, solver="pardiso")


def test_the_condition_number_of_a_form_is_that_of_its_matrix():
    a, _ = poisson(FunctionSpace(Domain(Grid((-1, -1), (1, 1), 18), Ball((0, 0), R)), "Q", 2), QUADRATIC)
    matrix = assemble(a).toarray()
    assert len(matrix) > 400  # smaller ones are not estimated
    assert ag.condition_number(a) == pytest.approx(np.linalg.cond(matrix), rel=0.04)
