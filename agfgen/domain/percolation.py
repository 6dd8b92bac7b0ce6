"""Which regions of fluid lead right through the box."""

import numpy as np

from agfgen.domain.mesh import Mesh
from agfgen.parallel.connectivity import all_pairs, shared_components, winding


def _winding_cells(mesh: Mesh, axis: int) -> np.ndarray:
    """Cells that are joined to their own copies in other periods."""
    ahead = np.where(mesh.owned[:, None], mesh.neighbours[:, :, 1], -1)
    seam = (mesh.positions[:, axis] == mesh.grid.cells[axis] - 1) & (ahead[:, axis] >= 0)
    cells, axes = np.nonzero((ahead >= 0) & ~np.outer(seam, np.arange(mesh.grid.dim) == axis))
    pieces = shared_components(mesh.owned, cells, ahead[cells, axes], mesh.halo)
    return np.isin(pieces, winding(all_pairs(np.array([pieces[seam], pieces[ahead[seam, axis]]]))))


def percolating_regions(mesh: Mesh, axis: int) -> np.ndarray:
    if mesh.grid.wraps[axis]:
        return np.flatnonzero(mesh.regions_with(_winding_cells(mesh, axis)))
    inlet, outlet = (mesh.regions_with(mesh.number[face.cells]) for face in mesh.box_faces if face.axis == axis)
    return np.flatnonzero(inlet & outlet)
