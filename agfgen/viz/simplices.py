"""Cuts boxes into simplices, and keeps the parts where a depth is negative. It knows nothing of shapes or grids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, count, permutations

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, Selection
from agfgen.viz.welding import weld

# From pieces and places in them to about how far those are outside what is kept. Only its sign must be right.
Depth = Callable[[Integers, Floats], Floats]

_PRECISION = 2.0**-21  # cells; of a crossing
_SECANT_ROUNDS = 6
_SNAP = 1e-5  # cells; a crossing this near to a vertex moves onto it, so that it leaves no sliver


@dataclass(frozen=True)
class Polytopes:
    """Boxes or simplices of one kind."""

    owners: Integers  # (polytopes,): the piece, or the box, that each lies in
    corners: Floats  # (polytopes, corners, dim): as places in the cell

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, keep: Selection) -> "Polytopes":
        rows = np.arange(len(self))[keep]
        return Polytopes(self.owners[rows], self.corners.take(rows, axis=0))  # several times quicker than indexing

    @property
    def centres(self) -> Floats:
        return np.einsum("pck->pk", self.corners) / self.corners.shape[1]

    def owned_by(self, old_to_new: Integers) -> "Polytopes":
        return Polytopes(old_to_new[self.owners], self.corners)

    def with_corners(self, order: list[int]) -> "Polytopes":
        return Polytopes(self.owners, self.corners[:, order])

    @staticmethod
    def joined(parts: Sequence["Polytopes"]) -> "Polytopes":
        return Polytopes(np.concatenate([p.owners for p in parts]), np.concatenate([p.corners for p in parts]))


def lattice(side: int, dim: int) -> Integers:
    """The indices of a block with so many on each `side`, as rows."""
    return np.indices((side,) * dim).reshape(dim, -1).T


def normals(corners: Floats) -> Floats:
    """Of simplices with one dimension less than their space, with lengths in proportion to their areas."""
    sides = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 3:
        return np.cross(sides[:, 0], sides[:, 1])
    if corners.shape[2] == 2:
        return sides[:, 0, ::-1] * (1, -1)
    return np.ones((len(corners), 1))


def _staircases(rows: int, columns: int) -> Integers:
    """The monotone paths through a table, as flat indices. They triangulate a product of two simplices."""
    steps = range(rows + columns - 2)
    paths = [[0, *(columns if step in down else 1 for step in steps)] for down in combinations(steps, rows - 1)]
    return np.cumsum(paths, axis=1)


def _last_steps_inside(depth: Depth, pieces: Integers, inner: Floats, edges: Floats, steps: int) -> Floats:
    """For edges that are divided into so many steps. Secants find most in a few rounds, and halving finds the rest."""
    found = np.empty(len(pieces))
    rows = np.arange(len(pieces))
    low = np.zeros(len(pieces))
    high = np.full(len(pieces), float(steps))
    before = low, depth(pieces, inner)
    latest = high, depth(pieces, inner + edges)
    for number in count():
        tried = (low + high) // 2
        if number < _SECANT_ROUNDS:
            with np.errstate(all="ignore"):
                root = latest[0] - latest[1] * (latest[0] - before[0]) / (latest[1] - before[1])
            tried = np.where((low - 1 < root) & (root < high + 1), np.clip(np.rint(root), low + 1, high - 1), tried)
        before = latest
        latest = tried, depth(pieces[rows], inner[rows] + (tried / steps)[:, None] * edges[rows])
        low = np.where(latest[1] < 0, tried, low)
        high = np.where(latest[1] < 0, high, tried)
        found[rows] = low
        is_open = high - low > 1
        if not is_open.any():
            break
        if not is_open.all():
            rows, low, high = rows[is_open], low[is_open], high[is_open]
            before, latest = ((places[is_open], depths[is_open]) for places, depths in (before, latest))
    return found


def _crossings(depth: Depth, pieces: Integers, inner: Floats, outer: Floats, size: float) -> Floats:
    """Where the depth stops being negative on the way from each inner point to its outer one."""
    first, groups = weld(inner + outer, 2 / size, pieces)  # several simplices share an edge
    inner = inner[first]
    outer = outer[first]
    edges = outer - inner
    steps = 2 ** int(np.log2(size / _PRECISION))
    along = (_last_steps_inside(depth, pieces[first], inner, edges, steps)[:, None] + 0.5) / steps
    points = np.where(along * size < _SNAP, inner, inner + along * edges)
    return np.where((1 - along) * size < _SNAP, outer, points)[groups]


def _volumes(corners: Floats) -> Floats:
    """Of simplices, with their signs, and times dim!."""
    last_sides = corners[:, -1] - corners[:, 0]
    return np.einsum("sk,sk->s", normals(corners[:, :-1]), last_sides) * (-1 if corners.shape[2] == 2 else 1)


def _oriented(simplices: Polytopes, measures: Floats, least: float) -> Polytopes:
    """Turns over those whose signed measure is negative, and drops those that have next to none."""
    corners = simplices.corners
    if corners.shape[1] > 1:
        corners[measures < 0, :2] = corners[measures < 0, 1::-1]
    return simplices[abs(measures) > least]


def kuhn_corners(dim: int) -> Integers:
    """(dim!, dim + 1): a box as simplices. They list their vertices in one order, so that neighbours' cuts match."""
    return np.cumsum([[0, *steps] for steps in permutations(2 ** np.arange(dim))], axis=1)


def cut_simplices(
    depth: Depth, simplices: Polytopes, holds: Flags, box_to_piece: Integers, size: float
) -> tuple[Polytopes, Polytopes]:
    """The simplices where the depth is negative, and those of its border, facing out.

    All `owners` index boxes of this size. `holds` (simplices, corners) marks the corners that are kept,
    which are in lexicographic order.
    """
    dim = simplices.corners.shape[2]
    least = 1e-12 * size**dim
    held_first = np.argsort(~holds, axis=1, kind="stable")
    simplices = Polytopes(simplices.owners, simplices.corners[np.arange(len(holds))[:, None], held_first])
    held_counts = holds.sum(axis=1)
    held = np.arange(dim + 1) < held_counts[:, None]
    edge_to_simplex, inner, outer = np.nonzero(held[:, :, None] & ~held[:, None, :])
    pieces = box_to_piece[simplices.owners[edge_to_simplex]]
    ends = simplices.corners[edge_to_simplex, inner], simplices.corners[edge_to_simplex, outer]
    crossings = _crossings(depth, pieces, *ends, size)

    bodies = [simplices[held_counts > dim]]
    borders = []
    for inside in range(1, dim + 1):
        outside = dim + 1 - inside
        is_chosen = held_counts == inside
        chosen = simplices[is_chosen]
        table = crossings[is_chosen[edge_to_simplex]].reshape(-1, inside, outside, dim)
        points = np.concatenate([chosen.corners[:, :inside, None], table], axis=2)
        points = points.reshape(-1, inside * (outside + 1), dim)
        bodies += [Polytopes(chosen.owners, points[:, path]) for path in _staircases(inside, outside + 1)]
        outward = chosen.corners[:, inside] - chosen.corners[:, 0]
        for path in _staircases(inside, outside):
            border = Polytopes(chosen.owners, table.reshape(-1, inside * outside, dim)[:, path])
            borders.append(_oriented(border, np.sum(normals(border.corners) * outward, axis=1), least))
    body = Polytopes.joined(bodies)
    return _oriented(body, _volumes(body.corners), least), Polytopes.joined(borders)
