"""Gives each part of the boundary its one condition."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from agfgen.domain.domain import Domain
from agfgen.domain.measures import check_names
from agfgen.errors import AgfgenError, brief, warn
from agfgen.forms.data import as_shaped, entries
from agfgen.forms.terminals import AXES, Constant
from agfgen.shapes.shape import DEFAULT_NAME

REST = "*"


@dataclass(frozen=True)
class Condition:
    kind: str  # "velocity", "traction" or "slip"
    names: tuple[str, ...]  # once it is assigned: the keys of its pieces of the boundary, and never none
    data: Any


def vector_data(data: Any, dim: int, what: str) -> Any:
    """A vector. Plain numbers become a Constant, so that all values share one kernel."""
    vector = as_shaped(data, (dim,), what)
    return Constant(vector) if all(entry.is_Number and entry.is_finite for entry in entries(vector)) else vector


def checked_names(domain: Domain, key: Any) -> tuple[str, ...]:
    names = tuple(key) if isinstance(key, Iterable) and not isinstance(key, str) else (key,)
    if not all(isinstance(name, str) for name in names):
        raise AgfgenError(f"A boundary is picked by a name, a tuple of names or '*', not by {brief(repr(key))}.")
    check_names(domain.mesh, tuple(name for name in names if name != REST))
    return names


def _check_not_periodic(domain: Domain, name: str) -> None:
    for axis in set(AXES) & set(domain.grid.periodic):
        if name in (f"{axis}min", f"{axis}max") and name not in domain.boundaries:
            raise AgfgenError(f"{name!r} is no boundary, because the grid is periodic in {axis}. Remove its condition.")


def _extent(domain: Domain, name: str) -> dict[str, float]:
    """The area of each piece that has the name."""
    return {key: piece.area for key, piece in domain._pieces.items() if name in piece.names}


def share_out(domain: Domain, names: Collection[str]) -> dict[str, list[str]]:
    """The pieces of the boundary that each name rules, and that REST does. Of a face and a wall, the smaller does."""
    shares: dict[str, list[str]] = {name: [] for name in (*names, REST)}
    for key, piece in domain._pieces.items():
        ruler, *rivals = [name for name in piece.names if name in names] or [REST]
        for wall in rivals:
            if sum(_extent(domain, wall).values()) < (1 - 1e-9) * sum(_extent(domain, ruler).values()):
                ruler = wall
        shares[ruler].append(key)
    return shares


def bare_names(domain: Domain, names: Collection[str]) -> str:
    """For a message, the parts of the boundary that none of the names reach."""
    bare = (domain._pieces[key].names[-1] for key in share_out(domain, names)[REST])
    return ", ".join(map(repr, dict.fromkeys(bare)))


def _check_agreement(domain: Domain, given: Mapping[str, Condition]) -> None:
    """A face and a wall that are the same part may both have a condition, if it is the same one."""
    for piece in domain._pieces.values():
        if len(piece.names) == 1 or not all(name in given for name in piece.names):
            continue
        face, wall = piece.names
        differ = (given[face].kind, given[face].data) != (given[wall].kind, given[wall].data)
        if differ and _extent(domain, face).keys() == _extent(domain, wall).keys():
            raise AgfgenError(f"{wall!r} is all of the face {face!r}, and they have two conditions. Keep one.")


def assign_conditions(domain: Domain, velocity: Any, traction: Any, slip: Any) -> list[Condition]:
    given = [Condition("slip", checked_names(domain, () if slip is None else slip), None)]
    for kind, table in (("velocity", velocity), ("traction", traction)):
        if not isinstance(table, Mapping | None):
            raise AgfgenError(f"{kind} must map boundary names to vectors, as in {{'*': {(0,) * domain.dim}}}.")
        for key, data in (table or {}).items():
            names = checked_names(domain, key)
            given.append(Condition(kind, names, as_shaped(data, (domain.dim,), f"The {kind} on {key!r}")))
    by_name: dict[str, Condition] = {}
    for condition in given:
        for name in condition.names:
            _check_not_periodic(domain, name)
            if name in by_name:
                raise AgfgenError(f"{name!r} has two conditions, {by_name[name].kind} and {condition.kind}. Keep one.")
            by_name[name] = condition
            if name in domain._patches and name != DEFAULT_NAME and name not in domain.boundaries:
                warn(
                    f"The patch {name!r} bounds no fluid in the grid's box, so its condition has no effect. "
                    "If the box cuts it off, use Grid(*part.bounds, cells), or give the condition to the box's face."
                )
    _check_agreement(domain, by_name)
    if REST not in by_name and (bare := bare_names(domain, by_name)):
        raise AgfgenError(
            f"No condition is given on {bare}. Add each to velocity, traction or slip, or use '*' for all the rest."
        )
    shares = share_out(domain, by_name)
    conditions = []
    for condition in given:
        if present := tuple(key for name in condition.names for key in shares[name]):
            data = None if condition.data is None else vector_data(condition.data, domain.dim, condition.kind)
            conditions.append(Condition(condition.kind, present, data))
    return conditions
