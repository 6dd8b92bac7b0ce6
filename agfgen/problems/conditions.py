"""Gives each part of the boundary its one condition."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from agfgen.errors import AgfgenError, brief
from agfgen.forms.data import as_shaped, entries
from agfgen.forms.terminals import AXES, Constant
from agfgen.geometry.domain import Domain
from agfgen.geometry.measures import check_names

REST = "*"


@dataclass(frozen=True)
class Condition:
    kind: str  # "velocity", "traction" or "slip"
    names: tuple[str, ...]  # never empty, nor is any of its parts
    data: Any


def vector_data(data: Any, dim: int, what: str) -> Any:
    """A vector. Plain numbers become a Constant, so that all values share one kernel."""
    vector = as_shaped(data, (dim,), what)
    return Constant(vector) if all(entry.is_Number and entry.is_finite for entry in entries(vector)) else vector


def checked_names(domain: Domain, key: Any) -> tuple[str, ...]:
    names = tuple(key) if isinstance(key, Iterable) and not isinstance(key, str) else (key,)
    if not all(isinstance(name, str) for name in names):
        raise AgfgenError(f"A boundary is picked by a name, a tuple of names or '*', not by {brief(repr(key))}.")
    check_names(domain._mesh, tuple(name for name in names if name != REST))
    return names


def _check_not_periodic(domain: Domain, name: str) -> None:
    for axis in set(AXES) & set(domain.grid.periodic):
        if name in (f"{axis}min", f"{axis}max") and name not in domain.boundaries:
            raise AgfgenError(f"{name!r} is no boundary, because the grid is periodic in {axis}. Remove its condition.")


def assign_conditions(domain: Domain, velocity: Any, traction: Any, slip: Any) -> list[Condition]:
    given = [("slip", checked_names(domain, () if slip is None else slip), None)]
    for kind, table in (("velocity", velocity), ("traction", traction)):
        if not isinstance(table, Mapping | None):
            raise AgfgenError(f"{kind} must map boundary names to vectors, as in {{'*': {(0,) * domain.dim}}}.")
        for key, data in (table or {}).items():
            given.append((kind, checked_names(domain, key), vector_data(data, domain.dim, f"The {kind} on {key!r}")))
    kinds: dict[str, str] = {}
    for kind, names, _ in given:
        for name in names:
            _check_not_periodic(domain, name)
            if name in kinds:
                raise AgfgenError(f"{name!r} has two conditions, {kinds[name]} and {kind}. Keep one.")
            kinds[name] = kind
    rest = [name for name in domain.boundaries if name not in kinds]
    if rest and REST not in kinds:
        raise AgfgenError(
            f"No condition is given on {', '.join(map(repr, rest))}. "
            "Add each to velocity, traction or slip, or use '*' for all the rest."
        )
    conditions = []
    for kind, names, data in given:
        present = [name for name in names if name in domain.boundaries] + rest * (REST in names)
        if present:
            conditions.append(Condition(kind, tuple(present), data))
    return conditions
