"""Solves an equation between forms."""

import time
from collections.abc import Sequence
from typing import Any

from agfgen.assembly.assemble import assemble_vector
from agfgen.assembly.integrals import PreparedForm
from agfgen.errors import AgfgenError, brief
from agfgen.forms.form import Equation, Form, as_form
from agfgen.forms.variation import has_trial
from agfgen.jit.library import load_all
from agfgen.progress import stage
from agfgen.solvers.analysis.evidence import warn_of_doubts
from agfgen.solvers.newton import Newton
from agfgen.solvers.options import Info, Options, Solver
from agfgen.solvers.reuse import system_for
from agfgen.spaces.function import Function


def _checked_unknowns(uh: object) -> tuple[Function, ...]:
    functions = tuple(uh) if isinstance(uh, tuple | list) else (uh,)
    if not functions or not all(isinstance(function, Function) for function in functions):
        raise AgfgenError(f"The unknown of solve must be a Function or a tuple of them, not {brief(uh)}.")
    return functions


def _solve_linear(left: Form, right: Form, uh: object, options: Options) -> tuple[tuple[Function, ...], Info]:
    started = time.perf_counter()
    a = PreparedForm(left)
    L = PreparedForm(right, a.domain)
    if a.test is None or a.trial is None:
        raise AgfgenError(
            f"The left-hand side needs a test and a trial function, but it is {brief(left)}. "
            "For a nonlinear problem, name its unknown Function: solve(F == 0, uh)."
        )
    if L.integrals and (L.test is None or L.trial is not None):
        raise AgfgenError(f"The right-hand side needs a test function and no trial one, but it is {brief(right)}.")
    space = a.test
    functions = _checked_unknowns(Function(a.trial) if uh is None else uh)
    unknown_parts = tuple(function.space for function in functions)
    if not space.parts == a.trial.parts == (L.test or space).parts == unknown_parts:
        raise AgfgenError("All test, trial and unknown functions of an equation must come from one and the same space.")

    load_all([*L.sources, *(source for integral in a.integrals for source in integral.coefficients.sources)])
    b = assemble_vector(L, space)
    assembly_seconds = time.perf_counter() - started
    system = system_for(left, a, options)
    assembly_seconds += system.assembly_seconds

    solution = system.solve(b)
    warn_of_doubts(system.equations, solution)
    for function, unknowns in zip(functions, space.part_slices, strict=True):
        function.values = solution.x[unknowns]
    return functions, {
        "unknowns": space.dim,
        "iterations": solution.iterations,
        "residual": solution.residual,
        "seconds": {"assemble": assembly_seconds, "solve": time.perf_counter() - started - assembly_seconds},
    }


def _difference(left: Form, right: Form) -> Form:
    """It is kept with the left side, so that a loop of solves finds its tangent and its solver again."""
    if not right.integrals:
        return left
    key = ("less", right.integrals)
    if key not in left.memo:
        left.memo = {key: left - right}
    return left.memo[key]


def _solve_nonlinear(left: Form, right: Form, uh: object, options: Options) -> tuple[tuple[Function, ...], Info]:
    started = time.perf_counter()
    functions = _checked_unknowns(uh)
    facts = Newton(_difference(left, right), functions, options).solve()
    facts["seconds"] = {"solve": time.perf_counter() - started}
    return functions, facts


def solve(
    equation: Equation,
    uh: Function | Sequence[Function] | None = None,
    *,
    solver: Solver = "auto",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    info: Info | None = None,
) -> Any:  # what Function(space) gives: a sympy scalar, a sympy matrix or a tuple, which no one type covers
    """Solves a linear equation ``a == L``, or by Newton's method a nonlinear one, ``F == 0``.

    The solver is chosen from the form. A bilinear form keeps its matrix and its solver for as long as it lives, so
    build forms before a time loop, and change their Constants and Functions inside it.

    If the form leaves something free, such as the level of a pressure or a rigid motion, the solution is orthogonal
    to that in L². For a constant, this means zero mean in each connected region.

    Parameters
    ----------
    equation : equation between forms
        ``a == L``, with a trial function in ``a``, or ``F == 0``, with `uh` in ``F``.
    uh : Function or tuple of Function, optional
        Receives the solution. Newton's method needs it, and starts from its values. If that fails, it keeps them.
    solver : {"auto", "direct", "iterative", "pardiso"} or callable, optional
        "auto" factorises small systems, gives others to GMRES with multigrid, and factorises if that fails and the
        size allows. "pardiso" needs the extra ``agfgen[pardiso]``. A function ``(matrix, b)`` must return x, as
        scipy's ``spsolve`` does. It gets the scaled matrix, and may be called several times.
    tolerance : float, optional
        The relative error at which an iteration stops. The default is 1e-3 / N ** (q + 1), for N cells on the longest
        axis and order q, kept between 1e-13 and 1e-9. Above 200,000 unknowns it is three times that, up to 4e-8. For
        ``F == 0`` it is Newton's, and the default is 1e-9.
    max_iterations : int, optional
        After which it raises. The default is 1000. For ``F == 0`` it counts Newton's steps, and the default is 50.
    info : dict, optional
        Receives "unknowns", the Krylov "iterations", the relative "residual", and a dict of "seconds". From Newton's
        method it also gets the "history" of the residuals.

    Returns
    -------
    Function or tuple of Function
        A tuple for a mixed space. If `uh` is given, these are its Functions.

    Raises
    ------
    AgfgenError
        Rather than return a solution that cannot be trusted: if the system is singular, if the data do not balance
        where the form leaves something free, or if an iteration does not converge.

    Examples
    --------
    The solution of -Δu = 2 that is zero at x = 0 and x = 1 is x (1 - x).

    >>> import agfgen as ag
    >>> V = ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 4)), "Q", 2)
    >>> u, v = ag.TrialFunction(V), ag.TestFunction(V)
    >>> a = ag.dot(ag.grad(u), ag.grad(v)) * ag.dx + ag.nitsche(ag.grad(u), u, v, 0, ag.ds("xmin", "xmax"))
    >>> uh = ag.solve(a == 2 * v * ag.dx)
    >>> round(float(uh.at((0.5, 0.3))), 8)
    0.25

    Newton's method finds the cube root of 8.

    >>> w = ag.Function(V).interpolate(1)
    >>> round(float(ag.solve((w**3 - 8) * v * ag.dx == 0, w).at((0.5, 0.3))), 8)
    2.0
    """
    if not isinstance(equation, Equation):
        raise AgfgenError(f"solve takes an equation between forms, as in solve(a == L), not {brief(repr(equation))}.")
    options = Options(solver, tolerance, max_iterations)
    right = as_form(equation.right, "The right-hand side")
    if uh is None or has_trial(equation.left):
        with stage("solving"):
            functions, facts = _solve_linear(equation.left, right, uh, options)
    else:
        functions, facts = _solve_nonlinear(equation.left, right, uh, options)
    if info is not None:
        info.update(facts)
    return functions if len(functions) > 1 else functions[0]
