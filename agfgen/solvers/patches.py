"""Relaxes the unknowns of the roots of aggregates together. Extrapolation ties them too tightly for point smoothers."""

from itertools import pairwise

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from agfgen.assembly.gather import sparse_struct
from agfgen.assembly.operators import Operator, SparsePart, unknowns_at
from agfgen.codegen.source import Source, plain_source
from agfgen.jit.library import Struct
from agfgen.jit.team import balanced_ends, run
from agfgen.solvers.failures import NotPositiveError

_PATCH_CELLS = {2: 16, 3: 4}  # along each side


def patches_source(copies: int) -> Source:
    return plain_source("linalg/patches.c.j2", copies=copies)


class Boundary:
    """The rows of an operator at the nodes of every root that is cut or has cut cells."""

    def __init__(self, operator: Operator) -> None:
        space, self.copies = operator.test, operator.copies
        mesh, self.components = space.domain._mesh, space.components // operator.copies
        aggregates = mesh.aggregates
        cells = np.flatnonzero(aggregates.is_root & aggregates.holds_cut if space.extension else mesh.fractions < 1)
        nodes, members = np.unique(space._nodes.of_cells[cells], return_inverse=True)
        self.grid, self.positions = mesh.grid, mesh.positions[cells]
        self.members = members.reshape(len(cells), space._element.size)  # of each cell, among `nodes`
        self.unknowns = unknowns_at(nodes, self.components)
        self.matrix = operator.rows(nodes)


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
        side = _PATCH_CELLS[boundary.grid.dim]
        boxes = (boundary.positions + staggered * side // 2) // side
        last = boxes.max(axis=0)
        shades = np.where(boundary.grid._wraps & (boxes == last) & (last % 2 == 0), 2, boxes % 2)
        colours = np.ravel_multi_index(tuple(shades.T), (3,) * len(last))
        keys = colours * np.prod(last + 1) + np.ravel_multi_index(tuple(boxes.T), tuple(last + 1))
        _, firsts, patch_of = np.unique(keys, return_index=True, return_inverse=True)
        count = len(boundary.unknowns) // boundary.components
        patch, nodes = np.divmod(np.unique(patch_of[:, None] * count + boundary.members), count)
        sizes = np.bincount(patch) * boundary.components
        starts, factor_starts = (np.append(0, np.cumsum(n)) for n in (sizes, sizes * (sizes + 1) // 2))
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
        ends = np.flatnonzero(np.diff(colours[firsts], prepend=-1, append=-1))
        self.colours = [
            first + balanced_ends(factor_starts[first : last + 1], 10_000) for first, last in pairwise(ends)
        ]
        if run(
            self.source,
            "factor_patches",
            self.struct,
            balanced_ends(factor_starts, max(10**5, factor_starts[-1] // 64)),
        ):
            raise NotPositiveError

    def relax(self, b: np.ndarray, x: np.ndarray) -> None:
        self.struct.set(b=b, x=x)
        for ends in self.colours:
            run(self.source, "solve_patches", self.struct, ends)
            run(self.source, "add_corrections", self.struct, ends)
