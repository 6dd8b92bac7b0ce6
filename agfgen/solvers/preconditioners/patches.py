"""Relaxes the unknowns of the roots of aggregates together. Extrapolation ties them too tightly for point smoothers."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from agfgen.arrays import SINGLE, Flags, Floats, Integers, Precision
from agfgen.assembly.gather import rows_struct, sparse_struct
from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import SparsePart, unknowns_at
from agfgen.assembly.sharing import Ghosts, global_numbers
from agfgen.domain.cut_mesh import CutMesh
from agfgen.jit.library import Struct, ffi
from agfgen.jit.staples import SPLIT, patches_source
from agfgen.jit.team import balanced_ends, run
from agfgen.linalg import vectors
from agfgen.linalg.distributed import complete_rows
from agfgen.linalg.factorisations import superlu_on_diagonal
from agfgen.linalg.failures import NotPositiveError
from agfgen.mesh.colouring import Blocks, blocks
from agfgen.spaces.space import FunctionSpace

_PATCH_CELLS = {2: 16, 3: 4}  # along each side


def _blocks(mesh: CutMesh, pieces: Integers, staggered: bool) -> Blocks:
    return blocks(mesh.leaves[pieces], mesh.forest.partition, _PATCH_CELLS[mesh.dim], staggered)


def _hangs_on_cut(space: FunctionSpace) -> Flags:
    """(pieces,): whether each has a node that hangs on one that no root has. That one is in effect extrapolated."""
    dofmap = space.dofmap
    mesh = space.domain.mesh
    is_rootless = ~mesh.aggregates.is_root[dofmap.homes // space.element.size]
    depends = np.append(is_rootless, abs(dofmap.constraints) @ is_rootless > 0)
    return mesh.halo.update(np.count_nonzero(depends[dofmap.piece_to_nodes], axis=1) > 0)


def wall_pieces(space: FunctionSpace) -> Integers:
    """The roots whose unknowns extend to cut cells or meet another material, in the halo too."""
    mesh = space.domain.mesh
    lives = space.lives_in[mesh.materials]
    if not space.extension:
        return np.flatnonzero(lives & ((mesh.fractions < 1) | mesh.at_interface))
    extends = mesh.aggregates.holds_cut | _hangs_on_cut(space) if mesh.forest.depth else mesh.aggregates.holds_cut
    return np.flatnonzero(lives & mesh.aggregates.is_root & (extends | mesh.at_interface))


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

        known_pieces = wall_pieces(space)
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
        x.reshape(-1, copies)[self._unknowns] += self._inverse(residual.astype(float, copy=False))


def _patch_members(rows: WallRows, patches: Blocks) -> tuple[Integers, Integers]:
    """Each pair of a patch and one of its nodes, once and sorted."""
    node_count = max(1, len(rows.unknowns) // rows.components)
    member_to_patch = np.repeat(patches.leaf_to_block, rows.member_counts[patches.is_own])
    pairs = member_to_patch * node_count + rows.members[np.repeat(patches.is_own, rows.member_counts)]
    return np.divmod(np.unique(pairs), node_count)


class PatchLayout(NamedTuple):
    """Patches are sorted by colour. Those of one colour do not touch."""

    members: Integers  # the rows of each patch, one patch after another
    sizes: Integers  # (patches,)
    colours: Integers  # (patches,)


class DenseSolves:
    """On patches of the rows of `matrix`, which stand for `unknowns`. Those of one colour start from the same x."""

    factors: Floats  # the triangular factor of each patch, in single precision and in tiles
    coupling_count: int  # of the entries that lie outside their row's patch

    def __init__(
        self,
        matrix: scipy.sparse.csr_array,
        unknowns: Integers,
        copies: int,
        patches: PatchLayout,
        precision: Precision,
    ) -> None:
        matrix.sum_duplicates()  # before any kernel points to it
        starts = np.append(0, np.cumsum(patches.sizes))
        strip_starts = np.append(0, np.cumsum((patches.sizes + 3) // 4))
        self.source = patches_source(copies, precision)
        self._job = Struct(
            "agf_patches",
            starts=starts,
            strip_starts=strip_starts,
            members=patches.members,
            unknowns=unknowns,
            matrix=rows_struct(matrix),
            first_tiles=np.empty(strip_starts[-1], np.int32),
            corrections=np.empty(starts[-1] * copies, precision),
        )
        task_ends = balanced_ends(starts, max(1000, starts[-1] // 64))
        factor_starts = self._make_room(matrix, patches, task_ends, precision)
        status = run(self.source, "factor_patches", self._job, task_ends)
        if vectors.any_nonzero(np.array([status != 0])):
            raise NotPositiveError
        self._job.set(matrix=None, outside_counts=None)

        colours = vectors.distinct(patches.colours)  # each rank takes part in the exchanges of them all
        colour_starts = np.append(np.searchsorted(patches.colours, colours), len(patches.colours))
        self._task_ends_by_colour = [
            first + balanced_ends(factor_starts[first : last + 1], 10_000) for first, last in pairwise(colour_starts)
        ]

    def _make_room(
        self, matrix: scipy.sparse.csr_array, patches: PatchLayout, task_ends: Integers, precision: Precision
    ) -> Integers:
        """For the factors and the couplings. Returns where each patch's factor starts.

        A symmetric patch needs only the entries outside it, which are half. But then the rounding of its factor acts
        on x, and not only on the change of x, so a cycle in double precision keeps them all.
        """
        factor_sizes = np.empty(len(patches.sizes), np.int64)
        outside_counts = np.empty(len(patches.members), np.int64)
        is_skew = np.empty(len(patches.sizes), np.int8)
        self._job.set(factor_sizes=factor_sizes, outside_counts=outside_counts, is_skew=is_skew)
        run(self.source, "measure_patches", self._job, task_ends)

        factor_starts = np.append(0, np.cumsum(factor_sizes))
        self.factors = np.empty(factor_starts[-1], np.float32)
        self.coupling_count = int(outside_counts.sum())
        corrects = precision != SINGLE or bool(is_skew.any())
        if corrects:
            couplings = sparse_struct(matrix, precision)
        else:
            starts = np.append(0, np.cumsum(outside_counts))
            indices = np.empty(starts[-1], np.int32)
            couplings = Struct("agf_sparse", starts=starts, indices=indices, values=np.empty(starts[-1], precision))
        self._job.set(factor_starts=factor_starts, factors=self.factors, corrects=corrects, couplings=couplings)
        return factor_starts

    def relax(self, b: Floats, x: Floats) -> None:
        """Among a rank's own unknowns."""
        self._job.set(b=b, x=x, b_ghosts=(len(b), ffi.NULL), x_ghosts=(len(x), ffi.NULL))
        for task_ends in self._task_ends_by_colour:
            run(self.source, "solve_patches", self._job, task_ends)
            run(self.source, "add_corrections", self._job, task_ends)


