"""What PETSc does under MPI: the Krylov iteration, the algebraic levels, and any solver that its options name."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse

from agfgen.errors import AgfgenError, brief
from agfgen.progress import announce
from agfgen.ranks.world import COMM, DISTRIBUTED, PETSc
from agfgen.solvers.failures import SolverError
from agfgen.solvers.vectors import mix

_RESTART = 60
_COARSE_OPTIONS = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0,
    "pc_gamg_agg_nsmooths": 2,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "svd",  # a field that floats leaves the coarsest matrix singular
}


def petsc_option(name: str, kind: Callable[[str], Any] = str) -> Any:
    """Its value, if the user gave one."""
    if not DISTRIBUTED or not (text := PETSc.Options().getString(name, "")):
        return None
    try:
        return kind(text)
    except ValueError:
        raise AgfgenError(f"PETSc's option -{name} needs a number, not {text!r}.") from None


def krylov_options() -> list[str]:
    """The names of those that the user gave for the iteration."""
    return [name for name in PETSc.Options().getAll() if name.startswith(("ksp_", "coarse_"))] if DISTRIBUTED else []


@contextmanager
def _blamed_on_options() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        if error.__cause__:  # it only passed through PETSc, as Ctrl-C does
            raise error.__cause__ from None
        raise AgfgenError(f"PETSc failed. Check its options: {brief(str(error).splitlines()[-1], 400)}") from error


def _matrix(rows: scipy.sparse.csr_array, block: int = 1) -> Any:
    """From each rank's own rows, with sorted columns."""
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), block, csr=arrays, comm=COMM)


def _vector(values: np.ndarray) -> Any:
    return PETSc.Vec().createWithArray(values, comm=COMM)


class PetscLevels:
    """One cycle of PETSc's smoothed aggregation, on each of `copies` interleaved vectors."""

    def __init__(self, rows: scipy.sparse.csr_array, modes: np.ndarray, block: int, copies: int) -> None:
        matrix, options = _matrix(rows, block), PETSc.Options("coarse_")
        relaxed = [_vector(mode.copy()) for mode in modes.T]
        for mode in relaxed:  # so that they feel the walls
            matrix.SOR(_vector(np.zeros(len(modes))), mode, sortype=PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP, its=2)
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=relaxed, comm=COMM))
        self.copies, self.levels, (self.x, self.b) = copies, PETSc.PC().create(COMM), matrix.createVecs()
        self.levels.setOptionsPrefix("coarse_")
        self.levels.setOperators(matrix)
        defaults = {name: value for name, value in _COARSE_OPTIONS.items() if not options.hasName(name)}
        try:
            for name, value in defaults.items():
                options[name] = value
            with _blamed_on_options():
                self.levels.setFromOptions()
                self.levels.setUp()
        finally:
            for name in defaults:
                del options[name]

    def cycle(self, b: np.ndarray) -> np.ndarray:
        x = np.empty(len(b))
        for copy in range(self.copies):
            self.b.array_w[:] = b[copy :: self.copies]
            self.levels.apply(self.b, self.x)
            x[copy :: self.copies] = self.x.array_r
        return x


class _Shell:
    """Presents the steps of an iteration to PETSc as a matrix and a preconditioner."""

    def __init__(self, steps: Any) -> None:
        self.steps = steps

    def mult(self, _: Any, x: Any, out: Any) -> None:
        self.steps.apply_operator(x.array_r, out.array_w)

    def apply(self, _: Any, residual: Any, out: Any) -> None:
        self.steps.error_of(mix(self.steps.image, 1, residual.array_r), out.array_w)


class PetscCycles:
    """Cycles of PETSc's Krylov method, which is GMRES unless its options say otherwise."""

    def __init__(self, steps: Any) -> None:
        size, self.iterations = (len(steps.weights), PETSc.DECIDE), 0
        self.krylov = krylov = PETSc.KSP().create(COMM)
        krylov.setOperators(PETSc.Mat().createPython((size, size), _Shell(steps), COMM))
        krylov.setType("gmres")
        krylov.setGMRESRestart(_RESTART)
        krylov.getPC().setType("python")
        krylov.getPC().setPythonContext(_Shell(steps))
        krylov.setMonitor(lambda _, step, size: announce(f"solving: iteration {step}"))
        with _blamed_on_options():
            krylov.setFromOptions()

    def cycle(self, residual: np.ndarray, error: np.ndarray, gain: float, length: int, x: np.ndarray) -> bool:
        self.krylov.setTolerances(min(gain, 0.5), 0, 1e30, length)
        with _blamed_on_options():
            self.krylov.solve(_vector(residual), _vector(error))
        self.iterations += max(1, self.krylov.getIterationNumber())
        if self.krylov.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            raise SolverError("The iteration broke down, so the system is probably singular.")
        mix(x, 1, error, 1, x)
        return self.krylov.getConvergedReason() > 0


class OptionsMethod:
    """The solver that -pc_type and the other options describe, on the assembled matrix. Each part is a field."""

    def __init__(self, parts: list[slice]) -> None:
        self.parts, self.iterations = parts, 0

    def __call__(self, rows: scipy.sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
        matrix, krylov = _matrix(rows), PETSc.KSP().create(COMM)
        krylov.setOperators(matrix)
        krylov.setTolerances(1e-8)
        with _blamed_on_options():
            krylov.setFromOptions()
        if krylov.getPC().getType() == "fieldsplit":
            first = matrix.getOwnershipRange()[0]
            for name, part in enumerate(self.parts):
                field = PETSc.IS().createStride(part.stop - part.start, first + part.start, 1, COMM)
                krylov.getPC().setFieldSplitIS((str(name), field))

        def solve(b: np.ndarray) -> np.ndarray:
            x = np.zeros(len(b))
            with _blamed_on_options():
                krylov.solve(_vector(b), _vector(x))
            self.iterations += krylov.getIterationNumber()
            if (reason := krylov.getConvergedReason()) < 0:
                name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
                raise SolverError(f"PETSc's solver did not converge ({name}). Change its options, or drop -pc_type.")
            return x

        return solve
