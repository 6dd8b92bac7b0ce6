"""Penalties that are safe on each aggregate, from a small eigenvalue problem there.

The problem sees only the aggregate's own polynomial. The true space also extends neighbouring roots into the
aggregate, which on random shapes raised the eigenvalue by up to 2.5 times; the safety factors cover that.
"""

from functools import cached_property

import numpy as np

from agfgen.arrays import Floats
from agfgen.assembly.aggregates import AggregateMatrices
from agfgen.assembly.integrals import PreparedForm
from agfgen.domain.domain import Domain
from agfgen.domain.measures import batches_of, check_names
from agfgen.forms.arguments import CellSize, FacetNormal, TestFunction, TrialFunction
from agfgen.forms.data import Expression
from agfgen.forms.form import Form, Measure, dx
from agfgen.forms.operators import avg, dot, grad, laplacian
from agfgen.parallel.threads import spans
from agfgen.spaces.function import Function
from agfgen.spaces.space import FunctionSpace

_NITSCHE_SAFETY = 4
_RESIDUAL_SAFETY = 8
_SQUARINGS = 4


def usual_penalty(order: int) -> int:
    """Ample for a whole cell, and for most aggregates."""
    return 10 * order**2


def _largest_eigenvalues(matrices: Floats) -> Floats:
    """An upper bound within a few tenths for real, non-negative spectra: a high root of the trace of a high power."""
    bound = np.ones(len(matrices))
    for squarings in range(_SQUARINGS + 1):
        trace = np.maximum(abs(np.einsum("aii->a", matrices)), 1e-300)
        bound *= trace ** (0.5**squarings)
        matrices = matrices / trace[:, None, None]
        matrices = matrices @ matrices
    return bound


class Penalties:
    """Aggregates that hold a cut cell have an eigenvalue problem. The others are whole cells."""

    def __init__(self, domain: Domain, order: int, extension: str, on: tuple[str, ...] | None = None) -> None:
        self.domain = domain
        self.order = order
        space = FunctionSpace(domain, "Q" if order else "DQ", order, extension=extension, on=on)
        self.u = TrialFunction(space)
        self.v = TestFunction(space)
        self._matrices = AggregateMatrices(space)
        self._constants = FunctionSpace(domain, "DP", 0, on=on)

    @cached_property
    def _energy(self) -> Floats:
        blocks = self._matrices.of(PreparedForm(dot(grad(self.u), grad(self.v)) * dx("aggregated"), self.domain))
        diagonal = np.einsum("aii->ai", blocks)
        diagonal *= 1 + 1e-13  # a thin sliver leaves the block singular to rounding
        diagonal[:, 0] += diagonal.min(axis=1)  # constants have no energy, and count for nothing in the quotients
        return blocks

    def _against_energy(self, form: Form) -> Floats:
        """(pieces,): at each root, the most that the form can be on its aggregate for a function of unit energy."""
        mesh = self.domain.mesh
        quotients = np.zeros(len(mesh))
        if not mesh.count(mesh.fractions < 1):
            return quotients
        energy = self._energy
        blocks = self._matrices.of(PreparedForm(form, self.domain))

        def bound(span: tuple[int, int]) -> None:
            rows = slice(*span)
            quotients[self._matrices.roots[rows]] = _largest_eigenvalues(np.linalg.solve(energy[rows], blocks[rows]))

        mesh.map(bound, spans(len(blocks), 50_000 // blocks.shape[1] ** 2))
        return quotients

    def _as_function(self, by_piece: Floats) -> Expression:
        function = Function(self._constants)
        function.values = by_piece[self._constants.dofmap.node_to_piece]
        return function

    def _reaches_cut_cells(self, measure: Measure) -> bool:
        """Or their roots. The faces of the box often do not."""
        mesh = self.domain.mesh
        if measure.kind != "ds":
            return True
        check_names(mesh, measure.parts)
        batches = batches_of(mesh, "ds", measure.parts)
        return mesh.total(sum(int(mesh.aggregates.holds_cut[batch.pieces].any()) for batch in batches)) > 0

    def nitsche(self, measure: Measure) -> Expression:
        """τ, large enough that the penalty outweighs the normal derivative on some walls or interfaces."""
        n = FacetNormal(self.domain)
        slopes = CellSize(self.domain) * dot(grad(self.u), n) * dot(grad(self.v), n)
        form = (2 * avg(slopes) if measure.kind == "dI" else slopes) * measure
        needed = self._against_energy(form) if self._reaches_cut_cells(measure) else np.zeros(len(self.domain.mesh))
        return self._as_function(np.maximum(_NITSCHE_SAFETY * needed, usual_penalty(self.order)))

    def residual(self) -> Expression:
        """τ₂, small enough that the cell residual takes only a little of the energy."""
        h = CellSize(self.domain)
        taken = self._against_energy(h**2 * laplacian(self.u) * laplacian(self.v) * dx("aggregated"))
        return self._as_function(1 / (_RESIDUAL_SAFETY * np.maximum(taken, self.order**4)))
