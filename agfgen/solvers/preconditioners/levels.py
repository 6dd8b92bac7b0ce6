"""Joins the spaces to the algebraic levels, which know only matrices."""

import itertools
from typing import Protocol

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats, Precision
from agfgen.assembly.parts import SparsePart, repeat_components
from agfgen.assembly.sharing import Ghosts
from agfgen.linalg import petsc
from agfgen.linalg.algebraic import ACROSS_A_CONTRAST, AlgebraicLevels, Transfer, Unevenness
from agfgen.spaces.dofmap import DofMap
from agfgen.spaces.space import FunctionSpace


class Levels(Protocol):
    def cycle(self, b: Floats) -> Floats:
        """One cycle, from zero."""


def unevenness_of(space: FunctionSpace) -> Unevenness:
    return Unevenness(space.domain.mesh.forest.depth > 0, len(space.materials) > 1)


def algebraic_levels(
    rows: scipy.sparse.csr_array, modes: Floats, copies: int, unevenness: Unevenness, precision: Precision
) -> Levels:
    """Of a rank's own `rows`, with the `low_energy_modes` at their nodes."""
    block = modes.shape[1]
    modes = modes.reshape(-1, modes.shape[2])
    if not petsc.is_running():
        return AlgebraicLevels(rows, modes, block, copies, unevenness, precision)
    rows.sort_indices()
    return petsc.PetscLevels(rows, modes, block, copies, ACROSS_A_CONTRAST * unevenness.has_materials)


def local_interpolation(fine: FunctionSpace, coarse: FunctionSpace) -> Floats:
    """(fine nodes, coarse nodes): the multilinear basis of one cell, at the nodes of the fine element."""
    places = fine.local_places[:, None]
    return np.where(np.array(coarse.element.nodes), places, 1 - places).prod(axis=2)


def local_projection(fine: FunctionSpace, coarse: FunctionSpace) -> Floats:
    """The same without the products of coordinates about the centre, which leaves the best linear function."""
    corners = 2 * np.array(coarse.element.nodes) - 1
    return (1 + (2 * fine.local_places - 1) @ corners.T) / len(corners)


def prolongation(fine: FunctionSpace, coarse: FunctionSpace, projected: bool = False) -> scipy.sparse.csr_array:
    """(free fine nodes, free coarse nodes): it interpolates from the multilinear space.

    With `projected`, it projects instead if the fine space is too poor to hold that one.
    """
    is_too_poor = not fine.continuous and fine.order < fine.domain.dim
    local = local_projection(fine, coarse) if projected and is_too_poor else local_interpolation(fine, coarse)
    return nodal_rows(local, fine.dofmap, coarse.dofmap)


def nodal_rows(local: Floats, fine: DofMap, coarse: DofMap) -> scipy.sparse.csr_array:
    """(free fine nodes, free coarse nodes): each node takes its row of `local`, in the piece that is its home."""
    node_to_piece, node_to_local = np.divmod(fine.homes, local.shape[0])
    rows = scipy.sparse.csr_array(local)[node_to_local]
    piece_starts = (node_to_piece * local.shape[1]).astype(np.int32)  # in the flat table of the pieces' nodes
    columns = coarse.piece_to_nodes.take(np.repeat(piece_starts, np.diff(rows.indptr)) + rows.indices)
    return coarse.resolved(scipy.sparse.csr_array((rows.data, columns, rows.indptr), shape=(fine.free, coarse.count)))


def sparse_galerkin(part: SparsePart, up: scipy.sparse.csr_array, components: int) -> SparsePart:
    """Pᵀ A P, for the prolongation `up` of one component."""
    up = repeat_components(up, components // part.copies)
    filled = np.flatnonzero(np.diff(part.matrix.indptr))
    return SparsePart(up[filled].T.tocsr() @ (part.matrix @ up)[filled], part.copies)


def low_energy_modes(space: FunctionSpace, block: int) -> Floats:
    """(nodes, block, modes): constants, and rotations too if the components are those of a coupled vector."""
    modes = np.tile(np.eye(block), (space.dofmap.owned, 1, 1))
    domain = space.domain
    if block == domain.dim:
        centre = (domain.grid.lower + domain.grid.upper) / 2
        points = (space.node_points() - centre) / domain.mesh.forest.coarsest_sides.max()
        for i, j in itertools.combinations(range(block), 2):
            rotation = np.zeros((len(points), block, 1))
            rotation[:, i, 0] = -points[:, j]
            rotation[:, j, 0] = points[:, i]
            modes = np.concatenate([modes, rotation], axis=2)
    return modes


class NodalTransfer:
    """Between two spaces, on vectors that hold a rank's own unknowns."""

    def __init__(
        self, matrix: scipy.sparse.csr_array, fine: DofMap, coarse: DofMap, copies: int, precision: Precision
    ) -> None:
        """The `matrix` is their `prolongation`."""
        own_rows = matrix[: fine.owned] if fine.owned < fine.free else matrix
        self._transfer = Transfer(own_rows, copies, precision)
        self._coarse_size = coarse.owned * copies
        is_used = np.diff(self._transfer.down.matrix.indptr) > 0
        self._ghosts = Ghosts.at(coarse, copies, is_used)

    def prolong(self, x: Floats, out: Floats, base: Floats | None = None) -> Floats:
        """out = base + P x"""
        return self._transfer.up.apply(x, out, base=base, x_ghosts=self._ghosts.fetch(x))

    def restrict(self, b: Floats) -> Floats:
        out = self._transfer.down.apply(b, np.empty(self._coarse_size, b.dtype), out_ghosts=self._ghosts.clear(b.dtype))
        self._ghosts.add_to(out)
        return out
