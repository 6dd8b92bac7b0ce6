"""The two ways to store a share of an operator: as a sparse matrix, or as one local matrix on many whole cells."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats, Integers
from agfgen.assembly.gather import LocalMatrices, gather, sparse_struct
from agfgen.assembly.sharing import SPLIT, GhostView
from agfgen.codegen.source import Source, plain_source
from agfgen.elements.element import Element
from agfgen.jit.library import Struct
from agfgen.jit.team import balanced_ends, run
from agfgen.mesh.colouring import slabs
from agfgen.spaces.space import FunctionSpace

ROWS, COLUMNS = range(2)
_ENTRIES_PER_TASK = 30_000


def repeat_components(matrix: scipy.sparse.csr_array, copies: int) -> scipy.sparse.csr_array:
    """The matrix that acts alike on each of several interleaved components."""
    return matrix if copies == 1 else scipy.sparse.kron(matrix, scipy.sparse.eye_array(copies), format="csr")


def unknowns_at(nodes: Integers, components: int) -> Integers:
    return np.add.outer(nodes * components, np.arange(components, dtype=nodes.dtype)).ravel()


def sparse_source(copies: int) -> Source:
    return plain_source("linalg/sparse.c.j2", copies=copies, split=SPLIT)


class SparsePart:
    """A sparse matrix that acts on `copies` interleaved vectors at once."""

    def __init__(self, matrix: scipy.sparse.csr_array, copies: int = 1) -> None:
        self.matrix = matrix
        self.copies = copies

    @cached_property
    def source(self) -> Source:
        return sparse_source(self.copies)

    @cached_property
    def struct(self) -> Struct:
        return sparse_struct(self.matrix)

    @cached_property
    def _task_ends(self) -> Integers:
        work = self.matrix.indptr + 2 * np.arange(self.matrix.shape[0] + 1)  # even an empty row costs something
        return balanced_ends(work, _ENTRIES_PER_TASK)

    def apply(
        self, x: Floats, out: Floats, scale: float = 1.0, base: Floats | None = None, **ghosts: GhostView
    ) -> Floats:
        """out = base + scale · A x"""
        views = {"x_ghosts": (len(x),), "out_ghosts": (len(out),), **ghosts}
        job = Struct("agf_product_job", matrix=self.struct, scale=scale, x=x, base=base, out=out, **views)
        run(self.source, "apply_sparse", job, self._task_ends)
        return out

    def __matmul__(self, x: Floats) -> Floats:
        return self.apply(x, np.empty(self.matrix.shape[0] * self.copies))

    def rows(self, nodes: Integers | None, components: int) -> scipy.sparse.csr_array:
        return self.matrix if nodes is None else self.matrix[unknowns_at(nodes, components // self.copies)]

    def diagonal(self) -> Floats:
        return self.matrix.diagonal()

    def transposed(self) -> "SparsePart":
        return SparsePart(self.matrix.T.tocsr(), self.copies)

    def touched(self, side: int, components: int) -> Integers:
        """The nodes of its ROWS or its COLUMNS."""
        used = np.zeros(self.matrix.shape[side], bool)
        used[self.matrix.indices if side == COLUMNS else np.diff(self.matrix.indptr) > 0] = True
        return np.flatnonzero(used) // (components // self.copies)


def _folded_line(element: Element) -> int:
    """The nodes on a line, if the element is a tensor product that the kernel can fold by its mirror symmetries."""
    return element.order + 1 if element.family == "Q" else 0


def _unfolding(element: Element) -> Floats:
    """The inverse of what the kernel does to the values at the nodes."""
    count = _folded_line(element)
    if not count:
        return np.eye(element.size)
    signs = np.where(np.arange(count) < count / 2, 1, -1)
    line = (np.eye(count)[::-1] + np.diag(signs)) / 2
    return reduce(np.kron, [line] * element.dim)


@dataclass(frozen=True, eq=False)
class UniformPart:
    """One local matrix on each of many whole cells, whose nodes are all free."""

    test: FunctionSpace
    trial: FunctionSpace
    pieces: Integers  # rising
    local: Floats  # (row component, column component, row node, column node)
    copies: int

    @cached_property
    def source(self) -> Source:
        rows, columns, row_nodes, column_nodes = self.local.shape
        return plain_source(
            "linalg/cells.c.j2",
            rows=rows,
            columns=columns,
            row_nodes=row_nodes,
            column_nodes=column_nodes,
            row_line=_folded_line(self.test.element),
            column_line=_folded_line(self.trial.element),
            copies=self.copies,
            split=SPLIT,
        )

    @cached_property
    def _row_nodes(self) -> Integers:
        return self.test.dofmap.piece_to_nodes[self.pieces]

    def _column_nodes(self) -> Integers:
        return self._row_nodes if self.trial is self.test else self.trial.dofmap.piece_to_nodes[self.pieces]

    def _folded(self) -> scipy.sparse.csr_array:
        height, width, row_nodes, column_nodes = self.local.shape
        folded = _unfolding(self.test.element) @ self.local @ _unfolding(self.trial.element)
        # Symmetry makes most entries zero but for rounding. Each pair of components may have a scale of its own.
        folded[abs(folded) <= 2e-15 * abs(folded).max(axis=(2, 3), keepdims=True)] = 0
        return scipy.sparse.csr_array(folded.transpose(2, 0, 3, 1).reshape(row_nodes * height, column_nodes * width))

    @cached_property
    def _layout(self) -> tuple[dict[str, Struct | Integers], list[Integers]]:
        """What the kernel needs, and the ends of its tasks in each round. No two tasks of a round share a row."""
        matrix = self._folded()
        slab_size = max(1, _ENTRIES_PER_TASK // (max(matrix.shape) * self.copies))
        rounds = slabs(self.test.domain.mesh.leaves[self.pieces], slab_size, apart=self.test.continuous)
        members: dict[str, Struct | Integers] = {
            "matrix": sparse_struct(matrix),
            "rows": self._row_nodes,
            "columns": self._column_nodes(),
            "slabs": np.vstack(rounds),
        }
        round_ends = np.cumsum([0, *map(len, rounds)])
        return members, [np.arange(first, last + 1) for first, last in pairwise(round_ends)]

    def add_product(self, x: Floats, out: Floats, scale: float, **ghosts: GhostView) -> None:
        """out += scale · A x"""
        members, rounds = self._layout
        job = Struct("agf_product_job", **members, scale=scale, x=x, out=out, **ghosts)
        for task_ends in rounds:
            run(self.source, "apply_cells", job, task_ends)

    def rows(self, nodes: Integers | None, components: int) -> scipy.sparse.csr_array:
        matrices = LocalMatrices(self.pieces, self.pieces, self.local[None])
        return gather([matrices], self.test.dofmap, self.trial.dofmap, nodes)

    def diagonal(self) -> Floats:
        nodes = self._row_nodes.ravel()
        by_component = np.einsum("ccii->ci", self.local)
        sums = [np.bincount(nodes, np.tile(row, len(self.pieces)), self.test.dofmap.free) for row in by_component]
        return np.array(sums, float).T.ravel()

    def transposed(self) -> "UniformPart":
        local = np.ascontiguousarray(self.local.transpose(1, 0, 3, 2))
        return UniformPart(self.trial, self.test, self.pieces, local, self.copies)

    def touched(self, side: int, components: int) -> Integers:
        """The nodes of its ROWS or its COLUMNS."""
        return self._column_nodes() if side == COLUMNS else self._row_nodes


Part = SparsePart | UniformPart
