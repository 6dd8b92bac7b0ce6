"""Sparse direct solves, refined and checked."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats
from agfgen.linalg import vectors
from agfgen.linalg.distributed import on_first_rank, scale_in_place
from agfgen.linalg.factorisations import (
    Factorisation,
    Inverse,
    UsersInverse,
    has_pardiso,
    pardiso_general,
    pardiso_symmetric,
    superlu_pivoting,
    superlu_shifted,
)
from agfgen.linalg.failures import SingularError
from agfgen.linalg.petsc import PetscSolver
from agfgen.solvers.analysis.equations import Equations, Sizes, Solution
from agfgen.solvers.analysis.evidence import ROUGH, pattern, rounding_error
from agfgen.solvers.analysis.fields import Table
from agfgen.solvers.options import Solver
from agfgen.solvers.protocols import Preconditioner

_ACCEPTED = 1e-11  # a residual, against the terms that it is left of
_ENOUGH = 1e-15  # a residual likewise, or the next correction against its field
_ABOUT_ZERO = 1e-5  # of its gross size, below which a field is measured against that
_REFINEMENTS = 12
# Errors that refinement leaves, against a field.
_UNFINISHED = 1e-9
_POOR = 1e-6


def factorisations_for(solver: Solver, is_large: bool) -> list[Factorisation]:
    """Those to try in turn."""
    factorisations: list[Factorisation]
    if callable(solver):
        factorisations = [partial(UsersInverse, solver)]
    elif solver == "pardiso" or (is_large and has_pardiso()):
        factorisations = [pardiso_symmetric, pardiso_general]
    else:
        factorisations = [superlu_shifted, superlu_pivoting]
    return [on_first_rank(factorise) for factorise in factorisations]


def _pinned_matrix(equations: Equations) -> tuple[scipy.sparse.csr_array, Floats, Floats]:
    """The scaled matrix, and the scales of its rows and columns. Where a mode is pinned, they are only a one."""
    null = equations.null
    row_scales = equations.scales.rows.copy()
    column_scales = equations.scales.columns.copy()
    if null:
        row_scales[null.row_pins.all_own] = 0
        column_scales[null.column_pins.all_own] = 0
    matrix = equations.operator.matrix().copy()
    scale_in_place(matrix, row_scales, column_scales)
    if null:
        rows = null.row_pins.all_own
        by_mode = zip(null.column_pins.numbers, null.row_pins.own, strict=True)
        columns = np.concatenate([region_to_column[null.regions[own]] for region_to_column, own in by_mode])
        matrix += scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=matrix.shape)
    matrix.eliminate_zeros()
    return matrix, row_scales, column_scales


class _Refined(NamedTuple):
    x: Floats  # (unknowns,)
    residual: Floats  # (unknowns,)
    sizes: Sizes
    error: Table  # what is left, to judge by the last corrections


def _is_gaining(change: float, last_change: float) -> bool:
    """Whether the next correction will be smaller again, and still matter."""
    return change < last_change / 3 and change**2 > _ENOUGH * last_change


class DirectSolver:
    """Tries each factorisation in turn. With `is_exact`, they are trusted to show whether the solution is unique."""

    is_direct = True
    is_borrowed = False
    first_iterations = 0

    def __init__(self, equations: Equations, factorisations: list[Factorisation], is_exact: bool) -> None:
        self.equations = equations
        self._untried = factorisations
        self._petsc_solvers = [method for method in factorisations if isinstance(method, PetscSolver)]
        self._is_exact = is_exact
        self._inverse: Inverse | None = None
        self._checked: Sizes | None = None  # of the solution on which the rounding was last measured
        self._relative_rounding: Table = np.zeros(equations.fields.shape)  # against the gross sizes

    def _iterations(self) -> int:
        """So far, if PETSc's options have put an iteration in the place of the factors."""
        return sum(solver.iterations for solver in self._petsc_solvers)

    def _factorise(self) -> Inverse | None:
        matrix, row_scales, column_scales = _pinned_matrix(self.equations)
        self._checked = None
        try:
            solve = self._untried.pop(0)(matrix)
        except (RuntimeError, MemoryError):
            return None
        return lambda b: column_scales * solve(row_scales * b)

    def _refine(self, inverse: Inverse, b: Floats) -> _Refined:
        equations = self.equations
        x = equations.centre(inverse(b))
        residual = equations.residual(b, x, held=False)
        sizes = None
        change = 1.0
        backward_error = 1.0
        for _ in range(_REFINEMENTS):
            correction = equations.centre(inverse(residual))
            x += correction
            residual = equations.residual(b, x, held=False)
            if sizes is None or change > 1e-3:
                sizes = equations.sizes(b, x)
            changes = equations.fields.rms(correction)
            x_norm = vectors.norm(x / equations.scales.columns)
            last_change = change
            last_backward_error = backward_error
            backward_error = equations.norm(residual) / (equations.norm(b) + x_norm)
            change = sizes.excess(changes, of_own=1, of_gross=_ABOUT_ZERO)
            if not (_is_gaining(change, last_change) or _ENOUGH < backward_error < last_backward_error / 3):
                break
        assert sizes is not None
        field_error = sizes.excess(equations.effect(residual), of_own=0, of_gross=1)
        if not max(backward_error, field_error) <= _ACCEPTED:
            raise SingularError
        rate = change / last_change if change else 0
        return _Refined(x, residual, sizes, changes * min(rate, 1))

    def _check_convergence(self, inverse: Inverse, sizes: Sizes) -> None:
        """The shift of the diagonal makes any matrix regular. Where that matters, refinement gains nothing."""
        equations = self.equations
        load = equations.fields.spread(sizes.gross) * pattern(equations.space) / equations.scales.symmetric**2
        first = equations.centre(inverse(equations.balance(load)))
        second = equations.centre(inverse(equations.residual(load, first)))
        first_sizes = Sizes(equations.fields.rms(first), sizes.gross)
        if first_sizes.excess(equations.fields.rms(second), of_own=0.3, of_gross=1) > 1:
            raise SingularError

    def _solve(self, inverse: Inverse, b: Floats) -> Solution:
        equations = self.equations
        counted = self._iterations()
        x, residual, sizes, remaining = self._refine(inverse, b)
        iterations = self._iterations() - counted
        if not sizes.is_like(self._checked):
            rounding = rounding_error(equations, b, x, inverse, held=False)
            self._relative_rounding = sizes.ratios(rounding, of_own=0, of_gross=1)
            if self._is_exact and self._relative_rounding.max() < ROUGH:
                self._check_convergence(inverse, sizes)
            self._checked = sizes
        uncertainty = self._relative_rounding * sizes.gross
        # Pivoting is slower, but it does better where refinement stalls above the rounding of the matrix, or far up.
        excusable = np.minimum(10 * uncertainty, _POOR * sizes.gross)
        if self._untried and sizes.excess(remaining - excusable, _UNFINISHED, _UNFINISHED * _ABOUT_ZERO) > 1:
            raise SingularError
        relative_residual = equations.norm(residual) / equations.norm(b)
        return Solution(x, iterations, relative_residual, sizes, uncertainty + remaining)

    def solve(self, b: Floats, trial: bool = True) -> Solution:
        """Its checks are cheap, so none is left for later."""
        while self._inverse or self._untried:
            self._inverse = self._inverse or self._factorise()
            try:
                if self._inverse:
                    return self._solve(self._inverse, b)
            except SingularError:
                self._inverse = None
        raise SingularError

    def confirm(self) -> bool:
        return True

    @property
    def preconditioner(self) -> Preconditioner | None:
        """The factors, for a system that is much like this one."""
        inverse = self._inverse
        if inverse is None:
            return None
        return Preconditioner(lambda b, x: np.copyto(x, inverse(b)), None, 1 / self.equations.scales.units)
