"""Turns conditions into rows of numbers at quadrature points."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.cut.batch import CellBatch
from agfgen.solvers.nullspace.affine import AffineFields
from agfgen.solvers.nullspace.conditions import Condition, Product, Zone
from agfgen.solvers.nullspace.elimination import ROUNDING, Rows
from agfgen.spaces.coefficients import Coefficients
from agfgen.spaces.points import PointBatch

_CHUNK_POINTS = 30_000


class Points:
    """The quadrature points of the `chosen` entities of one of a zone's batches."""

    weights: Floats  # (points,)
    normals: Floats | None  # (dim, points)
    point_to_piece: Integers  # (points,)
    point_to_region: Integers  # (points,)

    def __init__(self, zone: Zone, batch: CellBatch, chosen: Integers, affine: AffineFields) -> None:
        self.affine = affine
        self.rule = batch.rule(zone.degree, chosen).packed()
        counts = self.rule.counts
        self.weights = self.rule.weights
        self.normals = self.rule.normals
        if self.normals is not None:
            self.normals[abs(self.normals) < ROUNDING] = 0  # as on a wall that was turned by a right angle
        sides = batch.sides_of(chosen)
        self._point_batch = PointBatch(affine.mesh, self.rule, sides, batch.axis)
        self.point_to_piece = np.repeat(sides[0], counts)
        self.point_to_region = affine.mesh.regions[self.point_to_piece]
        self._fields: dict[Coefficients, Floats] = {}

    @cached_property
    def _places(self) -> Floats:
        return self._point_batch.places()

    def _coefficient(self, product: Product) -> Floats:
        """Times the weights, which are common to a row and so do no harm."""
        if product.source is None:
            normal = 1 if product.row is None or self.normals is None else self.normals[product.row]
            return product.factor * normal * self.weights
        if product.source not in self._fields:
            self._fields[product.source] = product.source.fields(self._point_batch)
        return product.factor * self._fields[product.source][product.row]

    def _candidate(self, product: Product, candidate: int) -> tuple[Floats | float, Floats | float]:
        """The product's derivative of a candidate, and the size of the numbers that it comes from."""
        coordinates = self.affine.coordinates
        axis = candidate % self.affine.width - 1
        if axis < 0:
            return 1.0, 1.0
        if any(product.own.orders):
            return 1 / coordinates.units[axis], 1 / coordinates.units[axis]
        return coordinates.at(self.point_to_piece, self._places, axis), coordinates.reach[axis]

    def _seen(self, product: Product, wanted: Flags) -> list[int]:
        return [candidate for candidate in self.affine.seen_by(product.own) if wanted[candidate]]

    def rows(self, condition: Condition, wanted: Flags) -> Rows:
        """One for each point, on those candidates that are `wanted`."""
        seen = [self._seen(product, wanted) for product in condition]
        candidates = sorted(set().union(*seen))
        values = np.zeros((len(candidates), len(self.weights)))
        sizes = np.zeros_like(values)
        for product, found in zip(condition, seen, strict=True):
            if found:
                coefficient = self._coefficient(product)
                for candidate in found:
                    value, size = self._candidate(product, candidate)
                    values[candidates.index(candidate)] += coefficient * value
                    sizes[candidates.index(candidate)] += abs(coefficient) * size
        return Rows(self.point_to_region, np.array(candidates, int), values.T, ROUNDING * sizes.T)


def one_in_each_region(zone: Zone, batch: CellBatch, affine: AffineFields) -> Integers:
    """The entity whose points are likely to be furthest apart."""
    fractions = affine.mesh.fractions[batch.pieces]
    scores = abs(fractions - 0.5) if zone.kind in ("ds", "dI") else -fractions
    regions = affine.mesh.regions[batch.pieces]
    least = np.full(affine.mesh.region_count, np.inf)
    np.minimum.at(least, regions, scores)
    best = np.flatnonzero(scores == least[regions])
    _, first_in_region = np.unique(regions[best], return_index=True)
    return np.sort(best[first_in_region])


def chunks(zone: Zone, batch: CellBatch, chosen: Integers) -> Iterator[Integers]:
    """The chosen entities, in runs whose points take little memory."""
    entity_to_chunk = np.cumsum(batch.cost(zone.degree)[chosen]) // _CHUNK_POINTS
    starts = np.flatnonzero(np.diff(entity_to_chunk)) + 1
    return (chunk for chunk in np.split(chosen, starts) if len(chunk))
