"""What PETSc does under MPI: the algebraic levels, and any Krylov method or solver that its options name."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats
from agfgen.errors import AgfgenError, brief
from agfgen.linalg.factorisations import Inverse
from agfgen.linalg.failures import SolverError
from agfgen.linalg.preconditioned import PreconditionedOperator, Report
from agfgen.parallel.world import COMM, PETSc

Value = TypeVar("Value")
PetscObject: TypeAlias = Any  # petsc4py is optional, and is imported only under MPI

_RESTART = 60
_BROKE_DOWN = "The iteration broke down: the system is singular, or PETSc's preconditioner failed on it."
_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
_DEPENDENT = 1e-10  # of a vector's length
_SOLVER_PREFIXES = ("ksp_", "pc_", "coarse_", "fieldsplit_", "sub_", "mat_", "mg_")
_COARSE_OPTIONS = {
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 2,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "svd",  # a field that floats leaves the coarsest matrix singular
}
# An aggregate of one node has fewer unknowns than there are rigid motions. That leaves empty rows, on which SOR fails.
_COARSE_OPTIONS_WITH_ROTATIONS = _COARSE_OPTIONS | {"mg_levels_pc_type": "jacobi", "mg_levels_ksp_max_it": 4}


class PetscError(AgfgenError):
    """PETSc itself failed. The problem that was posed is not the cause."""


def is_running() -> bool:
    """Whether PETSc was started, as it is under MPI. Its algebraic levels then take the place of our own."""
    return PETSc is not None


def petsc_option(name: str, kind: Callable[[str], Value]) -> Value | None:
    """Its value, if the user gave one."""
    text = PETSc.Options().getString(name, "") if is_running() else ""
    if not text:
        return None
    try:
        return kind(text)
    except ValueError:
        raise AgfgenError(f"PETSc's option -{name} needs a number, not {text!r}.") from None


def _given_options(prefixes: tuple[str, ...]) -> list[str]:
    return [name for name in PETSc.Options().getAll() if name.startswith(prefixes)]


def krylov_options() -> list[str]:
    """The names of those that the user gave for the iteration."""
    return _given_options(("ksp_", "coarse_")) if is_running() else []


@contextmanager
def _explained() -> Iterator[None]:
    """Turns PETSc's errors into ours. They point to the user's options only if there are any."""
    try:
        yield
    except PETSc.Error as error:
        if error.__cause__:  # it only passed through PETSc, as Ctrl-C does
            raise error.__cause__ from None
        last_line = str(error).splitlines()[-1]
        cause = brief(re.sub(r"^\[\d+\] ", "", last_line), 400).rstrip(".")
        if error.ierr == _OUT_OF_MEMORY:
            raise MemoryError(f"PETSc ran out of memory: {cause}.") from error
        given = ", ".join(f"-{name}" for name in _given_options(_SOLVER_PREFIXES))
        if given:
            raise PetscError(f"PETSc failed: {cause}. Check its options, which are {given}.") from error
        version = ".".join(map(str, PETSc.Sys.getVersion()))
        raise PetscError(
            f"PETSc {version} failed on agfgen's own settings: {cause}. Please report this. "
            "A run without MPI does not use PETSc, and nor does solver='direct'."
        ) from error


@contextmanager
def _default_options(prefix: str, defaults: dict[str, object]) -> Iterator[None]:
    """Sets those that the user has not, for a while."""
    options = PETSc.Options(prefix)
    missing = [name for name in defaults if not options.hasName(name)]
    try:
        for name in missing:
            options[name] = defaults[name]
        yield
    finally:
        for name in missing:
            del options[name]


def _matrix(rows: scipy.sparse.csr_array, block: int = 1) -> PetscObject:
    """From each rank's own rows, with sorted columns."""
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), block, csr=arrays, comm=COMM)


def _vector(values: Floats) -> PetscObject:
    return PETSc.Vec().createWithArray(values, comm=COMM)


def _orthonormalise(vector: PetscObject, basis: list[PetscObject]) -> bool:
    """In place, against an orthonormal basis. False if nothing but rounding is left of it."""
    length = vector.norm()
    for _ in range(2):  # the second pass of Gram-Schmidt removes the rounding of the first
        for other in basis:
            vector.axpy(-vector.dot(other), other)
    return vector.normalize() > _DEPENDENT * length


def _near_nullspace(matrix: PetscObject, modes: Floats) -> PetscObject:
    """PETSc requires it to be orthonormal, though only a debug build checks."""
    basis: list[PetscObject] = []
    zero = _vector(np.zeros(len(modes)))
    for mode in modes.T:
        relaxed = _vector(mode.copy())  # so that it feels the walls
        matrix.SOR(zero, relaxed, sortype=PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP, its=2)
        # Relaxation leaves nothing of a mode if the matrix is diagonal.
        for candidate in (relaxed, _vector(mode.copy())):
            if _orthonormalise(candidate, basis):
                basis.append(candidate)
                break
    return PETSc.NullSpace().create(vectors=basis, comm=COMM)


