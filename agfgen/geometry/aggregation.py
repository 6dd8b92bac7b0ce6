"""Joins each badly cut cell to a good one (Algorithm 4.1 of Badia, Martín and Verdugo)."""

from dataclasses import dataclass

import numpy as np

# Extrapolation magnifies errors, so an aggregate reaches only so many cells from its root.
NEAR, FAR = 2, 3
_POOR_FRACTION = 0.125  # below this, reaching further is better than making a cell a root


@dataclass(frozen=True)
class Aggregates:
    roots: np.ndarray  # of each active cell
    to_root: np.ndarray  # (cells, dim) steps from each cell to its root, which may cross a periodic seam
    holds_cut: np.ndarray  # whether each cell's aggregate has a cut cell

    @property
    def is_root(self) -> np.ndarray:
        return self.roots == np.arange(len(self.roots))


def _grow(roots: np.ndarray, to_root: np.ndarray, neighbours: np.ndarray, areas: np.ndarray, reach: int) -> None:
    """Sweeps outwards. A cell takes its neighbours' nearest root; ties go to the wetter facet, then the first root."""
    dim = to_root.shape[1]
    steps = np.kron(np.eye(dim, dtype=np.int32), np.array([[-1], [1]], np.int32))
    waiting = np.flatnonzero(roots < 0)
    while len(waiting):
        beside = neighbours[waiting].reshape(-1, 2 * dim)
        offered, offsets = roots[beside], to_root[beside] + steps
        usable = (beside >= 0) & (offered >= 0) & (abs(offsets).max(axis=2) <= reach)
        distance = np.where(usable, (offsets**2).sum(axis=2), np.inf)
        wetness = areas[waiting].reshape(-1, 2 * dim).round(5)  # so that rounding does not break a tie
        best = np.lexsort((offered, -wetness, distance))[:, 0]
        joined = np.flatnonzero(usable.any(axis=1))
        if not len(joined):
            return
        roots[waiting[joined]] = offered[joined, best[joined]]
        to_root[waiting[joined]] = offsets[joined, best[joined]]
        waiting = np.delete(waiting, joined)


def aggregate(fractions: np.ndarray, neighbours: np.ndarray, areas: np.ndarray, root_fraction: float) -> Aggregates:
    """Roots are the cells that are filled to `root_fraction`. Where none is in reach, the fullest cells are promoted.

    `neighbours` and `areas` are (cells, dim, 2): the cell behind each wet facet or -1, and the facet's wet fraction.
    """
    roots = np.full(len(fractions), -1, np.int32)
    to_root = np.zeros(neighbours.shape[:2], np.int32)
    threshold = root_fraction
    while (waiting := roots < 0).any():
        promoted = np.flatnonzero(waiting & (fractions >= threshold))
        roots[promoted] = promoted
        # No round number, so that rounding cannot treat equal cells of a slit differently.
        threshold = 0.4937 * min(threshold, 1.0)
        _grow(roots, to_root, neighbours, areas, NEAR if threshold > _POOR_FRACTION / 2 else FAR)
    holds_cut = np.zeros(len(roots), bool)
    holds_cut[roots[fractions < 1]] = True
    return Aggregates(roots, to_root, holds_cut[roots])
