"""The two ways to store a share of an operator: as a sparse matrix, or as local matrices that whole cells share."""

from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from agfgen.arrays import SINGLE, Flags, Floats, Integers, Precision
from agfgen.assembly.gather import LocalMatrices, add_vectors, gather, sparse_struct
from agfgen.assembly.sharing import GhostView
from agfgen.codegen.source import Source, Variables
from agfgen.elements.element import Element
from agfgen.elements.modes import modes_to_nodes, nodes_to_modes
from agfgen.jit.library import Struct, ffi
from agfgen.jit.staples import SPLIT, sparse_source
from agfgen.jit.team import balanced_ends, run
from agfgen.mesh.colouring import slabs
from agfgen.spaces.space import FunctionSpace

ROWS, COLUMNS = range(2)
_ENTRIES_PER_TASK = 30_000
_ROUNDING = 1e-15  # of a sum, against the magnitudes of its terms


def repeat_components(matrix: scipy.sparse.csr_array, copies: int) -> scipy.sparse.csr_array:
    """The matrix that acts alike on each of several interleaved components."""
    return matrix if copies == 1 else scipy.sparse.kron(matrix, scipy.sparse.eye_array(copies), format="csr")


def unknowns_at(nodes: Integers, components: int) -> Integers:
    return np.add.outer(nodes * components, np.arange(components, dtype=nodes.dtype)).ravel()


def rounded(matrix: scipy.sparse.csr_array, precision: Precision) -> scipy.sparse.csr_array:
    """It shares the indices, which are first put in order so that scipy will not do that to only one of the two."""
    matrix.sum_duplicates()
    values = matrix.data.astype(precision, copy=False)
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


class _FilledRows(NamedTuple):
    """Of a sparse matrix. Most rows of the part near the walls are empty."""

    matrix: scipy.sparse.csr_array  # of those alone
    numbers: Integers  # (filled rows + 1,): among all rows, and then the count of all
    task_ends: Integers

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> "_FilledRows":
        matrix.sum_duplicates()  # or scipy may do it later, under the kernel's feet
        starts = matrix.indptr
        numbers = np.flatnonzero(np.append(starts[1:] != starts[:-1], True)).astype(np.int32)
        filled = scipy.sparse.csr_array(
            (matrix.data, matrix.indices, starts[numbers]), shape=(len(numbers) - 1, matrix.shape[1])
        )
        work = filled.indptr + 4 * np.arange(len(numbers)) + numbers // 4  # even an empty row costs something
        return cls(filled, numbers, balanced_ends(work, _ENTRIES_PER_TASK) if matrix.nnz else np.zeros(2, np.int64))


