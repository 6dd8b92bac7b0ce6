"""Joins the spaces to the algebraic levels, which know only matrices."""

from typing import Protocol

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats
from agfgen.assembly.operators import Operator
from agfgen.assembly.sharing import Ghosts, summed_rows
from agfgen.linalg import petsc
from agfgen.linalg.algebraic import AlgebraicLevels, Transfer
from agfgen.spaces.dofmap import DofMap
from agfgen.spaces.space import FunctionSpace


class Levels(Protocol):
    def cycle(self, b: Floats) -> Floats:
        """One cycle, from zero."""


def algebraic_levels(operator: Operator, modes: Floats) -> Levels:
    """Of an operator on the multilinear space. `modes`, (unknowns of one copy, modes), have the least energy."""
    matrix = operator.rows()
    block = operator.test.components // operator.copies
    if not petsc.is_running():
        return AlgebraicLevels(matrix, modes, block, operator.copies)
    layout = [(operator.test.dofmap, block)]
    return petsc.PetscLevels(summed_rows(matrix, layout, layout), modes, block, operator.copies)


def local_interpolation(fine: FunctionSpace, coarse: FunctionSpace) -> Floats:
    """(fine nodes, coarse nodes): the multilinear basis of one cell, at the nodes of the fine element."""
    places = fine.local_places[:, None]
    return np.where(np.array(coarse.element.nodes), places, 1 - places).prod(axis=2)


def _local_projection(fine: FunctionSpace, coarse: FunctionSpace) -> Floats:
    """The same without the products of coordinates about the centre, which leaves the best linear function."""
    corners = 2 * np.array(coarse.element.nodes) - 1
    return (1 + (2 * fine.local_places - 1) @ corners.T) / len(corners)


def prolongation(fine: FunctionSpace, coarse: FunctionSpace, projected: bool = False) -> scipy.sparse.csr_array:
    """(free fine nodes, free coarse nodes): it interpolates from the multilinear space.

    With `projected`, it projects instead if the fine space is too poor to hold that one.
    """
    is_too_poor = not fine.continuous and fine.order < fine.domain.dim
    local = _local_projection(fine, coarse) if projected and is_too_poor else local_interpolation(fine, coarse)
    node_to_piece, node_to_local = np.divmod(fine.dofmap.homes, fine.element.size)
    rows = scipy.sparse.csr_array(local)[node_to_local]
    piece_starts = (node_to_piece * coarse.element.size).astype(np.int32)  # in the flat table of the pieces' nodes
    columns = coarse.dofmap.piece_to_nodes.take(np.repeat(piece_starts, np.diff(rows.indptr)) + rows.indices)
    shape = fine.dofmap.free, coarse.dofmap.count
    return coarse.dofmap.resolved(scipy.sparse.csr_array((rows.data, columns, rows.indptr), shape=shape))


class NodalTransfer:
    """Between two spaces, on vectors that hold a rank's own unknowns."""

    def __init__(self, matrix: scipy.sparse.csr_array, fine: DofMap, coarse: DofMap, copies: int) -> None:
        """The `matrix` is their `prolongation`."""
        own_rows = matrix[: fine.owned] if fine.owned < fine.free else matrix
        self._transfer = Transfer(own_rows, copies)
        self._coarse_size = coarse.owned * copies
        is_used = np.diff(self._transfer.down.matrix.indptr) > 0
        self._ghosts = Ghosts.at(coarse, copies, is_used)

    def prolong(self, x: Floats, out: Floats, base: Floats | None = None) -> Floats:
        """out = base + P x"""
        return self._transfer.up.apply(x, out, base=base, x_ghosts=self._ghosts.fetch(x))

    def restrict(self, b: Floats) -> Floats:
        out = self._transfer.down.apply(b, np.empty(self._coarse_size), out_ghosts=self._ghosts.clear())
        self._ghosts.add_to(out)
        return out
