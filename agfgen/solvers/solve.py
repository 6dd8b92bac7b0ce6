"""Solves an equation between forms."""

import time
from typing import Any

from agfgen.assembly.assemble import assemble_operator, assemble_vector
from agfgen.assembly.integrals import PreparedForm
from agfgen.errors import AgfgenError, brief
from agfgen.forms.form import Equation, as_form
from agfgen.jit.library import load_all
from agfgen.progress import announce
from agfgen.solvers.linear import LinearSystem, check_options
from agfgen.spaces.function import Function


def solve(
    equation: Equation,
    *,
    solver: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = 1000,
    info: dict[str, Any] | None = None,
) -> Any:
    """The Function that solves `a == L`, or a tuple of them for a mixed space.

    `solver` is "auto", "direct" or "iterative". `tolerance` is the relative error at which an iteration stops.
    A dictionary passed as `info` gets the unknowns, iterations, residual and seconds.
    """
    if not isinstance(equation, Equation):
        raise AgfgenError(f"solve takes an equation between forms, a == L, not {brief(repr(equation))}.")
    check_options(solver, tolerance, max_iterations)
    announce("assembling")
    started = time.perf_counter()
    a = PreparedForm(equation.left)
    L = PreparedForm(as_form(equation.right, "The right-hand side"), a.domain)
    if a.test is None or a.trial is None:
        raise AgfgenError(f"The left-hand side needs a test and a trial function, but it is {brief(equation.left)}.")
    if L.integrals and (L.test is None or L.trial is not None):
        raise AgfgenError(
            f"The right-hand side needs a test function and no trial one, but it is {brief(equation.right)}."
        )
    if any(space.parts != a.test.parts for space in (a.trial, L.test or a.test)):
        raise AgfgenError("All test and trial functions of an equation must come from one and the same space.")
    load_all([*a.sources, *L.sources])
    operator, b = assemble_operator(a, a.test, a.trial), assemble_vector(L, a.test)
    announce("solving")
    assembled = time.perf_counter()
    x, facts = LinearSystem(equation.left, operator, solver, tolerance, max_iterations).solve(b)
    if info is not None:
        info.update(facts, seconds={"assemble": assembled - started, "solve": time.perf_counter() - assembled})
    functions = tuple(Function(part) for part in a.trial.parts)
    for function, place in zip(functions, a.trial._slices, strict=True):
        function.values = x[place]
    return functions if len(functions) > 1 else functions[0]
