"""Reads the [boundary] table."""

import math
from collections.abc import Sequence
from typing import Any

import sympy as sp

from agfgen.assembly.assemble import assemble
from agfgen.case.entry import Entry
from agfgen.case.shapes import coordinates
from agfgen.domain.domain import Domain
from agfgen.forms.arguments import FacetNormal
from agfgen.forms.form import Measure, ds
from agfgen.forms.terminals import AXES
from agfgen.problems.conditions import REST, bare_names, share_out
from agfgen.problems.stokes import flow_conditions
from agfgen.shapes.base import Shape

_KINDS = ("velocity", "traction", "pressure", "slip")


def check_finite(entry: Entry, data: Sequence[Any], measure: Measure) -> None:
    """Finds what only the domain can show, as with sqrt(x) where x is negative."""
    with entry.blamed():
        if not all(isinstance(value, float) or math.isfinite(assemble(value * measure)) for value in data):
            raise entry.error("The expression is not a finite real number everywhere that it applies.")


def _condition(entry: Entry, normal: Sequence[Any]) -> tuple[str, tuple[Any, ...]]:
    kind, dim = entry.one_of(_KINDS), len(normal)
    variables = coordinates(dim) | {f"n{axis}": component for axis, component in zip(AXES, normal, strict=False)}
    if kind == "slip":
        if entry[kind].value is not True:
            raise entry[kind].error("Write slip = true, or give another condition.")
        return kind, ()
    if kind == "pressure":
        pressure = entry[kind].scalar(variables)
        return "traction", tuple(-pressure * component for component in normal)
    return kind, entry[kind].vector(dim, variables)


class Boundary:
    """The conditions. All that needs no domain is checked at once, as cutting the grid may take long."""

    def __init__(self, entry: Entry, dim: int, shape: Shape | None) -> None:
        faces = [f"{axis}{end}" for axis in AXES[:dim] for end in ("min", "max")]
        names = dict.fromkeys([*faces, *(() if shape is None else shape.wall_names), REST])
        self.entry, self.parts = entry, entry.table(names, "boundary name")
        for part in self.parts.values():
            _condition(part, [sp.Symbol(f"n{axis}", real=True) for axis in AXES[:dim]])

    def arguments(self, domain: Domain) -> dict[str, Any]:
        """Those of Stokes."""
        given: dict[str, Any] = {"velocity": {}, "traction": {}, "slip": {}}
        for name, part in self.parts.items():
            kind, data = _condition(part, list(FacetNormal(domain)))
            given[kind][name] = data
        if REST not in self.parts and (bare := bare_names(domain, self.parts)):
            raise self.entry.error(
                f"No condition is given on {bare}. "
                f'Add each, or add "*" = {{ velocity = {[0] * domain.dim} }} for all the rest.'
            )
        with self.entry.blamed():
            flow_conditions(domain, **given)
        return given

    def check_values(self, domain: Domain) -> None:
        shares = share_out(domain, self.parts)
        for key, part in self.parts.items():
            if names := shares[key]:
                check_finite(part, _condition(part, list(FacetNormal(domain)))[1], ds(*names, domain=domain))
