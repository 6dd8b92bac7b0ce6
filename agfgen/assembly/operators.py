"""Assembled bilinear forms, stored so that they are small and quick to apply.

Whole cells with constant coefficients share one local matrix and are never summed into a sparse one.
A block that is the same for each component of a vector is stored once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from agfgen.assembly.gather import Piece, gather, sparse_struct
from agfgen.codegen.source import Source, plain_source
from agfgen.jit.library import Struct, load
from agfgen.spaces.space import FunctionSpace, Space
from agfgen.threads import parallel_map, spans

_ENTRIES_PER_TASK = 400_000  # below this, waking a thread costs more than it saves


def repeat_components(matrix: scipy.sparse.csr_array, copies: int) -> scipy.sparse.csr_array:
    """The matrix that acts alike on each of several interleaved components."""
    return matrix if copies == 1 else scipy.sparse.kron(matrix, scipy.sparse.eye_array(copies), format="csr")


def sparse_source(copies: int) -> Source:
    return plain_source("linalg/sparse.c.j2", copies=copies)


class SparsePart:
    """A sparse matrix that acts on `copies` interleaved vectors at once."""

    def __init__(self, matrix: scipy.sparse.csr_array, copies: int = 1) -> None:
        self.matrix, self.copies = matrix, copies

    @cached_property
    def struct(self) -> Struct:
        return sparse_struct(self.matrix)

    @cached_property
    def _tasks(self) -> list[tuple[int, int]]:
        rows = self.matrix.shape[0]
        work = self.matrix.indptr + 2 * np.arange(rows + 1)
        ends = np.searchsorted(work, [last for _, last in spans(int(work[-1]), _ENTRIES_PER_TASK)]).tolist()
        return list(zip([0, *ends], ends, strict=False))

    def add_product(self, x: np.ndarray, y: np.ndarray, scale: float = 1.0) -> None:
        kernel = load(sparse_source(self.copies))
        parallel_map(lambda task: kernel.apply_sparse(*task, self.struct, scale, x, y), self._tasks)

    def rows(self, nodes: np.ndarray | None, components: int) -> scipy.sparse.csr_array:
        return self.matrix if nodes is None else self.matrix[unknowns_at(nodes, components // self.copies)]

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()


def unknowns_at(nodes: np.ndarray, components: int) -> np.ndarray:
    return (nodes[:, None] * components + np.arange(components, dtype=nodes.dtype)).ravel()


@dataclass(frozen=True, eq=False)
class UniformPart:
    """One local matrix on each of many whole cells, whose nodes are all free."""

    test: FunctionSpace
    trial: FunctionSpace
    cells: np.ndarray
    local: np.ndarray  # (row component, column component, row node, column node)
    copies: int

    @property
    def source(self) -> Source:
        sizes = dict(zip(("rows", "columns", "row_nodes", "column_nodes"), self.local.shape, strict=True))
        return plain_source("linalg/cells.c.j2", **sizes, copies=self.copies)

    @cached_property
    def dense(self) -> np.ndarray:
        """The local matrix with the components of each node together."""
        height, width, row_nodes, column_nodes = self.local.shape
        return self.local.transpose(2, 0, 3, 1).reshape(row_nodes * height, column_nodes * width).copy()

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, list[list[tuple[int, int]]]]:
        """The cells' nodes, and rounds of slabs such that no two slabs of a round share a row."""
        rows = self.test._nodes.of_cells[self.cells]
        columns = rows if self.trial is self.test else self.trial._nodes.of_cells[self.cells]
        layers = self.test.domain._mesh.positions[self.cells, 0]
        size = max(1, 8 * _ENTRIES_PER_TASK // (self.local.size * self.copies))
        firsts = np.unique(np.searchsorted(layers, layers[[first for first, _ in spans(len(layers), size)]])).tolist()
        slabs = list(zip(firsts, [*firsts[1:], len(layers)], strict=True))
        # On a periodic axis the last slab touches the first.
        alone = [slabs.pop()] if self.test.domain.grid._wraps[0] and len(slabs) % 2 else []
        return rows, columns, [slabs[::2], slabs[1::2], alone]

    def add_product(self, x: np.ndarray, y: np.ndarray, scale: float = 1.0) -> None:
        (rows, columns, rounds), kernel = self._layout, load(self.source)
        for slabs in rounds:
            parallel_map(lambda slab: kernel.apply_cells(*slab, rows, columns, self.dense, scale, x, y), slabs)

    def rows(self, nodes: np.ndarray | None, components: int) -> scipy.sparse.csr_array:
        return gather([Piece(self.cells, self.cells, self.local[None])], self.test._nodes, self.trial._nodes, nodes)

    def diagonal(self) -> np.ndarray:
        nodes, entries = self._layout[0], np.einsum("ccii->ci", self.local)
        sums = [np.bincount(nodes.ravel(), np.tile(row, len(nodes)), self.test._nodes.free) for row in entries]
        return np.column_stack(sums).ravel()


class Operator:
    """The block of a form between two plain spaces: a sum of parts."""

    def __init__(self, test: FunctionSpace, trial: FunctionSpace, parts: Sequence[SparsePart | UniformPart]) -> None:
        self.test, self.trial, self.parts = test, trial, parts
        self.copies = min((part.copies for part in parts), default=1)

    @property
    def sources(self) -> list[Source]:
        return [part.source if isinstance(part, UniformPart) else sparse_source(part.copies) for part in self.parts]

    def add_product(self, x: np.ndarray, y: np.ndarray, scale: float = 1.0) -> None:
        """y += scale · A x"""
        for part in self.parts:
            part.add_product(x, y, scale)

    def rows(self, nodes: np.ndarray | None = None) -> scipy.sparse.csr_array:
        """One of the `copies` as a sparse matrix, or its rows at some nodes."""
        components = self.test.components
        count = self.test._nodes.free if nodes is None else len(nodes)
        matrices = [repeat_components(part.rows(nodes, components), part.copies // self.copies) for part in self.parts]
        if not matrices:
            return scipy.sparse.csr_array((count * components, self.trial.dim))
        return sum(matrices[1:], matrices[0])

    def diagonal(self) -> np.ndarray:
        return sum((np.repeat(part.diagonal(), part.copies) for part in self.parts), np.zeros(self.test.dim))

    def matrix(self) -> scipy.sparse.csr_array:
        return repeat_components(self.rows(), self.copies)


class BlockOperator:
    """A whole bilinear form: `blocks[i][j]` joins part i of the test space to part j of the trial space."""

    def __init__(self, test: Space, trial: Space, blocks: list[list[Operator]]) -> None:
        self.test, self.trial, self.blocks = test, trial, blocks

    @property
    def sources(self) -> list[Source]:
        return [source for row in self.blocks for block in row for source in block.sources]

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        y = np.zeros(self.test.dim)
        for rows, blocks in zip(self.test._slices, self.blocks, strict=True):
            for columns, block in zip(self.trial._slices, blocks, strict=True):
                block.add_product(x[columns], y[rows])
        return y

    def matrix(self) -> scipy.sparse.csr_array:
        rows = [scipy.sparse.hstack([block.matrix() for block in row], format="csr") for row in self.blocks]
        matrix = scipy.sparse.csr_array(scipy.sparse.vstack(rows, format="csr"))
        matrix.sum_duplicates()
        return matrix
