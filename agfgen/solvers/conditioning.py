"""Condition numbers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from agfgen.errors import AgfgenError, brief

_DENSE_LIMIT = 400


def _norm(
    apply: Callable[[np.ndarray], np.ndarray], transposed: Callable[[np.ndarray], np.ndarray], size: int
) -> float:
    start = np.random.default_rng(0).normal(size=size)
    scale = abs(apply(start)).max()  # so that the square neither overflows nor underflows
    if not 0 < scale < math.inf:
        return float(scale) if scale == 0 else math.inf
    square = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda x: transposed(apply(x) / scale) / scale, dtype=float
    )
    return float(
        scale * math.sqrt(abs(scipy.sparse.linalg.eigsh(square, 1, v0=start, ncv=min(size, 10), tol=1e-4)[0][0]))
    )


def condition_number(matrix: Any) -> float:
    """The condition number of a square matrix in the 2-norm. It is infinite if the matrix is exactly singular."""
    if not (scipy.sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
        raise AgfgenError(f"condition_number needs a matrix, such as assemble gives, not {brief(repr(matrix))}.")
    if matrix.ndim != 2 or not matrix.shape[0] == matrix.shape[1] > 0:
        raise AgfgenError(f"condition_number needs a square matrix, but this one has shape {matrix.shape}.")
    matrix, size = scipy.sparse.csc_array(matrix, dtype=float), matrix.shape[0]
    if not np.isfinite(matrix.data).all():
        raise AgfgenError("The matrix holds entries that are not finite, so it has no condition number.")
    if size <= _DENSE_LIMIT:
        return float(np.linalg.cond(matrix.toarray()))
    try:
        factors = scipy.sparse.linalg.splu(matrix)
    except RuntimeError:
        return math.inf
    return _norm(matrix.dot, matrix.T.dot, size) * _norm(factors.solve, lambda x: factors.solve(x, "T"), size)
