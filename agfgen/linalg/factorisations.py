"""Direct solvers from other packages: SuperLU, PARDISO if it is installed, and the user's own."""

import importlib.util
import math
import weakref
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from agfgen.arrays import Floats
from agfgen.errors import AgfgenError, brief

Inverse: TypeAlias = Callable[[Floats], Floats]  # from a right-hand side to the solution
Factorisation: TypeAlias = Callable[[scipy.sparse.sparray], Inverse]

_SHIFT = 1e-9  # stands in for a zero on the diagonal; refinement takes its effect out again
_USEFUL = 0.1  # the relative residual from which refinement can finish the job

# PARDISO's kinds of matrix, and its settings by their numbers in `iparm`.
_SYMMETRIC_INDEFINITE = -2
_UNSYMMETRIC = 11
_COMMON_SETTINGS = {1: 1, 2: 2, 10: 13}  # no defaults, nested dissection, and pivots of at least 1e-13
_TWO_BY_TWO_PIVOTS = {21: 1}
_SCALING_AND_MATCHING = {11: 1, 13: 1}


def superlu_on_diagonal(matrix: scipy.sparse.csc_array) -> Inverse:
    """Several times faster than pivoting, because the fill-reducing order survives."""
    return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def superlu_shifted(matrix: scipy.sparse.csc_array) -> Inverse:
    """The same, for a scaled matrix that may have zeros on its diagonal."""
    shifts = np.where(abs(matrix.diagonal()) < _SHIFT, _SHIFT, 0)
    return superlu_on_diagonal((matrix - scipy.sparse.diags_array(shifts)).tocsc())


def superlu_pivoting(matrix: scipy.sparse.csc_array) -> Inverse:
    return scipy.sparse.linalg.splu(matrix).solve


def has_pardiso() -> bool:
    return importlib.util.find_spec("pypardiso") is not None


def _pardiso(matrix: scipy.sparse.sparray, kind: int, settings: dict[int, int]) -> Inverse:
    import pypardiso

    rows = scipy.sparse.csr_matrix(matrix)
    rows.sort_indices()
    solver = pypardiso.PyPardisoSolver(mtype=kind, size_limit_storage=math.inf)
    for number, value in (_COMMON_SETTINGS | settings).items():
        solver.set_iparm(number, value)

    def solve(b: Floats) -> Floats:
        return solver.solve(rows, b)

    weakref.finalize(solve, solver.free_memory, True)
    try:
        solver.factorize(rows)
    except pypardiso.pardiso_wrapper.PyPardisoError as error:
        raise RuntimeError(str(error)) from error
    return solve


def pardiso_symmetric(matrix: scipy.sparse.csc_array) -> Inverse:
    """Half the work of the general one. Its pivoting is not always enough, which refinement finds out."""
    if abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
        raise RuntimeError("not symmetric")
    diagonal = matrix.diagonal()
    diagonal[diagonal == 0] = -_SHIFT
    upper = scipy.sparse.triu(matrix, 1) + scipy.sparse.diags_array(diagonal)
    return _pardiso(upper, _SYMMETRIC_INDEFINITE, _TWO_BY_TWO_PIVOTS)


def pardiso_general(matrix: scipy.sparse.csc_array) -> Inverse:
    return _pardiso(matrix, _UNSYMMETRIC, _SCALING_AND_MATCHING)


class UsersInverse:
    """From a function of a matrix and a right-hand side, such as scipy's spsolve."""

    def __init__(self, solver: Callable[..., object], matrix: scipy.sparse.csc_array) -> None:
        self._solver = solver
        self._matrix = matrix.tocsr()
        self._is_trusted = False

    def _solve(self, b: Floats) -> Floats:
        try:
            result = self._solver(self._matrix, b)
        except (TypeError, ValueError) as error:
            raise AgfgenError(
                f"The solver failed: {brief(error)}. It must take a sparse matrix and a vector, like spsolve."
            ) from error
        x = np.asarray(result[0] if isinstance(result, tuple) else result)  # scipy's iterations add a status
        if x.size != len(b) or x.dtype.kind != "f":
            raise AgfgenError(f"A solver must return {len(b)} real numbers, but yours gave {brief(repr(result))}.")
        return x.astype(float).ravel()

    def __call__(self, b: Floats) -> Floats:
        x = self._solve(b)
        # Later calls refine, and may be given nothing but rounding.
        if not self._is_trusted and not np.linalg.norm(self._matrix @ x - b) <= _USEFUL * np.linalg.norm(b):
            raise AgfgenError(
                "Your solver's result does not solve the system. It must return x with matrix @ x = b. "
                "Try solver='direct', which tells if the system is singular."
            )
        self._is_trusted = True
        return x
