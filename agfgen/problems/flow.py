"""A solved flow."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from agfgen.assembly.assemble import assemble
from agfgen.domain.domain import Domain
from agfgen.domain.measures import entities_of
from agfgen.forms.arguments import FacetNormal
from agfgen.forms.form import Measure, ds
from agfgen.forms.operators import dot
from agfgen.problems.conditions import REST, Condition, checked_names
from agfgen.spaces.function import snapshot

_CLOSED = 1e-7  # a mean normal this short is quadrature error on a closed surface


def _openings(conditions: list[Condition]) -> list[Condition]:
    return [condition for condition in conditions if condition.kind == "traction"]


def ambient_pressure(domain: Domain, conditions: list[Condition]) -> float:
    """The pressure at the openings, as a mean. It is zero unless every region of fluid has an opening."""
    mesh, names = domain.mesh, tuple(name for condition in _openings(conditions) for name in condition.names)
    cells = [entities.cells for entities in entities_of(mesh, "ds", names)] if names else []
    if not mesh.regions_with(np.concatenate([np.zeros(0, int), *cells])).all():
        return 0.0
    push = sum(assemble(dot(c.data, FacetNormal(domain)) * ds(*c.names, domain=domain)) for c in _openings(conditions))
    return -push / sum(domain._pieces[name].area for name in names)


class Flow:
    """The Functions `velocity` and `pressure`, and the count of `iterations` (0 for a direct solve)."""

    def __init__(
        self,
        velocity: Any,
        pressure: Any,
        conditions: list[Condition],
        tractions: list[Any],
        ambient: float,
        iterations: int,
    ) -> None:
        """`pressure` and `tractions` come less the ambient pressure. Later changes to their data do not reach them."""
        self.velocity, self.pressure, self.iterations = velocity, pressure, iterations
        self._domain, self._ambient = velocity.space.domain, ambient
        self._conditions = [c if c.data is None else replace(c, data=snapshot(c.data)) for c in conditions]
        self._tractions = [snapshot(traction, keep=[velocity]) for traction in tractions]
        pressure.values += ambient

    def _parts(self, name: Any) -> Iterator[tuple[Condition, Any, Measure]]:
        names = set(checked_names(self._domain, name))
        for condition, traction in zip(self._conditions, self._tractions, strict=True):
            if chosen := [key for key in condition.names if names & {REST, *self._domain._pieces[key].names}]:
                yield condition, traction, ds(*chosen, domain=self._domain)

    def force(self, name: str | tuple[str, ...]) -> np.ndarray:
        """The force of the fluid on a part of the boundary, on several, or on all ("*")."""
        force, normal, area = np.zeros(self._domain.dim), np.zeros(self._domain.dim), 0.0
        for _, traction, part in self._parts(name):
            force -= [assemble(entry * part) for entry in traction]
            if self._ambient:
                normal += [assemble(entry * part) for entry in FacetNormal(self._domain)]
                area += sum(self._domain._pieces[name].area for name in part.parts)
        return force + self._ambient * np.where(abs(normal) > _CLOSED * area, normal, 0)

    def flux(self, name: str | tuple[str, ...]) -> float:
        """The volume that leaves through a part in unit time. Where the velocity is given, that counts."""
        flux, normal = 0.0, FacetNormal(self._domain)
        for condition, _, part in self._parts(name):
            if condition.kind != "slip":
                flux += assemble(dot(condition.data if condition.kind == "velocity" else self.velocity, normal) * part)
        return flux
