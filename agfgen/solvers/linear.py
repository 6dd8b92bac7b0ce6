"""Chooses a solver for an assembled system, falls back to a sturdier one, and checks the result."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from agfgen import checks
from agfgen.assembly.operators import BlockOperator, sparse_source
from agfgen.errors import AgfgenError, brief, choices
from agfgen.forms.form import Form
from agfgen.jit.library import load_all
from agfgen.solvers import vectors
from agfgen.solvers.direct import DirectSolver, direct_methods
from agfgen.solvers.external import has_pardiso
from agfgen.solvers.failures import NotPositiveError, SolverError
from agfgen.solvers.krylov import Stopping, gmres
from agfgen.solvers.nullspace import NullSpace
from agfgen.solvers.patches import patches_source
from agfgen.solvers.preconditioners import elliptic, find_saddle, saddle_point
from agfgen.solvers.slivers import shifted, sliver_unknowns

SOLVERS = ("auto", "direct", "iterative", "pardiso")
_SMALL = {2: 12_000, 3: 2_500}  # unknowns up to which a direct solve is the faster
_DIRECT_LIMIT = {2: 2_000_000, 3: 150_000}  # and up to which it is bearable
_PARDISO_LIMIT = {2: 8_000_000, 3: 1_000_000}
_PATCH_ITERATIONS = 200  # after which the joint solve near walls is the better buy
_JOINT_LIMIT = 20_000  # cut cells in 3D, past which it is not
_STALLED = 1e-8  # the error that is accepted if rounding stops the iteration short of the default tolerance
_PLAIN_RESIDUAL = 1e-5  # guards against a preconditioner that hides part of the error

Method = Callable[[np.ndarray], tuple[np.ndarray, int]]


def _equation_scales(operator: BlockOperator, diagonal: np.ndarray) -> np.ndarray:
    """One over the root of the diagonal, or for a constraint, of about the diagonal of its Schur complement."""
    slices, squares, random = operator.test._slices, abs(diagonal), np.random.default_rng(0)
    order = sorted(range(len(slices)), key=lambda i: (np.mean(squares[slices[i]] == 0), -operator.test.parts[i].dim))
    for place, i in enumerate(order):
        own = squares[slices[i]]
        for j in order[:place] * 3:
            image, other = np.zeros(len(own)), squares[slices[j]]
            operator.blocks[i][j].add_product(random.normal(size=len(other)) / np.sqrt(other), image)
            own += image**2 / 3
        own[own == 0] = np.median(own[own > 0]) if own.any() else 1.0
    return 1 / np.sqrt(squares)


class LinearSystem:
    """An operator with its solver, which is set up once for any number of right-hand sides."""

    def __init__(
        self,
        form: Form,
        operator: BlockOperator,
        solver: Any = "auto",
        tolerance: float | None = None,
        max_iterations: int = 1000,
    ) -> None:
        self.form, self.operator, self.solver, self.space = form, operator, solver, operator.test
        self.tolerance, self.max_iterations = tolerance or self._default_tolerance(), max_iterations
        self.acceptable = tolerance or _STALLED
        self.plain_limit = max(_PLAIN_RESIDUAL, 1e3 * self.tolerance)
        load_all([vectors.SOURCE, *operator.sources])
        diagonal = np.concatenate([row[i].diagonal() for i, row in enumerate(operator.blocks)])
        self.scale, self.null = _equation_scales(operator, diagonal), NullSpace(operator, diagonal)
        self.slivers = sliver_unknowns(operator)
        if self.slivers.any():
            self.operator = shifted(operator, self.slivers, diagonal, self.scale)
            self.acceptable = tolerance or 100 * _STALLED
        self.aggregated = all(part.extension for part in self.space.parts)
        self._candidates = self._methods()
        self._method: Method | None = None

    def _default_tolerance(self) -> float:
        """Well below the error that a smooth solution has on this grid."""
        order, cells = max(part.order for part in self.space.parts), max(self.space.domain.grid.cells)
        return float(np.clip(1e-3 * cells ** -(order + 1.0), 1e-13, 1e-9))

    @property
    def _direct_is_bearable(self) -> bool:
        return self.space.dim <= (_PARDISO_LIMIT if has_pardiso() else _DIRECT_LIMIT)[self.space.domain.dim]

    @property
    def _may_go_direct(self) -> bool:
        return self._direct_is_bearable if self.solver == "auto" else self.solver != "iterative"

    def _methods(self) -> Iterator[Callable[[], Method]]:
        """Ways to solve the system, the cheapest first."""
        dim, size = self.space.domain.dim, self.space.dim
        bearable = self._direct_is_bearable
        if self.solver == "iterative" or (
            self.solver == "auto" and size > _SMALL[dim] and (self.aggregated or not bearable)
        ):
            saddle = find_saddle(self.form, self.operator)
            build = partial(saddle_point, self.operator, saddle) if saddle else partial(elliptic, self.operator)
            if patches := dim == 3 and max(part.order for part in self.space.parts) < 4:
                yield partial(self._iterative, build, False)
            if not patches or len(self.space.domain._mesh.near_wall) < _JOINT_LIMIT:
                yield partial(self._iterative, build, True)
        if self._may_go_direct:
            yield self._direct

    def _direct(self) -> Method:
        methods = direct_methods(self.solver, self.space.dim > 4 * _SMALL[self.space.domain.dim])
        unique = self.aggregated and not self.slivers.any() and not callable(self.solver)
        solver = DirectSolver(self.operator.matrix(), self.scale, self.null, methods, unique)
        return lambda b: (solver.solve(b), 0)

    def _iterative(self, build: Callable[[bool], Any], joint: bool) -> Method:
        copies = {n for i, row in enumerate(self.operator.blocks) for n in (row[i].copies, row[i].test.components)}
        load_all([*map(sparse_source, copies), *(patches_source(n) for n in copies if not joint)])
        preconditioner, most = build(joint), self.max_iterations
        if not joint and len(self.space.domain._mesh.near_wall) < _JOINT_LIMIT:
            most = min(most, _PATCH_ITERATIONS)

        weights = np.repeat(preconditioner.weights, [part.dim for part in self.space.parts])
        weights[self.slivers] = 1e-4 * np.minimum(weights, 1 / self.scale)[self.slivers]  # their values mean little

        def precondition(residual: np.ndarray) -> np.ndarray:
            return self.null.centre(preconditioner.apply(self.null.balance(residual)))

        def solve(b: np.ndarray) -> tuple[np.ndarray, int]:
            stopping = Stopping(
                self.tolerance, self.acceptable, most, lambda r: self._relative(r, b) / self.plain_limit
            )
            return gmres(self.operator.__matmul__, precondition, b, self.space._slices, weights, stopping)

        return solve

    def _relative(self, residual: np.ndarray, b: np.ndarray) -> float:
        size = vectors.norm(self.scale * b)
        return vectors.norm(self.scale * self.null.balance(residual)) / size if size else 0.0

    def solve(self, b: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """The solution, and facts about the solve."""
        self.null.check_solvable(b, self.scale)
        b, failures = self.null.balance(b.copy()), []
        while True:
            try:
                if self._method is None:
                    self._method = next(self._candidates)()
                x, iterations = self._method(b)
                residual = self._relative(b - self.operator @ x, b)
                if not residual <= self.plain_limit:
                    raise SolverError(f"The solve did not converge: its relative residual is {residual:.1e}.")
                return x, {"unknowns": len(b), "iterations": iterations, "residual": residual}
            except SolverError as failure:
                failures.append(failure)
                self._method = None
            except StopIteration:
                self._candidates = self._methods()
                raise self._gave_up(failures) from None

    def _gave_up(self, failures: list[SolverError]) -> SolverError:
        causes = " ".join(dict.fromkeys(map(str, failures)))
        if self._may_go_direct:
            return SolverError(causes)
        limits = "" if isinstance(failures[-1], NotPositiveError) else "Raise max_iterations or tolerance, or pass"
        return SolverError(
            f"{causes} {limits or 'Pass'} solver='direct' if memory allows it for {self.space.dim:,} unknowns."
        )


def check_options(solver: Any, tolerance: Any, max_iterations: Any) -> None:
    if solver == "pardiso" and not has_pardiso():
        raise AgfgenError("PARDISO is not installed. On x86-64 Linux, install pypardiso (the extra agfgen[pardiso]).")
    if not callable(solver) and solver not in SOLVERS:
        raise AgfgenError(f"There is no solver {brief(repr(solver))}. {choices(solver, SOLVERS)}")
    if tolerance is not None and checks.positive(tolerance, "The tolerance") >= 1:
        raise AgfgenError(f"The tolerance is relative, so it must be below 1, not {tolerance}.")
    checks.integer(max_iterations, "max_iterations", 1)
