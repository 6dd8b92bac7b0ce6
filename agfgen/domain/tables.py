"""The tables of a CutMesh that refer to its pieces."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.cut.cutter import CutSet
from agfgen.cut.facets import Facets


@dataclass(frozen=True)
class Links:
    """The pairs of pieces that a wet facet joins, in a rank's halo too. Each array has a row for each pair."""

    below: Integers
    above: Integers
    axes: Integers
    wetness: Floats  # the facet's wet fraction
    at_seam: Flags  # whether the facet lies in a periodic seam

    def where(self, keep: Flags) -> "Links":
        if keep.all():
            return self
        return Links(self.below[keep], self.above[keep], self.axes[keep], self.wetness[keep], self.at_seam[keep])

    def renumbered(self, old_to_new: Integers) -> "Links":
        moved = replace(self, below=old_to_new[self.below], above=old_to_new[self.above])
        return moved.where(moved.below >= 0)

    def behind(self, pieces: Integers, axis: int, end: int) -> Integers:
        """All pieces that are joined to any of these, through their facets at one end of an axis."""
        near, far = (self.below, self.above) if end else (self.above, self.below)
        return far[(self.axes == axis) & np.isin(near, pieces)]


class Walls(NamedTuple):
    """A row for each piece and label that has a wall."""

    pieces: Integers
    labels: Integers
    members: Integers  # of their level's CutSet
    areas: Floats


class WallPoints(NamedTuple):
    """A row for each quadrature point on the walls."""

    pieces: Integers
    places: Floats  # (points, dim)
    normals: Floats  # (points, dim)
    weights: Floats


@dataclass(frozen=True)
class CutLevel:
    """A rank's own cells of one level near walls, with their rules."""

    cut: CutSet
    member_to_piece: Integers  # (members of `cut`,): -1 for one that holds no piece

    @cached_property
    def walls(self) -> Walls:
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
    """The same on every level, from 0 up."""

    levels: list[CutLevel]

    def __len__(self) -> int:
        return sum(len(level.member_to_piece) for level in self.levels)

    def renumbered(self, old_to_new: Integers) -> "CutCells":
        old_to_new = np.append(old_to_new, np.int32(-1))
        return CutCells([CutLevel(level.cut, old_to_new[level.member_to_piece]) for level in self.levels])

    @cached_property
    def walls(self) -> Walls:
        return Walls(*map(np.concatenate, zip(*(level.walls for level in self.levels), strict=True)))

    def wall_points(self) -> WallPoints:
        return WallPoints(*map(np.concatenate, zip(*(level.wall_points() for level in self.levels), strict=True)))


class FacePart(NamedTuple):
    """Facets in a face of the box, with the name of the wall that lies in them, if any."""

    wall: str | None
    facets: Facets


@dataclass(frozen=True)
class FacetTables:
    """The wet facets of a rank's own pieces, with their rules. Each list has only the levels that the rank has."""

    interior: list[Facets]  # between two pieces. Those on a periodic seam are apart from the others.
    box_faces: list[Facets]
    face_parts: list[FacePart]  # the same, shared out among the named walls that lie in them
    seam_walls: list[Facets]  # where fluid faces solid across a periodic seam

    def at_box_face(self, axis: int, end: int) -> Integers:
        """The pieces that have a wet facet there."""
        found = [facets.cells for facets in self.box_faces if (facets.axis, facets.end) == (axis, end)]
        return np.concatenate([np.zeros(0, np.int32), *found])

    def renumbered(self, old_to_new: Integers) -> "FacetTables":
        return FacetTables(
            interior=[facets.renumbered(old_to_new) for facets in self.interior],
            box_faces=[facets.renumbered(old_to_new) for facets in self.box_faces],
            face_parts=[FacePart(wall, facets.renumbered(old_to_new)) for wall, facets in self.face_parts],
            seam_walls=[facets.renumbered(old_to_new) for facets in self.seam_walls],
        )
