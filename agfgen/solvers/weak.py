"""Solves systems in which a level, or a rigid motion, is fixed only by terms that drown in the rounding of the rest.

A slow loss of heat is one. The strong terms are solved as a system that floats, and the weak ones set the level.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from agfgen.arrays import Floats
from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import Job, PreparedForm, PreparedIntegral
from agfgen.codegen.integrand import Derivative
from agfgen.codegen.terms import Term
from agfgen.linalg import vectors
from agfgen.linalg.failures import SolverError
from agfgen.solvers.analysis.equations import Equations, Solution
from agfgen.solvers.analysis.evidence import ROUGH, ROUGH_ZERO
from agfgen.solvers.nullspace.space import NullSpace
from agfgen.spaces.space import Space

_WEAK = 1e-8  # of the diagonal. It only picks the method: all terms count in either.
_SWEEPS = 12
_SETTLED = 1e-10
_DATA_ERROR = 1e-9  # of the cut rules, by which sources that should cancel may fail to


def _magnitudes(prepared: PreparedIntegral) -> Floats:
    """The integral of the magnitude of each varying coefficient."""

    def integrate(job: Job) -> Floats:
        _, fields = job.evaluate()
        return abs(fields).sum(axis=1) * job.repeats

    mesh = prepared.domain.mesh
    by_job = mesh.map(integrate, list(prepared.jobs()))
    rows = np.reshape(by_job, (len(by_job), len(prepared.coefficients.terms.fields)))
    return mesh.gathered(rows).sum(axis=0)


def _component_scale(space: Space, scales: Floats, derivative: Derivative) -> float:
    """One scale that stands for those of a whole component."""
    of_part = scales[space.part_slices[derivative.part]]
    of_component = of_part[derivative.component :: space.parts[derivative.part].components]
    return vectors.total(of_component**-2) ** -0.5


def split_form(equations: Equations) -> tuple[PreparedForm, PreparedForm]:
    """The strong terms, and the weak ones, which have no derivative."""
    magnitudes = cache(_magnitudes)

    @cache
    def is_weak(prepared: PreparedIntegral, term: Term) -> bool:
        if term.test is None or term.trial is None or any(term.test.orders + term.trial.orders):
            return False
        size = abs(prepared.coefficients.factors[term.factor]) * magnitudes(prepared)[term.field]
        row_scale = _component_scale(equations.space, equations.scales.rows, term.test)
        column_scale = _component_scale(equations.space, equations.scales.columns, term.trial)
        return size * row_scale * column_scale < _WEAK

    strong = equations.form.only(lambda prepared, term: not is_weak(prepared, term))
    return strong, equations.form.only(is_weak)


def _equilibration(matrices: Floats) -> tuple[Floats, Floats]:
    """Scales for the rows, (matrices, n, 1), and for the columns, (matrices, 1, n), that bring their maxima near 1."""
    count, size, _ = matrices.shape
    rows = np.ones((count, size, 1))
    columns = np.ones((count, 1, size))
    for _ in range(8):
        for scales, axis in ((rows, 2), (columns, 1)):
            largest = abs(rows * matrices * columns).max(axis=axis, keepdims=True)
            scales /= np.sqrt(np.where(largest > 0, largest, 1))
    return rows, columns


class WeakLevels:
    """`solve_strong` solves the strong terms, which leave `null` free."""

    is_direct = False
    is_borrowed = False
    first_iterations = 0
    preconditioner = None

    def __init__(
        self, equations: Equations, null: NullSpace, solve_strong: Callable[[Floats], Solution], weak: PreparedForm
    ) -> None:
        self.equations = equations
        self._null = null
        self._solve_strong = solve_strong
        self._weak = assemble_operator(weak, equations.space, equations.space)
        unit_amounts = np.eye(len(null.used))[:, None] * null.used.T  # (modes, regions, modes)
        modes = map(null.centring.combination, unit_amounts)
        reactions = [null.balancing.products(self._weak @ mode) for mode in modes]
        self._compliance = self._inverted(np.stack(reactions, axis=2))  # (regions, modes, modes)

    def _inverted(self, stiffness: Floats) -> Floats:
        """Of the weak terms on the modes, (regions, modes, modes). It leaves out those that the whole system frees."""
        free_counts = self.equations.null.used.sum(axis=0) if self.equations.null else 0
        held_counts = self._null.used.sum(axis=0) - free_counts
        is_held = np.arange(stiffness.shape[1]) < held_counts[:, None]
        rows, columns = _equilibration(stiffness)  # as each mode has its own units
        left, values, right = np.linalg.svd(rows * stiffness * columns)
        if not np.all((values > 1e-9) == is_held):
            raise SolverError("The weak terms do not hold what the strong ones leave free.")
        inverse_values = np.divide(1, values, out=np.zeros(values.shape), where=is_held)
        inverse = np.einsum("rki,rk,rjk->rij", right, inverse_values, left)
        return columns.transpose(0, 2, 1) * inverse * rows.transpose(0, 2, 1)

    def _level(self, nets: Floats, compliance: Floats) -> Floats:
        """The combination of modes that answers net sources, which are (regions, modes)."""
        return self._null.centring.combination(np.einsum("rij,rj->ri", compliance, nets))

    def confirm(self) -> bool:
        return True

    def solve(self, b: Floats, trial: bool = True) -> Solution:
        """Alternates between the strong terms and the levels. The strong solves always have their trial."""
        equations = self.equations
        balancing = self._null.balancing
        nets = balancing.products(b)
        gross = balancing.gross_products(abs(b))
        if equations.saddle:  # a trace of compressibility is the usual way to ask for a pressure of zero mean
            nets[abs(nets) <= _DATA_ERROR * gross] = 0
        x = self._level(nets, self._compliance)
        iterations = 0
        for _ in range(_SWEEPS):
            strong = self._solve_strong(b - self._weak @ x)
            iterations += strong.iterations
            previous = x
            x = strong.x + self._level(nets - balancing.products(self._weak @ strong.x), self._compliance)
            sizes = equations.sizes(b, x)
            change = equations.fields.rms(x - previous)
            if sizes.excess(change, of_own=_SETTLED, of_gross=1e-14) <= 1:
                break
        doubt = equations.fields.rms(self._level(gross, abs(self._compliance)))
        rounding = 0 if equations.saddle else 4 * np.finfo(float).eps * doubt
        uncertainty = strong.uncertainty + change + rounding
        is_fragile = sizes.excess(_DATA_ERROR * doubt, ROUGH, ROUGH_ZERO) > 1
        return Solution(equations.centre(x), iterations, strong.residual, sizes, uncertainty, is_fragile)
