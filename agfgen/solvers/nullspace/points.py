"""Turns conditions into rows of numbers at quadrature points."""

from collections.abc import Iterator

import numpy as np

from agfgen.cut.batch import CellBatch
from agfgen.cut.rules import Rule
from agfgen.solvers.nullspace.affine import AffineFields
from agfgen.solvers.nullspace.conditions import Condition, Product, Zone
from agfgen.solvers.nullspace.elimination import ROUNDING, Rows
from agfgen.spaces.coefficients import Coefficients
from agfgen.spaces.points import PointBatch

_BATCH_POINTS = 30_000


class Points:
    """The quadrature points of some entities of a zone."""

    def __init__(self, zone: Zone, entities: CellBatch, chosen: np.ndarray, affine: AffineFields) -> None:
        self.affine = affine
        rule = entities.rule(zone.degree, chosen)
        counts = rule.stop - rule.start
        indices = rule.indices()
        self.weights = rule.weights[indices]
        self.normals = None if rule.normals is None else rule.normals.take(indices, axis=1)
        if self.normals is not None:
            self.normals[abs(self.normals) < ROUNDING] = 0  # as on a wall that was turned by a right angle
        stops = np.cumsum(counts)
        self.rule = Rule(rule.points.take(indices, axis=1), self.weights, stops - counts, stops, self.normals)
        sides = entities.sides_of(chosen)
        self.batch = PointBatch(affine.mesh, self.rule, sides, entities.axis)
        self.cells = np.repeat(sides[0], counts)
        self.regions = affine.mesh.regions[self.cells]
        self._fields: dict[Coefficients, np.ndarray] = {}

    def _coefficient(self, product: Product) -> np.ndarray:
        """Times the weights, which are common to a row and so do no harm."""
        if product.source is None:
            normal = 1 if product.row is None or self.normals is None else self.normals[product.row]
            return product.factor * normal * self.weights
        if product.source not in self._fields:
            self._fields[product.source] = product.source.fields(self.batch)
        return product.factor * self._fields[product.source][product.row]

    def _candidate(self, product: Product, candidate: int) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The product's derivative of a candidate, and the size of the numbers that it comes from."""
        coordinates = self.affine.coordinates
        axis = candidate % self.affine.width - 1
        if axis < 0:
            return 1.0, 1.0
        if any(product.own.orders):
            return 1 / coordinates.units[axis], 1 / coordinates.units[axis]
        return coordinates.at(self.cells, self.rule.points.T, axis), coordinates.reach[axis]

    def rows(self, condition: Condition, wanted: np.ndarray) -> Rows:
        """One for each point, on those candidates that are `wanted`."""
        seen = [[c for c in self.affine.seen_by(product.own) if wanted[c]] for product in condition]
        candidates = sorted({candidate for found in seen for candidate in found})
        values = np.zeros((len(candidates), len(self.weights)))
        sizes = np.zeros_like(values)
        for product, found in zip(condition, seen, strict=True):
            if found:
                coefficient = self._coefficient(product)
                for candidate in found:
                    value, size = self._candidate(product, candidate)
                    values[candidates.index(candidate)] += coefficient * value
                    sizes[candidates.index(candidate)] += abs(coefficient) * size
        return Rows(self.regions, np.array(candidates, int), values.T, ROUNDING * sizes.T)


def one_in_each_region(zone: Zone, entities: CellBatch, affine: AffineFields) -> np.ndarray:
    """The entity whose points are likely to be furthest apart."""
    fractions = affine.mesh.fractions[entities.pieces]
    ranks = abs(fractions - 0.5) if zone.kind == "ds" else -fractions
    regions = affine.mesh.regions[entities.pieces]
    least = np.full(affine.mesh.region_count, np.inf)
    np.minimum.at(least, regions, ranks)
    best = np.flatnonzero(ranks == least[regions])
    return np.sort(best[np.unique(regions[best], return_index=True)[1]])


def batches(zone: Zone, entities: CellBatch, chosen: np.ndarray) -> Iterator[np.ndarray]:
    turns = np.cumsum(entities.cost(zone.degree)[chosen]) // _BATCH_POINTS
    return (batch for batch in np.split(chosen, np.flatnonzero(np.diff(turns)) + 1) if len(batch))
