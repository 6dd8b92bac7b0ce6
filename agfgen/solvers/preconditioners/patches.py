"""Relaxes the unknowns of the roots of aggregates together. Extrapolation ties them too tightly for point smoothers."""

from itertools import pairwise

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from agfgen.assembly.gather import sparse_struct
from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import SparsePart, unknowns_at
from agfgen.assembly.sharing import SPLIT, Ghosts, global_numbers
from agfgen.codegen.source import Source, plain_source
from agfgen.domain.cut_mesh import CutMesh
from agfgen.jit.library import Struct
from agfgen.jit.team import balanced_ends, run
from agfgen.linalg.failures import NotPositiveError
from agfgen.mesh.colouring import Blocks, blocks
from agfgen.parallel import world
from agfgen.parallel.halo import Halo
from agfgen.parallel.rows import ask, own_rows, owners, send, with_columns

_PATCH_CELLS = {2: 16, 3: 4}  # along each side


def patches_source(copies: int) -> Source:
    return plain_source("linalg/patches.c.j2", copies=copies, split=SPLIT)


def _blocks(mesh: CutMesh, pieces: np.ndarray, staggered: bool) -> Blocks:
    return blocks(mesh.leaves[pieces], mesh.forest.partition, _PATCH_CELLS[mesh.dim], staggered)


class Boundary:
    """The rows of an operator at the nodes of every root that is cut or has cut cells.

    Under MPI a rank gets the whole rows of its patches. Their columns are its own unknowns, and then `halo`.
    """

    def __init__(self, operator: Operator) -> None:
        space, self.copies = operator.test, operator.copies
        self.mesh = mesh = space.domain.mesh
        self.components, aggregates = space.components // operator.copies, mesh.aggregates
        cells = np.flatnonzero(aggregates.is_root & aggregates.holds_cut if space.extension else mesh.fractions < 1)
        known = np.unique(space.dofmap.piece_to_nodes[cells])
        self.relaxed = unknowns_at(known[known < space.dofmap.owned], self.components)
        cells = cells[_blocks(mesh, cells, False).is_own | _blocks(mesh, cells, True).is_own]
        nodes, members = np.unique(space.dofmap.piece_to_nodes[cells], return_inverse=True)
        self.pieces = cells
        self.members = members.reshape(len(cells), space.element.size)  # of each cell, among `nodes`
        self.unknowns, self.matrix = unknowns_at(nodes, self.components), operator.rows(known)
        self.halo: Halo | None = None
        if world.SIZE > 1:
            self._complete(unknowns_at(known, self.components), *global_numbers([(space.dofmap, self.components)]))

    def _complete(self, rows: np.ndarray, numbers: np.ndarray, starts: np.ndarray) -> None:
        """Most rows are whole already. Only those that another rank adds to, or needs, are sent round."""
        (first, last), share = starts[world.RANK : world.RANK + 2], self.matrix
        size = last - first
        foreign_rows = rows[(rows >= size) & ((np.diff(share.indptr) > 0) | np.isin(rows, self.unknowns))]
        (known_elsewhere,) = send(owners(starts, numbers[foreign_rows]), numbers[foreign_rows])
        is_shared = np.arange(len(numbers)) >= size
        is_shared[known_elsewhere - first] = True
        partial = with_columns(share[np.flatnonzero(is_shared[rows])], numbers, starts[-1])
        own, asking = own_rows(partial, numbers[rows[is_shared[rows]]], starts), is_shared[self.unknowns]
        wanted = numbers[self.unknowns[asking]]
        whole = ask(owners(starts, wanted), wanted, lambda asked: own[asked - first])
        # Columns keep their numbers on this rank, and those that it did not know come after.
        order, further = np.argsort(numbers), np.setdiff1d(whole.indices, numbers)
        places = order[np.searchsorted(numbers, whole.indices, sorter=order).clip(max=len(numbers) - 1)]
        places = np.where(
            numbers[places] == whole.indices, places, len(numbers) + np.searchsorted(further, whole.indices)
        )
        numbers = np.append(numbers, further)
        whole = scipy.sparse.csr_array((whole.data, places.astype(np.int32), whole.indptr), (len(wanted), len(numbers)))
        share.resize(len(rows), len(numbers))
        sources = np.where(asking, len(rows) + np.cumsum(asking) - 1, np.searchsorted(rows, self.unknowns))
        self.matrix = scipy.sparse.vstack([share, whole], format="csr")[sources]
        used = np.zeros(len(numbers), bool)
        used[self.matrix.indices] = used[self.unknowns] = True
        self.halo = Halo.of_numbers(starts, numbers[size:]).only(used[size:])


