"""Gives each part of the boundary its one condition."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from agfgen.domain.boundary import check_names
from agfgen.domain.domain import Domain
from agfgen.errors import AgfgenError, brief, warn
from agfgen.forms.data import Data, Expression, as_shaped, entries
from agfgen.forms.form import Measure, ds
from agfgen.forms.terminals import AXES, Constant
from agfgen.shapes.base import DEFAULT_NAME

REST = "*"

Key: TypeAlias = str | tuple[str, ...]  # a name of a part of the boundary, several names, or REST
# Type checkers want the very type of the keys, which for a dictionary with both kinds they take to be Sequence[str].
Conditions: TypeAlias = (
    Mapping[Key, Data] | Mapping[str, Data] | Mapping[tuple[str, ...], Data] | Mapping[Sequence[str], Data]
)


@dataclass(frozen=True)
class Given:
    """A condition as the user states it."""

    kind: str  # the argument that it came in, such as "velocity"
    names: tuple[str, ...]
    data: Expression | None = None


@dataclass(frozen=True)
class Condition:
    """A condition with the parts of the boundary that it rules."""

    kind: str
    parts: tuple[str, ...]  # keys of `Boundary.parts`; there is at least one
    data: Expression | None

    @property
    def ds(self) -> Measure:
        return ds(*self.parts)


def with_constants(value: Expression) -> Expression:
    """Plain numbers become a Constant, so that all values share one kernel."""
    return Constant(value) if all(entry.is_Number and entry.is_finite for entry in entries(value)) else value


def checked_names(domain: Domain, key: object) -> tuple[str, ...]:
    names = tuple(key) if isinstance(key, Iterable) and not isinstance(key, str) else (key,)
    if not all(isinstance(name, str) for name in names):
        raise AgfgenError(f"A boundary is picked by a name, a tuple of names or '*', not by {brief(repr(key))}.")
    check_names(domain.mesh, tuple(name for name in names if name != REST))
    return names


def given_names(domain: Domain, kind: str, names: Iterable[str] | None) -> list[Given]:
    """A condition that has no data."""
    return [Given(kind, checked_names(domain, () if names is None else names))]


def given_table(domain: Domain, kind: str, table: Conditions | None, shape: tuple[int, ...]) -> list[Given]:
    """Conditions whose data are scalars or vectors of this shape."""
    if not isinstance(table, Mapping | None):
        values, zero = ("vectors", (0,) * shape[0]) if shape else ("values", 0)
        raise AgfgenError(f"{kind} must map boundary names to {values}, as in {{'*': {zero}}}.")
    return [
        Given(kind, checked_names(domain, key), as_shaped(data, shape, f"The {kind} on {key!r}"))
        for key, data in (table or {}).items()
    ]


def _parts_named(domain: Domain, name: str) -> set[str]:
    return {key for key, part in domain.boundary.parts.items() if name in part.names}


def share_out(domain: Domain, names: Collection[str]) -> dict[str, list[str]]:
    """The parts of the boundary that each name rules, and that REST does. Of a face and a wall, the smaller does."""
    areas = domain.boundary.areas
    shares: dict[str, list[str]] = {name: [] for name in (*names, REST)}
    for key, part in domain.boundary.parts.items():
        ruler, *rivals = [name for name in part.names if name in names] or [REST]
        for wall in rivals:
            if areas[wall] < (1 - 1e-9) * areas[ruler]:
                ruler = wall
        shares[ruler].append(key)
    return shares


def bare_names(domain: Domain, names: Collection[str]) -> str:
    """For a message, the parts of the boundary that none of the names reach."""
    bare = (domain.boundary.parts[key].names[-1] for key in share_out(domain, names)[REST])
    return ", ".join(map(repr, dict.fromkeys(bare)))


def _check_bounds_something(domain: Domain, name: str) -> None:
    if name in domain.boundaries:
        return
    for axis in set(AXES) & set(domain.grid.periodic):
        if name in (f"{axis}min", f"{axis}max"):
            raise AgfgenError(f"{name!r} is no boundary, because the grid is periodic in {axis}. Remove its condition.")
    if name in domain.boundary.patches and name not in (DEFAULT_NAME, *domain.geometry.regions.patches):
        warn(
            f"The patch {name!r} bounds no fluid in the grid's box, so its condition has no effect. "
            "If the box cuts it off, use Grid(*part.bounds, cells), or give the condition to the box's face."
        )


def _check_agreement(domain: Domain, by_name: Mapping[str, Given]) -> None:
    """A face and a wall that are the same part may both have a condition, if it is the same one."""
    for part in domain.boundary.parts.values():
        if len(part.names) == 1 or not all(name in by_name for name in part.names):
            continue
        face, wall = part.names
        differ = (by_name[face].kind, by_name[face].data) != (by_name[wall].kind, by_name[wall].data)
        if differ and _parts_named(domain, face) == _parts_named(domain, wall):
            raise AgfgenError(f"{wall!r} is all of the face {face!r}, and they have two conditions. Keep one.")


def assign_conditions(domain: Domain, given: list[Given], kinds: str) -> list[Condition]:
    """Each part must get exactly one. `kinds` lists the problem's arguments for conditions, for a message."""
    by_name: dict[str, Given] = {}
    for condition in given:
        for name in condition.names:
            if name in by_name:
                raise AgfgenError(f"{name!r} has two conditions, {by_name[name].kind} and {condition.kind}. Keep one.")
            _check_bounds_something(domain, name)
            by_name[name] = condition
    _check_agreement(domain, by_name)
    bare = "" if REST in by_name else bare_names(domain, by_name)
    if bare:
        raise AgfgenError(f"No condition is given on {bare}. Add each to {kinds}, or use '*' for all the rest.")
    shares = share_out(domain, by_name)
    conditions = []
    for condition in given:
        parts = tuple(key for name in condition.names for key in shares[name])
        if parts:
            data = None if condition.data is None else with_constants(condition.data)
            conditions.append(Condition(condition.kind, parts, data))
    return conditions


def parts_of(conditions: Iterable[Condition], *kinds: str) -> tuple[str, ...]:
    """The parts of the boundary that have a condition of these kinds."""
    return tuple(part for condition in conditions if condition.kind in kinds for part in condition.parts)
