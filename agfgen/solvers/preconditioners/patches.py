"""Relaxes the unknowns of the roots of aggregates together. Extrapolation ties them too tightly for point smoothers."""

from itertools import pairwise

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.assembly.gather import sparse_struct
from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import SparsePart, unknowns_at
from agfgen.assembly.sharing import SPLIT, Ghosts, global_numbers
from agfgen.codegen.source import Source, plain_source
from agfgen.domain.cut_mesh import CutMesh
from agfgen.jit.library import Struct
from agfgen.jit.team import balanced_ends, run
from agfgen.linalg import vectors
from agfgen.linalg.distributed import complete_rows
from agfgen.linalg.factorisations import superlu_on_diagonal
from agfgen.linalg.failures import NotPositiveError
from agfgen.mesh.colouring import Blocks, blocks

_PATCH_CELLS = {2: 16, 3: 4}  # along each side


def patches_source(copies: int) -> Source:
    return plain_source("linalg/patches.c.j2", copies=copies, split=SPLIT)


def _blocks(mesh: CutMesh, pieces: Integers, staggered: bool) -> Blocks:
    return blocks(mesh.leaves[pieces], mesh.forest.partition, _PATCH_CELLS[mesh.dim], staggered)


class WallRows:
    """The rows of an operator at the nodes of every root that is cut or has cut cells. Unknowns are those of one copy.

    Under MPI a rank gets the whole rows of its patches. Their columns are its own unknowns, and then `halo`.
    """

    relaxed: Integers  # this rank's own unknowns at those nodes, whichever rank's patches they are in
    pieces: Integers  # (pieces,): the roots in this rank's patches
    member_counts: Integers  # (pieces,): of the free nodes that each depends on, some of which may count twice
    members: Integers  # those nodes, piece after piece, numbered among the nodes of `unknowns`
    unknowns: Integers  # (rows,): rising

    def __init__(self, operator: Operator) -> None:
        space = operator.test
        mesh = space.domain.mesh
        self.mesh = mesh
        self.copies = operator.copies
        self.components = space.components // operator.copies

        is_near_wall = mesh.aggregates.is_root & mesh.aggregates.holds_cut if space.extension else mesh.fractions < 1
        known_pieces = np.flatnonzero(is_near_wall)
        known_nodes = np.unique(space.dofmap.reach(known_pieces).indices)
        self.relaxed = unknowns_at(known_nodes[known_nodes < space.dofmap.owned], self.components)

        aligned, staggered = (_blocks(mesh, known_pieces, shifted) for shifted in (False, True))
        self.pieces = known_pieces[aligned.is_own | staggered.is_own]
        reach = space.dofmap.reach(self.pieces)
        self.member_counts = np.diff(reach.indptr)
        nodes, self.members = np.unique(reach.indices, return_inverse=True)
        self.unknowns = unknowns_at(nodes, self.components)

        self.matrix = operator.rows(known_nodes)
        self.halo = None
        if SPLIT:
            rows = unknowns_at(known_nodes, self.components)
            local_to_global, rank_starts = global_numbers([(space.dofmap, self.components)])
            self.matrix, self.halo = complete_rows(self.matrix, rows, self.unknowns, local_to_global, rank_starts)


class JointSolve:
    """One sparse solve on all the unknowns. It is the stronger choice, but costly in 3D."""

    def __init__(self, rows: WallRows) -> None:
        self._unknowns = rows.unknowns
        self._rows = SparsePart(rows.matrix, rows.copies)
        block = rows.matrix[:, rows.unknowns].tocsc()
        block.setdiag(block.diagonal() * (1 + 1e-13))  # a pocket with no other unknowns may be singular
        try:
            self._inverse = superlu_on_diagonal(block)
        except RuntimeError:
            raise NotPositiveError from None

    def relax(self, b: Floats, x: Floats) -> None:
        copies = self._rows.copies
        residual = b.reshape(-1, copies)[self._unknowns]
        self._rows.apply(x, residual, scale=-1.0, base=residual)
        x.reshape(-1, copies)[self._unknowns] += self._inverse(residual)


def _patch_members(rows: WallRows, patches: Blocks) -> tuple[Integers, Integers]:
    """Each pair of a patch and one of its nodes, once and sorted."""
    node_count = max(1, len(rows.unknowns) // rows.components)
    member_to_patch = np.repeat(patches.leaf_to_block, rows.member_counts[patches.is_own])
    pairs = member_to_patch * node_count + rows.members[np.repeat(patches.is_own, rows.member_counts)]
    return np.divmod(np.unique(pairs), node_count)


class Patches:
    """Dense solves on the roots in each box of a coarse grid. Two staggered sets do nearly as well as a joint solve.

    Boxes of one colour do not touch, and are solved side by side from the same x.
    """

    members: Integers  # the rows of each patch, one patch after another
    factors: Floats  # and its triangular factor, in single precision and in tiles of 4 × 4

    def __init__(self, rows: WallRows, staggered: bool) -> None:
        patches = _blocks(rows.mesh, rows.pieces, staggered)
        member_to_patch, member_to_node = _patch_members(rows, patches)
        sizes = np.bincount(member_to_patch) * rows.components
        starts = np.append(0, np.cumsum(sizes))
        strips = (sizes + 3) // 4
        factor_starts = np.append(0, np.cumsum(8 * strips * (strips + 1)))
        self.source = patches_source(rows.copies)
        self.members = unknowns_at(member_to_node.astype(np.int32), rows.components)
        self.factors = np.empty(factor_starts[-1], np.float32)
        self._job = Struct(
            "agf_patches",
            starts=starts,
            factor_starts=factor_starts,
            members=self.members,
            unknowns=rows.unknowns,
            matrix=sparse_struct(rows.matrix),
            factors=self.factors,
            corrections=np.empty(starts[-1] * rows.copies),
        )
        self._b_ghosts = Ghosts(rows.halo, rows.copies) if rows.halo else None
        self._x_ghosts = Ghosts(rows.halo, rows.copies) if rows.halo else None

        colours = vectors.distinct(patches.colours)  # each rank takes part in the exchanges of them all
        colour_starts = np.append(np.searchsorted(patches.colours, colours), len(patches.colours))
        self._task_ends_by_colour = [
            first + balanced_ends(factor_starts[first : last + 1], 10_000) for first, last in pairwise(colour_starts)
        ]
        task_ends = balanced_ends(factor_starts, max(10**5, factor_starts[-1] // 64))
        status = run(self.source, "factor_patches", self._job, task_ends)
        if rows.mesh.total(abs(status)):
            raise NotPositiveError

    def relax(self, b: Floats, x: Floats) -> None:
        """Under MPI the ranks exchange after each colour, so the result is that of one rank."""
        self._job.set(b=b, x=x)
        if self._b_ghosts:
            self._job.set(b_ghosts=self._b_ghosts.fetch(b))
        for task_ends in self._task_ends_by_colour:
            if self._x_ghosts:
                self._job.set(x_ghosts=self._x_ghosts.fetch(x))
            run(self.source, "solve_patches", self._job, task_ends)
            if self._x_ghosts:
                self._x_ghosts.clear()
            run(self.source, "add_corrections", self._job, task_ends)
            if self._x_ghosts:
                self._x_ghosts.add_to(x)
