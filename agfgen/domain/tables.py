"""The tables of a CutMesh that refer to its pieces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, Selection, new_numbers
from agfgen.cut.cutter import CutSet
from agfgen.cut.facets import Facets
from agfgen.cut.pieces import Pieces
from agfgen.mesh.forest import Forest, Pairs
from agfgen.parallel.halo import Halo


@dataclass(frozen=True)
class Links:
    """The pairs of pieces that a wet facet joins, in a rank's halo too. Each array has a row for each pair."""

    below: Integers
    above: Integers
    axes: Integers
    wetness: Floats  # the facet's wet fraction
    at_seam: Flags  # whether the facet lies in a periodic seam

    @classmethod
    def of(cls, axis: int, pairs: Pairs, wetness: Floats | float = 1.0) -> "Links":
        count = len(pairs.below)
        return cls(
            pairs.below, pairs.above, np.full(count, axis, np.int8), np.full(count, wetness, np.float32), pairs.at_seam
        )

    @classmethod
    def through(cls, listed: Sequence[Facets]) -> "Links":
        pairs = (Pairs(facets.sides[0], facets.sides[1], np.full(len(facets), facets.at_seam)) for facets in listed)
        return cls.joined(
            [cls.of(facets.axis, each, facets.fractions) for facets, each in zip(listed, pairs, strict=True)]
        )

    @classmethod
    def joined(cls, listed: Sequence["Links"]) -> "Links":
        filled = [links for links in listed if len(links.axes)]
        if len(filled) == 1:
            return filled[0]
        none = cls.of(0, Pairs(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, bool)))
        columns = zip(*(vars(links).values() for links in (none, *filled)), strict=True)
        return cls(*map(np.concatenate, columns))

    def where(self, keep: Flags) -> "Links":
        if keep.all():
            return self
        return Links(self.below[keep], self.above[keep], self.axes[keep], self.wetness[keep], self.at_seam[keep])

    def renumbered(self, old_to_new: Integers) -> "Links":
        moved = replace(self, below=old_to_new[self.below], above=old_to_new[self.above])
        return moved.where((moved.below >= 0) & (moved.above >= 0))

    def behind(self, pieces: Integers, axis: int, end: int) -> Integers:
        """All pieces that are joined to any of these, through their facets at one end of an axis."""
        near, far = (self.below, self.above) if end else (self.above, self.below)
        return far[(self.axes == axis) & np.isin(near, pieces)]


class Walls(NamedTuple):
    """A row for each piece and label that has a wall."""

    pieces: Integers
    labels: Integers
    members: Integers  # of their group's CutSet
    areas: Floats

    def where(self, chosen: Selection) -> "Walls":
        return Walls._make(column[chosen] for column in self)

    def below(self, label: int) -> "Walls":
        return self.where(self.labels < label)


class WallPoints(NamedTuple):
    """A row for each quadrature point on the walls."""

    pieces: Integers
    places: Floats  # (points, dim)
    normals: Floats  # (points, dim)
    weights: Floats


@dataclass(frozen=True)
class CutGroup:
    """Some of a rank's own pieces near walls, with their rules. They have one level and one material."""

    cut: CutSet
    member_to_piece: Integers  # (members of `cut`,): -1 for one that holds no piece
    material: int

    @cached_property
    def walls(self) -> Walls:
        """Interfaces too."""
        rules = self.cut.usual
        pieces = self.member_to_piece[rules.wall_members]
        kept = pieces >= 0
        return Walls(pieces[kept], rules.wall_labels[kept], rules.wall_members[kept], rules.walls.sums()[kept])

    def wall_points(self) -> WallPoints:
        rule = self.cut.usual.walls
        assert rule.normals is not None
        pieces = np.repeat(self.member_to_piece[self.cut.usual.wall_members], rule.counts)
        kept = pieces >= 0
        return WallPoints(pieces[kept], rule.points.T[kept], rule.normals.T[kept], rule.weights[kept])


