"""The candidates for a null space: fields that are affine on one connected region, and zero on the others."""

import numpy as np

from agfgen.arrays import Flags, Floats
from agfgen.codegen.integrand import Derivative
from agfgen.domain.regions import RegionCoordinates
from agfgen.spaces.space import Space


class AffineFields:
    """Each component of each part has `width` candidates: 1, and then each of the `coordinates`."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.mesh = space.domain.mesh
        self.width = 1 + space.domain.dim
        self._first_components = np.cumsum([0, *(part.components for part in space.parts)])
        self.count = int(self._first_components[-1]) * self.width
        self.coordinates = RegionCoordinates(self.mesh)

    def constant(self, part: int, component: int) -> int:
        """The number of the candidate 1. Those of the coordinates follow it."""
        return int(self._first_components[part] + component) * self.width

    def seen_by(self, derivative: Derivative) -> list[int]:
        """The candidates for which this derivative is not zero."""
        first = self.constant(derivative.part, derivative.component)
        if not any(derivative.orders):
            return list(range(first, first + self.width))
        return [first + 1 + derivative.orders.index(1)] if sum(derivative.orders) == 1 else []

    def in_space(self) -> Flags:
        """(regions, candidates): a coordinate is not in a space of order 0, or in one that wraps round its axis."""
        has_slopes = np.repeat([part.order > 0 for part in self.space.parts], np.diff(self._first_components))
        found = np.ones((self.mesh.region_count, len(has_slopes), self.width), bool)
        found[:, :, 1:] = has_slopes[:, None] & self.coordinates.exist[:, None]
        for number, part in enumerate(self.space.parts):
            if part.on:
                is_absent = ~self.mesh.regions_with(part.lives_in[self.mesh.materials])
                found[is_absent, slice(*self._first_components[number : number + 2])] = False
        return found.reshape(len(found), -1)

    def of_part(self, part: int, weights: Floats) -> Floats:
        """(regions, components, width): one part's share of weights that are given as (regions, candidates)."""
        first, last = self._first_components[part : part + 2]
        return weights.reshape(len(weights), -1, self.width)[:, first:last]

    def involves(self, part: int, modes: Floats) -> Flags:
        """(modes, regions): whether they have a share in one part. They are given as (modes, regions, candidates)."""
        return np.array([self.of_part(part, mode).any(axis=(1, 2)) for mode in modes])

    def values(self, weights: Floats) -> Floats:
        """The unknowns of the combination with these weights, (regions, candidates)."""
        values = np.zeros(self.space.local_size)
        for number, (part, unknowns) in enumerate(zip(self.space.parts, self.space.part_slices, strict=True)):
            own = self.of_part(number, weights)
            if not own.any():
                continue
            regions = self.mesh.regions[part.dofmap.node_to_piece]
            nodal = own[regions, :, 0]
            if own[:, :, 1:].any():
                points = self.coordinates.at(part.dofmap.node_to_piece, part.node_places)
                nodal += np.einsum("ncd,nd->nc", own[regions, :, 1:], points)
            values[unknowns] = nodal.ravel()
        return values
