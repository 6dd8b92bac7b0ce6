"""Quadrature rules: all that the rest of agfgen learns about the geometry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Any

import numpy as np

from agfgen.mesh.grid import Grid

MAX_GAUSS = 64


@dataclass(frozen=True)
class Rule:
    """Points in the unit cell with weights in physical units. Entity i has those from start[i] to stop[i]."""

    points: np.ndarray  # (dim, points)
    weights: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    normals: np.ndarray | None = None
    lines: tuple[np.ndarray, ...] = ()  # if every entity has the tensor product of these

    def __getitem__(self, entities: np.ndarray | slice) -> "Rule":
        return replace(self, start=self.start[entities], stop=self.stop[entities])

    def indices(self) -> np.ndarray:
        """The points of all entities, one entity after another."""
        counts = self.stop - self.start
        return np.repeat(self.start - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())

    def sums(self, values: np.ndarray | None = None) -> np.ndarray:
        """The integral over each entity of one, or of values at the points."""
        weighted = np.append(self.weights if values is None else self.weights * values, 0.0)
        if not len(self.start):
            return np.zeros(0)
        order = np.argsort(self.start, kind="stable")  # reduceat also sums the gaps, so keep them short
        totals = np.empty(len(order))
        totals[order] = np.add.reduceat(weighted, np.column_stack([self.start, self.stop])[order].ravel())[::2]
        return np.where(self.stop > self.start, totals, 0.0)


@dataclass(frozen=True)
class Entities:
    """Cells, or facets of one direction, that are integrated alike."""

    cells: np.ndarray  # numbers of active cells; for an interior facet, that of its '+' side
    rule: Callable[[int, slice | np.ndarray], Rule]  # of some of the entities, by degree
    cost: Callable[[int], np.ndarray]  # roughly how many points each entity has, by degree
    whole: bool
    others: np.ndarray | None = None  # the '-' sides of interior facets
    axis: int = -1
    # What it takes to cut them again:
    end: int = 0
    views: tuple[Any, ...] = ()
    labels: np.ndarray | None = None  # of walls


def point_count(degree: int) -> int:
    """Gauss points on a line that make a polynomial of this degree exact."""
    return degree // 2 + 1


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def tensor_rule(lines: Sequence[tuple[np.ndarray, np.ndarray]], count: int, normal: np.ndarray | None = None) -> Rule:
    """The product of one-dimensional rules, for `count` entities."""
    points = np.array(np.meshgrid(*(line[0] for line in lines), indexing="ij")).reshape(len(lines), -1)
    weights = reduce(np.multiply.outer, (line[1] for line in lines)).ravel()
    normals = None if normal is None else np.repeat(normal[:, None], len(weights), axis=1)
    ranges = np.zeros(count, np.int64), np.full(count, len(weights), np.int64)
    return Rule(points, weights, *ranges, normals, tuple(line[0] for line in lines))


def whole_entities(
    grid: Grid, cells: np.ndarray, axis: int = -1, end: int = 1, others: np.ndarray | None = None
) -> Entities:
    """Whole cells, or their whole facets at one end of an axis."""

    def rule(degree: int, part: slice | np.ndarray) -> Rule:
        points, weights = gauss(point_count(degree))
        lines = [(points, weights * spacing) for spacing in grid.spacing]
        if axis >= 0:
            lines[axis] = np.array([float(end)]), np.ones(1)
        return tensor_rule(lines, len(cells[part]), outward(grid, axis, end) if axis >= 0 else None)

    def cost(degree: int) -> np.ndarray:
        return np.full(len(cells), point_count(degree) ** (grid.dim - (axis >= 0)))

    return Entities(cells, rule, cost, True, others, axis, end)


def outward(grid: Grid, axis: int, end: int) -> np.ndarray:
    return np.eye(grid.dim)[axis] * (2 * end - 1) + 0.0
