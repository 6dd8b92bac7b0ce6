"""Sparse direct solves refined and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from agfgen.linalg import vectors
from agfgen.linalg.external import Apply, has_pardiso, pardiso_general, pardiso_symmetric, users_method
from agfgen.linalg.failures import SingularError
from agfgen.linalg.petsc import OptionsMethod
from agfgen.parallel import world
from agfgen.parallel.rows import at_columns, whole_on_first
from agfgen.solvers.analysis.equations import Equations, Sizes, Solution
from agfgen.solvers.analysis.evidence import ROUGH, pattern, rounding_error
from agfgen.solvers.analysis.fields import Table
from agfgen.solvers.preconditioners.blocks import Preconditioner

_SHIFT = 1e-9  # stands in for a zero on the diagonal; refinement takes its effect out again
_ACCEPTED = 1e-11  # a residual, against the terms that it is left of
_ENOUGH = 1e-15  # a residual likewise, or the next correction against its field
_ABOUT_ZERO = 1e-5  # of its gross size, below which a field is measured against that
_REFINEMENTS = 12
_UNFINISHED, _POOR = 1e-9, 1e-6  # errors that refinement leaves, against a field

Factor = Callable[[Any], Apply]


def _without_pivoting(matrix: scipy.sparse.csc_array) -> Apply:
    """Several times faster than pivoting, because the fill-reducing order survives."""
    shifted = matrix - scipy.sparse.diags_array(_SHIFT * (abs(matrix.diagonal()) < _SHIFT))
    return scipy.sparse.linalg.splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def _with_pivoting(matrix: scipy.sparse.csc_array) -> Apply:
    return scipy.sparse.linalg.splu(matrix).solve


def _on_first_rank(method: Factor) -> Factor:
    """From a factorisation of a whole matrix, one of each rank's rows."""
    if world.SIZE == 1:
        return lambda rows: method(rows.tocsc())

    def factor(rows: scipy.sparse.csr_array) -> Apply:
        matrix, starts = whole_on_first(rows), world.offsets(rows.shape[0])
        with world.apart():
            inverse: Any = None if world.RANK else method(matrix.tocsc())

        def solve(b: np.ndarray) -> np.ndarray:
            b = whole_on_first(b)
            with world.apart():
                parcels = [np.zeros(0)] * world.SIZE if world.RANK else np.split(inverse(b), starts[1:-1])
            return world.swap(parcels)[0]

        return solve

    return factor


def direct_methods(solver: Any, large: bool) -> list[Factor]:
    """Factorisations to try in turn."""
    methods: list[Factor] = [_without_pivoting, _with_pivoting]
    if callable(solver):
        methods = [users_method(solver)]
    elif solver == "pardiso" or (large and has_pardiso()):
        methods = [pardiso_symmetric, pardiso_general]
    return list(map(_on_first_rank, methods))


def _pinned_matrix(equations: Equations) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
    """The scaled matrix, and its scales. Where a mode is pinned, a row and a column are only a one."""
    rows = equations.scales.rows.copy()
    columns = equations.scales.columns.copy()
    matrix = equations.operator.matrix().copy()
    if null := equations.null:
        rows[null.rows.all_own] = 0
        columns[null.columns.all_own] = 0
    matrix.data *= np.repeat(rows, np.diff(matrix.indptr)) * at_columns(matrix, columns)
    if null:
        partners = [null.columns.numbers[mode, null.regions[own]] for mode, own in enumerate(null.rows.own)]
        places = null.rows.all_own, np.concatenate(partners)
        matrix += scipy.sparse.csr_array((np.ones(len(places[0])), places), shape=matrix.shape)
    matrix.eliminate_zeros()
    return matrix, rows, columns


def _is_gaining(change: float, last_change: float) -> bool:
    """Whether the next correction will be smaller again, and still matter."""
    return change < last_change / 3 and change**2 > _ENOUGH * last_change


