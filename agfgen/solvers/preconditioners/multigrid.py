"""One multigrid cycle for an elliptic block: the space itself, then the multilinear space, then algebraic levels.

On stretched cells, levels that coarsen only the short axes take the place of the multilinear space.
"""

from functools import partial

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats, Precision
from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import Part, UniformPart
from agfgen.assembly.sharing import summed_rows
from agfgen.linalg import petsc, vectors
from agfgen.parallel.threads import side_by_side
from agfgen.solvers.preconditioners.levels import (
    Levels,
    NodalTransfer,
    algebraic_levels,
    local_interpolation,
    low_energy_modes,
    prolongation,
    sparse_galerkin,
    unevenness_of,
)
from agfgen.solvers.preconditioners.smoother import Smoother
from agfgen.solvers.preconditioners.stretched import has_placed_levels, is_stretched, placed_levels, semi_coarse_levels
from agfgen.spaces.space import FunctionSpace


def _galerkin(coarse: FunctionSpace, up: scipy.sparse.csr_array, part: Part) -> Part:
    """Pᵀ A P, for the prolongation `up`."""
    if isinstance(part, UniformPart):
        local_up = local_interpolation(part.test, coarse)
        local = np.ascontiguousarray(local_up.T @ part.local @ local_up)
        return UniformPart(coarse, coarse, part.pieces, local, part.copies)
    return sparse_galerkin(part, up, coarse.components)


def multilinear_levels(operator: Operator, precision: Precision) -> Levels:
    """Of an operator on the multilinear space."""
    space = operator.test
    if has_placed_levels(space):
        return placed_levels(operator, precision)
    block = space.components // operator.copies
    rows = operator.rows()
    if petsc.is_running():
        rows = summed_rows(rows, [(space.dofmap, block)], [(space.dofmap, block)])
    return algebraic_levels(rows, low_energy_modes(space, block), operator.copies, unevenness_of(space), precision)


def _coarse_levels(operator: Operator, precision: Precision) -> tuple[NodalTransfer, Levels]:
    space = operator.test
    if is_stretched(space) and space.continuous and space.order > 1:
        return semi_coarse_levels(operator, precision)
    coarse = FunctionSpace(space.domain, "Q", 1, space.shape, "standard" if space.extension else None, on=space.on)
    up = prolongation(space, coarse)
    galerkin = Operator(coarse, coarse, list(map(partial(_galerkin, coarse, up), operator.parts)))
    transfer = NodalTransfer(up, space.dofmap, coarse.dofmap, space.components, precision)
    del up  # the algebraic levels need the memory
    return transfer, multilinear_levels(galerkin, precision)


class VCycle:
    """With `joint`, the unknowns near the walls get one sparse solve instead of dense patches."""

    def __init__(self, operator: Operator, joint: bool, precision: Precision) -> None:
        order = operator.test.order
        self.operator = operator
        self.precision = precision
        self._smoother, coarse = side_by_side(
            lambda: Smoother(
                operator, degree=max(1, 2 * order - 3), spread=max(3, order**2), joint=joint, precision=precision
            ),
            lambda: _coarse_levels(operator, precision),
        )
        self._transfer, self._levels = coarse

    def __call__(self, b: Floats, x: Floats) -> Floats:
        """Fills x."""
        self._smoother.presmooth(b, x)
        coarse_residual = self._transfer.restrict(self._smoother.residual(b, x))
        self._transfer.prolong(self._levels.cycle(coarse_residual), x, base=x)
        self._smoother.postsmooth(b, x)
        return x

    def __matmul__(self, b: Floats) -> Floats:
        """In double precision, for a b of any size."""
        unit = vectors.norm(b) or 1.0
        load = np.divide(b, unit, out=np.empty(len(b), self.precision))
        return np.multiply(self(load, np.empty_like(load)), unit, dtype=float)
