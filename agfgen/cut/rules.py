"""Quadrature rules: all that the rest of agfgen learns about the geometry."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np

from agfgen.arrays import Floats, Integers, Selection

MAX_GAUSS = 64


@dataclass(frozen=True)
class Rule:
    """Points in the unit cell with weights in physical units. Entity i has those from start[i] to stop[i]."""

    points: Floats  # (dim, points)
    weights: Floats  # (points,)
    start: Integers  # (entities,)
    stop: Integers  # (entities,)
    normals: Floats | None = None  # (dim, points)
    lines: tuple[Floats, ...] = ()  # if every entity has the tensor product of these

    def __getitem__(self, entities: Selection) -> "Rule":
        return replace(self, start=self.start[entities], stop=self.stop[entities])

    @property
    def counts(self) -> Integers:
        """Of each entity's points."""
        return self.stop - self.start

    def indices(self) -> Integers:
        """The points of all entities, one entity after another."""
        counts = self.counts
        return np.repeat(self.start - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())

    def sums(self, values: Floats | None = None) -> Floats:
        """The integral over each entity of one, or of values at the points."""
        weighted = np.append(self.weights if values is None else self.weights * values, 0.0)
        if not len(self.start):
            return np.zeros(0)
        order = np.argsort(self.start, kind="stable")  # reduceat also sums the gaps, so keep them short
        totals = np.empty(len(order))
        totals[order] = np.add.reduceat(weighted, np.column_stack([self.start, self.stop])[order].ravel())[::2]
        return np.where(self.stop > self.start, totals, 0.0)


def point_count(degree: int) -> int:
    """Gauss points on a line that make a polynomial of this degree exact."""
    return degree // 2 + 1


@cache
def gauss(count: int) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def tensor_rule(lines: Sequence[tuple[Floats, Floats]], count: int, normal: Floats | None = None) -> Rule:
    """The product of one-dimensional rules, for `count` entities."""
    points = np.array(np.meshgrid(*(line[0] for line in lines), indexing="ij")).reshape(len(lines), -1)
    weights = reduce(np.multiply.outer, (line[1] for line in lines)).ravel()
    normals = None if normal is None else np.repeat(normal[:, None], len(weights), axis=1)
    start = np.zeros(count, np.int64)
    return Rule(points, weights, start, start + len(weights), normals, tuple(line[0] for line in lines))


def outward(dim: int, axis: int, end: int) -> Floats:
    """The normal of a cell's facet."""
    return np.eye(dim)[axis] * (2 * end - 1) + 0.0
