"""Packs regions into the arrays that the cutter reads, in the coordinates of one level's cells."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.codegen.level_set import LoweredLevelSet
from agfgen.codegen.source import Source
from agfgen.jit.library import Struct, ffi, load, load_all
from agfgen.mesh.lattice import Lattice
from agfgen.shapes.regions import LEVEL_SET, PLANE, POLYHEDRON, ROUND, Group, Region, Side, Wall

# The kinds of node, as the cutter numbers them.
NEVER, ALWAYS, BELOW, ABOVE, ALL, ANY, BOUNDED, COBOUNDED, SIDE = range(9)
_BRANCHING = 6  # members of a group, above which they are sorted into boxes
_BOX_MARGINS = np.array([[-1e-3], [1e-3]])  # in cells

_Key: TypeAlias = tuple[object, ...]  # tells a wall from all others


class View(NamedTuple):
    """A region as seen from one side (-1 or 1) of a facet, or from within a cell (0), and moved by whole periods."""

    region: Region
    side: int = 0
    shift: Integers | int = 0  # (dim,): in the grid's own cells


MeshSource = Callable[[Wall, Integers | int], Struct]  # gives a wall's `agf_mesh`, for a view's shift

# Gives the labels of points on walls, from the corners of their cells, their places, their normals and the walls' own.
Relabel = Callable[[Integers, Floats, Floats, Integers], Integers]


class PackedShape(Struct):
    """An `agf_shape`, with the views and the lattice that it was packed for, and the cutter that can read it."""

    lattice: Lattice
    views: tuple[View, ...]
    cutter: Source
    relabel: Relabel | None = None


class _Packer:
    """Flattens the intersection of some views into a tree, in which each node is followed by its descendants."""

    def __init__(self, lattice: Lattice, views: Sequence[View], mesh_of: MeshSource) -> None:
        self.lattice = lattice
        self._mesh_of = mesh_of
        self.nodes: list[list[int]] = []  # each is its kind, its wall, box or side, and the size of its subtree
        self.boxes: list[Floats] = []  # each is (2, dim), in cells
        self.walls: list[Wall] = []
        self.ranks: list[int] = []  # for each wall, the first view that has it
        self.maps: list[Floats] = []  # for each wall, (dim, dim + 1): the affine map from cells to its coordinates
        self.meshes: dict[int, Struct] = {}  # by the number of the wall
        self._key_to_wall: dict[_Key, int] = {}
        self._placed: dict[_Key, tuple[Floats, _Key]] = {}  # the origins and keys of curved walls, by a rough key
        root = self._open(ALL)
        for rank, view in enumerate(views):
            self._rank = rank
            self._shift = view.shift
            self._close(self._open(SIDE, view.side), view.region)
        self._close(root)

    def _open(self, kind: int, item: int = 0) -> int:
        self.nodes.append([kind, item, 1])
        return len(self.nodes) - 1

    def _close(self, index: int, *members: Region) -> None:
        for member in members:
            self._add(member)
        self.nodes[index][2] = len(self.nodes) - index

    def _add(self, region: Region) -> None:
        if isinstance(region, Side) and region.wall.crops and self._holds_the_grid(region.wall):
            self._open(ALWAYS if region.negative else NEVER)
            return
        if isinstance(region, Side):
            number, flipped = self._wall(region.wall)
            self._open(BELOW if region.negative != flipped else ABOVE, number)
            return
        if not region.members:
            self._open(NEVER if region.union else ALWAYS)
            return
        wrappers = []
        for kind, box in zip((BOUNDED, COBOUNDED), region.bounds, strict=True):
            if np.isfinite(box).any():
                in_cells = self._in_cells(box)
                self.boxes.append(in_cells + _BOX_MARGINS)
                wrappers.append(self._open(kind, len(self.boxes) - 1))
        self._close(self._open(ANY if region.union else ALL), *self._clustered(region))
        for index in wrappers:
            self._close(index)

    def _in_cells(self, points: Floats) -> Floats:
        return self.lattice.coordinates(points) + self._shift * self.lattice.scale

    def _holds_the_grid(self, plane: Wall) -> bool:
        grid = self.lattice.grid
        normal = plane.placement.matrix[0]
        furthest = np.where(normal > 0, grid.upper, grid.lower) - plane.placement.origin
        return bool(normal @ furthest <= 1e-6 * abs(normal) @ grid.spacing)

    def _clustered(self, region: Group) -> Sequence[Region]:
        """Splits many small members in two by position, so that a cell meets only those near it."""
        if len(region.members) <= _BRANCHING:
            return region.members
        # Of a union, the members are small. Of an intersection, their complements are.
        boxes = np.array([member.bounds[0 if region.union else 1] for member in region.members])
        boxes = np.clip(self.lattice.coordinates(boxes), 0, self.lattice.cells)
        centres = boxes.mean(axis=1)
        order = np.argsort(centres[:, np.argmax(np.ptp(centres, axis=0))], kind="stable")
        halves = []
        for half in np.array_split(order, 2):
            members = tuple(region.members[index] for index in half)
            halves.append(Group(region.union, members, region.dim))
        return halves

    @staticmethod
    def _rough_key(wall: Wall, matrix: Floats, origin: Floats) -> _Key:
        return wall.kind, wall.name, id(wall.level_set), matrix.tobytes(), tuple(origin.round(6))

    def _key_of_twin(self, wall: Wall, matrix: Floats, origin: Floats) -> _Key | None:
        """Of one that differs by rounding, as a body does from its image across a seam once that is moved back."""
        other_origin, key = self._placed.get(self._rough_key(wall, matrix, origin), (origin, None))
        return key if abs(origin - other_origin).max() <= self.lattice.tolerance else None

    def _wall(self, wall: Wall) -> tuple[int, bool]:
        """The wall's number, shared with its twins, and whether its sign was turned to match theirs."""
        lattice = self.lattice
        placement = wall.placement
        matrix = placement.matrix * lattice.spacing
        matrix[abs(matrix) < 1e-15 * abs(matrix).max(axis=1, keepdims=True)] = 0
        origin = self._in_cells(placement.origin)
        affine = np.column_stack([matrix, -matrix @ origin])
        flipped = False
        if wall.kind == PLANE:
            slope = matrix[0, np.argmax(abs(matrix[0]))]
            affine = affine / slope + 0.0  # adding zero removes -0, which would change the key
            flipped = bool(slope < 0)
            if np.count_nonzero(matrix) == 1 and abs(affine[0, -1] - round(affine[0, -1])) <= lattice.tolerance:
                affine[0, -1] = round(affine[0, -1])
        key: _Key = (wall.kind, wall.name, id(wall.level_set or wall.faces), affine.tobytes())
        if wall.kind in (ROUND, LEVEL_SET):
            key = self._key_of_twin(wall, matrix, origin) or key
            self._placed.setdefault(self._rough_key(wall, matrix, origin), (origin, key))
        if key not in self._key_to_wall:
            self._key_to_wall[key] = len(self.walls)
            if wall.kind == POLYHEDRON:
                self.meshes[len(self.walls)] = self._mesh_of(wall, self._shift)
            self.walls.append(wall)
            self.ranks.append(self._rank)
            self.maps.append(affine)
        return self._key_to_wall[key], flipped


