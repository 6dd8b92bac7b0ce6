"""Joins each badly cut cell to a good one (Algorithm 4.1 of Badia, Martín and Verdugo)."""

from dataclasses import dataclass

import numpy as np

from agfgen.parallel import world
from agfgen.parallel.halo import Halo

# Extrapolation magnifies errors, so an aggregate reaches only so many cells from its root.
NEAR, FAR = 2, 3
_POOR_FRACTION = 0.125  # below this, reaching further is better than making a cell a root


@dataclass(frozen=True)
class Aggregates:
    roots: np.ndarray  # of each active cell; -1 for a cell so far out in the halo that its root is beyond it
    to_root: np.ndarray  # (cells, dim) steps from each cell to its root, which may cross a periodic seam
    holds_cut: np.ndarray  # whether each cell's aggregate has a cut cell

    @property
    def is_root(self) -> np.ndarray:
        return self.roots == np.arange(len(self.roots))


@dataclass(frozen=True)
class CellGraph:
    """The active cells that a rank knows."""

    keys: np.ndarray  # flat indices into the whole grid, rising
    neighbours: np.ndarray  # (cells, dim, 2): the cell behind each wet facet, or -1
    areas: np.ndarray  # and the facet's wet fraction
    owned: np.ndarray
    halo: Halo


def _grow(roots: np.ndarray, to_root: np.ndarray, graph: CellGraph, reach: int) -> None:
    """Sweeps outwards. A cell takes its neighbours' nearest root; ties go to the wetter facet, then the first root."""
    dim = to_root.shape[1]
    steps = np.kron(np.eye(dim, dtype=np.int32), np.array([[-1], [1]], np.int32))
    waiting = np.flatnonzero((roots < 0) & graph.owned)
    while True:
        beside = graph.neighbours[waiting].reshape(-1, 2 * dim)
        offered, offsets = roots[beside], to_root[beside] + steps
        usable = (beside >= 0) & (offered >= 0) & (abs(offsets).max(axis=2) <= reach)
        distance = np.where(usable, (offsets**2).sum(axis=2), np.inf)
        wetness = graph.areas[waiting].reshape(-1, 2 * dim).round(5)  # so that rounding does not break a tie
        best = np.lexsort((offered, -wetness, distance))[:, 0]
        joined = np.flatnonzero(usable.any(axis=1))
        if not world.anywhere(len(joined)):
            return
        roots[waiting[joined]] = offered[joined, best[joined]]
        to_root[waiting[joined]] = offsets[joined, best[joined]]
        graph.halo.update(roots)
        graph.halo.update(to_root)
        waiting = np.delete(waiting, joined)


def aggregate(fractions: np.ndarray, graph: CellGraph, root_fraction: float) -> Aggregates:
    """Roots are the cells filled to `root_fraction`. Where none is in reach, the fullest cells are promoted."""
    keys, to_root = np.full(len(fractions), -1), np.zeros(graph.neighbours.shape[:2], np.int32)
    threshold = root_fraction
    while world.anywhere((waiting := keys < 0).any()):
        promoted = np.flatnonzero(waiting & (fractions >= threshold))
        keys[promoted] = graph.keys[promoted]
        # No round number, so that rounding cannot treat equal cells of a slit differently.
        threshold = 0.4937 * min(threshold, 1.0)
        _grow(keys, to_root, graph, NEAR if threshold > _POOR_FRACTION / 2 else FAR)
    roots = np.searchsorted(graph.keys, keys).astype(np.int32)
    roots[np.append(graph.keys, -1)[roots] != keys] = -1
    holds_cut = np.zeros(len(roots) + 1, bool)
    holds_cut[roots[fractions < 1]] = True
    return Aggregates(roots, to_root, graph.halo.update(holds_cut[roots]))
