"""The active cells of a grid, and how they are joined."""

import copy
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from agfgen.codegen.source import Source, plain_source
from agfgen.errors import AgfgenError
from agfgen.forms.terminals import AXES
from agfgen.geometry.aggregation import aggregate
from agfgen.geometry.cutter import OUTSIDE, UNDECIDED, CutSet, classify, distances
from agfgen.geometry.facets import FULL, FacetFinder
from agfgen.geometry.grid import Grid
from agfgen.geometry.regions import Region
from agfgen.geometry.tree import View, pack
from agfgen.jit.library import load

_TOUCHING = 1e-6  # a wet facet this small, against the fluid in its cells, is only a point of contact
_SPECK = 1e-12  # cells; a fluid region this small is rounding
ON_WALL = 1e-6  # cells; a point this near to the domain counts as in it


def face_name(axis: int, end: int) -> str:
    return AXES[axis] + ("min", "max")[end]


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Labels of the connected parts of a graph, from the two ends of its edges."""
    links = scipy.sparse.coo_array((np.ones(first.size, bool), (first.ravel(), second.ravel())), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _entities_source(dim: int) -> Source:
    return plain_source("cut/entities.c.j2", dim=dim)


class Mesh:
    """Active cells are numbered in the grid's order. `number` maps a flat grid index to that number, or to -1."""

    def __init__(self, grid: Grid, region: Region, shape_names: tuple[str, ...], root_fraction: float) -> None:
        self.grid, dim = grid, grid.dim
        self.names = tuple(dict.fromkeys([*(face_name(*face) for face in np.ndindex(dim, 2)), *shape_names]))
        self.shape = pack(grid, self.names, View(region))
        states = classify(grid, self.shape)

        self.near_wall = np.flatnonzero(states == UNDECIDED)
        self.cut = CutSet(grid, self.shape, np.argwhere(states == UNDECIDED))
        fractions = (states.ravel() != OUTSIDE).astype(float)
        fractions[self.near_wall] = np.where(self.cut.fractions > FULL, 1, self.cut.fractions)
        states.ravel()[fractions == 0] = OUTSIDE

        finder, periodic = FacetFinder(grid, region, self.names, states), np.flatnonzero(grid._wraps).tolist()
        joints = [finder.interior(axis) for axis in range(dim)] + [finder.seam(axis) for axis in periodic]
        joints = [
            f.where(f.fractions > _TOUCHING * np.minimum(fractions[f.cells], fractions[f.others])) for f in joints
        ]
        self.joints = joints
        self.box_faces = [finder.box_face(axis, end) for axis, end in np.ndindex(dim, 2) if axis not in periodic]
        self.seam_walls = [finder.seam_wall(axis, end) for axis, end in np.ndindex(dim, 2) if axis in periodic]
        self.root_fraction = root_fraction
        self._activate(*self._connected_cells(fractions))

    def only(self, regions: np.ndarray) -> "Mesh":
        """A mesh of some of the regions, which shares this one's rules."""
        mesh, kept = copy.copy(self), np.isin(self.regions, regions)
        for cached in ("entities", "seam_wall_labels"):
            vars(mesh).pop(cached, None)
        mesh._activate(np.flatnonzero(self.number >= 0)[kept], self.fractions[kept], self.regions[kept])
        return mesh

    def _connected_cells(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells that hold fluid, their fractions, and labels of their connected regions."""
        links = np.concatenate([np.array([facets.cells, facets.others]) for facets in self.joints], axis=1)
        labels = components(len(fractions), *links)
        active = np.flatnonzero(np.bincount(labels, fractions)[labels] > _SPECK)
        if not len(active):
            raise AgfgenError(
                f"The domain is empty: no part of {self.grid} is inside the shape. "
                "Check the shape's position and size, and use ~shape for the space round it."
            )
        return active, fractions[active], labels[active]

    def _activate(self, active: np.ndarray, fractions: np.ndarray, labels: np.ndarray) -> None:
        dim = self.grid.dim
        self.number = np.full(np.prod(self.grid.cells), -1, np.int32)
        self.number[active] = np.arange(len(active))
        self.positions = np.column_stack(np.unravel_index(active, self.grid.cells)).astype(np.int32)
        self.fractions, self.regions = fractions, np.unique(labels, return_inverse=True)[1].astype(np.int32)
        self.joints, self.box_faces, self.seam_walls = (
            [facets.where(self.number[facets.cells] >= 0) for facets in group]
            for group in (self.joints, self.box_faces, self.seam_walls)
        )
        self.neighbours = np.full((len(self.fractions), dim, 2), -1, np.int32)
        areas = np.zeros(self.neighbours.shape, np.float32)
        for facets in self.joints:
            below, above = self.number[facets.cells], self.number[facets.others]
            self.neighbours[below, facets.axis, 1], self.neighbours[above, facets.axis, 0] = above, below
            areas[below, facets.axis, 1] = areas[above, facets.axis, 0] = facets.fractions
        self.aggregates = aggregate(self.fractions, self.neighbours, areas, self.root_fraction)

    @cached_property
    def entities(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of each cell's 3^dim vertices, edges and faces, and for each the flat slot that owns it."""
        dim, count = self.grid.dim, len(self.fractions)
        numbers, owners = np.empty((count, 3**dim), np.int32), np.empty(count * 3**dim, np.int64)
        found = load(_entities_source(dim)).number_entities(
            self.grid.cells,
            self.grid._wraps.astype(np.int32),
            self.number,
            self.neighbours,
            self.aggregates.roots,
            self.aggregates.to_root,
            numbers,
            owners,
        )
        return numbers, owners[:found].copy()

    @cached_property
    def seam_wall_labels(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each of `seam_walls`, how deep in the solid its facets end, and the label of that solid's wall."""
        found = []
        for facets in self.seam_walls:
            rule = facets.cut.usual.inner[facets.members]
            positions = self.positions[self.number[facets.cells]] + rule.points[:, (rule.start + rule.stop) // 2].T
            positions[:, facets.axis] = (1 - facets.end) * self.grid.cells[facets.axis]
            found.append(distances(self.grid, self.shape, positions))
        return found

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The active cell that holds each point, or -1 outside the domain, and the point's place in that cell."""
        grid, counts = self.grid, np.array(self.grid.cells)
        positions = (points - grid.lower) / grid.spacing
        beyond = (positions < -ON_WALL) | (positions > counts + ON_WALL)
        positions = np.where(grid._wraps & beyond, positions % counts, positions)
        inside = np.flatnonzero(~np.any(beyond & ~grid._wraps, axis=1))
        waiting = inside[distances(grid, self.shape, positions[inside])[0] <= ON_WALL]
        cells = np.full(len(points), -1, np.int32)
        # A point on a facet may have its fluid on either side.
        for nudge in [np.zeros(grid.dim), *(2 * ON_WALL * (1 - 2 * np.array(s)) for s in np.ndindex((2,) * grid.dim))]:
            index = np.clip(np.floor(positions[waiting] + nudge), 0, counts - 1).astype(np.int64)
            cells[waiting] = self.number[np.ravel_multi_index(tuple(index.T), grid.cells)]
            waiting = waiting[cells[waiting] < 0]
        return cells, positions - self.positions[cells]
