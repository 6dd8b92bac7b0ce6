"""What is kept from one solve to the next."""

import pytest
import scipy.sparse.linalg
from disc_problems import DISC, QUADRATIC, V, arguments, poisson
from sympy.abc import x, y

import agfgen as ag
from agfgen import (
    AgfgenError,
    Ball,
    Coefficient,
    Constant,
    Domain,
    Function,
    FunctionSpace,
    Grid,
    dot,
    dx,
    errornorm,
    grad,
    laplacian,
    lhs,
    nitsche,
    rhs,
    solve,
)
from agfgen.jit.library import recording
from agfgen.solvers import reuse, strategies


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """Lowers the size up to which systems are solved directly, so that a small grid takes the other path."""
    if request.param == "large":
        monkeypatch.setitem(strategies.SMALL_LIMIT, 2, 100)
    return request.param


def count_calls(monkeypatch, owner, name):
    calls = []
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **options: calls.append(name) or original(*args, **options))
    return calls


def test_a_time_loop_assembles_and_factors_once(size, monkeypatch):
    t = Constant(0.0)
    u, v = arguments(V)
    info = {}
    exact = x**2 + y**2 + 4 * t
    w = Function(V).interpolate(x**2 + y**2)
    F = ((u - w) / 0.1 * v + dot(grad(u), grad(v))) * dx + nitsche(grad(u), u, v, exact)
    assemblies = count_calls(monkeypatch, reuse, "assemble_operator")
    factorings = count_calls(monkeypatch, scipy.sparse.linalg, "splu")
    counts = []
    for t.value in (0.1, 0.2, 0.3):
        solve(lhs(F) == rhs(F), w, info=info)
        counts.append((len(assemblies), len(factorings)))
    assert counts == [(1, counts[0][1])] * 3 and factorings
    assert (info["iterations"] > 0) == (size == "large")
    assert errornorm(exact, w) < 1e-7


def test_a_changed_matrix_is_noticed(size):
    k = Constant(1.0)
    c = Function(FunctionSpace(DISC, "Q", 1)).interpolate(1)
    a, L = poisson(V, QUADRATIC, k + c)
    for k.value, field in [(1, 1), (1.1, 1), (1.1, 2 + x), (1e4, 2 + x), (1e-3, 1 + y / 2)]:
        c.interpolate(field)
        assert errornorm(QUADRATIC, solve(a == L)) < 1e-7


def test_a_python_function_in_the_matrix_is_called_anew():
    state = {}
    u, v = arguments(V)
    a = Coefficient(lambda x, y: state["k"]) * u * v * dx
    for state["k"] in (1.0, 4.0):
        assert errornorm(1 / state["k"], solve(a == v * dx)) < 1e-10


def test_a_moving_domain_carries_its_function_and_compiles_nothing():
    w = Function(V).interpolate(QUADRATIC)
    seen = []
    for shift in (0.03, 0.1, 0.2, 0.33):
        with recording() as sources:
            space = FunctionSpace(Domain(DISC.grid, ag.LevelSet((x - shift) ** 2 + 1.5 * y**2 - 0.41)), "Q", 2)
            old = Function(space).interpolate(w)
            u, v = arguments(space)
            F = ((u - old + laplacian(QUADRATIC)) * v + dot(grad(u), grad(v))) * dx + nitsche(grad(u), u, v, old)
            w = solve(lhs(F) == rhs(F))
        seen.append({source.signature for source in sources})
        assert errornorm(QUADRATIC, w) < 1e-6
    assert seen[0] and set().union(*seen) == seen[0]


def test_a_function_is_not_extended_far():
    here, there = (Domain(Grid((0, 0), (4, 1), (32, 8)), Ball((at, 0.5), 0.4)) for at in (0.5, 3.5))
    with pytest.raises(AgfgenError, match="smaller steps"):
        Function(FunctionSpace(there, "Q", 1)).interpolate(Function(FunctionSpace(here, "Q", 1)))
