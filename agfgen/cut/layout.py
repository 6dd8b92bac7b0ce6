"""A shape, laid over the cells that a rank knows, so that it can be cut on any level."""

import copy
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.cut.face_index import FaceIndex
from agfgen.cut.polyhedra import corners_in_cells, footprints
from agfgen.cut.tree import PackedShape, View, pack
from agfgen.jit.library import Struct
from agfgen.mesh.grid import Grid
from agfgen.mesh.lattice import Lattice
from agfgen.shapes.regions import POLYHEDRON, Faces, Placement, Region, Side, Wall, walls_of


class Layout:
    """All ranks make one together, each for its own `boxes` of the grid's cells, (boxes, 2, dim).

    A wall's label is the place of its name in `names`. `depth` is the last level that will be asked for, and `split`
    lists the cells that are halved on each level so far.
    """

    def __init__(self, grid: Grid, depth: int, boxes: Integers, region: Region, names: tuple[str, ...]) -> None:
        self.grid = grid
        self.depth = depth
        self.region = region
        self.names = names
        self.split: list[Integers] = []
        self._boxes = boxes
        meshes = [wall for wall in dict.fromkeys(walls_of(region)) if wall.kind == POLYHEDRON]
        self._corners = {wall: corners_in_cells(self.lattice(0), boxes, wall) for wall in meshes}
        self._indices: dict[tuple[Wall, tuple[int, ...]], FaceIndex] = {}  # by wall and shift
        self._whole_shapes: dict[int, PackedShape] = {}  # by level

    def following(self, split: Sequence[Integers]) -> "Layout":
        """The same for other trees."""
        layout = copy.copy(self)
        vars(layout).update(split=list(split), _indices={}, _whole_shapes={})
        return layout

    def lattice(self, level: int) -> Lattice:
        return Lattice(self.grid, level, self.depth)

    def _index(self, wall: Wall, shift: Integers) -> FaceIndex:
        key = wall, tuple(shift.tolist())
        if key not in self._indices:
            labels = None
            if wall.faces.names:
                labels = np.array([self.names.index(name) for name in wall.faces.names], np.int32)[wall.faces.patches]
            corners = self._corners[wall] + shift if shift.any() else self._corners[wall]
            self._indices[key] = FaceIndex(self.grid, self._boxes, corners, wall.name, labels)
        index = self._indices[key]
        for positions in self.split[index.depth :]:
            index.halve(positions)
        return index

    def pack(self, level: int, *views: View) -> PackedShape:
        """The intersection of the views."""

        def mesh_of(wall: Wall, shift: Integers | int) -> Struct:
            return self._index(wall, np.broadcast_to(shift, self.grid.dim)).mesh(level)

        return pack(self.lattice(level), self.names, views, mesh_of)

    def shape(self, level: int) -> PackedShape:
        """The whole region."""
        if level not in self._whole_shapes:
            self._whole_shapes[level] = self.pack(level, View(self.region))
        return self._whole_shapes[level]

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