def _constants(level_set: LoweredLevelSet) -> Floats:
    return np.array(level_set.constants or [0.0], dtype=float)


def _as_integer(pointer: object) -> int:
    return int(ffi.cast("intptr_t", pointer))


def pack(
    lattice: Lattice, labels: Mapping[str, int], views: tuple[View, ...], mesh_of: MeshSource, cutter: Source
) -> PackedShape:
    """The intersection of the views, as an `agf_shape`. `labels` are those of the walls' names."""
    packer = _Packer(lattice, views, mesh_of)
    walls = packer.walls
    sources = {index: wall.level_set.source() for index, wall in enumerate(walls) if wall.kind == LEVEL_SET}
    load_all([cutter, *sources.values()])
    constants = {index: _constants(walls[index].level_set) for index in sources}
    # Addresses: of a level set's value, its range and its constants, or of a mesh.
    callbacks = np.zeros((len(walls), 3), np.int64)
    for index, source in sources.items():
        library = load(source)
        callbacks[index, 0] = _as_integer(library.address("level_set"))
        callbacks[index, 1] = _as_integer(library.address("level_set_range"))
        callbacks[index, 2] = constants[index].ctypes.data
    for index, mesh in packer.meshes.items():
        callbacks[index, 0] = _as_integer(mesh.address)
    shape = PackedShape(
        "agf_shape",
        wall_count=len(walls),
        node_count=len(packer.nodes),
        kinds=np.array([wall.kind for wall in walls], np.int32),
        labels=np.array([labels[wall.name] for wall in walls], np.int32),
        ranks=np.array(packer.ranks, np.int32),
        maps=np.array(packer.maps, float),
        callbacks=callbacks,
        nodes=np.array(packer.nodes, np.int32),
        bounds=np.array(packer.boxes, float),
        cells=lattice.cells,
        spacing=tuple(lattice.spacing),
        tolerance=lattice.tolerance,
    )
    shape.keep((constants, packer.meshes))
    shape.lattice = lattice
    shape.views = views
    shape.cutter = cutter
    return shape
