"""A solved flow."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from agfgen.assembly.assemble import assemble
from agfgen.forms.arguments import FacetNormal
from agfgen.forms.form import Measure, ds
from agfgen.forms.operators import dot
from agfgen.problems.conditions import REST, Condition, checked_names


class Flow:
    """The Functions `velocity` and `pressure`, and the count of `iterations` (0 for a direct solve)."""

    def __init__(self, velocity: Any, pressure: Any, tractions: list[tuple[Condition, Any]], iterations: int) -> None:
        self.velocity, self.pressure, self.iterations = velocity, pressure, iterations
        self._tractions, self._domain = tractions, velocity.space.domain

    def _parts(self, name: Any) -> Iterator[tuple[Condition, Any, Measure]]:
        names = checked_names(self._domain, name)
        for condition, traction in self._tractions:
            if chosen := [part for part in condition.names if part in names or REST in names]:
                yield condition, traction, ds(*chosen, domain=self._domain)

    def force(self, name: str | tuple[str, ...]) -> np.ndarray:
        """The force of the fluid on a part of the boundary, on several, or on all ("*")."""
        forces = [[-assemble(entry * part) for entry in traction] for _, traction, part in self._parts(name)]
        return sum(np.array(forces), np.zeros(self._domain.dim))

    def flux(self, name: str | tuple[str, ...]) -> float:
        """The volume that leaves through a part in unit time. Where the velocity is given, that counts."""
        normal = FacetNormal(self._domain)
        velocities = [
            (c.data if c.kind == "velocity" else self.velocity, part)
            for c, _, part in self._parts(name)
            if c.kind != "slip"
        ]
        return float(sum(assemble(dot(velocity, normal) * part) for velocity, part in velocities))
