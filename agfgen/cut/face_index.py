"""Lists the faces of a closed mesh that touch each cell, and whether a point in the cell is inside."""

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.codegen.source import Source, plain_source
from agfgen.errors import AgfgenError
from agfgen.jit.library import Struct, load
from agfgen.mesh.grid import Grid
from agfgen.parallel.threads import parallel_map, spans

_FEW_FACES = 12  # a cell with no more serves all the cells within it


def cutter_source(dim: int, polyhedra: bool = False) -> Source:
    return plain_source("cut/cutter.c.j2", dim=dim, polyhedra=polyhedra)


class FaceIndex:
    """Over some `boxes` of the grid's cells, (boxes, 2, dim). Its cells are those of the grid, and then their parts.

    `corners` (faces, dim, dim) are in grid coordinates. `depth` counts the levels that it has been halved on.
    """

    def __init__(self, grid: Grid, boxes: Integers, corners: Floats, name: str, labels: Integers | None) -> None:
        ends = (boxes[0, 0], boxes[-1, 1]) if len(boxes) else (0, 0)
        points = corners.reshape(-1, grid.dim)
        lower = np.clip(np.floor(points.min(axis=0, initial=np.inf)) - 1, *ends).astype(int)
        size = np.maximum(np.clip(np.ceil(points.max(axis=0, initial=-np.inf)) + 1, *ends).astype(int) - lower, 0)
        self.depth = 0
        self._kernel = load(cutter_source(grid.dim, True))
        self._fixed = {"count": len(corners), "lower": tuple(lower), "size": tuple(size), "corners": corners}
        self._labels = labels
        self._starts: Integers = np.zeros(size.prod() + 1, np.int64)
        self._windings: Integers = np.zeros(size.prod(), np.int32)
        self._members: Integers | None = None
        self._halves: Integers | None = None

        self._kernel.index_faces(self.mesh(0))
        np.cumsum(self._starts, out=self._starts)
        windings = self._windings.reshape(size)
        np.cumsum(windings, axis=-1, out=windings)
        tangled = np.argwhere((windings < 0) | (windings > 1))
        if len(tangled):
            raise AgfgenError(
                f"The surface {name!r} passes through itself near {grid.describe(lower + tangled[0] + 0.5)}, so it has "
                "no clear inside. Export its parts as separate solids, or unite them first."
            )
        self._members = np.empty(self._starts[-1], np.int32)
        if len(self._members):
            self._kernel.index_faces(self.mesh(0))

    def mesh(self, level: int) -> Struct:
        """An `agf_mesh`, for a cutter that works in the cells of this level."""
        return Struct(
            "agf_mesh",
            **self._fixed,
            labels=self._labels,
            starts=self._starts,
            members=self._members,
            windings=self._windings,
            halves=self._halves,
            scale=2**level,
        )

    def halve(self, positions: Integers) -> None:
        """Goes one level deeper, in those of these cells of its last level that hold many faces."""
        mesh = self.mesh(self.depth)
        self.depth += 1
        positions = np.ascontiguousarray(positions, np.int32)
        cells = np.empty(len(positions), np.int64)
        self._kernel.find_in_index(mesh, len(cells), positions, cells)
        counts = np.where(cells >= 0, self._starts[cells + 1] - self._starts[cells], 0)
        is_crowded = counts > _FEW_FACES
        if is_crowded.any():
            self._add_parts(mesh, positions[is_crowded], cells[is_crowded], counts[is_crowded])

    def _add_parts(self, mesh: Struct, positions: Integers, cells: Integers, counts: Integers) -> None:
        assert self._members is not None
        parts = 2 ** positions.shape[1]
        firsts = np.cumsum(counts) - counts
        touched = np.empty(counts.sum(), np.int32)  # for each face of each cell, a bit for each part
        windings = np.empty((len(cells), parts), np.int32)

        def halve_span(span: tuple[int, int]) -> None:
            start, stop = span
            results = touched[firsts[start] :], windings[start:]
            self._kernel.halve_index(mesh, stop - start, positions[start:], cells[start:], *results)

        parallel_map(halve_span, spans(len(cells), 1 + len(cells) // 16))
        faces = self._members[np.repeat(self._starts[cells] - firsts, counts) + np.arange(len(touched))]
        rows, part = np.nonzero(np.unpackbits(touched.astype(np.uint8)[:, None], axis=1, bitorder="little"))
        new_cells = np.repeat(parts * np.arange(len(cells)), counts)[rows] + part
        new_counts = np.bincount(new_cells, minlength=windings.size)

        halves = np.zeros(len(self._windings) + windings.size, np.int32)
        if self._halves is not None:
            halves[: len(self._halves)] = self._halves
        halves[cells] = len(self._windings) + parts * np.arange(len(cells))
        self._halves = halves
        self._members = np.concatenate([self._members, faces[rows[np.argsort(new_cells, kind="stable")]]])
        self._starts = np.concatenate([self._starts, self._starts[-1] + np.cumsum(new_counts)])
        self._windings = np.concatenate([self._windings, windings.ravel()])