class SparsePart:
    """A sparse matrix that acts on `copies` interleaved vectors at once, in the precision that they have."""

    def __init__(self, matrix: scipy.sparse.csr_array, copies: int = 1) -> None:
        self.matrix = matrix
        self.copies = copies
        self._structs: dict[Precision, Struct] = {}

    def source(self, precision: Precision) -> Source:
        return sparse_source(self.copies, precision)

    @cached_property
    def _filled(self) -> _FilledRows:
        return _FilledRows.of(self.matrix)

    def apply(
        self, x: Floats, out: Floats, scale: float = 1.0, base: Floats | None = None, **ghosts: GhostView
    ) -> Floats:
        """out = base + scale · A x"""
        filled = self._filled
        if x.dtype not in self._structs:
            self._structs[x.dtype] = sparse_struct(filled.matrix, x.dtype)
        views = {"x_ghosts": (len(x),), "out_ghosts": (len(out),), **ghosts}
        matrix = self._structs[x.dtype]
        job = Struct(
            "agf_product_job", matrix=matrix, rows=filled.numbers, scale=scale, x=x, base=base, out=out, **views
        )
        run(self.source(x.dtype), "apply_sparse", job, filled.task_ends)
        return out

    def __matmul__(self, x: Floats) -> Floats:
        return self.apply(x, np.empty(self.matrix.shape[0] * self.copies, x.dtype))

    def rows(self, nodes: Integers | None, components: int) -> scipy.sparse.csr_array:
        return self.matrix if nodes is None else self.matrix[unknowns_at(nodes, components // self.copies)]

    def less_rows(self, emptied: Flags) -> "SparsePart":
        filled = self._filled
        kept = np.flatnonzero(~emptied[filled.numbers[:-1]])
        rows = filled.matrix[kept]
        starts = np.zeros_like(self.matrix.indptr)
        starts[filled.numbers[kept] + 1] = np.diff(rows.indptr)
        np.cumsum(starts, out=starts)
        return SparsePart(scipy.sparse.csr_array((rows.data, rows.indices, starts), self.matrix.shape), self.copies)

    def diagonal(self) -> Floats:
        return self.matrix.diagonal()

    def transposed(self) -> "SparsePart":
        return SparsePart(self.matrix.T.tocsr(), self.copies)

    def touched(self, side: int, components: int) -> Integers:
        """The nodes of its ROWS or its COLUMNS."""
        used = np.zeros(self.matrix.shape[side], bool)
        used[self.matrix.indices if side == COLUMNS else np.diff(self.matrix.indptr) > 0] = True
        return np.flatnonzero(used) // (components // self.copies)


def _modes(element: Element) -> tuple[tuple[int, ...], ...]:
    """What the kernel does to the values along each axis, if the element is a tensor product."""
    return nodes_to_modes(element.order) if element.family == "Q" and element.order else ()


def _modal_basis(element: Element) -> Floats:
    """(nodes, modes): the inverse of that."""
    if not _modes(element):
        return np.eye(element.size)
    return reduce(np.kron, [np.array(modes_to_nodes(element.order))] * element.dim)


@cache
def cells_source(
    test: Element, trial: Element, components: tuple[int, int], copies: int, split: bool, precision: Precision
) -> Source:
    """`components` are those of the rows and the columns of one copy."""
    variables: Variables = {
        "row_nodes": test.size,
        "column_nodes": trial.size,
        "row_modes": _modes(test),
        "column_modes": _modes(trial),
        "rows": components[0],
        "columns": components[1],
        "copies": copies,
        "split": split,
        "single": precision == SINGLE,
    }
    return Source(f"cells_{test.name}_{trial.name}", "linalg/cells.c.j2", tuple(variables.items()), lambda: variables)


class _Tail:
    """The nodes of whole cells that hang or are other ranks'. Their values are put in an array behind a rank's own."""

    def __init__(self, space: FunctionSpace, nodes: Integers) -> None:
        """`nodes` are numbered anew, in place."""
        owned = space.dofmap.owned
        is_foreign = nodes >= owned
        members, numbers = np.unique(nodes[is_foreign], return_inverse=True)
        nodes[is_foreign] = owned + numbers
        self.expansion = SparsePart(space.dofmap.expansion(members), space.components)
        self._start = space.local_size

    @cached_property
    def condensation(self) -> SparsePart:
        return self.expansion.transposed()

    def zeros(self, precision: Precision) -> Floats:
        return np.zeros(self.expansion.matrix.shape[0] * self.expansion.copies, precision)

    def view(self, values: Floats) -> GhostView:
        return self._start, ffi.from_buffer(values)


class _Nodes(NamedTuple):
    """Of one space on some whole cells."""

    table: Integers  # (pieces, nodes of the element): right at least for those cells
    tail: _Tail | None  # if any of them hang

    @classmethod
    def on(cls, space: FunctionSpace, pieces: Integers) -> "_Nodes":
        table = space.dofmap.piece_to_nodes
        if not space.dofmap.has_outer_node[pieces].any():
            return cls(table, None)
        nodes = table[pieces]
        tail = _Tail(space, nodes)
        table = table.copy()
        table[pieces] = nodes
        return cls(table, tail)


@dataclass(frozen=True, eq=False)
class UniformPart:
    """Many whole cells, on which those of one level share a local matrix."""

    test: FunctionSpace
    trial: FunctionSpace
    pieces: Integers  # rising
    local: Floats  # (levels that the pieces have, row component, column component, row node, column node)
    copies: int
    _structs: dict[Precision, Struct] = field(default_factory=dict, init=False)

    def source(self, precision: Precision) -> Source:
        _, height, width, *_ = self.local.shape
        split = SPLIT or bool(self._rows.tail or self._columns.tail)
        return cells_source(self.test.element, self.trial.element, (height, width), self.copies, split, precision)

    @cached_property
    def _rows(self) -> _Nodes:
        return _Nodes.on(self.test, self.pieces)

    @cached_property
    def _columns(self) -> _Nodes:
        return self._rows if self.trial is self.test else _Nodes.on(self.trial, self.pieces)

    @cached_property
    def _pieces_by_level(self) -> list[Integers]:
        return [self.pieces[rows[0] : rows[-1] + 1] for rows in self.test.domain.mesh.leaves[self.pieces].by_level()]

    def _modal(self) -> Floats:
        """(levels, row mode and component, column mode and component)"""
        levels, height, width, row_nodes, column_nodes = self.local.shape
        left = _modal_basis(self.test.element).T
        right = _modal_basis(self.trial.element)
        modal = left @ self.local @ right
        # Most entries are zero but for rounding. The first stays, as a very weak term may be all that holds a constant.
        is_rounding = abs(modal) <= _ROUNDING * (abs(left) @ abs(self.local) @ abs(right))
        is_rounding[..., 0, 0] = False
        modal[is_rounding] = 0
        return modal.transpose(0, 3, 1, 4, 2).reshape(levels, row_nodes * height, column_nodes * width)

    def _modal_struct(self, precision: Precision) -> Struct:
        """A sparse matrix with a set of values for each level."""
        if precision not in self._structs:
            modal = self._modal()
            is_filled = modal.any(axis=0)
            matrix = sparse_struct(scipy.sparse.csr_array(is_filled), precision)
            self._structs[precision] = matrix.set(values=np.ascontiguousarray(modal[:, is_filled], precision))
        return self._structs[precision]

    @cached_property
    def _layout(self) -> tuple[dict[str, Integers], list[Integers]]:
        """What the kernel needs, and the ends of its tasks in each round. No two tasks of a round share a row."""
        _, height, width, row_nodes, column_nodes = self.local.shape
        slab_size = max(1, _ENTRIES_PER_TASK // (max(row_nodes * height, column_nodes * width) * self.copies))
        rounds = slabs(self.test.domain.mesh.leaves[self.pieces], slab_size, apart=self.test.continuous)
        members = {
            "cells": self.pieces.astype(np.int32, copy=False),
            "rows": self._rows.table,
            "columns": self._columns.table,
            "slabs": np.vstack(rounds),
        }
        round_ends = np.cumsum([0, *map(len, rounds)])
        return members, [np.arange(first, last + 1) for first, last in pairwise(round_ends)]

    def add_product(self, x: Floats, out: Floats, scale: float, **ghosts: GhostView) -> None:
        """out += scale · A x"""
        members, rounds = self._layout
        x_ghosts = ghosts.get("x_ghosts", (len(x), ffi.NULL))
        out_ghosts = ghosts.get("out_ghosts", (len(out), ffi.NULL))
        job = Struct("agf_product_job", **members, matrix=self._modal_struct(x.dtype), scale=scale, x=x, out=out)
        job.set(x_ghosts=x_ghosts, out_ghosts=out_ghosts)
        if tail := self._columns.tail:
            x_tail = tail.expansion.apply(x, tail.zeros(x.dtype), x_ghosts=x_ghosts)
            job.set(x_ghosts=tail.view(x_tail))
        if tail := self._rows.tail:
            out_tail = tail.zeros(x.dtype)
            job.set(out_ghosts=tail.view(out_tail))
        for task_ends in rounds:
            run(self.source(x.dtype), "apply_cells", job, task_ends)
        if tail:
            tail.condensation.apply(out_tail, out, base=out, out_ghosts=out_ghosts)

    def local_matrices(self) -> list[LocalMatrices]:
        levels = zip(self._pieces_by_level, self.local, strict=True)
        return [LocalMatrices(pieces, pieces, local[None]) for pieces, local in levels]

    def rows(self, nodes: Integers | None, components: int) -> scipy.sparse.csr_array:
        return gather(self.local_matrices(), self.test.dofmap, self.trial.dofmap, nodes)

    def diagonal(self) -> Floats:
        dofmap = self.test.dofmap
        by_component = np.einsum("lccii->lci", self.local)
        sums = np.zeros((dofmap.count, by_component.shape[1]))
        for pieces, entries in zip(self._pieces_by_level, by_component, strict=True):
            add_vectors(sums, dofmap, pieces, entries[None].copy())
        diagonal = sums[: dofmap.free].ravel()
        if self._rows.tail:  # a master's basis function also spans the nodes that hang on it
            nodes = dofmap.piece_to_nodes[self.pieces]
            masters = np.unique(dofmap.expansion(np.unique(nodes[nodes >= dofmap.free])).indices)
            unknowns = unknowns_at(masters, sums.shape[1])
            diagonal[unknowns] = self.rows(masters, self.test.components)[np.arange(len(unknowns)), unknowns]
        return diagonal

    def transposed(self) -> "UniformPart":
        local = np.ascontiguousarray(self.local.transpose(0, 2, 1, 4, 3))
        return UniformPart(self.trial, self.test, self.pieces, local, self.copies)

    def touched(self, side: int, components: int) -> Integers:
        """The nodes of its ROWS or its COLUMNS, or at least those that are other ranks'."""
        table, tail = self._columns if side == COLUMNS else self._rows
        return tail.expansion.matrix.indices if tail else table[self.pieces]


Part = SparsePart | UniformPart
