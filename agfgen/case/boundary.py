"""Reads the [boundary] table."""

import math
from collections.abc import Iterable, Sequence
from typing import TypedDict

import numpy as np
import sympy as sp

from agfgen.assembly.assemble import assemble
from agfgen.case.arithmetic import Value
from agfgen.case.entry import Entry
from agfgen.case.shapes import coordinates
from agfgen.domain.domain import Domain
from agfgen.forms.arguments import FacetNormal
from agfgen.forms.form import Measure, ds
from agfgen.forms.terminals import AXES
from agfgen.mesh.grid import face_name
from agfgen.problems.conditions import REST, Key, bare_names, share_out
from agfgen.problems.stokes import flow_conditions
from agfgen.shapes.base import Shape

_KINDS = ("velocity", "traction", "pressure", "slip")


class StokesConditions(TypedDict):
    """The keywords of Stokes that the table gives."""

    velocity: dict[Key, tuple[Value, ...]]
    traction: dict[Key, tuple[Value, ...]]
    slip: list[str]


def check_finite(entry: Entry, data: Sequence[Value], measure: Measure) -> None:
    """Finds what only the domain can show, as with sqrt(x) where x is negative."""
    with entry.blamed():
        if not all(isinstance(value, float) or math.isfinite(assemble(value * measure)) for value in data):
            raise entry.error("The expression is not a finite real number everywhere that it applies.")


def _condition(entry: Entry, normal: Sequence[sp.Expr]) -> tuple[str, tuple[Value, ...]]:
    """The keyword of Stokes that takes it, and its data."""
    kind = entry.one_of(_KINDS)
    dim = len(normal)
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

    def __init__(self, entry: Entry, dim: int, shape: Shape | None, patches: Iterable[str]) -> None:
        faces = [face_name(axis, end) for axis, end in np.ndindex(dim, 2)]
        walls = () if shape is None else shape.wall_names
        self.entry = entry
        self.parts = entry.table(dict.fromkeys([*faces, *walls, *patches, REST]), "boundary name")
        any_normal = [sp.Symbol(f"n{axis}", real=True) for axis in AXES[:dim]]
        for part in self.parts.values():
            _condition(part, any_normal)

    def arguments(self, domain: Domain) -> StokesConditions:
        given: StokesConditions = {"velocity": {}, "traction": {}, "slip": []}
        for name, part in self.parts.items():
            kind, data = _condition(part, list(FacetNormal(domain)))
            if kind == "slip":
                given["slip"].append(name)
            else:
                given["velocity" if kind == "velocity" else "traction"][name] = data
        bare = None if REST in self.parts else bare_names(domain, self.parts)
        if bare:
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
            if shares[key]:
                _, data = _condition(part, list(FacetNormal(domain)))
                check_finite(part, data, ds(*shares[key], domain=domain))
