"""Clips cells, or flat sections of them, to a domain. Boxes are halved where a wall bends or hides between corners."""

from dataclasses import dataclass

import numpy as np

from agfgen.cut.cutter import distances
from agfgen.domain.mesh import Mesh
from agfgen.viz.simplices import Pieces, Test, cut_boxes, lattice, normals

Section = dict[int, float]  # the axes that are held, each with its place in the cell

_TOLERANCE = {2: 0.002, 3: 0.02}  # cells; how far a drawn wall may be from the true one
_FINEST_SWEEP = {2: 1 / 32, 3: 1 / 8}  # cells; the smallest boxes with which a whole cell is searched for thin parts
_SMALLEST = 2.0**-12  # cells; no box is halved below this
_SPARE_BOXES = 100_000  # bounds the work on rough walls


@dataclass(frozen=True)
class Clipped:
    boxes: Pieces  # with corners in the order of `lattice`
    simplices: Pieces
    border: Pieces


def embedded(places: np.ndarray, section: Section) -> np.ndarray:
    """Places in a section, as places in the cell."""
    for axis in sorted(section):
        places = np.insert(places, axis, section[axis], axis=-1)
    return places


class Clipper:
    """The sign of the shape says where walls are. The mesh's wall rules only say where to look for them."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, grid, cut = mesh, mesh.grid, mesh.cut.usual
        self.margin = max(1.13e-6, 4 * grid.tolerance)
        assert cut.walls.normals is not None
        cells = np.repeat(mesh.number[mesh.near_wall[cut.wall_cells]], cut.walls.stop - cut.walls.start)
        active, count = cells >= 0, len(mesh.fractions)
        self.wall_cells, self.wall_places = cells[active], cut.walls.points.T[active]
        scaled = cut.walls.normals.T[active] * grid.spacing
        lengths = np.linalg.norm(scaled, axis=1)
        self.wall_normals = scaled / lengths[:, None]
        weights = cut.walls.weights[active] * lengths / np.prod(grid.spacing)
        areas = np.maximum(np.bincount(self.wall_cells, weights, count), 1e-30)
        net = [np.bincount(self.wall_cells, weights * normal, count) for normal in self.wall_normals.T]
        flatness = np.linalg.norm(net, axis=0) / areas  # 1 for a plane, 0 for a closed body or a plate
        extent = np.where(areas > 1e-30, np.clip(areas ** (1 / (grid.dim - 1)), 0.01, 1), 1)
        self.tolerances = _TOLERANCE[grid.dim] * extent * (0.2 + 0.8 * flatness)
        thickness = 2 * np.minimum(mesh.fractions, 1 - mesh.fractions) / areas
        thin = (flatness < 0.5) & (mesh.fractions < 1)
        self.widest = np.where(thin, np.maximum(thickness, _FINEST_SWEEP[grid.dim]), 1)

    def positions(self, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Where to ask the shape: just within the cell, and just off any wall that runs through round numbers."""
        shift = self.margin * np.array([0.31, 0.17, 0.071])[: places.shape[1]]
        return self.mesh.positions[cells] + np.clip(places + shift, self.margin, 1 - self.margin)

    def beyond(self, cells: np.ndarray, places: np.ndarray, axis: int, end: int) -> np.ndarray:
        """The positions just across a facet from places on it."""
        positions = self.positions(cells, places)
        positions[:, axis] += 2 * self.margin * (2 * end - 1)
        positions[:, axis] %= self.mesh.grid.cells[axis]
        return positions

    def ask(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether positions are in the shape, and the labels of their nearest walls."""
        if not len(positions):
            return np.zeros(0, bool), np.zeros(0, np.int32)
        gaps, labels = distances(self.mesh.grid, self.mesh.shape, positions)
        return gaps < 0, labels

    def inside(self, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self.ask(self.positions(cells, places))[0]

    def labels(self, border: Pieces) -> np.ndarray:
        """The nearest wall of each piece. Just off a wall the shape may name one that is not in the cell at all."""
        mesh, cut, count = self.mesh, self.mesh.cut.usual, len(self.mesh.names)
        nearest = self.ask(self.positions(border.cells, border.corners.mean(axis=1)))[1]
        cells = mesh.number[mesh.near_wall[cut.wall_cells]].astype(np.int64)
        own = np.full(len(mesh.fractions), -1)
        own[cells[cells >= 0]] = cut.wall_labels[cells >= 0]
        present = np.isin(border.cells * count + nearest, cells * count + cut.wall_labels)
        return np.where(present | (own[border.cells] < 0), nearest, own[border.cells])

    def walled(self, axis: int, end: int) -> np.ndarray:
        """The cells whose facet at one end of an axis may lie in a wall."""
        mesh, along = self.mesh, self.wall_places[:, axis]
        facing = self.wall_normals[:, axis] * (2 * end - 1) > 0.999
        own = self.wall_cells[facing & (abs(along - end) < 2 * self.margin)]
        # A film of fluid too thin to see leaves its wall to the cell behind it.
        behind = mesh.neighbours[self.wall_cells[facing & (abs(along - (1 - end)) < 2 * self.margin)], axis, 1 - end]
        seams = [mesh.number[f.cells] for f in mesh.seam_walls if (f.axis, f.end) == (axis, end)]
        cells = np.unique(np.concatenate([own, behind[behind >= 0], *seams]))
        return cells[mesh.grid.wraps[axis] | (mesh.positions[cells, axis] != end * (mesh.grid.cells[axis] - 1))]

    def clip_wall(self, cells: np.ndarray, parts: int, section: Section, axis: int, end: int) -> Clipped:
        """The parts of the cells' facets that have fluid on this side and solid on the other."""

        def test(cells: np.ndarray, places: np.ndarray) -> np.ndarray:
            return self.inside(cells, places) & ~self.ask(self.beyond(cells, places, axis, end))[0]

        return self.clip(cells, parts, section | {axis: end}, test)

    def _hints(self, cells: np.ndarray, section: Section) -> tuple[np.ndarray, np.ndarray]:
        """Places on both sides of the walls, each with the index of its cell in `cells`."""
        index = np.full(len(self.mesh.fractions), -1)
        index[cells] = np.arange(len(cells))
        chosen = np.flatnonzero(index[self.wall_cells] >= 0)
        owners, places = self.wall_cells[chosen], self.wall_places[chosen]
        step = self.tolerances[owners, None] * self.wall_normals[chosen]
        hints = np.delete(np.concatenate([places - step, places + step]), list(section), axis=1)
        return np.tile(index[owners], 2), np.clip(hints, 0, 1)

    def _astray(self, test: Test, cells: np.ndarray, border: Pieces, size: float) -> np.ndarray:
        """The boxes whose border is further from the true one than the tolerance."""
        outward = normals(border.corners)
        areas = np.linalg.norm(outward, axis=1)
        large = areas > 0.02 * size ** (outward.shape[1] - 1)  # a sliver's normal says little
        boxes, middles = border.cells[large], border.corners[large].mean(axis=1)
        step = outward[large] * (self.tolerances[cells[boxes]] / areas[large])[:, None]
        behind, ahead = test(cells[boxes], middles - step), test(cells[boxes], middles + step)
        return boxes[behind == ahead if outward.shape[1] == 1 else ~behind | ahead]

    def clip(self, cells: np.ndarray, parts: int, section: Section, test: Test | None = None) -> Clipped:
        """Splits a section of each cell into `parts` along each axis, and keeps what is in the domain."""

        def holds_at(cells: np.ndarray, places: np.ndarray) -> np.ndarray:
            return (test or self.inside)(cells, embedded(places, section))

        dim = self.mesh.grid.dim - len(section)
        homes, hints = self._hints(cells, section)
        origins, size, spare = np.zeros((len(cells), dim)), 1.0, _SPARE_BOXES
        levels: list[tuple[Pieces, ...]] = []
        while len(cells) or not levels:
            size /= parts
            steps = np.clip((hints - origins[homes]) // size, 0, parts - 1).astype(np.int64)
            homes = homes * parts**dim + steps @ parts ** np.arange(dim)[::-1]
            cells = np.repeat(cells, parts**dim)
            origins = (origins[:, None] + size * lattice(parts, dim)).reshape(-1, dim)
            boxes = Pieces(cells, origins[:, None] + size * lattice(2, dim))
            holds = holds_at(np.repeat(cells, 2**dim), boxes.corners.reshape(-1, dim)).reshape(-1, 2**dim)
            full = np.asarray(holds.all(axis=1))
            mixed = np.asarray(holds.any(axis=1)) & ~full
            found = cut_boxes(holds_at, boxes[mixed], holds[mixed], size)
            simplices, border = (Pieces(np.flatnonzero(mixed)[pieces.cells], pieces.corners) for pieces in found)

            hidden, asked = np.zeros(len(cells), bool), homes[~mixed[homes]]
            hidden[asked[holds_at(cells[asked], hints[~mixed[homes]]) != full[asked]]] = True
            rough = hidden | (size > self.widest[cells])
            rough[self._astray(holds_at, cells, border, size)] = True
            affordable = (wish for wish in (rough, hidden) if size > _SMALLEST and wish.sum() * 2**dim <= spare)
            again = next(affordable, np.zeros_like(rough))
            spare -= again.sum() * 2**dim

            kept = (Pieces(cells[pieces.cells], pieces.corners)[~again[pieces.cells]] for pieces in (simplices, border))
            levels.append((boxes[full & ~again], *kept))
            homes, hints = (np.cumsum(again) - 1)[homes[again[homes]]], hints[again[homes]]
            cells, origins, parts = cells[again], origins[again], 2
        joined = map(Pieces.joined, zip(*levels, strict=True))
        return Clipped(*(Pieces(pieces.cells, embedded(pieces.corners, section)) for pieces in joined))
