"""Divides the boxes that touch finer cells, so that they take up those cells' points and leave no crack."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, Selection
from agfgen.domain.cut_mesh import CutMesh
from agfgen.viz.simplices import Polytopes, kuhn_corners, lattice

# A box has 3^dim nodes: its corners, and the middles of its edges, of its faces and of itself.
# Its *pattern* has a bit for each node, which is set if that is no corner and finer cells have a point there.
_Node = tuple[int, ...]  # 0, 1 or 2 along each axis
_Face = tuple[tuple[int, ...], ...]  # its one or two coordinates along each axis


class Parts(NamedTuple):
    """All have positive volumes, in VTK's order of corners. Only that of the boxes is the order of `lattice`."""

    boxes: Polytopes
    simplices: Polytopes
    pyramids: Polytopes


class _Cone(NamedTuple):
    base: list[int]  # the corners of a box
    tips: list[int]


def _number(node: _Node) -> int:
    return int(np.ravel_multi_index(node, (3,) * len(node)))


def _box(face: _Face) -> _Cone:
    return _Cone([_number(node) for node in product(*face)], [])


def _cones(face: _Face, pattern: int) -> list[_Cone]:
    """They fill a face, and depend only on the pattern in it. So both boxes at a face divide it alike."""
    nodes = product(*(range(ends[0], ends[-1] + 1) for ends in face))
    if not any(pattern >> _number(node) & 1 for node in nodes):
        return [_box(face)]
    middle = _number(tuple(sum(ends) // len(ends) for ends in face))
    if pattern >> middle & 1:
        return [_box(half) for half in product(*([(0, 1), (1, 2)] if len(ends) == 2 else [ends] for ends in face))]
    facets = [(*face[:axis], (end,), *face[axis + 1 :]) for axis, ends in enumerate(face) if ends[1:] for end in ends]
    return [_Cone(base, [*tips, middle]) for facet in facets for base, tips in _cones(facet, pattern)]


def _is_positive(dim: int, simplex: list[int]) -> bool:
    corners = lattice(3, dim)[simplex]
    return bool(np.linalg.det(corners[1:] - corners[0]) > 0)


def _table(rows: list[list[int]], width: int) -> Integers:
    return np.array(rows, int).reshape(-1, width)


@cache
def _parts(dim: int, pattern: int) -> tuple[Integers, Integers, Integers]:
    """The nodes of the `Parts` of one box."""
    boxes, simplices, pyramids = [], [], []
    for base, tips in _cones(((0, 2),) * dim, pattern):
        if not tips:
            boxes.append(base)
        elif len(base) == 2:
            simplices.append((base if _is_positive(dim, base + tips) else base[::-1]) + tips)
        else:
            ring = [base[corner] for corner in (0, 1, 3, 2)]
            pyramids.append((ring if _is_positive(dim, ring[:3] + tips) else ring[::-1]) + tips)
    return _table(boxes, 2**dim), _table(simplices, dim + 1), _table(pyramids, 5)


@cache
def _simplices(dim: int, pattern: int) -> Integers:
    """The same as simplices alone. Their nodes rise, as do those of Kuhn's simplices in the boxes round them."""
    rows = []
    for base, tips in _cones(((0, 2),) * dim, pattern):
        rows += [sorted([*corners, *tips]) for corners in np.array(base)[kuhn_corners(dim - len(tips))].tolist()]
    return np.array(rows)


def _box_dim(boxes: Polytopes) -> int:
    return boxes.corners.shape[1].bit_length() - 1


def _places(boxes: Polytopes, nodes: Selection) -> Floats:
    """(boxes, nodes, dim)"""
    dim = _box_dim(boxes)
    sides = boxes.corners[:, 2 ** np.arange(dim)[::-1]] - boxes.corners[:, :1]
    return boxes.corners[:, :1] + lattice(3, dim)[nodes] / 2 @ sides


def _placed(boxes: Polytopes, nodes: Integers) -> Polytopes:
    corners = _places(boxes, nodes.ravel()).reshape(-1, nodes.shape[1], boxes.corners.shape[2])
    return Polytopes(np.repeat(boxes.owners, len(nodes)), corners)


def _by_pattern(boxes: Polytopes, patterns: Integers) -> Iterator[tuple[int, Polytopes]]:
    """The pattern 0 comes first, even if no box has it."""
    for pattern in np.union1d(patterns, [0]).tolist():
        yield pattern, boxes[patterns == pattern]


def as_simplices(boxes: Polytopes, patterns: Integers) -> Polytopes:
    groups = _by_pattern(boxes, patterns)
    return Polytopes.joined([_placed(alike, _simplices(_box_dim(boxes), pattern)) for pattern, alike in groups])


class Transitions:
    """For a mesh whose pieces are all split into `parts` along each axis. With `parts` of None, no box is divided."""

    def __init__(self, mesh: CutMesh, parts: int | None) -> None:
        self._parts = parts or 1
        self._is_shared = np.zeros((len(mesh), 3**mesh.dim), bool)  # each face, edge and corner, with finer cells
        if parts and mesh.forest.depth:
            directions = lattice(3, mesh.dim) - 1
            is_finer = np.column_stack([mesh.forest.is_finer_at(mesh.leaves, step) for step in directions])
            touches = np.all((directions[:, None] == 0) | (directions[:, None] == directions), axis=2)
            self._is_shared = is_finer @ touches
        self.touches_finer: Flags = np.asarray(self._is_shared.any(axis=1))  # (pieces,)

    def patterns(self, boxes: Polytopes) -> Integers:
        """Of boxes whose owners are pieces. Those that were halved are as fine as their neighbours already."""
        patterns = np.zeros(len(boxes), np.int64)
        rows = np.flatnonzero(self.touches_finer[boxes.owners])
        rows = rows[np.ptp(boxes.corners[rows], axis=1).max(axis=1) > 0.75 / self._parts]
        steps = np.rint(2 * self._parts * _places(boxes[rows], slice(None))).astype(np.int16)
        ends = 1 + (steps == 2 * self._parts).astype(np.int8) - (steps == 0)
        entities = ends @ 3 ** np.arange(steps.shape[2])[::-1]
        is_taken_up = self._is_shared[boxes.owners[rows, None], entities] & np.any(steps % 2, axis=2)
        patterns[rows] = is_taken_up @ (1 << np.arange(steps.shape[1]))
        return patterns

    def divided(self, boxes: Polytopes) -> Parts:
        found = []
        for pattern, alike in _by_pattern(boxes, self.patterns(boxes)):
            box_nodes, *other_nodes = _parts(_box_dim(boxes), pattern)
            others = [_placed(alike, nodes) for nodes in other_nodes]
            found.append([_placed(alike, box_nodes) if pattern else alike, *others])
        return Parts(*map(Polytopes.joined, zip(*found, strict=True)))
