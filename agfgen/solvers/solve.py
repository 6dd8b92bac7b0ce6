"""Solves an equation between forms."""

import time
from typing import Any

from agfgen.assembly.assemble import assemble_vector
from agfgen.assembly.integrals import PreparedForm
from agfgen.errors import AgfgenError, brief
from agfgen.forms.form import Equation, Form, as_form
from agfgen.forms.variation import has_trial
from agfgen.jit.library import load_all
from agfgen.progress import announce
from agfgen.solvers.analysis.evidence import warn_of_doubts
from agfgen.solvers.newton import Newton
from agfgen.solvers.options import Options
from agfgen.solvers.reuse import system_for
from agfgen.spaces.function import Function


def _unknowns(uh: Any) -> tuple[Function, ...]:
    functions = tuple(uh) if isinstance(uh, tuple | list) else (uh,)
    if not functions or not all(isinstance(function, Function) for function in functions):
        raise AgfgenError(f"The unknown of solve must be a Function or a tuple of them, not {brief(uh)}.")
    return functions


def _solve_linear(left: Form, right: Form, uh: Any, options: Options) -> tuple[tuple[Function, ...], dict[str, Any]]:
    announce("assembling")
    started, a = time.perf_counter(), PreparedForm(left)
    L = PreparedForm(right, a.domain)
    if a.test is None or a.trial is None:
        raise AgfgenError(
            f"The left-hand side needs a test and a trial function, but it is {brief(left)}. "
            "For a nonlinear problem, name its unknown Function: solve(F == 0, uh)."
        )
    if L.integrals and (L.test is None or L.trial is not None):
        raise AgfgenError(f"The right-hand side needs a test function and no trial one, but it is {brief(right)}.")
    functions = _unknowns(Function(a.trial) if uh is None else uh)
    if any(
        parts != a.test.parts for parts in (a.trial.parts, (L.test or a.test).parts, tuple(f.space for f in functions))
    ):
        raise AgfgenError("All test, trial and unknown functions of an equation must come from one and the same space.")
    load_all([*a.sources, *L.sources])
    b = assemble_vector(L, a.test)
    assembly = time.perf_counter() - started
    system = system_for(left, a, options)
    announce("solving")
    solution = system.solve(b)
    warn_of_doubts(system.equations, solution)
    facts = {"unknowns": a.test.dim, "iterations": solution.iterations, "residual": solution.residual}
    for function, place in zip(functions, a.trial.part_slices, strict=True):
        function.values = solution.x[place]
    assembly += system.assembly_seconds
    return functions, facts | {"seconds": {"assemble": assembly, "solve": time.perf_counter() - started - assembly}}


def solve(
    equation: Equation,
    uh: Any = None,
    *,
    solver: Any = "auto",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    info: dict[str, Any] | None = None,
) -> Any:
    """The Function that solves `a == L`, or a tuple of them for a mixed space. With `uh`, it is written into that.

    `solve(F == 0, uh)` is Newton's method, from and into `uh`.
    `solver` is "auto", "direct", "iterative", "pardiso", or a function of a matrix and a right-hand side.
    `tolerance` is the relative error at which an iteration stops.
    A dictionary passed as `info` gets the unknowns, iterations, residual and seconds.
    """
    if not isinstance(equation, Equation):
        raise AgfgenError(f"solve takes an equation between forms, as in solve(a == L), not {brief(repr(equation))}.")
    options, left, right = (
        Options(solver, tolerance, max_iterations),
        equation.left,
        as_form(equation.right, "The right-hand side"),
    )
    if uh is None or has_trial(left):
        functions, facts = _solve_linear(left, right, uh, options)
    else:
        started, functions = time.perf_counter(), _unknowns(uh)
        if (residual := left.memo.get(("less", right.integrals))) is None and right.integrals:
            residual = left - right
            left.memo = {("less", right.integrals): residual}
        facts = Newton(residual or left, functions, options).solve()
        facts["seconds"] = {"solve": time.perf_counter() - started}
    if info is not None:
        info.update(facts)
    return functions if len(functions) > 1 else functions[0]
