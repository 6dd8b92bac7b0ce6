"""The active cells of a grid, and how they are joined."""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from agfgen.codegen.source import Source, plain_source
from agfgen.cut.cutter import OUTSIDE, UNDECIDED, CutSet, classify, distances
from agfgen.cut.facets import FULL, FacetFinder
from agfgen.cut.flush import share_faces
from agfgen.cut.polyhedra import lay_out
from agfgen.cut.tree import View, pack
from agfgen.domain.aggregation import CellGraph, aggregate
from agfgen.errors import AgfgenError
from agfgen.forms.terminals import AXES
from agfgen.jit.library import load
from agfgen.mesh.grid import Grid
from agfgen.mesh.partition import balanced_window
from agfgen.parallel import world
from agfgen.parallel.connectivity import shared_components
from agfgen.parallel.rows import ask
from agfgen.shapes.regions import Region
from agfgen.shapes.shape import DEFAULT_NAME

_TOUCHING = 1e-6  # a wet facet this small, against the fluid in its cells, is only a point of contact
_SPECK = 1e-12  # cells; a fluid region this small is rounding
ON_WALL = 1e-6  # cells; a point this near to the domain counts as in it


def face_name(axis: int, end: int) -> str:
    return AXES[axis] + ("min", "max")[end]


def entities_source(dim: int) -> Source:
    return plain_source("cut/entities.c.j2", dim=dim)


