"""Joins each badly cut piece to a good one (Algorithm 4.1 of Badia, Martín and Verdugo)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, rows_of
from agfgen.domain.tables import Links
from agfgen.mesh.leaves import Leaves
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
    steps_to_root: Floats  # (pieces, dim): from centre to centre, in the piece's own cells; they may cross a seam
    root_scales: Floats  # (pieces,): the root's sides against the piece's, which are ½, 1 or 2
    holds_cut: Flags  # (pieces,): whether each one's aggregate has a cut cell

    @property
    def is_root(self) -> Flags:
        return self.piece_to_root == np.arange(len(self.piece_to_root))


@dataclass(frozen=True)
class PieceGraph:
    """The pieces that a rank knows."""

    keys: Integers  # (pieces,): rising, and the same on every rank
    leaves: Leaves
    links: Links
    owned: Flags  # (pieces,)
    halo: Halo


class _Edges(NamedTuple):
    """A row for each way in which a piece could join a neighbour's aggregate."""

    pieces: Integers
    neighbours: Integers
    steps: Floats  # (edges, dim): from the piece to the neighbour
    scales: Floats  # the neighbour's sides against the piece's
    wetness: Floats

    def where(self, keep: Flags) -> "_Edges":
        return _Edges._make(column[keep] for column in self)


class _Roots(NamedTuple):
    """As in Aggregates, as far as they are known."""

    keys: Integers  # or -1
    steps: Floats
    scales: Floats


def _edges_of(graph: PieceGraph, chosen: Flags) -> _Edges:
    directions = []
    for end in (0, 1):
        links = graph.links.where(chosen[graph.links.below if end else graph.links.above])
        pieces, neighbours = (links.below, links.above) if end else (links.above, links.below)
        own = graph.leaves[pieces]
        others = graph.leaves[neighbours]
        steps = own.steps_to(others, links.axes, end).astype(np.float32)
        scales = (others.scales / own.scales).astype(np.float32)
        wetness = links.wetness.round(5)  # so that rounding does not break a tie
        directions.append((pieces, neighbours, steps, scales, wetness))
    return _Edges(*map(np.concatenate, zip(*directions, strict=True)))


def _grow(roots: _Roots, graph: PieceGraph, reach: int, least_scale: float) -> None:
    """Sweeps outwards. A piece takes its neighbours' nearest root; ties go to the wetter facet, then the first root."""
    edges = _edges_of(graph, (roots.keys < 0) & graph.owned)
    while True:
        offered = roots.keys[edges.neighbours]
        steps = edges.steps + edges.scales[:, None] * roots.steps[edges.neighbours]
        scales = edges.scales * roots.scales[edges.neighbours]
        overhangs = (abs(steps).max(axis=1) + (1 - scales) / 2) / np.minimum(scales, 1)  # in the smaller of the cells
        usable = np.flatnonzero((offered >= 0) & (overhangs <= reach) & (least_scale <= scales) & (scales <= 2))
        if not world.anywhere(len(usable) > 0):
            return
        distances = (steps[usable] ** 2).sum(axis=1)
        ranking = usable[np.lexsort((offered[usable], -edges.wetness[usable], distances))]
        joining, firsts = np.unique(edges.pieces[ranking], return_index=True)
        best = ranking[firsts]
        for column, offers in zip(roots, (offered, steps, scales), strict=True):
            column[joining] = offers[best]
            graph.halo.update(column)
        edges = edges.where(roots.keys[edges.pieces] < 0)


def aggregate(fractions: Floats, graph: PieceGraph, root_fraction: float) -> Aggregates:
    """Roots are the pieces that fill `root_fraction` of a cell. Where none is in reach, the fullest are promoted.

    A root that is smaller than a piece is its last resort, since that one must be extended furthest.
    """
    count = len(fractions)
    roots = _Roots(np.full(count, -1), np.zeros((count, graph.leaves.grid.dim), np.float32), np.ones(count, np.float32))
    least_scales = (1, 0.5) if world.anywhere(graph.leaves.depth) else (1,)
    threshold = root_fraction
    while world.anywhere(np.any(roots.keys < 0)):
        promoted = (roots.keys < 0) & (fractions >= threshold)
        roots.keys[promoted] = graph.keys[promoted]
        threshold = _LOWERING * min(threshold, 1.0)
        for least_scale in least_scales:
            _grow(roots, graph, NEAR if threshold > _POOR_FRACTION / 2 else FAR, least_scale)
    piece_to_root = rows_of(roots.keys, graph.keys)
    root_holds_cut = np.zeros(count + 1, bool)
    root_holds_cut[piece_to_root[fractions < 1]] = True
    return Aggregates(piece_to_root, roots.steps, roots.scales, graph.halo.update(root_holds_cut[piece_to_root]))
