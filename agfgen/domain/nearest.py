"""Which cell's polynomial extends a function to points in or near its domain."""

import numpy as np

from agfgen.domain.mesh import Mesh
from agfgen.errors import AgfgenError

REACH = 6  # cells from a root's centre; polynomials are worthless much further out
_MOST_TIES = 12


def _nearest_roots(mesh: Mesh, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their distances and numbers. Ties go to the first in the grid, which every rank would choose."""
    from scipy.spatial import KDTree  # slow to import

    grid, roots = mesh.grid, np.flatnonzero(mesh.aggregates.is_root)
    tree = KDTree(mesh.positions[roots] + 0.5, boxsize=np.where(grid.wraps, grid.cells, 0) if grid.periodic else None)
    gaps, nearest = tree.query(positions, _MOST_TIES)
    first = np.where(gaps <= gaps[:, :1] + 1e-6, nearest, len(roots)).min(axis=1)
    return gaps[:, 0], np.append(roots, -1)[first]


def nearest_cells(mesh: Mesh, points: np.ndarray, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The active cell that holds each point's probe, or else the nearest root, and the point's place in that cell."""
    grid, counts = mesh.grid, np.array(mesh.grid.cells)
    positions, probes = ((p - grid.lower) / grid.spacing for p in (points, probes))
    index = np.floor(np.where(grid.wraps, probes % counts, probes)).astype(np.int64)
    cells = mesh.number[mesh.window.flat(np.clip(index, 0, counts - 1))]
    if len(lost := np.flatnonzero((cells < 0) | np.any((index < 0) | (index >= counts), axis=1))):
        gaps, nearest = _nearest_roots(mesh, probes[lost])
        if gaps.max() > REACH:
            raise AgfgenError(
                f"The point {grid.describe(probes[lost[gaps.argmax()]])} is more than {REACH} cells from the "
                "Function's own domain, and it can be extended no further. Move the domain in smaller steps."
            )
        cells[lost] = nearest
    places = positions - mesh.positions[cells]
    return cells, places - grid.wraps * counts * np.round((probes - mesh.positions[cells] - 0.5) / counts)
