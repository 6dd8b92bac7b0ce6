"""Condition numbers."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from agfgen.arrays import Floats
from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import BlockOperator
from agfgen.errors import AgfgenError, brief
from agfgen.forms.form import Form
from agfgen.linalg import vectors
from agfgen.linalg.distributed import on_whole_matrix
from agfgen.linalg.failures import SolverError
from agfgen.solvers.linear import LinearSystem
from agfgen.solvers.options import Options
from agfgen.spaces.space import Space

_DENSE_LIMIT = 400  # unknowns
_FEWEST_STEPS = 8  # of Lanczos
_SETTLED = 1.005  # the growth of an estimate in one step

LinearMap: TypeAlias = Callable[[Floats], Floats]


def _spectral_norm(apply: LinearMap, apply_transpose: LinearMap, size: int) -> float:
    start = np.random.default_rng(0).normal(size=size)
    scale = abs(apply(start)).max()  # so that the square neither overflows nor underflows
    if not 0 < scale < math.inf:
        return 0.0 if scale == 0 else math.inf

    def apply_square(x: Floats) -> Floats:
        return apply_transpose(apply(x) / scale) / scale

    square = scipy.sparse.linalg.LinearOperator((size, size), apply_square, dtype=float)
    (largest,), _ = scipy.sparse.linalg.eigsh(square, 1, v0=start, ncv=min(size, 10), tol=1e-4)
    return float(scale * math.sqrt(abs(largest)))


def _spectral_radius(apply: LinearMap, space: Space) -> float:
    """Of a symmetric operator, by Lanczos steps until it settles."""
    previous: Floats = np.zeros(space.local_size)
    current = vectors.random_normal(space.local_size)
    current /= vectors.norm(current)
    diagonal: list[float] = []
    couplings = [0.0]
    estimate = 0.0
    for step in range(1, space.dim + 1):
        following = apply(current)
        diagonal.append(vectors.dot(current, following))
        last_estimate = estimate
        estimate = float(abs(scipy.linalg.eigvalsh_tridiagonal(diagonal, couplings[1:])).max())
        following -= diagonal[-1] * current + couplings[-1] * previous
        couplings.append(vectors.norm(following))
        has_settled = step >= _FEWEST_STEPS and estimate <= _SETTLED * last_estimate
        if has_settled or couplings[-1] <= 1e-12 * estimate:
            break
        previous = current
        current = following / couplings[-1]
    return estimate


def _is_exactly_symmetric(operator: BlockOperator) -> bool:
    x, y = np.random.default_rng(0).normal(size=(2, operator.test.local_size))
    return math.isclose(vectors.dot(x, operator @ y), vectors.dot(y, operator @ x), rel_tol=1e-8)


def _estimate(form: PreparedForm, operator: BlockOperator) -> float | None:
    """Without the matrix, or None if that is needed."""
    space = operator.test
    if space.dim <= _DENSE_LIMIT or not _is_exactly_symmetric(operator):
        return None
    system = LinearSystem(form, operator, Options(tolerance=1e-4))
    if system.equations.null:
        return math.inf
    if system.equations.has_slivers:
        return None
    try:
        return _spectral_radius(lambda x: operator @ x, space) * _spectral_radius(lambda b: system.solve(b).x, space)
    except SolverError:
        return None


def _of_form(form: Form) -> float:
    prepared = PreparedForm(form)
    if prepared.test is None or prepared.trial is None or prepared.test.parts != prepared.trial.parts:
        raise AgfgenError(f"condition_number needs test and trial functions of one space, but got {brief(form)}.")
    operator = assemble_operator(prepared, prepared.test, prepared.trial)
    estimate = _estimate(prepared, operator)
    return on_whole_matrix(_of_matrix, operator.matrix()) if estimate is None else estimate


def _of_matrix(given: scipy.sparse.sparray | Floats) -> float:
    if given.ndim != 2 or not given.shape[0] == given.shape[1] > 0:
        raise AgfgenError(f"condition_number needs a square matrix, but this one has shape {given.shape}.")
    matrix = scipy.sparse.csc_array(given, dtype=float)
    size = matrix.shape[0]
    if not np.isfinite(matrix.data).all():
        raise AgfgenError("The matrix holds entries that are not finite, so it has no condition number.")
    if size <= _DENSE_LIMIT:
        return float(np.linalg.cond(matrix.toarray()))
    try:
        factors = scipy.sparse.linalg.splu(matrix)
    except RuntimeError:
        return math.inf
    norm = _spectral_norm(matrix.dot, matrix.T.dot, size)
    inverse_norm = _spectral_norm(factors.solve, lambda x: factors.solve(x, "T"), size)
    return norm * inverse_norm


def condition_number(matrix: scipy.sparse.sparray | scipy.sparse.spmatrix | Floats | Form) -> float:
    """The condition number of a square matrix, or of a bilinear form, in the 2-norm.

    Parameters
    ----------
    matrix : sparse matrix, numpy.ndarray or form
        A matrix, such as `assemble` gives, is factorised. Given a symmetric bilinear form instead, the number is
        estimated to a few per cent, at any size that `solve` can take.

    Returns
    -------
    float
        The largest singular value over the smallest. It is infinite if the matrix is exactly singular.

    Raises
    ------
    AgfgenError
        If the matrix is not square or not finite, or the form's test and trial functions are not of one space.

    Examples
    --------
    On one cell, the bilinear mass matrix has the eigenvalues 1/4, 1/12, 1/12 and 1/36.

    >>> import agfgen as ag
    >>> V = ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 1)), "Q", 1)
    >>> mass = ag.TrialFunction(V) * ag.TestFunction(V) * ag.dx
    >>> round(ag.condition_number(ag.assemble(mass)), 8)
    9.0
    """
    if isinstance(matrix, Form):
        return _of_form(matrix)
    if not (scipy.sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
        raise AgfgenError(f"condition_number needs a matrix, such as assemble gives, not {brief(repr(matrix))}.")
    return on_whole_matrix(_of_matrix, matrix)