class PetscLevels:
    """One cycle of PETSc's smoothed aggregation, on each of `copies` interleaved vectors.

    A rank gives its own `rows`. Couplings under the `threshold` join no nodes. The rest is as for `AlgebraicLevels`.
    """

    def __init__(self, rows: scipy.sparse.csr_array, modes: Floats, block: int, copies: int, threshold: float) -> None:
        self.copies = copies
        defaults = _COARSE_OPTIONS_WITH_ROTATIONS if modes.shape[1] > block else _COARSE_OPTIONS
        with _explained(), _default_options("coarse_", defaults | {"pc_gamg_threshold": threshold}):
            matrix = _matrix(rows, block)
            matrix.setNearNullSpace(_near_nullspace(matrix, modes))
            self.x, self.b = matrix.createVecs()
            self.levels = PETSc.PC().create(COMM)
            self.levels.setOptionsPrefix("coarse_")
            self.levels.setOperators(matrix)
            self.levels.setFromOptions()
            self.levels.setUp()

    def cycle(self, b: Floats) -> Floats:
        x = np.empty_like(b)
        for copy in range(self.copies):
            self.b.array_w[:] = b[copy :: self.copies]
            with _explained():
                self.levels.apply(self.b, self.x)
            x[copy :: self.copies] = self.x.array_r
        return x


class _Shell:
    """Presents an operator to PETSc as a matrix and as a preconditioner, by the methods that petsc4py calls."""

    def __init__(self, operator: PreconditionedOperator) -> None:
        self._operator = operator
        self._error = np.empty_like(operator.weights)

    def mult(self, _: PetscObject, x: PetscObject, out: PetscObject) -> None:
        self._operator.multiply(x.array_r / self._operator.weights, out.array_w)

    def apply(self, _: PetscObject, residual: PetscObject, out: PetscObject) -> None:
        out.array_w[:] = self._operator.estimate(residual.array_r, self._error)


class PetscCycles:
    """Cycles of PETSc's Krylov method, which is GMRES unless its options say otherwise."""

    def __init__(self, operator: PreconditionedOperator, report: Report) -> None:
        krylov = PETSc.KSP().create(COMM)
        local_and_global = (len(operator.weights), PETSc.DECIDE)
        matrix = PETSc.Mat().createPython((local_and_global, local_and_global), _Shell(operator), COMM)
        matrix.setUp()
        krylov.setOperators(matrix)
        krylov.setType("gmres")
        krylov.setGMRESRestart(_RESTART)
        krylov.getPC().setType("python")
        krylov.getPC().setPythonContext(_Shell(operator))
        krylov.setMonitor(lambda _, step, size: report(step, size))
        with _explained():
            krylov.setFromOptions()
        self.krylov = krylov
        self.iterations = 0

    def cycle(self, residual: Floats, error: Floats, gain: float, length: int) -> bool:
        """Turns `error` into a better estimate. Returns whether what that leaves is smaller by the factor `gain`."""
        if not math.isfinite(gain):
            raise SolverError(_BROKE_DOWN)
        estimate = np.empty(len(error))
        with _explained():
            self.krylov.setTolerances(min(gain, 0.5), 0, 1e30, length)
            self.krylov.solve(_vector(residual), _vector(estimate))
        self.iterations += max(1, self.krylov.getIterationNumber())
        if self.krylov.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            raise SolverError(_BROKE_DOWN)
        error[:] = estimate
        return self.krylov.getConvergedReason() > 0


class PetscSolver:
    """The solver that -pc_type and the other options describe, in the place of a factorisation.

    Each of the `parts` of a vector is a field, and `iterations` are those of all solves so far.
    """

    def __init__(self, parts: list[slice]) -> None:
        self.parts = parts
        self.iterations = 0

    def __call__(self, rows: scipy.sparse.csr_array) -> Inverse:
        matrix = _matrix(rows)
        krylov = PETSc.KSP().create(COMM)
        krylov.setOperators(matrix)
        krylov.setTolerances(1e-8)
        with _explained():
            krylov.setFromOptions()
        if krylov.getPC().getType() == "fieldsplit":
            first = matrix.getOwnershipRange()[0]
            for name, part in enumerate(self.parts):
                field = PETSc.IS().createStride(part.stop - part.start, first + part.start, 1, COMM)
                krylov.getPC().setFieldSplitIS((str(name), field))

        def solve(b: Floats) -> Floats:
            x = np.zeros(len(b))
            with _explained():
                krylov.solve(_vector(b), _vector(x))
            self.iterations += krylov.getIterationNumber()
            reason = krylov.getConvergedReason()
            if reason < 0:
                name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
                raise SolverError(f"PETSc's solver did not converge ({name}). Change its options, or drop -pc_type.")
            return x

        return solve
