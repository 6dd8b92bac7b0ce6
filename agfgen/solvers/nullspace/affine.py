"""The candidates for a null space: fields that are affine on one connected region, and zero on the others."""

import numpy as np

from agfgen.codegen.integrand import Derivative
from agfgen.parallel import world
from agfgen.spaces.function import node_places
from agfgen.spaces.space import Space


class AffineFields:
    """Each component of each part has `width` candidates: 1, and then each coordinate.

    Coordinates are counted in cells from the middle of the region.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.mesh = space.domain.mesh
        self.width = 1 + space.domain.dim
        self._first_components = np.cumsum([0, *(part.components for part in space.parts)])
        self.count = int(self._first_components[-1]) * self.width
        self._first_layers = self._find_first_layers()
        self.corners = self._find_corners()

    def constant(self, part: int, component: int) -> int:
        """The number of the candidate 1. Those of the coordinates follow it."""
        return int(self._first_components[part] + component) * self.width

    def seen_by(self, derivative: Derivative) -> list[int]:
        """The candidates for which this derivative is not zero."""
        first = self.constant(derivative.part, derivative.component)
        if not any(derivative.orders):
            return list(range(first, first + self.width))
        return [first + 1 + derivative.orders.index(1)] if sum(derivative.orders) == 1 else []

    def _find_first_layers(self) -> np.ndarray:
        """(regions, dim): where each region begins if it crosses a periodic seam, or -1 if it has no beginning."""
        mesh = self.mesh
        firsts = np.zeros((mesh.region_count, mesh.grid.dim), np.int32)
        for axis in np.flatnonzero(mesh.grid.wraps):
            layers = mesh.positions[:, axis]
            at_seam = mesh.owned & (layers == mesh.grid.cells[axis] - 1)
            crosses = mesh.regions_with(np.flatnonzero(at_seam & (mesh.neighbours[:, axis, 1] >= 0)))
            occupied = np.zeros((mesh.region_count, mesh.grid.cells[axis]), bool)
            occupied[mesh.regions, layers] = True
            empty = world.largest(occupied[crosses]) == 0
            firsts[crosses, axis] = np.where(empty.any(axis=1), empty.argmax(axis=1), -1)
        return firsts

    def _find_corners(self) -> np.ndarray:
        """(cells, dim): the coordinates of each cell's lower corner, which run on across a periodic seam."""
        mesh = self.mesh
        corners = mesh.positions + np.array(mesh.grid.cells) * (mesh.positions < self._first_layers[mesh.regions])
        counts = world.total(np.bincount(mesh.regions, mesh.owned, mesh.region_count))
        sums = world.total(np.array([np.bincount(mesh.regions, row * mesh.owned, len(counts)) for row in corners.T]))
        return corners - np.round(sums / counts).T[mesh.regions]

    def in_space(self) -> np.ndarray:
        """(regions, candidates): a coordinate is not in a space of order 0, or in one that wraps round its axis."""
        has_slopes = np.repeat([part.order > 0 for part in self.space.parts], np.diff(self._first_components))
        found = np.ones((self.mesh.region_count, len(has_slopes), self.width), bool)
        found[:, :, 1:] = has_slopes[:, None] & (self._first_layers >= 0)[:, None]
        return found.reshape(len(found), -1)

    def of_part(self, part: int, weights: np.ndarray) -> np.ndarray:
        """(regions, components, width): one part's share of weights that are given as (regions, candidates)."""
        first, last = self._first_components[part : part + 2]
        return weights.reshape(len(weights), -1, self.width)[:, first:last]

    def values(self, weights: np.ndarray) -> np.ndarray:
        """The unknowns of the combination with these weights, (regions, candidates)."""
        values = np.zeros(self.space.local_size)
        for number, (part, place) in enumerate(zip(self.space.parts, self.space.part_slices, strict=True)):
            own = self.of_part(number, weights)
            if not own.any():
                continue
            regions = self.mesh.regions[part.dofmap.home_cells]
            nodal = own[regions, :, 0]
            if own[:, :, 1:].any():
                cells, places = node_places(part)
                nodal += np.einsum("ncd,nd->nc", own[regions, :, 1:], self.corners[cells] + places)
            values[place] = nodal.ravel()
        return values
