"""Solves systems in which a level, or a rigid motion, is fixed only by terms that drown in the rounding of the rest.

A slow loss of heat is one. The strong terms are solved as a system that floats, and the weak ones set the level.
"""

from collections.abc import Callable

import numpy as np

from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm, PreparedIntegral
from agfgen.assembly.operators import BlockOperator
from agfgen.codegen.integrand import Derivative
from agfgen.codegen.terms import Term
from agfgen.linalg.failures import SolverError
from agfgen.parallel import world
from agfgen.solvers.analysis.equations import Equations, Solution
from agfgen.solvers.analysis.evidence import ROUGH, ROUGH_ZERO
from agfgen.solvers.nullspace.space import NullSpace

_WEAK = 1e-8  # of the diagonal. It only picks the method: all terms count in either.
_SWEEPS = 12
_SETTLED = 1e-10
_DATA_ERROR = 1e-9  # of the cut rules, by which sources that should cancel may fail to


def _magnitudes(prepared: PreparedIntegral) -> np.ndarray:
    """The integral of the magnitude of each varying coefficient."""
    sums = np.zeros(len(prepared.coefficients.terms.fields))
    with world.apart():
        for job in prepared.jobs():
            _, fields = job.evaluate()
            sums += abs(fields).sum(axis=1) * job.repeats
    return world.total(sums)


def split_form(equations: Equations) -> tuple[PreparedForm, PreparedForm]:
    """The strong terms, and the weak ones, which have no derivative."""
    space = equations.space
    magnitudes: dict[PreparedIntegral, np.ndarray] = {}

    def scale(scales: np.ndarray, derivative: Derivative) -> float:
        """One that stands for a whole component."""
        own = scales[space.part_slices[derivative.part]][
            derivative.component :: space.parts[derivative.part].components
        ]
        return float(world.total(np.sum(own**-2))) ** -0.5

    def is_weak(prepared: PreparedIntegral, term: Term) -> bool:
        if term.test is None or term.trial is None or any(term.test.orders + term.trial.orders):
            return False
        if prepared not in magnitudes:
            magnitudes[prepared] = _magnitudes(prepared)
        size = abs(prepared.coefficients.factors[term.factor]) * magnitudes[prepared][term.field]
        return size * scale(equations.scales.rows, term.test) * scale(equations.scales.columns, term.trial) < _WEAK

    weak = {
        (prepared, term) for prepared in equations.form.integrals for term in prepared.terms if is_weak(prepared, term)
    }
    return (
        equations.form.only(lambda prepared, term: (prepared, term) not in weak),
        equations.form.only(lambda prepared, term: (prepared, term) in weak),
    )


class WeakLevels:
    """`solve_strong` solves the strong terms, which leave `null` free."""

    preconditioner = None

    def __init__(
        self, equations: Equations, null: NullSpace, solve_strong: Callable[[np.ndarray], Solution], weak: PreparedForm
    ) -> None:
        self.equations = equations
        self._null = null
        self._solve_strong = solve_strong
        self._weak: BlockOperator = assemble_operator(weak, equations.space, equations.space)
        units = np.eye(len(null.used))[:, None] * null.used.T
        reactions = [null.balancing.products(self._weak @ null.centring.combination(unit)) for unit in units]
        self._compliance = self._inverted(np.stack(reactions, axis=2))

    def _inverted(self, stiffness: np.ndarray) -> np.ndarray:
        """Of the weak terms on the modes, (regions, modes, modes). It leaves out those that the whole system frees."""
        free = self.equations.null.used.sum(axis=0) if self.equations.null else 0
        held = np.arange(stiffness.shape[1]) < (self._null.used.sum(axis=0) - free)[:, None]
        rows = np.ones(stiffness.shape[:2])[:, :, None]
        columns = rows.transpose(0, 2, 1).copy()
        for _ in range(8):  # of equilibration, as each mode has its own units
            for scales, axis in ((rows, 2), (columns, 1)):
                largest = abs(rows * stiffness * columns).max(axis=axis, keepdims=True)
                scales /= np.sqrt(np.where(largest > 0, largest, 1))
        left, values, right = np.linalg.svd(rows * stiffness * columns)
        if not np.all((values > 1e-9) == held):
            raise SolverError("")
        inverse = np.einsum("rki,rk,rjk->rij", right, held / np.where(held, values, 1), left)
        return columns.transpose(0, 2, 1) * inverse * rows.transpose(0, 2, 1)

    def _level(self, nets: np.ndarray, compliance: np.ndarray) -> np.ndarray:
        return self._null.centring.combination(np.einsum("rij,rj->ri", compliance, nets))

    def solve(self, b: np.ndarray) -> Solution:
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
            if sizes.excess(change, _SETTLED, 1e-14) <= 1:
                break
        doubt = equations.fields.rms(self._level(gross, abs(self._compliance)))
        rounding = 0 if equations.saddle else 4 * np.finfo(float).eps * doubt
        uncertainty = strong.uncertainty + change + rounding
        is_fragile = sizes.excess(_DATA_ERROR * doubt, ROUGH, ROUGH_ZERO) > 1
        return Solution(equations.centre(x), iterations, strong.residual, sizes, uncertainty, is_fragile)
