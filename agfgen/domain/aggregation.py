"""Joins each badly cut piece to a good one (Algorithm 4.1 of Badia, Martín and Verdugo)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.domain.tables import Links
from agfgen.parallel import world
from agfgen.parallel.halo import Halo

# Extrapolation magnifies errors, so an aggregate reaches only so many cells from its root.
NEAR = 2
FAR = 3
_POOR_FRACTION = 0.125  # below this, reaching further is better than making a piece a root
_LOWERING = 0.4937  # no round number, so that rounding cannot treat equal cells of a slit differently


@dataclass(frozen=True)
class Aggregates:
    piece_to_root: Integers  # (pieces,): -1 for a piece so far out in the halo that its root is beyond it
    steps_to_root: Integers  # (pieces, dim): in cells; they may cross a periodic seam
    holds_cut: Flags  # (pieces,): whether each one's aggregate has a cut cell

    @property
    def is_root(self) -> Flags:
        return self.piece_to_root == np.arange(len(self.piece_to_root))


@dataclass(frozen=True)
class PieceGraph:
    """The pieces that a rank knows."""

    keys: Integers  # (pieces,): rising, and the same on every rank
    links: Links
    owned: Flags  # (pieces,)
    halo: Halo
    dim: int


class _Edges(NamedTuple):
    """A row for each way in which a piece could join a neighbour's aggregate."""

    pieces: Integers
    neighbours: Integers
    steps: Integers  # (edges, dim): from the piece to the neighbour
    wetness: Floats

    def where(self, keep: Flags) -> "_Edges":
        return _Edges(self.pieces[keep], self.neighbours[keep], self.steps[keep], self.wetness[keep])


def _edges_of(graph: PieceGraph, chosen: Flags) -> _Edges:
    downward = graph.links.where(chosen[graph.links.above])
    upward = graph.links.where(chosen[graph.links.below])
    units = np.eye(graph.dim, dtype=np.int32)
    return _Edges(
        pieces=np.concatenate([downward.above, upward.below]),
        neighbours=np.concatenate([downward.below, upward.above]),
        steps=np.concatenate([-units[downward.axes], units[upward.axes]]),
        wetness=np.concatenate([downward.wetness, upward.wetness]).round(5),  # so that rounding does not break a tie
    )


def _grow(root_keys: Integers, steps_to_root: Integers, graph: PieceGraph, reach: int) -> None:
    """Sweeps outwards. A piece takes its neighbours' nearest root; ties go to the wetter facet, then the first root."""
    edges = _edges_of(graph, (root_keys < 0) & graph.owned)
    while True:
        offered = root_keys[edges.neighbours]
        steps = steps_to_root[edges.neighbours] + edges.steps
        usable = np.flatnonzero((offered >= 0) & (abs(steps).max(axis=1) <= reach))
        if not world.anywhere(len(usable) > 0):
            return
        distances = (steps[usable] ** 2).sum(axis=1)
        ranking = usable[np.lexsort((offered[usable], -edges.wetness[usable], distances))]
        joining, firsts = np.unique(edges.pieces[ranking], return_index=True)
        best = ranking[firsts]
        root_keys[joining] = offered[best]
        steps_to_root[joining] = steps[best]
        graph.halo.update(root_keys)
        graph.halo.update(steps_to_root)
        edges = edges.where(root_keys[edges.pieces] < 0)


def aggregate(fractions: Floats, graph: PieceGraph, root_fraction: float) -> Aggregates:
    """Roots are the pieces that fill `root_fraction` of a cell. Where none is in reach, the fullest are promoted."""
    root_keys = np.full(len(fractions), -1)
    steps_to_root = np.zeros((len(fractions), graph.dim), np.int32)
    threshold = root_fraction
    while world.anywhere(np.any(root_keys < 0)):
        promoted = (root_keys < 0) & (fractions >= threshold)
        root_keys[promoted] = graph.keys[promoted]
        threshold = _LOWERING * min(threshold, 1.0)
        _grow(root_keys, steps_to_root, graph, NEAR if threshold > _POOR_FRACTION / 2 else FAR)
    piece_to_root = np.searchsorted(graph.keys, root_keys).astype(np.int32)
    piece_to_root[np.append(graph.keys, -1)[piece_to_root] != root_keys] = -1
    root_holds_cut = np.zeros(len(fractions) + 1, bool)
    root_holds_cut[piece_to_root[fractions < 1]] = True
    return Aggregates(piece_to_root, steps_to_root, graph.halo.update(root_holds_cut[piece_to_root]))
