"""Derivatives of forms by their fields, and the split of a form into its two sides."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import mul
from typing import Any

import sympy as sp

from agfgen.errors import AgfgenError, brief
from agfgen.forms.arguments import TEST, TRIAL, Argument
from agfgen.forms.data import Expression, entries, is_matrix
from agfgen.forms.form import Form, as_form
from agfgen.forms.terminals import Field, nodes_of, terminals_in

_FLAT = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.im)  # their slope is 0
_TRANSPARENT = (sp.re, sp.conjugate, sp.frac, sp.UnevaluatedExpr)  # their slope is 1


def vary(expression: Expression, change: Callable[[Field], sp.Expr | int]) -> Expression:
    """The first-order change of an expression when each field changes by `change(field)`.

    Shared subexpressions are visited once and nothing is expanded, so even second variations stay small.
    """
    done: dict[sp.Basic, sp.Expr] = {}

    def visit(node: sp.Basic) -> sp.Expr:
        if node not in done:
            done[node] = rule(node)
        return done[node]

    def rule(node: sp.Basic) -> sp.Expr:
        if not node.args:
            return change(node) if isinstance(node, Field) else 0
        if isinstance(node, sp.Piecewise):
            return sp.Piecewise(*((visit(value), condition) for value, condition in node.args))
        changes = [visit(arg) for arg in node.args]
        if isinstance(node, _FLAT):
            return 0
        return sp.Add(*(_slope(node, i) * step for i, step in enumerate(changes) if step != 0))

    return expression.applyfunc(visit) if is_matrix(expression) else sp.S.Zero + visit(expression)


def _slope(node: sp.Basic, index: int) -> sp.Expr:
    """The derivative of a node by its argument at `index`."""
    args = node.args
    if node.is_Add or isinstance(node, _TRANSPARENT):
        return sp.S.One
    if node.is_Mul:
        return sp.Mul(*args[:index], *args[index + 1 :])
    if node.is_Pow:
        base, exponent = args
        return exponent * base ** (exponent - 1) if index == 0 else node * sp.log(base)
    if isinstance(node, sp.Mod):
        dividend, divisor = args
        return sp.S.One if index == 0 else -sp.floor(dividend / divisor)
    if not hasattr(node, "fdiff"):
        raise AgfgenError(f"{brief(node)} cannot be differentiated. Write it with elementary functions.")
    return node.fdiff(index + 1)


def sources_of(functions: Expression | Sequence[Expression], what: str) -> list[Any]:
    """What the symbols of a Function, a test function or a tuple of such stand for."""
    if not isinstance(functions, tuple | list):
        functions = [functions]
    sources = []
    for function in functions:
        fields = entries(function)
        plain = all(isinstance(field, Field) and not any(field.orders) for field in fields)
        if not plain or len(fields) != fields[0].source.space.components:
            raise AgfgenError(f"{what} must be a whole Function, or a tuple of them, not {brief(function)}.")
        sources.append(fields[0].source)
    return sources


def vary_along(expression: Expression, sources: list[Any], directions: list[Any]) -> Expression:
    """The derivative by the fields of `sources`, in the direction of the matching ones of `directions`."""
    serial_to_direction = {source.serial: direction for source, direction in zip(sources, directions, strict=True)}

    def change(field: Field) -> Field | int:
        direction = serial_to_direction.get(field.source.serial)
        return 0 if direction is None else Field(direction, field.component, field.orders, field.side)

    return vary(expression, change)


def argument_fields(*expressions: Expression) -> list[Field]:
    """The symbols of test and trial functions in some expressions."""
    fields = [terminal for terminal in terminals_in(*expressions) if isinstance(terminal, Field)]
    return [field for field in fields if isinstance(field.source, Argument)]


def spaces_in(*expressions: Expression) -> dict[int, Any]:
    """The Space of each role of argument that they hold."""
    return {field.source.role: field.source.parent for field in argument_fields(*expressions)}


def coefficient_of(integrand: sp.Expr, first: Field, second: Field) -> sp.Expr:
    """What multiplies two derivatives of the arguments in a bilinear integrand."""
    return integrand.xreplace({field: sp.Integer(field in (first, second)) for field in argument_fields(integrand)})


def _arguments(form: Form) -> set[Argument]:
    integrands = [integral.integrand for integral in form.integrals]
    return {field.source for field in argument_fields(*integrands)}


def has_trial(form: Form) -> bool:
    return any(argument.role == TRIAL for argument in _arguments(form))


def _mapped(form: Form, transform: Callable[[sp.Expr], sp.Expr]) -> Form:
    return Form(tuple(replace(integral, integrand=transform(integral.integrand)) for integral in form.integrals))


def derivative(
    form: Form, u: Expression | Sequence[Expression], du: Expression | Sequence[Expression] | None = None
) -> Form:
    """The derivative of a form by a Function. An energy gives a residual, and a residual its tangent.

    Parameters
    ----------
    form : Form
        A form that holds `u`.
    u : Function or tuple of Function
        The variable: a whole Function, or several for a mixed problem.
    du : expression or tuple of expression, optional
        The direction: a whole test function, trial function or Function for each of `u`, of the same shape. By default
        it is a test function, or a trial function if the form has a test function already.

    Returns
    -------
    Form
        Linear in the direction.

    Raises
    ------
    AgfgenError
        If the form has a trial function and `du` is not given, or `u` or `du` is not a whole function.

    Examples
    --------
    The derivative of ∫ w³ in the direction 1 is ∫ 3w², which is 12 for w = 2:

    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> w = ag.Function(ag.FunctionSpace(square, "Q", 1)).interpolate(2)
    >>> residual = ag.derivative(w**3 * ag.dx, w)
    >>> round(float(ag.assemble(residual).sum()), 9)
    12.0
    """
    form = as_form(form, "What is differentiated")
    sources = sources_of(u, "The variable of derivative")
    if du is not None:
        directions = sources_of(du, "The direction of derivative")
        if [source.space.shape for source in sources] != [direction.space.shape for direction in directions]:
            raise AgfgenError(f"The direction {brief(du)} must have the shape of the variable {brief(u)}.")
    elif has_trial(form):
        raise AgfgenError("The form has a trial function already, so it has no further derivative. Use a Function.")
    else:
        space = reduce(mul, (source.space for source in sources))
        role = TRIAL if _arguments(form) else TEST
        directions = [Argument(role, space, part) for part in range(len(sources))]
    return _mapped(form, lambda integrand: vary_along(integrand, sources, directions))


def _is_trial(terminal: sp.Basic) -> bool:
    return isinstance(terminal, Field) and isinstance(terminal.source, Argument) and terminal.source.role == TRIAL


def _with_trial(integrand: sp.Expr) -> sp.Expr:
    # Any other nonlinear term stays nonlinear and is refused at assembly, but a step would silently vanish.
    for node in nodes_of(integrand):
        if isinstance(node, (*_FLAT, sp.Rel)) and any(map(_is_trial, terminals_in(node))):
            raise AgfgenError(f"{brief(node)} is not linear in the trial function. Use a Function, and solve F == 0.")
    return vary(integrand, lambda field: field if _is_trial(field) else 0)


def lhs(form: Form) -> Form:
    """The terms of a form that hold the trial function, so that ``F == 0`` means ``lhs(F) == rhs(F)``.

    Parameters
    ----------
    form : Form
        A sum of bilinear and linear terms.

    Returns
    -------
    Form
        The bilinear terms. It is the same object at each call, so in a loop it keeps its matrix and its solver.

    Raises
    ------
    AgfgenError
        If a step or a condition depends on the trial function. Other nonlinear terms are refused at assembly.

    Examples
    --------
    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> V = ag.FunctionSpace(square, "Q", 1)
    >>> u, v = ag.TrialFunction(V), ag.TestFunction(V)
    >>> ag.lhs((u - 3) * v * ag.dx)
    (u*v)*dx
    """
    form = as_form(form, "The operand of lhs")
    if "lhs" not in form.memo:  # so that lhs(F) inside a loop keeps its solver
        form.memo["lhs"] = _mapped(form, _with_trial)
    return form.memo["lhs"]


def rhs(form: Form) -> Form:
    """Minus the terms of a form that hold no trial function, so that ``F == 0`` means ``lhs(F) == rhs(F)``.

    Parameters
    ----------
    form : Form
        A sum of bilinear and linear terms.

    Returns
    -------
    Form
        The linear terms, with their sign turned.

    Examples
    --------
    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> V = ag.FunctionSpace(square, "Q", 1)
    >>> u, v = ag.TrialFunction(V), ag.TestFunction(V)
    >>> ag.rhs((u - 3) * v * ag.dx)
    (3*v)*dx
    """

    def without_trial(integrand: sp.Expr) -> sp.Expr:
        trial_fields = filter(_is_trial, terminals_in(integrand))
        return -integrand.xreplace(dict.fromkeys(trial_fields, sp.S.Zero))

    return _mapped(as_form(form, "The operand of rhs"), without_trial)
