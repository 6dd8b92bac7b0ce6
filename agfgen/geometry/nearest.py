"""Which cell's polynomial extends a function to points in or near its domain."""

import numpy as np

from agfgen.errors import AgfgenError
from agfgen.geometry.mesh import Mesh

REACH = 6  # cells from a root's centre; polynomials are worthless much further out


def nearest_cells(mesh: Mesh, points: np.ndarray, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The active cell that holds each point's probe, or else the nearest root, and the point's place in that cell."""
    grid, counts = mesh.grid, np.array(mesh.grid.cells)
    positions, probes = ((p - grid.lower) / grid.spacing for p in (points, probes))
    index = np.floor(np.where(grid._wraps, probes % counts, probes)).astype(np.int64)
    cells = mesh.number[np.ravel_multi_index(tuple(index.T), grid.cells, mode="clip")]
    if len(lost := np.flatnonzero((cells < 0) | np.any((index < 0) | (index >= counts), axis=1))):
        from scipy.spatial import KDTree  # slow to import

        roots = np.flatnonzero(mesh.aggregates.is_root)
        tree = KDTree(mesh.positions[roots] + 0.5, boxsize=np.where(grid._wraps, counts, 0) if grid.periodic else None)
        gaps, nearest = tree.query(probes[lost])
        if gaps.max() > REACH:
            raise AgfgenError(
                f"The point {grid._describe(probes[lost[gaps.argmax()]])} is {gaps.max():.1f} cells from the "
                f"Function's own domain, and it can be extended by only {REACH}. Move the domain in smaller steps."
            )
        cells[lost] = roots[nearest]
    places = positions - mesh.positions[cells]
    return cells, places - grid._wraps * counts * np.round((probes - mesh.positions[cells] - 0.5) / counts)
