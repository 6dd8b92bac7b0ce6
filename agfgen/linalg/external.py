"""Direct solvers from other packages: PARDISO, if it is installed, and the user's own."""

import importlib.util
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from agfgen.errors import AgfgenError, brief

Apply = Callable[[np.ndarray], np.ndarray]
_USEFUL = 0.1  # the relative residual from which refinement can finish the job


def has_pardiso() -> bool:
    return importlib.util.find_spec("pypardiso") is not None


def _pardiso(matrix: scipy.sparse.csr_array, kind: int, settings: dict[int, int]) -> Apply:
    import pypardiso

    rows = scipy.sparse.csr_matrix(matrix)
    rows.sort_indices()
    solver = pypardiso.PyPardisoSolver(mtype=kind, size_limit_storage=math.inf)
    for number, value in ({1: 1, 2: 2} | settings).items():  # our own settings, and nested dissection
        solver.set_iparm(number, value)

    def solve(b: np.ndarray) -> np.ndarray:
        return solver.solve(rows, b)

    weakref.finalize(solve, solver.free_memory, True)
    try:
        solver.factorize(rows)
    except pypardiso.pardiso_wrapper.PyPardisoError as error:
        raise RuntimeError(str(error)) from error
    return solve


def pardiso_symmetric(matrix: scipy.sparse.csc_array) -> Apply:
    """Half the work of the general one. Its pivoting is not always enough, which refinement finds out."""
    if abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
        raise RuntimeError("not symmetric")
    upper = scipy.sparse.triu(matrix, 1) + scipy.sparse.diags_array(
        np.where(matrix.diagonal() == 0, -1e-9, matrix.diagonal())
    )
    return _pardiso(upper, -2, {10: 13, 21: 1})


def pardiso_general(matrix: scipy.sparse.csc_array) -> Apply:
    return _pardiso(matrix, 11, {10: 13, 11: 1, 13: 1})


def users_method(solver: Callable[..., Any]) -> Callable[[scipy.sparse.csc_array], Apply]:
    """From a function of a matrix and a right-hand side, such as scipy's spsolve."""

    def solve(matrix: scipy.sparse.csr_array, b: np.ndarray) -> np.ndarray:
        try:
            result = solver(matrix, b)
        except (TypeError, ValueError) as error:
            raise AgfgenError(
                f"The solver failed: {brief(error)}. It must take a sparse matrix and a vector, like spsolve."
            ) from error
        x = np.asarray(result[0] if isinstance(result, tuple) else result)  # scipy's iterations add a status
        if x.size != len(b) or x.dtype.kind != "f":
            raise AgfgenError(f"A solver must return {len(b)} real numbers, but yours gave {brief(repr(result))}.")
        return x.astype(float).ravel()

    def prepare(matrix: scipy.sparse.csc_array) -> Apply:
        rows, trusted = matrix.tocsr(), False

        def apply(b: np.ndarray) -> np.ndarray:
            nonlocal trusted
            x = solve(rows, b)
            # Later calls refine, and may be given nothing but rounding.
            if not trusted and not np.linalg.norm(rows @ x - b) <= _USEFUL * np.linalg.norm(b):
                raise AgfgenError(
                    "Your solver's result does not solve the system. It must return x with matrix @ x = b. "
                    "Try solver='direct', which tells if the system is singular."
                )
            trusted = True
            return x

        return apply

    return prepare