@dataclass(frozen=True)
class CutCells:
    """All such groups. Labels below `boundary_labels` are the boundary's."""

    groups: list[CutGroup]
    boundary_labels: int

    def __len__(self) -> int:
        return sum(int(np.count_nonzero(group.member_to_piece >= 0)) for group in self.groups)

    def renumbered(self, old_to_new: Integers) -> "CutCells":
        old_to_new = np.append(old_to_new, np.int32(-1))
        groups = [replace(group, member_to_piece=old_to_new[group.member_to_piece]) for group in self.groups]
        return replace(self, groups=groups)

    @cached_property
    def all_walls(self) -> Walls:
        return Walls(*map(np.concatenate, zip(*(group.walls for group in self.groups), strict=True)))

    @property
    def walls(self) -> Walls:
        """Those of the boundary."""
        return self.all_walls.below(self.boundary_labels)

    def with_label(self, label: int) -> Integers:
        """The pieces that have such a wall."""
        return self.all_walls.pieces[self.all_walls.labels == label]

    def wall_points(self) -> WallPoints:
        return WallPoints(*map(np.concatenate, zip(*(group.wall_points() for group in self.groups), strict=True)))


@dataclass(frozen=True)
class Interfaces:
    """Between two materials within cells of one level. They are the walls with this `label` of some `members`."""

    cut: CutSet
    label: int
    members: Integers
    sides: tuple[Integers, ...]  # (interfaces,) each: the pieces that the normals point out of, and those beyond

    @property
    def labels(self) -> Integers:
        return np.full(len(self.members), self.label)

    @property
    def areas(self) -> Floats:
        return self.cut.usual.walls_at(self.members, self.labels).sums()

    def where(self, keep: Flags) -> "Interfaces":
        return replace(self, members=self.members[keep], sides=tuple(pieces[keep] for pieces in self.sides))

    def renumbered(self, old_to_new: Integers) -> "Interfaces":
        moved = replace(self, sides=tuple(old_to_new[pieces] for pieces in self.sides))
        return moved.where(np.minimum.reduce(moved.sides) >= 0)


class FacePart(NamedTuple):
    """Facets in a face of the box, with the name of their patch, or of the wall that lies in them, if any."""

    wall: str | None
    facets: Facets


@dataclass(frozen=True)
class FacetTables:
    """The wet facets of a rank's own pieces, with their rules. Each list has only the levels that the rank has."""

    interior: list[Facets]  # between two pieces of one material. Those on a periodic seam are apart from the others.
    interfaces: list[Facets]  # between two materials
    box_faces: list[Facets]
    face_parts: list[FacePart]  # the same, shared out among the named walls that lie in them
    seam_walls: list[Facets]  # where fluid faces solid across a periodic seam

    def at_box_face(self, axis: int, end: int) -> Integers:
        """The pieces that have a wet facet there."""
        found = [facets.pieces for facets in self.box_faces if (facets.axis, facets.end) == (axis, end)]
        return np.concatenate([np.zeros(0, np.int32), *found])

    def renumbered(self, old_to_new: Integers) -> "FacetTables":
        return FacetTables(
            interior=[facets.renumbered(old_to_new) for facets in self.interior],
            interfaces=[facets.renumbered(old_to_new) for facets in self.interfaces],
            box_faces=[facets.renumbered(old_to_new) for facets in self.box_faces],
            face_parts=[FacePart(wall, facets.renumbered(old_to_new)) for wall, facets in self.face_parts],
            seam_walls=[facets.renumbered(old_to_new) for facets in self.seam_walls],
        )


@dataclass(frozen=True)
class PieceTables:
    """All that cutting finds. Pieces are in the order of their leaves, and in a leaf in that of their materials."""

    forest: Forest
    piece_to_leaf: Integers  # (pieces,)
    pieces: Pieces
    fractions: Floats  # (pieces,): how much of its leaf each fills; exactly 1 for a whole cell
    halo: Halo
    links: Links
    cut_cells: CutCells
    facets: FacetTables
    interfaces: list[Interfaces]

    def only(self, kept: Flags) -> "PieceTables":
        """They share these tables' rules."""
        old_to_new = new_numbers(kept)
        kept_leaves, piece_to_leaf = np.unique(self.piece_to_leaf[kept], return_inverse=True)
        return PieceTables(
            forest=self.forest.only(kept_leaves),
            piece_to_leaf=piece_to_leaf.astype(np.int32),
            pieces=self.pieces[kept],
            fractions=self.fractions[kept],
            halo=self.halo.renumbered(old_to_new),
            links=self.links.renumbered(old_to_new),
            cut_cells=self.cut_cells.renumbered(old_to_new),
            facets=self.facets.renumbered(old_to_new),
            interfaces=[interfaces.renumbered(old_to_new) for interfaces in self.interfaces],
        )
