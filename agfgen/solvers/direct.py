"""Sparse direct solves refined and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from agfgen.assembly.operators import BlockOperator
from agfgen.ranks import world
from agfgen.ranks.rows import at_columns, whole_on_first
from agfgen.solvers import vectors
from agfgen.solvers.external import Apply, has_pardiso, pardiso_general, pardiso_symmetric, users_method
from agfgen.solvers.failures import SolverError
from agfgen.solvers.nullspace import NullSpace

_SHIFT = 1e-9  # stands in for a zero on the diagonal; refinement takes its effect out again
# Scaled residuals: against the right-hand side, against a random one, and against the solution.
_ACCEPTED, _UNIQUE, _BACKWARD = 1e-6, 1e-5, 1e-11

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


class DirectSolver:
    """`scale` brings rows and columns to one size. With `must_be_unique`, a singular matrix is an error."""

    def __init__(
        self,
        operator: BlockOperator,
        scale: np.ndarray,
        null: NullSpace,
        methods: list[Factor],
        must_be_unique: bool,
    ) -> None:
        self.operator, self.scale, self.null, self.must_be_unique = operator, scale, null, must_be_unique
        self.pins = null.pins(scale)
        self.methods = methods
        self.inverse: Apply | None = None

    def _factor(self) -> None:
        kept = self.scale.copy()
        kept[self.pins] = 0
        pinned = self.operator.matrix().copy()
        pinned.data *= np.repeat(kept, np.diff(pinned.indptr)) * at_columns(pinned, kept)
        ones = np.ones(len(self.pins)), (self.pins, self.pins + world.offsets(len(kept))[world.RANK])
        pinned += scipy.sparse.csr_array(ones, shape=pinned.shape)
        try:
            solve = self.methods.pop(0)(pinned)
        except (RuntimeError, MemoryError):
            return
        self.inverse = lambda b: kept * solve(kept * b)
        if self.must_be_unique:
            probe = np.random.default_rng(0).normal(size=len(kept)) / self.scale
            self.inverse = self.inverse if self._refine(probe, _UNIQUE)[1] < _UNIQUE else None

    def _refine(self, b: np.ndarray, enough: float = 1e-15) -> tuple[np.ndarray, float]:
        """The solution and its relative residual."""
        assert self.inverse is not None
        x, residual = np.zeros(len(b)), self.null.balance(b.copy())
        first = size = vectors.norm(self.scale * residual)
        for _ in range(12):
            x = self.null.centre(x + self.inverse(residual))
            residual, previous = self.null.balance(b - self.operator @ x), size
            size = vectors.norm(self.scale * residual)
            if not enough * first < size < previous / 3:
                break
        return x, size / first if first else 0.0

    def approximate(self, b: np.ndarray, x: np.ndarray) -> None:
        """With the factors of the last solve, unrefined."""
        assert self.inverse is not None
        x[:] = self.inverse(b)

    def solve(self, b: np.ndarray) -> np.ndarray:
        while self.inverse or self.methods:
            if self.inverse is None:
                self._factor()
                continue
            x, residual = self._refine(b)
            size = vectors.norm(self.scale * b)
            if residual < _ACCEPTED and residual * size <= _BACKWARD * (size + vectors.norm(x / self.scale)):
                return x
            self.inverse = None
        raise SolverError(
            "The system is singular, or so nearly that its solution cannot be trusted. Check that the boundary "
            "conditions fix the solution, that the grid resolves every part of the domain, "
            "and that the order is not too high for the extension."
        )