class Mesh:
    """The active cells of a rank's window, in the grid's order. `number` maps a flat index there to them, or to -1.

    Only the cells that are `owned` are cut. Of the others, a rank is told the fractions, wet facets and roots.
    """

    def __init__(self, grid: Grid, region: Region, shape_names: tuple[str, ...], root_fraction: float) -> None:
        self.grid, self.root_fraction = grid, root_fraction
        self.names = tuple(dict.fromkeys([*(face_name(*face) for face in np.ndindex(grid.dim, 2)), *shape_names]))
        self.window = window = balanced_window(grid, region, self.names)
        lay_out(window, region)
        with world.apart():
            self.shape = pack(grid, self.names, View(region))
            states, fractions = self._cut_cells()
        window.halo.update(states)
        window.halo.update(fractions)
        with world.apart():
            self._find_facets(FacetFinder(window, region, self.names, states), fractions)
        hidden = self._names_without_walls(shape_names)
        with world.apart():
            self.face_parts = list(share_faces(window, region, self.names, self.box_faces, hidden))
        self._activate(*self._connected_cells(fractions))

    def _cut_cells(self) -> tuple[np.ndarray, np.ndarray]:
        states = np.full(self.window.size, OUTSIDE, np.int8)
        states.reshape(self.window.shape)[self.window.own] = classify(self.grid, self.shape, self.window.box)
        self.near_wall = np.flatnonzero(states == UNDECIDED)
        self.cut = CutSet(self.grid, self.shape, self.window.positions(self.near_wall))
        fractions = (states != OUTSIDE).astype(float)
        fractions[self.near_wall] = np.where(self.cut.fractions > FULL, 1, self.cut.fractions)
        states[fractions == 0] = OUTSIDE
        return states, fractions

    def _find_facets(self, finder: FacetFinder, fractions: np.ndarray) -> None:
        dim, periodic = self.grid.dim, np.flatnonzero(self.grid.wraps).tolist()
        joints = [finder.interior(axis) for axis in range(dim)] + [finder.seam(axis) for axis in periodic]
        self.joints = [
            f.where(f.fractions > _TOUCHING * np.minimum(fractions[f.cells], fractions[f.others])) for f in joints
        ]
        self.box_faces = [finder.box_face(axis, end) for axis, end in np.ndindex(dim, 2) if axis not in periodic]
        self.seam_walls = [finder.seam_wall(axis, end) for axis, end in np.ndindex(dim, 2) if axis in periodic]

    def _names_without_walls(self, shape_names: tuple[str, ...]) -> set[str]:
        """Those that were given to shapes, but have no wall within the box."""
        cut = self.cut.usual
        areas = world.total(np.bincount(cut.wall_labels, cut.walls.sums(), len(self.names)).astype(float))
        given = set(shape_names) - {DEFAULT_NAME}
        return {name for name, area in zip(self.names, areas, strict=True) if area <= self.least_area} & given

    @property
    def least_area(self) -> float:
        """A shape that only touches a face, or another shape, can leave a wall of the size of rounding."""
        return float(1e-14 * self.cut.full / self.grid.spacing.max())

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
        wet = self.window.owned & (fractions > 0)
        labels = shared_components(wet, links[0], links[1], self.window.halo)
        volumes = world.total(np.bincount(labels[wet], fractions[wet], int(world.largest(labels.max(initial=0))) + 1))
        active = np.flatnonzero((volumes[labels] > _SPECK) & (fractions > 0))
        if not (volumes > _SPECK).any():
            raise AgfgenError(
                f"The domain is empty: no part of {self.grid} is inside the shape. "
                "Check the shape's position and size, and use ~shape for the space round it."
            )
        return active, fractions[active], labels[active]

    def _activate(self, active: np.ndarray, fractions: np.ndarray, labels: np.ndarray) -> None:
        self.number = np.full(self.window.size + 1, -1, np.int32)  # so that -1 stays -1
        self.number[active] = np.arange(len(active))
        self.positions, self.owned = self.window.positions(active), self.window.owned[active]
        self.halo, present = self.window.halo.renumbered(self.number[:-1]), world.distinct(labels)
        self.fractions, self.regions = fractions, np.searchsorted(present, labels).astype(np.int32)
        self.region_count, self.filled_cells = len(present), float(world.total(fractions[self.owned].sum()))
        self.joints, self.box_faces, self.seam_walls = (
            [facets.where(self.number[facets.cells] >= 0) for facets in group]
            for group in (self.joints, self.box_faces, self.seam_walls)
        )
        self.face_parts = [(wall, facets.where(self.number[facets.cells] >= 0)) for wall, facets in self.face_parts]
        self.neighbours, areas = self._neighbours(active)
        keys = np.ravel_multi_index(tuple(self.positions.T), self.grid.cells)
        graph = CellGraph(keys, self.neighbours, areas, self.owned, self.halo)
        self.aggregates = aggregate(self.fractions, graph, self.root_fraction)

    def _neighbours(self, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wet = np.full(self.positions.shape, -1, np.float32)
        for facets in self.joints:
            wet[self.number[facets.cells], facets.axis] = facets.fractions
        self.halo.update(wet)
        neighbours, areas = np.full((*wet.shape, 2), -1, np.int32), np.zeros((*wet.shape, 2), np.float32)
        for axis, fractions in enumerate(wet.T):
            above = self.number[self.window.ahead(axis, active)]
            below = np.flatnonzero((fractions >= 0) & (above >= 0))
            above = above[below]
            neighbours[below, axis, 1], neighbours[above, axis, 0] = above, below
            areas[below, axis, 1] = areas[above, axis, 0] = fractions[below]
        return neighbours, areas

    def regions_with(self, cells: np.ndarray) -> np.ndarray:
        """Whether each region holds any of the cells that any rank names."""
        return world.largest(np.bincount(self.regions[cells], minlength=self.region_count)) > 0

    @cached_property
    def entities(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of each cell's 3^dim vertices, edges and faces, and for each the flat slot that owns it."""
        dim, count = self.grid.dim, len(self.fractions)
        numbers, owners = np.empty((count, 3**dim), np.int32), np.empty(count * 3**dim, np.int64)
        found = load(entities_source(dim)).number_entities(
            self.window.shape,
            self.grid.wraps.astype(np.int32),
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
        positions = np.where(grid.wraps & beyond, positions % counts, positions)
        inside = np.flatnonzero(~np.any(beyond & ~grid.wraps, axis=1))
        waiting = inside[distances(grid, self.shape, positions[inside])[0] <= ON_WALL]
        cells = np.full(len(points), -1, np.int32)
        # A point on a facet may have its fluid on either side.
        for nudge in [np.zeros(grid.dim), *(2 * ON_WALL * (1 - 2 * np.array(s)) for s in np.ndindex((2,) * grid.dim))]:
            index = np.clip(np.floor(positions[waiting] + nudge), 0, counts - 1).astype(np.int64)
            cells[waiting] = self.number[self.window.flat(index)]
            waiting = waiting[cells[waiting] < 0]
        positions[cells >= 0] -= self.positions[cells[cells >= 0]]
        return cells, positions

    def at_owners(self, points: np.ndarray, work: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A row for each point, from the rank whose box holds it. A row of `points` may go on past its coordinates."""
        if not world.DISTRIBUTED:
            return work(points)

        def answer(asked: np.ndarray) -> np.ndarray:
            with world.apart():
                return work(asked)

        positions = (points[:, : self.grid.dim] - self.grid.lower) / self.grid.spacing
        return ask(self.window.owners(positions), points, answer)
