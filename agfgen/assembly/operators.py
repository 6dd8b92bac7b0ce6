"""Assembled bilinear forms, stored so that they are small and quick to apply.

Whole cells with constant coefficients share one local matrix and are never summed into a sparse one.
A block that is the same for each component of a vector is stored once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from agfgen.assembly.gather import Piece, gather, sparse_struct
from agfgen.assembly.sharing import SPLIT, Ghosts, summed_rows
from agfgen.codegen.source import Source, plain_source
from agfgen.elements.element import Element
from agfgen.jit.library import Struct
from agfgen.jit.team import TEAM, balanced_ends, run
from agfgen.parallel import world
from agfgen.parallel.threads import spans
from agfgen.spaces.space import FunctionSpace, Space

_ENTRIES_PER_TASK = 30_000


def repeat_components(matrix: scipy.sparse.csr_array, copies: int) -> scipy.sparse.csr_array:
    """The matrix that acts alike on each of several interleaved components."""
    return matrix if copies == 1 else scipy.sparse.kron(matrix, scipy.sparse.eye_array(copies), format="csr")


def sparse_source(copies: int) -> Source:
    return plain_source("linalg/sparse.c.j2", copies=copies, split=SPLIT)


class SparsePart:
    """A sparse matrix that acts on `copies` interleaved vectors at once."""

    def __init__(self, matrix: scipy.sparse.csr_array, copies: int = 1) -> None:
        self.matrix, self.copies = matrix, copies

    @cached_property
    def struct(self) -> Struct:
        return sparse_struct(self.matrix)

    @cached_property
    def _ends(self) -> np.ndarray:
        return balanced_ends(self.matrix.indptr + 2 * np.arange(self.matrix.shape[0] + 1), _ENTRIES_PER_TASK)

    def apply(
        self, x: np.ndarray, out: np.ndarray, scale: float = 1.0, base: np.ndarray | None = None, **ghosts: Any
    ) -> np.ndarray:
        """out = base + scale · A x"""
        ghosts = {"x_ghosts": (len(x),), "out_ghosts": (len(out),)} | ghosts
        job = Struct("agf_product_job", matrix=self.struct, scale=scale, x=x, base=base, out=out, **ghosts)
        run(sparse_source(self.copies), "apply_sparse", job, self._ends)
        return out

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.apply(x, np.empty(self.matrix.shape[0] * self.copies))

    def rows(self, nodes: np.ndarray | None, components: int) -> scipy.sparse.csr_array:
        return self.matrix if nodes is None else self.matrix[unknowns_at(nodes, components // self.copies)]

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def transposed(self) -> "SparsePart":
        return SparsePart(self.matrix.T.tocsr(), self.copies)

    def touched(self, side: int, components: int) -> np.ndarray:
        """The nodes of its rows (0) or its columns (1)."""
        used = np.zeros(self.matrix.shape[side], bool)
        used[self.matrix.indices if side else np.diff(self.matrix.indptr) > 0] = True
        return np.flatnonzero(used) // (components // self.copies)


def unknowns_at(nodes: np.ndarray, components: int) -> np.ndarray:
    return (nodes[:, None] * components + np.arange(components, dtype=nodes.dtype)).ravel()


def _folded_line(element: Element) -> int:
    """The nodes on a line, if the element is a tensor product that the kernel can fold."""
    return element.order + 1 if element.family == "Q" else 0


def _unfolding(element: Element) -> np.ndarray:
    """The inverse of what the kernel does to the values at the nodes."""
    if not (count := _folded_line(element)):
        return np.eye(element.size)
    line = (np.eye(count)[::-1] + np.diag(np.where(np.arange(count) < count / 2, 1, -1))) / 2
    return reduce(np.kron, [line] * element.dim)


@dataclass(frozen=True, eq=False)
class UniformPart:
    """One local matrix on each of many whole cells, whose nodes are all free."""

    test: FunctionSpace
    trial: FunctionSpace
    cells: np.ndarray
    local: np.ndarray  # (row component, column component, row node, column node)
    copies: int

    @cached_property
    def source(self) -> Source:
        sizes = dict(zip(("rows", "columns", "row_nodes", "column_nodes"), self.local.shape, strict=True))
        lines = {"row_line": _folded_line(self.test.element), "column_line": _folded_line(self.trial.element)}
        return plain_source("linalg/cells.c.j2", **sizes, **lines, copies=self.copies, split=SPLIT)

    @cached_property
    def _row_nodes(self) -> np.ndarray:
        return self.test.dofmap.piece_to_nodes[self.cells]

    @cached_property
    def _layout(self) -> tuple[dict[str, object], list[np.ndarray]]:
        """What the kernel needs, and rounds of slabs such that no two slabs of a round share a row."""
        height, width, row_nodes, column_nodes = self.local.shape
        folded = _unfolding(self.test.element) @ self.local @ _unfolding(self.trial.element)
        # Symmetry makes most entries zero but for rounding. Each pair of components may have a scale of its own.
        folded[abs(folded) <= 2e-15 * abs(folded).max(axis=(2, 3), keepdims=True)] = 0
        folded = folded.transpose(2, 0, 3, 1).reshape(row_nodes * height, column_nodes * width)
        matrix = scipy.sparse.csr_array(folded)
        layers = self.test.domain.mesh.positions[self.cells, 0]
        size = max(1, _ENTRIES_PER_TASK // (max(folded.shape) * self.copies))
        firsts = np.unique(np.searchsorted(layers, layers[[first for first, _ in spans(len(layers), size)]]))
        slabs = np.column_stack([firsts, [*firsts[1:], len(layers)]])
        rounds = [slabs[::2], slabs[1::2]] if self.test.continuous else [slabs]
        if self.test.continuous and self.test.domain.grid.wraps[0] and len(slabs) % 2:  # the last touches the first
            rounds = [slabs[:-1:2], slabs[1::2], slabs[-1:]]
        columns = self._row_nodes if self.trial is self.test else self.trial.dofmap.piece_to_nodes[self.cells]
        job = {"matrix": sparse_struct(matrix), "rows": self._row_nodes, "columns": columns, "slabs": np.vstack(rounds)}
        ends = np.cumsum([0, *map(len, rounds)])
        return job, [np.arange(first, last + 1) for first, last in pairwise(ends)]

    def add_product(self, x: np.ndarray, out: np.ndarray, scale: float, **ghosts: Any) -> None:
        members, rounds = self._layout
        job = Struct("agf_product_job", **members, scale=scale, x=x, out=out, **ghosts)
        for ends in rounds:
            run(self.source, "apply_cells", job, ends)

    def rows(self, nodes: np.ndarray | None, components: int) -> scipy.sparse.csr_array:
        return gather([Piece(self.cells, self.cells, self.local[None])], self.test.dofmap, self.trial.dofmap, nodes)

    def diagonal(self) -> np.ndarray:
        nodes, entries = self._row_nodes, np.einsum("ccii->ci", self.local)
        sums = [np.bincount(nodes.ravel(), np.tile(row, len(nodes)), self.test.dofmap.free) for row in entries]
        return np.column_stack(sums).ravel()

    def transposed(self) -> "UniformPart":
        local = np.ascontiguousarray(self.local.transpose(1, 0, 3, 2))
        return UniformPart(self.trial, self.test, self.cells, local, self.copies)

    def touched(self, side: int, components: int) -> np.ndarray:
        return self.trial.dofmap.piece_to_nodes[self.cells] if side else self._row_nodes


class Operator:
    """The block of a form between two plain spaces: a sum of parts, and under MPI over the ranks too.

    Its vectors hold a rank's own unknowns. Its matrices are one rank's share, on all the free nodes that it knows.
    """

    def __init__(self, test: FunctionSpace, trial: FunctionSpace, parts: Sequence[SparsePart | UniformPart]) -> None:
        self.test, self.trial, self.parts = test, trial, parts
        fewest = -world.largest(-min((part.copies for part in parts), default=math.inf))
        self.copies = int(fewest) if fewest < math.inf else 1
        self._ghosts = (self._touched(0, test), self._touched(1, trial)) if SPLIT else None

    def _touched(self, side: int, space: FunctionSpace) -> Ghosts:
        used = np.zeros(space.dofmap.free, bool)
        for part in self.parts:
            used[part.touched(side, space.components)] = True
        return Ghosts.at(space.dofmap, space.components, used)

    @property
    def sources(self) -> list[Source]:
        return [TEAM, *(p.source if isinstance(p, UniformPart) else sparse_source(p.copies) for p in self.parts)]

    def apply(self, x: np.ndarray, out: np.ndarray, scale: float = 1.0, base: np.ndarray | None = None) -> np.ndarray:
        """out = base + scale · A x"""
        ghosts = {"out_ghosts": self._ghosts[0].clear(), "x_ghosts": self._ghosts[1].fetch(x)} if self._ghosts else {}
        for part in self.parts:
            if isinstance(part, SparsePart):
                base = part.apply(x, out, scale, base, **ghosts)
        if base is not out:
            out[:] = 0 if base is None else base
        for part in self.parts:
            if isinstance(part, UniformPart):
                part.add_product(x, out, scale, **ghosts)
        if self._ghosts:
            self._ghosts[0].add_to(out)
        return out

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.apply(x, np.empty(self.test.local_size))

    def rows(self, nodes: np.ndarray | None = None) -> scipy.sparse.csr_array:
        """One of the `copies` as a sparse matrix, or its rows at some nodes."""
        components = self.test.components
        count = self.test.dofmap.free if nodes is None else len(nodes)
        matrices = [repeat_components(part.rows(nodes, components), part.copies // self.copies) for part in self.parts]
        if not matrices:
            return scipy.sparse.csr_array(
                (count * components // self.copies, self.trial.dofmap.free * self.trial.components // self.copies)
            )
        return sum(matrices[1:], matrices[0])

    @cached_property
    def _diagonal(self) -> np.ndarray:
        zero = np.zeros(self.test.dofmap.free * self.test.components)
        share = sum((np.repeat(part.diagonal(), part.copies) for part in self.parts), zero)
        return self.test.dofmap.sum_up(share.reshape(-1, self.test.components)).ravel()

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    def matrix(self) -> scipy.sparse.csr_array:
        return repeat_components(self.rows(), self.copies)

    def transposed(self) -> "Operator":
        return Operator(self.trial, self.test, [part.transposed() for part in self.parts])

    def plus_diagonal(self, values: np.ndarray, copies: int = 1) -> "Operator":
        """With `values` added at a rank's own unknowns. If they are the same for several `copies`, say so."""
        shared = values[::copies]
        shared = np.pad(shared, (0, self.test.dofmap.free * self.test.components // copies - len(shared)))
        added = SparsePart(scipy.sparse.diags_array(shared).tocsr(), copies)
        return Operator(self.test, self.trial, [*self.parts, added])


class BlockOperator:
    """A whole bilinear form: `blocks[i][j]` joins part i of the test space to part j of the trial space."""

    def __init__(self, test: Space, trial: Space, blocks: list[list[Operator]]) -> None:
        self.test, self.trial, self.blocks = test, trial, blocks

    @property
    def sources(self) -> list[Source]:
        return [source for row in self.blocks for block in row for source in block.sources]

    def apply(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        for rows, blocks in zip(self.test.part_slices, self.blocks, strict=True):
            part, base = out[rows], None
            for columns, block in zip(self.trial.part_slices, blocks, strict=True):
                base = block.apply(x[columns], part, 1.0, base)
        return out

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.apply(x, np.empty(self.test.local_size))

    def diagonal(self) -> np.ndarray:
        return np.concatenate([row[i].diagonal() for i, row in enumerate(self.blocks)])

    def transposed(self) -> "BlockOperator":
        blocks = [[block.transposed() for block in column] for column in zip(*self.blocks, strict=True)]
        return BlockOperator(self.trial, self.test, blocks)

    def stiffened(self, amounts: np.ndarray, alike: bool) -> "BlockOperator":
        """With the diagonal moved away from zero by `amounts`, which may be `alike` for the components of a node."""
        blocks = [list(row) for row in self.blocks]
        for i, place in enumerate(self.test.part_slices):
            block = blocks[i][i]
            sign = 1 if world.total(block.diagonal().sum()) > 0 else -1
            blocks[i][i] = block.plus_diagonal(sign * amounts[place], block.copies if alike else 1)
        return BlockOperator(self.test, self.trial, blocks)

    def matrix(self) -> scipy.sparse.csr_array:
        """A rank's own rows, with all columns."""
        if len(self.blocks) == len(self.blocks[0]) == 1:
            matrix = self.blocks[0][0].matrix()
        else:
            rows = [scipy.sparse.hstack([block.matrix() for block in row], format="csr") for row in self.blocks]
            matrix = scipy.sparse.csr_array(scipy.sparse.vstack(rows, format="csr"))
        layouts = ([(part.dofmap, part.components) for part in space.parts] for space in (self.test, self.trial))
        return summed_rows(matrix, *layouts)
