"""What a user asks of a solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypedDict

import numpy as np

from agfgen import checks
from agfgen.errors import AgfgenError, brief, choices
from agfgen.linalg.factorisations import has_pardiso
from agfgen.linalg.petsc import petsc_option
from agfgen.spaces.space import Space

SOLVERS = ("auto", "direct", "iterative", "pardiso")
_MAX_ITERATIONS = 1000
_LARGE = 200_000  # unknowns

Solver: TypeAlias = str | Callable[..., object]  # one of SOLVERS, or a function of a matrix and a right-hand side
Info: TypeAlias = dict[str, Any]  # facts about a solve: counts, a residual, a table of seconds, a history


class SolveOptions(TypedDict, total=False):
    """The keywords of `solve`, for functions that pass them on."""

    solver: Solver
    tolerance: float | None
    max_iterations: int | None
    info: Info | None


def _check_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and checks.positive(tolerance, "The tolerance") >= 1:
        raise AgfgenError(f"The tolerance is relative, so it must be below 1, not {tolerance}.")


@dataclass(frozen=True)
class Options:
    """The same, checked. Where they say nothing, PETSc's options apply."""

    solver: Solver = "auto"
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.solver == "pardiso" and not has_pardiso():
            raise AgfgenError("PARDISO is not installed. On x86-64 Linux, install the extra agfgen[pardiso].")
        if not callable(self.solver) and self.solver not in SOLVERS:
            raise AgfgenError(
                f"There is no solver {brief(repr(self.solver))}. {choices(self.solver, SOLVERS)} Or pass a function."
            )
        _check_tolerance(self.tolerance)
        if self.max_iterations is not None:
            checks.integer(self.max_iterations, "max_iterations", 1)

    @property
    def given_tolerance(self) -> float | None:
        if self.tolerance:
            return self.tolerance
        tolerance = petsc_option("ksp_rtol", float)
        _check_tolerance(tolerance)
        return tolerance

    @property
    def most_iterations(self) -> int:
        return self.max_iterations or petsc_option("ksp_max_it", int) or _MAX_ITERATIONS

    @property
    def is_left_to_petsc(self) -> bool:
        """Whether PETSc's options name the solver."""
        return bool(petsc_option("pc_type", str)) and self.solver in ("auto", "iterative")


def default_tolerance(space: Space) -> float:
    """Well below the error that a smooth solution has on this grid. A small system gets more digits for little."""
    order = max(part.order for part in space.parts)
    share, loosest = (3e-3, 4e-8) if space.dim > _LARGE else (1e-3, 1e-9)
    return float(np.clip(share * space.domain.mesh.forest.resolution ** -(order + 1.0), 1e-13, loosest))
