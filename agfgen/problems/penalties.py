"""Penalties that are safe on each aggregate, from a small eigenvalue problem there.

The problem sees only the aggregate's own polynomial. The true space also extends neighbouring roots into the
aggregate, which on random shapes raised the eigenvalue by up to 2.5 times; the safety factors cover that.
"""

from functools import cached_property

import numpy as np

from agfgen.arrays import Floats
from agfgen.assembly.assemble import assemble
from agfgen.domain.domain import Domain
from agfgen.domain.measures import batches_of, check_names
from agfgen.forms.arguments import CellSize, FacetNormal, TestFunction, TrialFunction
from agfgen.forms.data import Expression
from agfgen.forms.form import Form, Measure, dx
from agfgen.forms.operators import avg, dot, grad, laplacian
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
    """`holds_cut` (aggregates of this rank,) marks those with an eigenvalue problem. The others are whole cells."""

    def __init__(self, domain: Domain, order: int, extension: str, on: tuple[str, ...] | None = None) -> None:
        self.domain = domain
        self.order = order
        self.space = FunctionSpace(domain, "DQ", order, extension=extension, on=on)
        self.u = TrialFunction(self.space)
        self.v = TestFunction(self.space)
        self.holds_cut = domain.mesh.aggregates.holds_cut[self.space.dofmap.node_to_piece[:: self.space.element.size]]

    def _blocks(self, form: Form) -> Floats:
        """The dense block of each aggregate that holds a cut cell."""
        size = self.space.element.size
        entries = assemble(form)[np.flatnonzero(np.repeat(self.holds_cut, size))].tocoo()
        blocks = np.zeros((entries.shape[0], size))
        blocks[entries.row, entries.col % size] = entries.data
        return blocks.reshape(-1, size, size)

    @cached_property
    def _energy(self) -> Floats:
        blocks = self._blocks(dot(grad(self.u), grad(self.v)) * dx("aggregated"))
        diagonal = np.einsum("aii->ai", blocks)
        diagonal *= 1 + 1e-13  # a thin sliver leaves the block singular to rounding
        diagonal[:, 0] += diagonal.min(axis=1)  # constants have no energy, and count for nothing in the quotients
        return blocks

    def _against_energy(self, form: Form) -> Floats:
        """On each aggregate, the most that the form can be for a function of unit energy."""
        quotients = np.zeros(len(self.holds_cut))
        if self.domain.mesh.count(self.domain.mesh.fractions < 1):
            quotients[self.holds_cut] = _largest_eigenvalues(np.linalg.solve(self._energy, self._blocks(form)))
        return quotients

    def _as_function(self, values: Floats) -> Expression:
        function = Function(FunctionSpace(self.domain, "DP", 0, on=self.space.on))
        function.values = values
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
        needed = self._against_energy(form) if self._reaches_cut_cells(measure) else np.zeros(len(self.holds_cut))
        return self._as_function(np.maximum(_NITSCHE_SAFETY * needed, usual_penalty(self.order)))

    def residual(self) -> Expression:
        """τ₂, small enough that the cell residual takes only a little of the energy."""
        h = CellSize(self.domain)
        taken = self._against_energy(h**2 * laplacian(self.u) * laplacian(self.v) * dx("aggregated"))
        return self._as_function(1 / (_RESIDUAL_SAFETY * np.maximum(taken, self.order**4)))
