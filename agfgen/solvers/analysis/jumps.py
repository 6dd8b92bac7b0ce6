"""Finds a coefficient of a leading term that jumps within cells. The solution has a kink there that no cell follows."""

from collections.abc import Iterator
from itertools import product

import sympy as sp

from agfgen.assembly.integrals import PreparedForm
from agfgen.errors import brief, warn
from agfgen.forms.arguments import TEST, TRIAL
from agfgen.forms.terminals import Field, nodes_of, terminals_in
from agfgen.forms.variation import argument_fields, coefficient_of
from agfgen.parallel import world


def _leading_coefficients(integrand: sp.Expr) -> Iterator[sp.Expr]:
    """Those of a test function's derivative times the same derivative of its trial function."""
    slopes = sorted((field for field in argument_fields(integrand) if any(field.orders)), key=str)
    tests, trials = ([field for field in slopes if field.source.role == role] for role in (TEST, TRIAL))
    for test, trial in product(tests, trials):
        if (test.source.part, test.component, test.orders) == (trial.source.part, trial.component, trial.orders):
            yield coefficient_of(integrand, test, trial)


def _branches(node: sp.Basic) -> list[tuple[sp.Expr, sp.Basic]]:
    """Values with their conditions. There are none unless it is a choice."""
    if isinstance(node, sp.Heaviside | sp.sign):
        return [(node.func(-1), sp.Lt(node.args[0], 0)), (sp.S.One, sp.true)]
    return [tuple(branch) for branch in node.args] if isinstance(node, sp.Piecewise) else []


def _exact(expression: sp.Expr) -> sp.Expr:
    """With the decimals that were meant."""
    return expression.xreplace({number: sp.Rational(f"{float(number):.12g}") for number in expression.atoms(sp.Float)})


def _jumps_at(coefficient: sp.Expr, choice: sp.Basic) -> bool:
    """Whether some branch ends at a place where no other one takes up its value."""
    branches = _branches(choice)
    values = [coefficient.xreplace({choice: value}) for value, _ in branches]
    for place, (_, condition) in enumerate(branches):
        others = values[:place] + values[place + 1 :]
        for border in condition.atoms(sp.Rel):
            if any(isinstance(terminal, Field) for terminal in terminals_in(border)):
                continue  # it moves with a solution, which materials cannot
            constant, rest = _exact(border.lhs - border.rhs).as_coeff_Add()
            if all(sp.expand(_exact(values[place] - other).subs(rest, -constant)) != 0 for other in others):
                return True
    return False


def _jumping_choices(form: PreparedForm) -> Iterator[sp.Basic]:
    for prepared in form.integrals:
        if prepared.integral.measure.kind == "dx" and prepared.is_split:
            for coefficient in _leading_coefficients(prepared.integral.integrand):
                choices = sorted(filter(_branches, nodes_of(coefficient)), key=sp.default_sort_key)
                yield from (choice for choice in choices if _jumps_at(coefficient, choice))


def warn_of_jumps(form: PreparedForm) -> None:
    choice = next(_jumping_choices(form), None)
    text = world.first(None if choice is None else brief(choice, 100))
    if text:
        warn(
            f"The coefficient {text} of a leading term jumps within cells, so the solution converges only at first "
            "order. Give the Domain materials=, write the coefficient with ByMaterial, and join the materials with "
            "nitsche(…, measure=dI)."
        )
