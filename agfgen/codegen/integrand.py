"""Lowers what may hold fields and normals: integrands, and data to interpolate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy as sp

from agfgen.codegen.lower import Lowering, as_atan2
from agfgen.errors import AgfgenError
from agfgen.forms.arguments import TEST, Argument
from agfgen.forms.sampled import Sample
from agfgen.forms.terminals import AXES, MINUS, Field, Normal, Place, Size, Terminal


class Derivative(NamedTuple):
    """One derivative of one component of a test or trial function. `side` is 1 in a facet's '-' cell."""

    part: int
    side: int
    component: int
    orders: tuple[int, ...]  # how often it is differentiated by each coordinate


class Integrand(Lowering):
    """The graph of expressions under a measure of one kind: dx, ds, dS or dI."""

    def __init__(self, expressions: Sequence[sp.Expr], kind: str, dim: int) -> None:
        super().__init__(dim)
        self.kind = kind
        self._has_sides = kind in ("dS", "dI")
        self.inputs: list[Field | Sample | Place] = []  # what is evaluated before the kernel runs, by slot
        self.spaces: dict[int, Any] = {}  # the Space of each role, a class that this layer cannot import
        self.roots = tuple(self(expression) for expression in expressions)  # the node of each

    def leaf_outline(self, leaf: sp.Basic) -> str:
        if isinstance(leaf, Field) and not isinstance(leaf.source, Argument):
            return f"function{leaf.component}{leaf.orders}{leaf.side}"
        return super().leaf_outline(leaf)

    def lower(self, expression: sp.Basic) -> int:
        if isinstance(expression, sp.arg):
            return self(as_atan2(expression))
        return super().lower(expression)

    def terminal(self, terminal: Terminal) -> int:
        if isinstance(terminal, Place) and (not self._has_sides or terminal.axis >= self.dim):
            return self(sp.Symbol(AXES[terminal.axis]))
        if isinstance(terminal, Sample | Place):
            return self._input(terminal)
        if getattr(terminal, "side", "") and not self._has_sides:
            raise AgfgenError(
                f"{terminal} has a side, as jump, avg and restrict give it, which means nothing outside dS and dI."
            )
        if isinstance(terminal, Size):
            return self.constant(terminal)
        if isinstance(terminal, Normal):
            if self.kind == "dx":
                raise AgfgenError(f"The normal {terminal} exists only on ds, dS and dI, not inside the domain.")
            sign = self.graph.number(-1 if terminal.side == MINUS else 1)
            return self.graph.mul(sign, self.graph.node("normal", data=terminal.axis))
        if isinstance(terminal, Field):
            return self._field(terminal)
        return super().terminal(terminal)

    def _input(self, terminal: Field | Sample | Place) -> int:
        self.inputs.append(terminal)
        return self.graph.node("input", data=len(self.inputs) - 1)

    def _field(self, field: Field) -> int:
        source = field.source
        if self.kind == "dS" and not field.side and (any(field.orders) or not source.space.continuous):
            raise AgfgenError(
                f"{field} has two values on a facet. On dS, put it inside jump or avg, or pick a side: "
                "u('+') for a function or its gradient, and restrict(expression, '+') for any expression."
            )
        if not isinstance(source, Argument):
            return self._input(field)
        first_space = self.spaces.setdefault(source.role, source.parent)
        if first_space.parts != source.parent.parts:
            role = "test" if source.role == TEST else "trial"
            raise AgfgenError(f"The form has {role} functions of two spaces. Take them all from one mixed space V * Q.")
        derivative = Derivative(source.part, int(field.side == MINUS), field.component, field.orders)
        return self.graph.node("argument", data=(source.role, derivative))
