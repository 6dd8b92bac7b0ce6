"""Derivatives of forms by their fields, and the split of a form into its two sides."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import mul
from typing import Any

import sympy as sp

from agfgen.errors import AgfgenError, brief
from agfgen.forms.arguments import TEST, TRIAL, Argument
from agfgen.forms.data import entries, is_matrix
from agfgen.forms.form import Form, as_form
from agfgen.forms.terminals import Field, nodes_of, terminals_in

_FLAT = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.im)
_TRANSPARENT = (sp.re, sp.conjugate, sp.frac, sp.UnevaluatedExpr)


def vary(expression: Any, change: Callable[[Field], Any]) -> Any:
    """The first-order change of an expression when each field changes by `change(field)`.

    Shared subexpressions are visited once and nothing is expanded, so even second variations stay small.
    """
    done: dict[sp.Basic, sp.Expr] = {}

    def visit(node: sp.Basic) -> sp.Expr:
        if node not in done:
            done[node] = rule(node) if node.args else change(node) if isinstance(node, Field) else 0
        return done[node]

    def rule(node: sp.Basic) -> sp.Expr:
        if isinstance(node, sp.Piecewise):
            return sp.Piecewise(*((visit(value), condition) for value, condition in node.args))
        changes = {i: step for i, arg in enumerate(node.args) if (step := visit(arg)) != 0}
        if isinstance(node, _FLAT):
            return 0
        return sp.Add(*(_slope(node, i) * step for i, step in changes.items()))

    return expression.applyfunc(visit) if is_matrix(expression) else sp.S.Zero + visit(expression)


def _slope(node: sp.Basic, index: int) -> sp.Expr:
    args = node.args
    if node.is_Add or isinstance(node, _TRANSPARENT):
        return sp.S.One
    if node.is_Mul:
        return sp.Mul(*args[:index], *args[index + 1 :])
    if node.is_Pow:
        return node * sp.log(args[0]) if index else args[1] * args[0] ** (args[1] - 1)
    if isinstance(node, sp.Mod):
        return -sp.floor(args[0] / args[1]) if index else sp.S.One
    if not hasattr(node, "fdiff"):
        raise AgfgenError(f"{brief(node)} cannot be differentiated. Write it with elementary functions.")
    return node.fdiff(index + 1)


def sources_of(functions: Any, what: str) -> list[Any]:
    """What the symbols of a Function, a test function or a tuple of such stand for."""
    sources = []
    for function in functions if isinstance(functions, tuple | list) else [functions]:
        fields = entries(function)
        plain = all(isinstance(field, Field) and not any(field.orders) for field in fields)
        if not plain or len(fields) != fields[0].source.space.components:
            raise AgfgenError(f"{what} must be a whole Function, or a tuple of them, not {brief(function)}.")
        sources.append(fields[0].source)
    return sources


def vary_along(expression: Any, sources: list[Any], directions: list[Any]) -> Any:
    """The derivative by the fields of `sources`, in the direction of the matching ones of `directions`."""
    pairs = {source.serial: direction for source, direction in zip(sources, directions, strict=True)}

    def change(field: Field) -> Any:
        direction = pairs.get(field.source.serial)
        return 0 if direction is None else Field(direction, field.component, field.orders, field.side)

    return vary(expression, change)


def coefficient_of(integrand: sp.Expr, first: Field, second: Field) -> sp.Expr:
    """What multiplies two derivatives of the arguments in a bilinear integrand."""
    fields = (t for t in terminals_in(integrand) if isinstance(t, Field) and isinstance(t.source, Argument))
    return integrand.xreplace({field: sp.Integer(field in (first, second)) for field in fields})


def _arguments(form: Form) -> set[Argument]:
    terminals = terminals_in(*(integral.integrand for integral in form.integrals))
    return {t.source for t in terminals if isinstance(t, Field) and isinstance(t.source, Argument)}


def has_trial(form: Form) -> bool:
    return any(argument.role == TRIAL for argument in _arguments(form))


def _mapped(form: Form, transform: Callable[[sp.Expr], sp.Expr]) -> Form:
    return Form(tuple(replace(integral, integrand=transform(integral.integrand)) for integral in form.integrals))


def derivative(form: Form, u: Any, du: Any = None) -> Form:
    """The derivative of a form by a Function, or by a tuple of them, in the direction `du`.

    By default that is a test function if the form has none, and otherwise a trial function.
    """
    form, sources = as_form(form, "What is differentiated"), sources_of(u, "The variable of derivative")
    if du is not None:
        directions = sources_of(du, "The direction of derivative")
        if [source.space.shape for source in sources] != [direction.space.shape for direction in directions]:
            raise AgfgenError(f"The direction {brief(du)} must have the shape of the variable {brief(u)}.")
    elif has_trial(form):
        raise AgfgenError("The form has a trial function already, so it has no further derivative. Use a Function.")
    else:
        space = reduce(mul, (source.space for source in sources))
        directions = [Argument(TRIAL if _arguments(form) else TEST, space, part) for part in range(len(sources))]
    return _mapped(form, lambda integrand: vary_along(integrand, sources, directions))


def _is_trial(terminal: Any) -> bool:
    return isinstance(terminal, Field) and isinstance(terminal.source, Argument) and terminal.source.role == TRIAL


def _with_trial(integrand: sp.Expr) -> sp.Expr:
    # Any other nonlinear term stays nonlinear and is refused at assembly, but a step would silently vanish.
    for node in nodes_of(integrand):
        if isinstance(node, (*_FLAT, sp.Rel)) and any(map(_is_trial, terminals_in(node))):
            raise AgfgenError(f"{brief(node)} is not linear in the trial function. Use a Function, and solve F == 0.")
    return vary(integrand, lambda field: field if _is_trial(field) else 0)


def lhs(form: Form) -> Form:
    """The terms of a form that hold the trial function."""
    form = as_form(form, "The operand of lhs")
    if "lhs" not in form.memo:  # so that lhs(F) inside a loop keeps its solver
        form.memo["lhs"] = _mapped(form, _with_trial)
    return form.memo["lhs"]


def rhs(form: Form) -> Form:
    """The other terms, with their sign turned, so that `F == 0` means `lhs(F) == rhs(F)`."""

    def without_trial(integrand: sp.Expr) -> sp.Expr:
        return -integrand.xreplace(dict.fromkeys(filter(_is_trial, terminals_in(integrand)), sp.S.Zero))

    return _mapped(as_form(form, "The operand of rhs"), without_trial)