class Patches(DenseSolves):
    """On the roots in each box of a coarse grid. Two staggered sets do nearly as well as a joint solve."""

    def __init__(self, rows: WallRows, staggered: bool, precision: Precision) -> None:
        patches = _blocks(rows.mesh, rows.pieces, staggered)
        member_to_patch, member_to_node = _patch_members(rows, patches)
        members = unknowns_at(member_to_node.astype(np.int32), rows.components)
        sizes = np.bincount(member_to_patch) * rows.components
        super().__init__(
            rows.matrix, rows.unknowns, rows.copies, PatchLayout(members, sizes, patches.colours), precision
        )
        self._ghosts = [Ghosts(rows.halo, rows.copies) for _ in range(2)] if rows.halo else None

    def relax(self, b: Floats, x: Floats) -> None:
        """Under MPI the ranks exchange after each colour, so the result is that of one rank."""
        if not self._ghosts:
            super().relax(b, x)
            return
        b_ghosts, x_ghosts = self._ghosts
        self._job.set(b=b, x=x, b_ghosts=b_ghosts.fetch(b))
        for task_ends in self._task_ends_by_colour:
            self._job.set(x_ghosts=x_ghosts.fetch(x))
            run(self.source, "solve_patches", self._job, task_ends)
            x_ghosts.clear(x.dtype)
            run(self.source, "add_corrections", self._job, task_ends)
            x_ghosts.add_to(x)
