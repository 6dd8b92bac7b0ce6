"""Pieces that are integrated alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from agfgen.arrays import Floats, Integers, Selection
from agfgen.cut.rules import Rule, gauss, outward, point_count, tensor_rule
from agfgen.cut.tree import View


@dataclass(frozen=True)
class CellBatch:
    """Pieces of one level, or their walls, or their facets at one end of an axis, with their rule.

    Its rows are called entities. If it `is_whole`, they are whole cells or facets, and all have the same rule.
    """

    sides: tuple[Integers, ...]  # (entities,) each: their pieces, and for interior facets then those on the '-' side
    rule: Callable[[int, Selection], Rule]  # of some of the entities, by degree
    cost: Callable[[int], Floats]  # (entities,): roughly how many points each has, by degree
    is_whole: bool
    axis: int = -1
    # What it takes to cut them again:
    end: int = 0
    views: tuple[View, ...] = ()
    labels: Integers | None = None  # (entities,): of walls

    def __len__(self) -> int:
        return len(self.pieces)

    @property
    def pieces(self) -> Integers:
        return self.sides[0]

    def sides_of(self, entities: Selection) -> tuple[Integers, ...]:
        return tuple(pieces[entities] for pieces in self.sides)

    def only(self, chosen: Integers) -> "CellBatch":
        return replace(
            self,
            sides=self.sides_of(chosen),
            rule=lambda degree, entities: self.rule(degree, chosen[entities]),
            cost=lambda degree: self.cost(degree)[chosen],
            labels=None if self.labels is None else self.labels[chosen],
        )


def whole_batch(spacing: Floats, sides: tuple[Integers, ...], axis: int = -1, end: int = 1) -> CellBatch:
    """Whole cells with these sides, or their whole facets at one end of an axis."""
    dim = len(spacing)
    is_facet = axis >= 0

    def rule(degree: int, entities: Selection) -> Rule:
        points, weights = gauss(point_count(degree))
        lines = [(points, weights * length) for length in spacing]
        if is_facet:
            lines[axis] = np.array([float(end)]), np.ones(1)
        return tensor_rule(lines, len(sides[0][entities]), outward(dim, axis, end) if is_facet else None)

    def cost(degree: int) -> Floats:
        return np.full(len(sides[0]), point_count(degree) ** (dim - is_facet))

    return CellBatch(sides, rule, cost, is_whole=True, axis=axis, end=end)
