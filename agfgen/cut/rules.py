"""Quadrature rules: all that the rest of agfgen learns about the geometry."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np

from agfgen.arrays import Floats, Integers, Selection, columns_of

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

    def packed(self) -> "Rule":
        """With only the points of its entities, one entity after another."""
        indices = self.indices()
        stop = np.cumsum(self.counts)
        normals = None if self.normals is None else columns_of(self.normals, indices)
        return Rule(columns_of(self.points, indices), self.weights[indices], stop - self.counts, stop, normals)

    def sums(self, values: Floats | None = None) -> Floats:
        """The integral over each entity of one, or of values at the points."""
        weighted = self.weights if values is None else self.weights * values
        totals = np.zeros(len(self.start))
        filled = np.flatnonzero(self.stop > self.start)
        if len(filled):
            filled = filled[np.argsort(self.start[filled], kind="stable")]  # reduceat also sums the gaps
            bounds = np.column_stack([self.start, self.stop])[filled].ravel()
            if np.any(bounds[:-1] == len(weighted)):  # it takes no bound past the last point
                weighted = np.append(weighted, 0.0)
            totals[filled] = np.add.reduceat(weighted[: bounds.max() + 1], bounds[bounds < len(weighted)])[::2]
        return totals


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
