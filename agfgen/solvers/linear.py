"""Chooses a solver for an assembled system, falls back to a sturdier one, and checks the result."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from agfgen import checks
from agfgen.assembly.operators import BlockOperator, sparse_source
from agfgen.errors import AgfgenError, brief, choices, warn
from agfgen.forms.form import Form
from agfgen.jit.library import load_all
from agfgen.ranks import world
from agfgen.solvers import vectors
from agfgen.solvers.direct import DirectSolver, direct_methods
from agfgen.solvers.external import has_pardiso
from agfgen.solvers.failures import NotPositiveError, SolverError
from agfgen.solvers.krylov import Apply, Fused, Steps, Stopping, gmres
from agfgen.solvers.nullspace import NullSpace
from agfgen.solvers.patches import patches_source
from agfgen.solvers.petsc import OptionsMethod, krylov_options, petsc_option
from agfgen.solvers.preconditioners import elliptic, find_saddle, saddle_point
from agfgen.solvers.scaling import equation_scales, is_symmetric
from agfgen.solvers.slivers import FIRM, LIGHT, shifted, sliver_unknowns

SOLVERS = ("auto", "direct", "iterative", "pardiso")
_SMALL = {2: 12_000, 3: 2_500}  # unknowns up to which a direct solve is the faster
_DIRECT_LIMIT = {2: 2_000_000, 3: 150_000}  # and up to which it is bearable
_PARDISO_LIMIT = {2: 8_000_000, 3: 1_000_000}
_MAX_ITERATIONS = 1000
_PATIENCE = 250  # iterations, if there is a sturdier method to turn to
_JOINT_LIMIT = 20_000  # cut cells in 3D, past which a joint solve near the walls is too costly
_STALLED = 1e-8  # the error that is accepted if rounding stops the iteration short of the default tolerance
_PLAIN_RESIDUAL = 1e-5  # guards against a preconditioner that hides part of the error


@dataclass(frozen=True)
class Options:
    solver: Any = "auto"
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.solver == "pardiso" and not has_pardiso():
            raise AgfgenError("PARDISO is not installed. On x86-64 Linux, install the extra agfgen[pardiso].")
        if not callable(self.solver) and self.solver not in SOLVERS:
            raise AgfgenError(
                f"There is no solver {brief(repr(self.solver))}. {choices(self.solver, SOLVERS)} Or pass a function."
            )
        if self.tolerance is not None and checks.positive(self.tolerance, "The tolerance") >= 1:
            raise AgfgenError(f"The tolerance is relative, so it must be below 1, not {self.tolerance}.")
        if self.max_iterations is not None:
            checks.integer(self.max_iterations, "max_iterations", 1)


@dataclass
class _Method:
    """A direct solver, or a preconditioner with the weights of the error norm."""

    apply: Apply
    weights: np.ndarray
    direct: DirectSolver | None = None
    patience: int = _MAX_ITERATIONS
    first_iterations: int = 0
    fused: Fused | None = None


class LinearSystem:
    """An operator with its solver, which is set up once for any number of right-hand sides.

    The solver of a `previous` system on the same space is tried first, as a preconditioner.
    """

    assembly_seconds = 0.0

    def __init__(
        self, form: Form, operator: BlockOperator, options: Options, previous: "LinearSystem | None" = None
    ) -> None:
        self.form, self.operator, self.options, self.space = form, operator, options, operator.test
        wanted = options.tolerance or Options(tolerance=petsc_option("ksp_rtol", float)).tolerance
        self.tolerance, self.acceptable = wanted or self._default_tolerance(), wanted or _STALLED
        self.petsc = (
            OptionsMethod(self.space._slices)
            if petsc_option("pc_type") and options.solver in ("auto", "iterative")
            else None
        )
        self.plain_limit = max(_PLAIN_RESIDUAL, 1e3 * self.tolerance)
        load_all([vectors.SOURCE, *operator.sources])
        diagonal = np.concatenate([row[i].diagonal() for i, row in enumerate(operator.blocks)])
        self.scale, self.null = equation_scales(operator, diagonal), NullSpace(operator, diagonal)
        self.slivers = sliver_unknowns(operator, LIGHT[0])
        self.has_slivers = world.anywhere(self.slivers.any())
        if self.has_slivers:
            self.operator = shifted(operator, self.slivers, LIGHT[1], self.scale)
            self.acceptable = wanted or 100 * _STALLED
        self.aggregated = all(part.extension for part in self.space.parts)
        self._method: _Method | None = None
        self._untried: list[str] | None = None
        old = previous._method if previous and not callable(options.solver) else None
        if (
            old
            and previous
            and len(previous.null.fields) == len(self.null.fields)
            and self.space.dim > _SMALL[self.space.domain.dim]
        ):
            self._method = _Method(
                old.apply, old.weights, None, 2 * old.first_iterations or 30, old.first_iterations or 15
            )

    def _default_tolerance(self) -> float:
        """Well below the error that a smooth solution has on this grid."""
        order, cells = max(part.order for part in self.space.parts), max(self.space.domain.grid.cells)
        return float(np.clip(1e-3 * cells ** -(order + 1.0), 1e-13, 1e-9))

    def _plan(self) -> list[str]:
        """Ways to solve the system, the cheapest first."""
        solver, dim, size = self.options.solver, self.space.domain.dim, self.space.dim
        if solver not in ("auto", "iterative") or self.petsc:
            return ["direct"]
        plan = ["joint"]
        if world.DISTRIBUTED:
            plan = ["patches"]
        elif dim == 3 and max(part.order for part in self.space.parts) < 4:
            plan = ["patches", *plan * (len(self.space.domain._mesh.near_wall) < _JOINT_LIMIT)]
        if world.anywhere(sliver_unknowns(self.operator, FIRM[0]).any()):
            plan = [plan[0], *["direct"] * (solver == "auto" and size <= 8 * _SMALL[dim]), "firm", *plan]
        if solver == "iterative" or size > (_PARDISO_LIMIT if has_pardiso() else _DIRECT_LIMIT)[dim]:
            return plan
        if given := krylov_options():  # an iteration that the user has shaped must not be replaced unseen
            return [*plan, *["direct"] * all(re.search("monitor|view|reason", name) for name in given)]
        if size <= _SMALL[dim] or not self.aggregated:
            return ["direct"]
        # In 2D a factorisation beats the multigrid at high orders and with convection, but it is not shared by ranks.
        high_order = max(part.order for part in self.space.parts) > 3 and size <= 25 * _SMALL[dim]
        if dim == 2 and not world.DISTRIBUTED and (high_order or not is_symmetric(self.operator)):
            return ["direct"]
        return [*plan, "direct"]

    def _direct(self) -> _Method:
        large = self.space.dim > 4 * _SMALL[self.space.domain.dim]
        if large and world.SIZE > 1 and not self.petsc and self.options.solver == "auto":
            warn(
                f"The multigrid does not serve this system, so its {self.space.dim:,} unknowns are factorised on one "
                "rank. To share that work, choose a solver through PETSc's options, starting with -pc_type."
            )
        methods: list[Any] = [self.petsc] if self.petsc else direct_methods(self.options.solver, large)
        unique = self.aggregated and not (self.has_slivers or self.petsc or callable(self.options.solver))
        solver = DirectSolver(self.operator, self.scale, self.null, methods, unique)
        return _Method(solver.approximate, 1 / self.scale, solver)

    def _iterative(self, joint: bool) -> _Method:
        operator = self.operator
        copies = {n for i, row in enumerate(operator.blocks) for n in (1, row[i].copies, row[i].test.components)}
        load_all([*map(sparse_source, copies), *(patches_source(n) for n in copies if not joint)])
        saddle = find_saddle(self.form, operator)
        preconditioner = saddle_point(operator, saddle, joint) if saddle else elliptic(operator, joint)
        weights = np.repeat(preconditioner.weights, [part._size for part in self.space.parts])
        weights[self.slivers] = 1e-4 * np.minimum(weights, 1 / self.scale)[self.slivers]  # their values mean little
        patience, fused = _PATIENCE if self._untried else _MAX_ITERATIONS, preconditioner.after_product
        return _Method(preconditioner.apply, weights, patience=patience, fused=None if self.null.fields else fused)

    def size_of(self, residual: np.ndarray) -> float:
        balanced = self.null.balance(residual.copy()) if self.null.fields else residual
        return vectors.norm(vectors.mix(np.empty(len(residual)), 1, balanced, weights=self.scale))

    def _run(self, method: _Method, b: np.ndarray, size: float) -> tuple[np.ndarray, int]:
        if method.direct:
            before = self.petsc.iterations if self.petsc else 0
            return method.direct.solve(b), self.petsc.iterations - before if self.petsc else 0

        def precondition(residual: np.ndarray, out: np.ndarray) -> None:
            method.apply(self.null.balance(residual), out)
            self.null.centre(out)

        most = self.options.max_iterations or petsc_option("ksp_max_it", int) or _MAX_ITERATIONS
        most = most if method.patience == _MAX_ITERATIONS else min(most, method.patience)
        stopping = Stopping(self.tolerance, self.acceptable, most, lambda r: self.size_of(r) / size / self.plain_limit)
        steps = Steps(self.operator.apply, precondition, method.fused, method.weights)
        x, iterations = gmres(steps, b, self.space._slices, stopping)
        method.first_iterations = method.first_iterations or iterations
        return self.null.centre(x), iterations  # the rounding of the basis leaves a mean that no residual shows

    def solve(self, b: np.ndarray, scale_of_data: np.ndarray | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """The solution, and facts about the solve. If b is the residual of some x, give that as `scale_of_data`."""
        if self.null.fields:
            gross = abs(b) if scale_of_data is None else abs(b) + abs(self.operator @ scale_of_data)
            self.null.check_solvable(b, gross, self.scale)
        b, failures = self.null.balance(b.copy()), []
        size = self.size_of(b) or 1.0
        if self._untried is None:
            self._untried = self._plan()
        went_direct = "direct" in self._untried
        while self._method or self._untried:
            try:
                if self._method is None:
                    name = self._untried.pop(0)
                    if name == "firm":
                        self.operator = shifted(
                            self.operator, sliver_unknowns(self.operator, FIRM[0]), FIRM[1], self.scale
                        )
                        continue
                    self._method = self._direct() if name == "direct" else self._iterative(name == "joint")
                x, iterations = self._run(self._method, b, size)
                residual = self.size_of(b - self.operator @ x) / size
                if not residual <= self.plain_limit:
                    raise SolverError(f"The solve did not converge: its relative residual is {residual:.1e}.")
                return x, {"unknowns": self.space.dim, "iterations": iterations, "residual": residual}
            except SolverError as failure:
                failures.append(str(failure))
                self._method, positive = None, not isinstance(failure, NotPositiveError)
        self._untried = None
        if not went_direct:
            cure = "Raise max_iterations or tolerance, or pass" if positive else "Pass"
            failures.append(f"{cure} solver='direct' if memory allows it for {self.space.dim:,} unknowns.")
        raise SolverError(" ".join(dict.fromkeys(failures)))
