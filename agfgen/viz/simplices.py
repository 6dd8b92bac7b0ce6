"""Cuts boxes into simplices, and keeps the parts where a test holds. It knows nothing of shapes or grids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

Test = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from cells and places in them to truth values

_PRECISION = 2.0**-21  # cells; of a crossing
_SNAP = 1e-5  # cells; a crossing this near to a vertex moves onto it, so that it leaves no sliver


@dataclass(frozen=True)
class Pieces:
    """Boxes or simplices of one kind: the cell of each, and its corners as places in that cell."""

    cells: np.ndarray
    corners: np.ndarray

    def __getitem__(self, keep: np.ndarray) -> "Pieces":
        return Pieces(self.cells[keep], self.corners[keep])

    @staticmethod
    def joined(parts: Sequence["Pieces"]) -> "Pieces":
        return Pieces(np.concatenate([p.cells for p in parts]), np.concatenate([p.corners for p in parts]))


def lattice(count: int, dim: int) -> np.ndarray:
    """The indices of a block with `count` on each side, as rows."""
    return np.indices((count,) * dim).reshape(dim, -1).T


def distinct(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each group of entries that agree in every key, and each entry's group."""
    order = np.lexsort(keys)
    new = np.arange(len(order)) == 0
    for key in keys:
        new[1:] |= np.diff(key[order]) != 0
    groups = np.empty(len(order), np.int64)
    groups[order] = np.cumsum(new) - 1
    return order[new], groups


def normals(corners: np.ndarray) -> np.ndarray:
    """Of simplices with one dimension less than their space, with lengths in proportion to their areas."""
    sides = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 3:
        return np.cross(sides[:, 0], sides[:, 1])
    return sides[:, 0, ::-1] * (1, -1) if corners.shape[2] == 2 else np.ones((len(corners), 1))


def _staircases(rows: int, columns: int) -> np.ndarray:
    """The monotone paths through a table, as flat indices. They triangulate a product of two simplices."""
    steps = range(rows + columns - 2)
    paths = [[0, *(columns if step in down else 1 for step in steps)] for down in combinations(steps, rows - 1)]
    return np.cumsum(paths, axis=1)


def _crossings(test: Test, cells: np.ndarray, inner: np.ndarray, outer: np.ndarray, size: float) -> np.ndarray:
    """Where the test stops holding on the way from each inner point to its outer one."""
    first, groups = distinct(cells, *np.rint((inner + outer) / size).T)  # edges are shared by several simplices
    cells, inner, outer = cells[first], inner[first], outer[first]
    edges, along, step = outer - inner, np.full((len(cells), 1), 0.5), 0.25
    while step * size >= _PRECISION / 2:
        along[:, 0] += np.where(test(cells, inner + along * edges), step, -step)
        step /= 2
    points = np.where(along * size < _SNAP, inner, inner + along * edges)
    return np.where((1 - along) * size < _SNAP, outer, points)[groups]


def _oriented(boxes: np.ndarray, corners: np.ndarray, signs: np.ndarray, least: float) -> Pieces:
    if corners.shape[1] > 1:
        corners[signs < 0, :2] = corners[signs < 0, 1::-1]
    return Pieces(boxes, corners)[abs(signs) > least]


def cut_boxes(test: Test, boxes: Pieces, holds: np.ndarray, size: float) -> tuple[Pieces, Pieces]:
    """The simplices where the test holds, and those of its border, facing out. Their `cells` index the boxes.

    `holds` is the test at the boxes' corners, which are in the order of `lattice`.
    """
    dim = boxes.corners.shape[2]
    # Kuhn's simplices list their vertices in one order, so that the staircases of neighbours match.
    kuhn = np.cumsum([[0, *steps] for steps in permutations(2 ** np.arange(dim))], axis=1)
    owners = np.repeat(np.arange(len(holds)), len(kuhn))
    held = holds[:, kuhn].reshape(-1, dim + 1)
    vertices = np.take_along_axis(np.tile(kuhn, (len(holds), 1)), np.argsort(~held, axis=1, kind="stable"), axis=1)
    corners, counts = boxes.corners[owners[:, None], vertices], held.sum(axis=1)

    held = np.arange(dim + 1) < counts[:, None]
    simplex, inner, outer = np.nonzero(held[:, :, None] & ~held[:, None, :])
    crossings = _crossings(test, boxes.cells[owners[simplex]], corners[simplex, inner], corners[simplex, outer], size)

    bodies, borders = [Pieces(owners, corners)[counts > dim]], []
    for count in range(1, dim + 1):
        chosen, others = counts == count, dim + 1 - count
        own, table = corners[chosen], crossings[chosen[simplex]].reshape(-1, count, others, dim)
        points = np.concatenate([own[:, :count, None], table], axis=2).reshape(-1, count * (others + 1), dim)
        bodies += [Pieces(owners[chosen], points[:, path]) for path in _staircases(count, others + 1)]
        for path in _staircases(count, others):
            border = table.reshape(-1, count * others, dim)[:, path]
            facing = np.sum(normals(border) * (own[:, count] - own[:, 0]), axis=1)
            borders.append(_oriented(owners[chosen], border, facing, 1e-12 * size**dim))
    body = Pieces.joined(bodies)
    volumes = np.linalg.det(body.corners[:, 1:] - body.corners[:, :1])
    return _oriented(body.cells, body.corners, volumes, 1e-12 * size**dim), Pieces.joined(borders)
