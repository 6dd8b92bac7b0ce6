"""The part of the Schur complement that the pressure mass matrix misses in narrow channels and porous media.

Over distances longer than a pore, a pressure drives the flow -w ∇p, where w is the velocity that a unit force
would cause. So the inverse Schur complement gains the solution of -div(w ∇p), on the multilinear space.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from agfgen.assembly.assemble import assemble, assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import Operator
from agfgen.forms.arguments import TestFunction, TrialFunction
from agfgen.forms.form import dx
from agfgen.forms.operators import dot, grad
from agfgen.forms.terminals import Constant
from agfgen.solvers import vectors
from agfgen.solvers.coarse import AlgebraicLevels, Transfer
from agfgen.solvers.multigrid import Multigrid, prolongation
from agfgen.spaces.function import Function
from agfgen.spaces.space import FunctionSpace

_NARROW = 0.12  # π² μ w / L², below which the box is long enough for the term to pay


def _root_means(space: FunctionSpace, values: np.ndarray) -> np.ndarray:
    """A rough mean over each root cell, and over the components."""
    nodal = values.reshape(-1, space.components).mean(axis=1)
    return nodal[space._nodes.of_cells[space.domain._mesh.aggregates.is_root]].mean(axis=1)


def _is_narrow(cycle: Multigrid, viscosity: float) -> bool:
    """From one cycle on a force in the whole cells, which needs no assembly."""
    space = cycle.smoother.operator.test
    grid, nodes = space.domain.grid, space._nodes.of_cells[space.domain._mesh.fractions == 1]
    force = np.repeat(
        np.bincount(nodes.ravel(), minlength=space._nodes.free) * np.prod(grid.spacing) / nodes.shape[1],
        space.components,
    )
    work = vectors.dot(force, cycle @ force)
    return np.pi**2 * viscosity * work <= _NARROW * force.sum() * (grid.upper - grid.lower).max() ** 2


def _mobility(cycle: Multigrid, cells: FunctionSpace) -> np.ndarray:
    """w, as a mean over each aggregate and over the directions."""
    velocity, q = Function(cycle.smoother.operator.test), TestFunction(cells)
    force = assemble(sum(TestFunction(velocity.space)) * dx)
    velocity.values = cycle @ force
    velocity.values += cycle @ (force - cycle.smoother.operator @ velocity.values)
    aggregates = cells.domain._mesh.aggregates
    volumes = np.bincount(aggregates.roots, cells.domain._mesh.fractions)[np.flatnonzero(aggregates.is_root)]
    return assemble(sum(velocity) * q * dx) / (len(velocity) * volumes * np.prod(cells.domain.grid.spacing))


def darcy_solver(
    cycle: Multigrid, gradient: Operator, divergence: Operator, viscosity: Any, coupling: Any
) -> Callable[[np.ndarray], np.ndarray] | None:
    velocities, pressures = gradient.test, gradient.trial
    domain = velocities.domain
    grid, mesh = domain.grid, domain._mesh
    if not (velocities.extension and pressures.extension):
        return None
    volume = float(mesh.fractions.sum() * np.prod(grid.spacing))
    mu, scale = (float(f) if f.is_number else assemble(f * dx(domain=domain)) / volume for f in (viscosity, coupling))
    if not _is_narrow(cycle, mu):
        return None
    cells = FunctionSpace(domain, "DP", 0)
    w, leak = Function(cells), Function(cells)
    w.values = np.maximum(_mobility(cycle, cells), 1e-4 * grid.spacing.min() ** 2 / mu)

    # A constant pressure pushes only on open boundaries. There the pressure is held, half a cell away.
    push = gradient @ np.ones(pressures.dim)
    outward = np.sign(push) * (abs(push) > 1e-3 * abs(scale) ** 0.5 * np.prod(grid.spacing) / grid.spacing.max())
    openings = abs(_root_means(pressures, divergence @ outward)) * pressures._element.size / abs(scale) ** 0.5
    leak.values = (
        2 * openings / np.prod(grid.spacing) / grid.spacing.max() + 1e-2 / (grid.upper - grid.lower).max() ** 2
    )

    space = FunctionSpace(domain, "Q", 1)
    p, q = TrialFunction(space), TestFunction(space)
    form = Constant(abs(scale)) * w * (dot(grad(p), grad(q)) + leak * p * q) * dx
    levels = AlgebraicLevels(
        assemble_operator(PreparedForm(form), space, space).blocks[0][0].rows(), np.ones((space.dim, 1)), 1, 1
    )
    transfer = Transfer(prolongation(pressures, space, projected=True), 1)

    return lambda b: transfer.up @ levels.cycle(transfer.down @ b)