class JointSolve:
    """One sparse solve on all the unknowns. It is the stronger choice, but costly in 3D."""

    def __init__(self, boundary: Boundary) -> None:
        self.unknowns, self.copies = boundary.unknowns, boundary.copies
        self.rows = SparsePart(boundary.matrix, boundary.copies)
        block = boundary.matrix[:, self.unknowns].tocsc()
        block.setdiag(block.diagonal() * (1 + 1e-13))  # a pocket with no other unknowns may be singular
        try:
            self.factors = scipy.sparse.linalg.splu(block, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:
            raise NotPositiveError from None

    def relax(self, b: np.ndarray, x: np.ndarray) -> None:
        residual = b.reshape(-1, self.copies)[self.unknowns]
        self.rows.apply(x, residual, -1.0, residual)
        x.reshape(-1, self.copies)[self.unknowns] += self.factors.solve(residual)


class Patches:
    """Dense solves on the roots in each box of a coarse grid. Two staggered sets do nearly as well as a joint solve.

    Boxes of one colour do not touch, and are solved side by side from the same x.
    """

    def __init__(self, boundary: Boundary, staggered: bool) -> None:
        self.source = patches_source(boundary.copies)
        self.ghosts = boundary.halo and [Ghosts(boundary.halo, boundary.copies) for _ in ("b", "x")]
        patches = _blocks(boundary.mesh, boundary.pieces, staggered)
        count = max(1, len(boundary.unknowns) // boundary.components)
        patch, nodes = np.divmod(
            np.unique(patches.leaf_to_block[:, None] * count + boundary.members[patches.is_own]), count
        )
        sizes = np.bincount(patch) * boundary.components
        strips = (sizes + 3) // 4
        starts, factor_starts = (np.append(0, np.cumsum(n)) for n in (sizes, 8 * strips * (strips + 1)))
        self.struct = Struct(
            "agf_patches",
            starts=starts,
            factor_starts=factor_starts,
            members=unknowns_at(nodes.astype(np.int32), boundary.components),
            unknowns=boundary.unknowns,
            matrix=sparse_struct(boundary.matrix),
            factors=np.empty(factor_starts[-1], np.float32),
            corrections=np.empty(starts[-1] * boundary.copies),
        )
        ends = np.append(np.searchsorted(patches.colours, world.distinct(patches.colours)), len(patches.colours))
        self.colours = [
            first + balanced_ends(factor_starts[first : last + 1], 10_000) for first, last in pairwise(ends)
        ]
        tasks = balanced_ends(factor_starts, max(10**5, factor_starts[-1] // 64))
        if world.anywhere(run(self.source, "factor_patches", self.struct, tasks)):
            raise NotPositiveError

    def relax(self, b: np.ndarray, x: np.ndarray) -> None:
        """Under MPI the ranks exchange after each colour, so the result is that of one rank."""
        self.struct.set(b=b, x=x)
        if self.ghosts:
            self.struct.set(b_ghosts=self.ghosts[0].fetch(b))
        for ends in self.colours:
            if self.ghosts:
                self.struct.set(x_ghosts=self.ghosts[1].fetch(x))
            run(self.source, "solve_patches", self.struct, ends)
            if self.ghosts:
                self.ghosts[1].clear()
            run(self.source, "add_corrections", self.struct, ends)
            if self.ghosts:
                self.ghosts[1].add_to(x)
