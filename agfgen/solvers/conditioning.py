"""Condition numbers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.errors import AgfgenError, brief
from agfgen.forms.form import Form
from agfgen.linalg import vectors
from agfgen.linalg.failures import SolverError
from agfgen.parallel import world
from agfgen.parallel.rows import whole_on_first
from agfgen.solvers.linear import LinearSystem
from agfgen.solvers.options import Options
from agfgen.spaces.space import Space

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


def _extreme_eigenvalue(apply: Callable[[np.ndarray], np.ndarray], space: Space) -> float:
    """The largest magnitude in the spectrum of a symmetric operator, by Lanczos steps until it settles."""
    size, previous = space.dim, np.zeros(space.local_size)
    current = np.random.default_rng(world.RANK).normal(size=space.local_size)
    current /= vectors.norm(current)
    diagonal: list[float] = []
    couplings, estimates = [0.0], [0.0]
    while len(diagonal) < min(size, 8) or (estimates[-1] > 1.005 * estimates[-2] and len(diagonal) < size):
        following = apply(current)
        diagonal.append(vectors.dot(current, following))
        estimates.append(float(abs(scipy.linalg.eigvalsh_tridiagonal(diagonal, couplings[1:])).max()))
        following -= diagonal[-1] * current + couplings[-1] * previous
        couplings.append(vectors.norm(following))
        if couplings[-1] <= 1e-12 * estimates[-1]:
            break
        previous, current = current, following / couplings[-1]
    return estimates[-1]


def _of_form(form: Form) -> float:
    prepared = PreparedForm(form)
    if prepared.test is None or prepared.trial is None or prepared.test.parts != prepared.trial.parts:
        raise AgfgenError(f"condition_number needs test and trial functions of one space, but got {brief(form)}.")
    operator, space = assemble_operator(prepared, prepared.test, prepared.trial), prepared.test
    x, y = np.random.default_rng(0).normal(size=(2, space.local_size))
    if space.dim <= _DENSE_LIMIT or not math.isclose(
        vectors.dot(x, operator @ y), vectors.dot(y, operator @ x), rel_tol=1e-8
    ):
        return condition_number(operator.matrix())
    system = LinearSystem(prepared, operator, Options(tolerance=1e-4))
    if system.equations.null:
        return math.inf
    if system.equations.has_slivers:
        return condition_number(operator.matrix())
    try:
        return _extreme_eigenvalue(operator.__matmul__, space) * _extreme_eigenvalue(lambda b: system.solve(b).x, space)
    except SolverError:
        return condition_number(operator.matrix())


def condition_number(matrix: Any) -> float:
    """The condition number of a square matrix in the 2-norm. It is infinite if the matrix is exactly singular.

    Given a symmetric bilinear form instead, it is estimated to a few per cent at any size that `solve` can take.
    """
    if isinstance(matrix, Form):
        return _of_form(matrix)
    if not (scipy.sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
        raise AgfgenError(f"condition_number needs a matrix, such as assemble gives, not {brief(repr(matrix))}.")
    shapes = world.collect(matrix.shape)
    if len(shapes) > 1 and scipy.sparse.issparse(matrix) and sum(shape[0] for shape in shapes) == matrix.shape[-1]:
        whole = whole_on_first(scipy.sparse.csr_array(matrix))
        return world.on_first(lambda: _of_matrix(whole))
    return _of_matrix(matrix)


def _of_matrix(matrix: Any) -> float:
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
