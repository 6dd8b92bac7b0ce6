"""Shapes, laid over the cells that a rank knows, so that they can be cut on any level."""

import copy
from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.cut.cutter import distances, is_flush
from agfgen.cut.face_index import FaceIndex, cutter_source
from agfgen.cut.polyhedra import corners_in_cells, footprints
from agfgen.cut.regions import Regions
from agfgen.cut.tree import PackedShape, View, pack
from agfgen.jit.library import Struct
from agfgen.mesh.grid import Grid
from agfgen.mesh.lattice import Lattice
from agfgen.shapes.regions import POLYHEDRON, Faces, Placement, Side, Wall

_IN_PATCH = 1e-9  # cells; a patch's own wall belongs to it


class Layout:
    """All ranks make one together, each for its own `boxes` of the grid's cells, (boxes, 2, dim).

    `depth` is the last level that will be asked for, and `split` lists the cells that are halved on each level so far.
    """

    def __init__(self, grid: Grid, depth: int, boxes: Integers, regions: Regions) -> None:
        self.grid = grid
        self.depth = depth
        self.regions = regions
        self.split: list[Integers] = []
        self._boxes = boxes
        meshes = [wall for wall in regions.walls if wall.kind == POLYHEDRON]
        self._corners = {wall: corners_in_cells(self.lattice(0), boxes, wall) for wall in meshes}
        self._cutter = cutter_source(grid.dim, polyhedra=bool(meshes))
        self._indices: dict[tuple[Wall, tuple[int, ...]], FaceIndex] = {}  # by wall and shift
        self._shapes: dict[tuple[int, int | None], PackedShape] = {}  # by level and material
        self._patches: dict[int, dict[str, PackedShape]] = {}  # by level

    def following(self, split: Sequence[Integers]) -> "Layout":
        """The same for other trees."""
        layout = copy.copy(self)
        vars(layout).update(split=list(split), _indices={}, _shapes={}, _patches={})
        return layout

    def lattice(self, level: int) -> Lattice:
        return Lattice(self.grid, level, self.depth)

    def _index(self, wall: Wall, shift: Integers) -> FaceIndex:
        key = wall, tuple(shift.tolist())
        if key not in self._indices:
            labels = None
            if wall.faces.names:
                labels = np.array([self.regions.labels[name] for name in wall.faces.names], np.int32)
                labels = labels[wall.faces.patches]
            corners = self._corners[wall] + shift if shift.any() else self._corners[wall]
            self._indices[key] = FaceIndex(self.grid, self._boxes, corners, wall.name, labels)
        index = self._indices[key]
        for positions in self.split[index.depth :]:
            index.halve(positions)
        return index

    def _packed(self, level: int, *views: View) -> PackedShape:
        def mesh_of(wall: Wall, shift: Integers | int) -> Struct:
            return self._index(wall, np.broadcast_to(shift, self.grid.dim)).mesh(level)

        return pack(self.lattice(level), self.regions.labels, views, mesh_of, self._cutter)

    def pack(self, level: int, *views: View) -> PackedShape:
        """The intersection of the views. Where their walls coincide, the last one's name holds."""
        shape = self._packed(level, *views)
        if self.regions.patches or self.regions.materials:
            self.patches(level)  # now, as threads ask for them
            shape.relabel = partial(self._relabel, level)
        return shape

    def shape(self, level: int, material: int | None = None) -> PackedShape:
        """The whole domain, or one material."""
        key = level, material if self.regions.materials else None
        if key not in self._shapes:
            self._shapes[key] = self.pack(level, *self.regions.views(material))
        return self._shapes[key]

    def patches(self, level: int) -> dict[str, PackedShape]:
        if level not in self._patches:
            shapes = {name: self._packed(level, View(region)) for name, region in self.regions.patches.items()}
            self._patches[level] = shapes
        return self._patches[level]

    def patched(self, level: int, coordinates: Floats, labels: Integers) -> Integers:
        """The labels of points on the boundary, once the patches have taken theirs. They are in the level's cells."""
        for name, shape in self.patches(level).items():
            gaps, _ = distances(shape, coordinates)
            is_within = gaps <= max(_IN_PATCH, 4 * self.lattice(level).tolerance)
            labels = np.where(is_within & (labels < len(self.regions.names)), self.regions.labels[name], labels)
        return labels

    def _relabel(self, level: int, corners: Integers, places: Floats, normals: Floats, labels: Integers) -> Integers:
        """Of quadrature points on walls. An interface that lies in a facet is integrated with the facets."""
        is_interface = labels >= len(self.regions.names)
        labels = np.where(is_interface & is_flush(places, normals), self.regions.flush_label, labels)
        return self.patched(level, corners + places, labels)

    def _polyhedron(self, name: str, corners: Floats) -> Side:
        """The inside of a mesh that is given in grid coordinates."""
        grid = self.grid
        bounds = grid.points(np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]))
        faces = Faces(lambda wraps, boxes: corners, bounds)
        wall = Wall(POLYHEDRON, Placement(np.diag(1 / grid.spacing), grid.lower), name, faces=faces)
        self._corners[wall] = corners
        return Side(wall)

    def footprints(self, wall: Wall, names: Collection[str], axis: int, end: int) -> Iterator[tuple[str, bool, Side]]:
        """For a mesh's triangles of each name that lie in a face of the box: the name, whether the mesh's inside is on
        the box's side of them, and a prism whose section they are."""
        for name, is_below, corners in footprints(wall, self._corners[wall], names, axis, end * self.grid.cells[axis]):
            yield name, is_below == bool(end), self._polyhedron(name, corners)
