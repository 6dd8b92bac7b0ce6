"""Pairs up the pieces of two materials that meet within a cell."""

from collections.abc import Iterator

import numpy as np

from agfgen.arrays import Integers, ranges
from agfgen.cut.facets import Facets
from agfgen.cut.pieces import Pieces
from agfgen.domain.tables import CutCells, CutGroup, Interfaces, Links
from agfgen.mesh.forest import Pairs


def _facing(pieces: Pieces, piece_to_leaf: Integers, group: CutGroup, other: int) -> Iterator[Interfaces]:
    """A group's walls that lead into a material which overrules its own."""
    regions = pieces.splits.layout.regions
    label = len(regions.names) + other
    walls = group.walls.where(group.walls.labels == label)
    leaves = piece_to_leaf[walls.pieces]
    firsts = np.searchsorted(piece_to_leaf, leaves)
    beyond, rows = ranges(firsts, np.searchsorted(piece_to_leaf, leaves, "right") - firsts)
    is_other = pieces.materials[beyond] == other
    beyond = beyond[is_other]
    walls = walls.where(rows[is_other])

    is_shared = pieces.piece_to_split[beyond] >= 0  # among several parts
    alone = walls.where(~is_shared)
    yield Interfaces(group.cut, label, alone.members, (alone.pieces, beyond[~is_shared]))
    if is_shared.any():
        sides = walls.pieces[is_shared], beyond[is_shared]
        cut = pieces.cut(group.cut.shape, sides)
        yield Interfaces(cut, label, np.arange(len(cut.positions)), sides)


def interfaces_in_cells(pieces: Pieces, piece_to_leaf: Integers, cut_cells: CutCells) -> Iterator[Interfaces]:
    """Each is taken from the material that gives way, since only its rules follow the lines where three meet."""
    regions = pieces.splits.layout.regions
    for group in cut_cells.groups:
        for other in (np.unique(group.walls.labels) - len(regions.names)).tolist():
            if 0 <= other < len(regions.materials) and other != group.material:
                for interfaces in _facing(pieces, piece_to_leaf, group, other):
                    yield interfaces.where(interfaces.areas > 0)


def interface_links(in_cells: list[Interfaces], in_facets: list[Facets]) -> Links:
    """Those within a cell have the axis -1."""
    pairs = [Pairs(each.sides[0], each.sides[1], np.zeros(len(each.members), bool)) for each in in_cells]
    return Links.joined([Links.through(in_facets), *(Links.of(-1, each) for each in pairs)])
