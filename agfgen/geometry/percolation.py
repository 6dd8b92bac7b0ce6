"""Which regions of fluid lead right through the box."""

import numpy as np

from agfgen.geometry.mesh import Mesh, components

_COPIES = 101  # a prime above the number of periods after which a channel could first close on itself


def _winding_cells(mesh: Mesh, axis: int) -> np.ndarray:
    """Cells that are joined to their own copies in other periods."""
    ahead = mesh.neighbours[:, :, 1]
    seam = (mesh.positions[:, axis] == mesh.grid.cells[axis] - 1) & (ahead[:, axis] >= 0)
    cells, axes = np.nonzero((ahead >= 0) & ~np.outer(seam, np.arange(mesh.grid.dim) == axis))
    pieces = components(len(ahead), cells, ahead[cells, axes])
    ends, copies = np.flatnonzero(seam), np.arange(_COPIES)
    left, right = _COPIES * pieces[ends, None], _COPIES * pieces[ahead[ends, axis], None]
    chain = components(_COPIES * (pieces.max() + 1), left + copies, right + np.roll(copies, -1))
    return ends[chain[left[:, 0]] == chain[left[:, 0] + 1]]


def percolating_regions(mesh: Mesh, axis: int) -> np.ndarray:
    if mesh.grid._wraps[axis]:
        return np.unique(mesh.regions[_winding_cells(mesh, axis)])
    inlet, outlet = (mesh.regions[mesh.number[face.cells]] for face in mesh.box_faces if face.axis == axis)
    return np.intersect1d(inlet, outlet)
