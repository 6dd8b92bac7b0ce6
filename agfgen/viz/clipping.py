"""Clips pieces, or flat sections of them, to a domain. Boxes are halved where a wall bends or hides between corners."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, new_numbers
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.locating import depths_outside
from agfgen.parallel.threads import parallel_map, spans
from agfgen.viz.simplices import Depth, Polytopes, cut_simplices, kuhn_corners, lattice, normals
from agfgen.viz.transitions import Transitions, as_simplices

Section = dict[int, float]  # the axes that are held, each with its place in the cell

INTERIOR = -1  # the label of what is no boundary
INTERFACE = -2

_TOLERANCE = {2: 0.002, 3: 0.02}  # cells; how far a drawn wall may be from the true one
_FINEST_SWEEP = {2: 1 / 32, 3: 1 / 8}  # cells; the smallest boxes with which a whole cell is searched for thin parts
_SMALLEST = 2.0**-12  # cells; no box is halved below this
_BOXES_AT_ONCE = 4000  # on one thread
_SPARE_BOXES = 100_000  # bounds the work on rough walls


class Clipped(NamedTuple):
    boxes: Polytopes  # with corners in the order of `lattice`
    simplices: Polytopes
    border: Polytopes


class _Search(NamedTuple):
    """Boxes of one size that are still to be clipped, and places in them on both sides of the walls."""

    pieces: Integers  # (boxes,)
    origins: Floats  # (boxes, dim): their lower corners
    size: float
    hints: Floats  # (hints, dim)
    hint_to_box: Integers

    def split(self, parts: int) -> "_Search":
        """Each box into so many along each axis."""
        dim = self.origins.shape[1]
        size = self.size / parts
        steps = np.clip((self.hints - self.origins[self.hint_to_box]) // size, 0, parts - 1).astype(np.int64)
        hint_to_box = self.hint_to_box.astype(np.int64) * parts**dim + steps @ parts ** np.arange(dim)[::-1]
        origins = (self.origins[:, None] + size * lattice(parts, dim)).reshape(-1, dim)
        return _Search(np.repeat(self.pieces, parts**dim), origins, size, self.hints, hint_to_box)

    def only(self, kept: Flags) -> "_Search":
        is_kept_hint = kept[self.hint_to_box]
        hint_to_box = new_numbers(kept)[self.hint_to_box[is_kept_hint]]
        return _Search(self.pieces[kept], self.origins[kept], self.size, self.hints[is_kept_hint], hint_to_box)


class _Attempt(NamedTuple):
    """The boxes of a search, as they are clipped without halving. The `owners` of the simplices are those boxes."""

    search: _Search
    boxes: Polytopes
    is_full: Flags  # (boxes,), as are the last two
    simplices: Polytopes
    border: Polytopes
    is_rough: Flags
    hides_wall: Flags

    def less(self, again: Flags) -> Clipped:
        """What is finished, if some boxes are to be halved."""
        kept = (each[~again[each.owners]].owned_by(self.search.pieces) for each in (self.simplices, self.border))
        return Clipped(self.boxes[self.is_full & ~again], *kept)


def embedded(places: Floats, section: Section) -> Floats:
    """Places in a section, as places in the cell."""
    for axis in sorted(section):
        places = np.insert(places, axis, section[axis], axis=-1)
    return places


class Clipper:
    """The sign of the shape says where walls are. The mesh's wall rules only say where to look for them."""

    def __init__(self, mesh: CutMesh, transitions: Transitions) -> None:
        self.mesh = mesh
        self.transitions = transitions
        self._margin = max(1.13e-6, 4 * mesh.forest.tolerance)
        self._walls = mesh.cut_cells.wall_points()
        # From here on, normals and areas are those in the unit cell.
        leaves = mesh.leaves[self._walls.pieces]
        scaled = self._walls.normals * leaves.sides
        lengths = np.linalg.norm(scaled, axis=1)
        self._normals = scaled / lengths[:, None]
        weights = self._walls.weights * lengths / leaves.volumes
        areas = np.maximum(np.bincount(self._walls.pieces, weights, len(mesh)), 1e-30)
        net_normals = [np.bincount(self._walls.pieces, weights * along, len(mesh)) for along in self._normals.T]
        flatness = np.linalg.norm(net_normals, axis=0) / areas  # 1 for a plane, 0 for a closed body or a plate
        extent = np.where(areas > 1e-30, np.clip(areas ** (1 / (mesh.dim - 1)), 0.01, 1), 1)
        self._tolerances = _TOLERANCE[mesh.dim] * extent * (0.2 + 0.8 * flatness)  # (pieces,)
        thickness = 2 * np.minimum(mesh.fractions, 1 - mesh.fractions) / areas
        is_thin = (flatness < 0.5) & (mesh.fractions < 1)
        self._widest_boxes = np.where(is_thin, np.maximum(thickness, _FINEST_SWEEP[mesh.dim]), 1)  # (pieces,)

    def _just_within(self, places: Floats) -> Floats:
        """And just off any wall that runs through round numbers."""
        shift = self._margin * np.array([0.31, 0.17, 0.071])[: places.shape[1]]
        return np.clip(places + shift, self._margin, 1 - self._margin)

    def _coordinates(self, pieces: Integers, places: Floats) -> Floats:
        return self.mesh.leaves[pieces].coordinates(self._just_within(places))

    def _ask_beyond(self, pieces: Integers, places: Floats, axis: int, end: int) -> tuple[Floats, Integers]:
        """Just across a facet from places on it."""
        across = self._just_within(places)
        across[:, axis] += 2 * self._margin * (2 * end - 1)
        return self.mesh.distances(self.mesh.forest.wrapped(self.mesh.leaves[pieces].coordinates(across)))

    def _depth(self, pieces: Integers, places: Floats) -> Floats:
        return depths_outside(self.mesh, pieces, self._just_within(places))

    def labels(self, border: Polytopes) -> Integers:
        """Of the nearest walls. Just off a wall, the shape may name one that is not in the piece at all."""
        walls = self.mesh.cut_cells.all_walls
        count = np.int64(self.mesh.layout.regions.flush_label + 1)
        coordinates = self._coordinates(border.owners, border.centres)
        _, nearest = self.mesh.distances_by_material(coordinates, self.mesh.materials[border.owners])
        nearest = self.patched(border, nearest)
        piece_to_label = np.full(len(self.mesh), -1)
        piece_to_label[walls.pieces] = walls.labels
        own = piece_to_label[border.owners]
        is_present = np.isin(
            border.owners.astype(np.int64) * count + nearest, walls.pieces.astype(np.int64) * count + walls.labels
        )
        labels = np.where(is_present | (own < 0), nearest, own)
        return np.where(labels < len(self.mesh.names), labels, INTERFACE)

    def patched(self, boundary: Polytopes, labels: Integers) -> Integers:
        """A patch takes the polytopes whose centres it holds."""
        return self.mesh.layout.patched(0, self.mesh.leaves[boundary.owners].coordinates(boundary.centres), labels)

    def labels_beyond(self, facets: Polytopes, axis: int, end: int) -> Integers:
        """Of the walls that lie in facets."""
        return self.patched(facets, self._ask_beyond(facets.owners, facets.centres, axis, end)[1])

    def walled(self, axis: int, end: int) -> Integers:
        """The pieces whose facet at one end of an axis may lie in a wall, other than a face of the box."""
        along = self._walls.places[:, axis]
        is_facing = self._normals[:, axis] * (2 * end - 1) > 0.999
        own = self._walls.pieces[is_facing & (abs(along - end) < 2 * self._margin)]
        # A film of fluid too thin to see leaves its wall to the piece behind it.
        films = self._walls.pieces[is_facing & (abs(along - (1 - end)) < 2 * self._margin)]
        behind = self.mesh.links.behind(films, axis, 1 - end)
        at_seams = [f.pieces for f in self.mesh.facets.seam_walls if (f.axis, f.end) == (axis, end)]
        pieces = np.unique(np.concatenate([own, behind, *at_seams]))
        return pieces[~self.mesh.leaves[pieces].at_box_face(axis, end)]

    def clip_wall(self, pieces: Integers, parts: int, section: Section, axis: int, end: int) -> Clipped:
        """The parts of the pieces' facets that have fluid on this side and solid on the other."""

        def depth(pieces: Integers, places: Floats) -> Floats:
            own = self._depth(pieces, places)
            return np.where(self._ask_beyond(pieces, places, axis, end)[0] >= 0, own, abs(own))

        return self.clip(pieces, parts, section | {axis: end}, depth)

    def _start(self, pieces: Integers, section: Section) -> _Search:
        piece_to_box = np.full(len(self.mesh), -1)
        piece_to_box[pieces] = np.arange(len(pieces))
        is_chosen = piece_to_box[self._walls.pieces] >= 0
        owners = self._walls.pieces[is_chosen]
        places = self._walls.places[is_chosen]
        step = self._tolerances[owners, None] * self._normals[is_chosen]
        hints = np.delete(np.concatenate([places - step, places + step]), list(section), axis=1)
        origins = np.zeros((len(pieces), self.mesh.dim - len(section)))
        return _Search(pieces, origins, 1.0, np.clip(hints, 0, 1), np.tile(piece_to_box[owners], 2))

    def _astray(self, depth: Depth, search: _Search, border: Polytopes) -> Integers:
        """The boxes whose border is further from the true one than the tolerance."""
        outward = normals(border.corners)
        dim = outward.shape[1]
        areas = np.linalg.norm(outward, axis=1)
        is_large = areas > 0.02 * search.size ** (dim - 1)  # a sliver's normal says little
        border = border[is_large]
        pieces = search.pieces[border.owners]
        step = outward[is_large] * (self._tolerances[pieces] / areas[is_large])[:, None]
        behind = depth(pieces, border.centres - step) < 0
        ahead = depth(pieces, border.centres + step) < 0
        return border.owners[behind == ahead if dim == 1 else ~behind | ahead]

    def _cut(self, depth: Depth, boxes: Polytopes, holds: Flags, section: Section, size: float) -> Iterable[Polytopes]:
        """As `cut_simplices`, for boxes with whether their corners are kept."""
        dim = boxes.corners.shape[2]
        patterns = self.transitions.patterns(Polytopes(boxes.owners, embedded(boxes.corners, section)))
        is_plain = patterns == 0
        numbered = Polytopes(np.arange(len(boxes)), boxes.corners)
        simplices = as_simplices(numbered, patterns)
        plain_holds = holds[is_plain][:, kuhn_corners(dim)].reshape(-1, dim + 1)
        others = simplices[len(plain_holds) :]
        other_holds = depth(np.repeat(boxes.owners[others.owners], dim + 1), others.corners.reshape(-1, dim)) < 0
        all_holds = np.concatenate([plain_holds, other_holds.reshape(-1, dim + 1)])
        return cut_simplices(depth, simplices, all_holds, boxes.owners, size)

    def _attempt(self, depth: Depth, search: _Search, section: Section) -> _Attempt:
        dim = search.origins.shape[1]
        boxes = Polytopes(search.pieces, search.origins[:, None] + search.size * lattice(2, dim))
        holds = depth(np.repeat(search.pieces, 2**dim), boxes.corners.reshape(-1, dim)).reshape(-1, 2**dim) < 0
        is_full = np.asarray(holds.all(axis=1))
        is_mixed = np.asarray(holds.any(axis=1)) & ~is_full
        found = self._cut(depth, boxes[is_mixed], holds[is_mixed], section, search.size)
        simplices, border = (polytopes.owned_by(np.flatnonzero(is_mixed)) for polytopes in found)

        is_asked = ~is_mixed[search.hint_to_box]
        asked = search.hint_to_box[is_asked]
        hides_wall = np.zeros(len(boxes), bool)
        hides_wall[asked[(depth(search.pieces[asked], search.hints[is_asked]) < 0) != is_full[asked]]] = True
        is_rough = hides_wall | (search.size > self._widest_boxes[search.pieces])
        is_rough[self._astray(depth, search, border)] = True
        return _Attempt(search, boxes, is_full, simplices, border, is_rough, hides_wall)

    def _clip_once(self, depth: Depth, search: _Search, section: Section, spare: int) -> tuple[list[Clipped], Flags]:
        """What is finished, and which boxes to halve. Those make at most `spare` new ones."""
        numbers = np.arange(len(search.pieces))

        def attempt(span: tuple[int, int]) -> _Attempt:
            return self._attempt(depth, search.only((span[0] <= numbers) & (numbers < span[1])), section)

        shares = spans(len(numbers), max(_BOXES_AT_ONCE, len(numbers) // 16))
        attempts = parallel_map(attempt, shares)
        is_rough = np.concatenate([each.is_rough for each in attempts])
        hides_wall = np.concatenate([each.hides_wall for each in attempts])
        affordable = [wish for wish in (is_rough, hides_wall) if wish.sum() * 2 ** search.origins.shape[1] <= spare]
        again = affordable[0] if affordable and search.size > _SMALLEST else np.zeros_like(is_rough)
        return [each.less(again[start:stop]) for each, (start, stop) in zip(attempts, shares, strict=True)], again

    def clip(self, pieces: Integers, parts: int, section: Section, depth: Depth | None = None) -> Clipped:
        """Splits a section of each piece into `parts` along each axis, and keeps what is in the domain."""

        def depth_in_section(pieces: Integers, places: Floats) -> Floats:
            return (depth or self._depth)(pieces, embedded(places, section))

        if not len(pieces):
            dim = self.mesh.dim - len(section)
            return Clipped(*(Polytopes(pieces, np.zeros((0, n, self.mesh.dim))) for n in (2**dim, dim + 1, dim)))
        search = self._start(pieces, section).split(parts)
        spare = _SPARE_BOXES
        rounds: list[Clipped] = []
        while len(search.pieces):
            finished, again = self._clip_once(depth_in_section, search, section, spare)
            rounds += finished
            search = search.only(again).split(2)
            spare -= len(search.pieces)
        joined = map(Polytopes.joined, zip(*rounds, strict=True))
        return Clipped(*(Polytopes(each.owners, embedded(each.corners, section)) for each in joined))