class DirectSolver:
    """Tries each factorisation in turn. With `is_exact`, they are trusted to show whether the solution is unique."""

    def __init__(self, equations: Equations, factorisations: list[Factor], is_exact: bool) -> None:
        self.equations = equations
        self._untried = factorisations
        self._iterative = [method for method in factorisations if isinstance(method, OptionsMethod)]
        self._is_exact = is_exact
        self._inverse: Apply | None = None
        self._checked: Sizes | None = None
        self._relative_rounding = np.zeros(equations.fields.shape)

    def _iterations(self) -> int:
        """So far, if PETSc's options have put an iteration in the place of the factors."""
        return sum(method.iterations for method in self._iterative)

    def _factor(self) -> Apply | None:
        matrix, rows, columns = _pinned_matrix(self.equations)
        self._checked = None
        try:
            solve = self._untried.pop(0)(matrix)
        except (RuntimeError, MemoryError):
            return None
        return lambda b: columns * solve(rows * b)

    def _refine(self, inverse: Apply, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, Sizes, Table]:
        """The solution, its residual and sizes, and the error that is left to judge by the last corrections."""
        equations = self.equations
        x = equations.centre(inverse(b))
        residual = equations.residual(b, x, held=False)
        sizes = None
        change = backward = 1.0
        for _ in range(_REFINEMENTS):
            correction = equations.centre(inverse(residual))
            x += correction
            residual = equations.residual(b, x, held=False)
            if sizes is None or change > 1e-3:
                sizes = equations.sizes(b, x)
            changes = equations.fields.rms(correction)
            length = vectors.norm(x / equations.scales.columns)
            last_change = change
            last_backward = backward
            backward = equations.norm(residual) / (equations.norm(b) + length)
            change = sizes.excess(changes, 1, _ABOUT_ZERO)
            if not (_is_gaining(change, last_change) or _ENOUGH < backward < last_backward / 3):
                break
        if sizes is None or not max(backward, sizes.excess(equations.effect(residual), 0, 1)) <= _ACCEPTED:
            raise SingularError
        return x, residual, sizes, changes * min(change / last_change if change else 0, 1)

    def _check_convergence(self, inverse: Apply, sizes: Sizes) -> None:
        """The shift of the diagonal makes any matrix regular. Where that matters, refinement gains nothing."""
        equations = self.equations
        load = equations.fields.spread(sizes.gross) * pattern(equations.space) / equations.scales.symmetric**2
        first = equations.centre(inverse(equations.balance(load)))
        second = equations.centre(inverse(equations.residual(load, first)))
        if Sizes(equations.fields.rms(first), sizes.gross).excess(equations.fields.rms(second), 0.3, 1) > 1:
            raise SingularError

    def _solve(self, inverse: Apply, b: np.ndarray) -> Solution:
        equations = self.equations
        counted = self._iterations()
        x, residual, sizes, remaining = self._refine(inverse, b)
        iterations = self._iterations() - counted
        if not sizes.is_like(self._checked):
            self._relative_rounding = sizes.ratios(rounding_error(equations, b, x, inverse, held=False), 0, 1)
            if self._is_exact and self._relative_rounding.max() < ROUGH:
                self._check_convergence(inverse, sizes)
            self._checked = sizes
        uncertainty = self._relative_rounding * sizes.gross
        # Pivoting is slower, but it does better where refinement stalls above the rounding of the matrix, or far up.
        excusable = np.minimum(10 * uncertainty, _POOR * sizes.gross)
        if self._untried and sizes.excess(remaining - excusable, _UNFINISHED, _UNFINISHED * _ABOUT_ZERO) > 1:
            raise SingularError
        return Solution(x, iterations, equations.norm(residual) / equations.norm(b), sizes, uncertainty + remaining)

    def solve(self, b: np.ndarray) -> Solution:
        while self._inverse or self._untried:
            self._inverse = self._inverse or self._factor()
            try:
                if self._inverse:
                    return self._solve(self._inverse, b)
            except SingularError:
                self._inverse = None
        raise SingularError

    @property
    def preconditioner(self) -> Preconditioner | None:
        """The factors, for a system that is much like this one."""
        inverse = self._inverse
        if inverse is None:
            return None
        return Preconditioner(lambda b, x: np.copyto(x, inverse(b)), None, 1 / self.equations.scales.units)
