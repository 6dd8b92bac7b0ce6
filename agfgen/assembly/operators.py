"""Assembled bilinear forms, stored so that they are small and quick to apply.

Whole cells with constant coefficients share one local matrix and are never summed into a sparse one.
A block that is the same for each component of a vector is stored once.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats, Integers, Precision
from agfgen.assembly.gather import gather
from agfgen.assembly.parts import COLUMNS, ROWS, Part, SparsePart, UniformPart, repeat_components
from agfgen.assembly.sharing import Ghosts, GhostView, Layout, summed_rows
from agfgen.codegen.source import Source
from agfgen.jit.staples import SPLIT, TEAM
from agfgen.spaces.space import FunctionSpace, Space


def _layout(space: Space) -> Layout:
    return [(part.dofmap, part.components) for part in space.parts]


class Operator:
    """The block of a form between two plain spaces: a sum of parts, and under MPI over the ranks too.

    Its vectors hold a rank's own unknowns. Its matrices are one rank's share, on all the free nodes that it knows.
    """

    def __init__(self, test: FunctionSpace, trial: FunctionSpace, parts: Sequence[Part]) -> None:
        self.test = test
        self.trial = trial
        self.parts = parts
        fewest = -test.domain.mesh.largest(-np.array([part.copies for part in parts]))
        self.copies = int(fewest) if np.isfinite(fewest) else 1
        self._row_ghosts = self._ghosts(ROWS, test) if SPLIT else None
        self._column_ghosts = self._ghosts(COLUMNS, trial) if SPLIT else None

    def _ghosts(self, side: int, space: FunctionSpace) -> Ghosts:
        used = np.zeros(space.dofmap.free, bool)
        for part in self.parts:
            used[part.touched(side, space.components)] = True
        return Ghosts.at(space.dofmap, space.components, used)

    def sources(self, precision: Precision) -> list[Source]:
        return [TEAM, *(part.source(precision) for part in self.parts)]

    def apply(self, x: Floats, out: Floats, scale: float = 1.0, base: Floats | None = None) -> Floats:
        """out = base + scale · A x"""
        ghosts: dict[str, GhostView] = {}
        if self._row_ghosts and self._column_ghosts:
            ghosts = {"out_ghosts": self._row_ghosts.clear(x.dtype), "x_ghosts": self._column_ghosts.fetch(x)}
        for part in self.parts:
            if isinstance(part, SparsePart):
                base = part.apply(x, out, scale, base, **ghosts)
        if base is not out:
            out[:] = 0 if base is None else base
        for part in self.parts:
            if isinstance(part, UniformPart):
                part.add_product(x, out, scale, **ghosts)
        if self._row_ghosts:
            self._row_ghosts.add_to(out)
        return out

    def __matmul__(self, x: Floats) -> Floats:
        return self.apply(x, np.empty(self.test.local_size, x.dtype))

    def rows(self, nodes: Integers | None = None) -> scipy.sparse.csr_array:
        """One of the `copies` as a sparse matrix, or its rows at some nodes."""
        components = self.test.components
        uniform = [part for part in self.parts if isinstance(part, UniformPart) and part.copies == self.copies]
        sparse = [part for part in self.parts if isinstance(part, SparsePart) and part.copies == self.copies]
        together = [*uniform, *sparse[:1]] if uniform else []
        rest = [part for part in self.parts if part not in together]
        matrices = [repeat_components(part.rows(nodes, components), part.copies // self.copies) for part in rest]
        if together:
            local = [matrix for part in uniform for matrix in part.local_matrices()]
            base = sparse[0].matrix if sparse else None
            matrices.append(gather(local, self.test.dofmap, self.trial.dofmap, nodes, base))
        if matrices:
            return sum(matrices[1:], matrices[0])
        height = components * (self.test.dofmap.free if nodes is None else len(nodes))
        width = self.trial.components * self.trial.dofmap.free
        return scipy.sparse.csr_array((height // self.copies, width // self.copies))

    @cached_property
    def _diagonal(self) -> Floats:
        """Of one of the `copies`."""
        width = self.test.components // self.copies
        share = np.zeros(self.test.dofmap.free * width)
        for part in self.parts:
            by_copy = share.reshape(-1, part.copies // self.copies)
            by_copy += part.diagonal()[:, None]
        return self.test.dofmap.sum_up(share.reshape(-1, width)).ravel()

    def diagonal(self) -> Floats:
        return np.repeat(self._diagonal, self.copies) if self.copies > 1 else self._diagonal

    def matrix(self) -> scipy.sparse.csr_array:
        return repeat_components(self.rows(), self.copies)

    def transposed(self) -> "Operator":
        return Operator(self.trial, self.test, [part.transposed() for part in self.parts])

    def plus_diagonal(self, values: Floats, copies: int = 1) -> "Operator":
        """With `values` added at a rank's own unknowns. If they are the same for several `copies`, say so."""
        shared = values[::copies]
        shared = np.pad(shared, (0, self.test.dofmap.free * self.test.components // copies - len(shared)))
        added = SparsePart(scipy.sparse.diags_array(shared).tocsr(), copies)
        return Operator(self.test, self.trial, [*self.parts, added])


class BlockOperator:
    """A whole bilinear form: `blocks[i][j]` joins part i of the test space to part j of the trial space."""

    def __init__(self, test: Space, trial: Space, blocks: list[list[Operator]]) -> None:
        self.test = test
        self.trial = trial
        self.blocks = blocks

    def sources(self, precision: Precision) -> list[Source]:
        return [source for row in self.blocks for block in row for source in block.sources(precision)]

    def apply(self, x: Floats, out: Floats) -> Floats:
        for rows, blocks in zip(self.test.part_slices, self.blocks, strict=True):
            part = out[rows]
            base = None
            for columns, block in zip(self.trial.part_slices, blocks, strict=True):
                base = block.apply(x[columns], part, 1.0, base)
        return out

    def __matmul__(self, x: Floats) -> Floats:
        return self.apply(x, np.empty(self.test.local_size, x.dtype))

    def diagonal(self) -> Floats:
        return np.concatenate([row[i].diagonal() for i, row in enumerate(self.blocks)])

    def transposed(self) -> "BlockOperator":
        blocks = [[block.transposed() for block in column] for column in zip(*self.blocks, strict=True)]
        return BlockOperator(self.trial, self.test, blocks)

    def stiffened(self, amounts: Floats, alike: bool) -> "BlockOperator":
        """With the diagonal moved away from zero by `amounts`, which may be `alike` for the components of a node."""
        blocks = [list(row) for row in self.blocks]
        for i, place in enumerate(self.test.part_slices):
            block = blocks[i][i]
            sign = 1 if self.test.domain.mesh.total(block.diagonal().sum()) > 0 else -1
            blocks[i][i] = block.plus_diagonal(sign * amounts[place], block.copies if alike else 1)
        return BlockOperator(self.test, self.trial, blocks)

    def matrix(self) -> scipy.sparse.csr_array:
        """A rank's own rows, with all columns."""
        if len(self.blocks) == len(self.blocks[0]) == 1:
            matrix = self.blocks[0][0].matrix()
        else:
            rows = [scipy.sparse.hstack([block.matrix() for block in row], format="csr") for row in self.blocks]
            matrix = scipy.sparse.csr_array(scipy.sparse.vstack(rows, format="csr"))
        return summed_rows(matrix, _layout(self.test), _layout(self.trial))
