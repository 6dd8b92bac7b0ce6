"""Facts about the connected regions of a mesh: which lead through the box, and coordinates that are smooth in each."""

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.domain.cut_mesh import CutMesh
from agfgen.parallel import world
from agfgen.parallel.connectivity import all_pairs, shared_components, winding


def _winding_pieces(mesh: CutMesh, axis: int) -> Flags:
    """Those that are joined to their own copies in other periods."""
    links = mesh.contacts.where(mesh.owned[mesh.contacts.below])
    is_crossing = links.at_seam & (links.axes == axis)
    inner = links.where(~is_crossing)
    crossing = links.where(is_crossing)
    parts = shared_components(mesh.owned, inner.below, inner.above, mesh.halo)
    return np.isin(parts, winding(all_pairs(np.array([parts[crossing.below], parts[crossing.above]]))))


def percolating_regions(mesh: CutMesh, axis: int) -> Integers:
    """Those that lead right through the box along an axis."""
    if mesh.forest.grid.wraps[axis]:
        return np.flatnonzero(mesh.regions_with(_winding_pieces(mesh, axis)))
    inlet, outlet = (mesh.regions_with(mesh.facets.at_box_face(axis, end)) for end in (0, 1))
    return np.flatnonzero(inlet & outlet)


def bodies(mesh: CutMesh) -> tuple[Integers, int]:
    """The connected part of its material that each piece is in, numbered alike on all ranks, and the count of those."""
    links = mesh.links.where(mesh.owned[mesh.links.below])
    labels = shared_components(mesh.owned, links.below, links.above, mesh.halo)
    return labels, int(mesh.largest(labels)) + 1


def _first_layers(mesh: CutMesh, axis: int) -> Integers:
    """(regions,): the layer of cells before each region that crosses a periodic seam, or -1 if it has no beginning."""
    crossing = mesh.contacts.where(mesh.contacts.at_seam & (mesh.contacts.axes == axis))
    crosses = mesh.regions_with(crossing.below)
    occupied = np.zeros((mesh.region_count, mesh.forest.grid.cells[axis]), bool)
    occupied[mesh.regions, mesh.leaves.grid_cells[:, axis]] = True
    empty = world.largest(occupied[crosses]) == 0
    firsts = np.zeros(mesh.region_count, np.int32)
    firsts[crosses] = np.where(empty.any(axis=1), empty.argmax(axis=1), -1)
    return firsts


class RegionCoordinates:
    """Coordinates from about the middle of each region, which run on across a periodic seam.

    Attributes
    ----------
    units : (dim,) the length of a step of 1.
    exist : (regions, dim) False where a region wraps right round the axis.
    reach : (dim,) the size of the numbers that a point's coordinates come from, which sets their rounding.
    """

    def __init__(self, mesh: CutMesh) -> None:
        grid = mesh.forest.grid
        first_layers = np.zeros((mesh.region_count, grid.dim), np.int32)
        for axis in np.flatnonzero(grid.wraps).tolist():
            first_layers[:, axis] = _first_layers(mesh, axis)
        self.units = grid.spacing
        self.exist = first_layers >= 0
        self.reach = np.maximum(abs(grid.lower), abs(grid.upper)) / grid.spacing + grid.cells

        is_past_seam = mesh.leaves.grid_cells < first_layers[mesh.regions]
        corners = mesh.leaves.coordinates(0.0) + np.array(grid.cells) * is_past_seam
        sums = np.column_stack([mesh.sum_by_region(along) for along in corners.T])
        middles = np.round(sums / mesh.sum_by_region(mesh.owned)[:, None])
        self._corners = corners - middles[mesh.regions]
        self._scales = mesh.leaves.scales

    def at(self, pieces: Integers, places: Floats, axis: int | slice = slice(None)) -> Floats:
        """Of a row of `places` in each piece: along all axes, or along one."""
        return self._corners[pieces, axis] + (self._scales[pieces] * places[:, axis].T).T
