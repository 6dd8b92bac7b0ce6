"""The part of the Schur complement that the pressure mass matrix misses in narrow channels and porous media.

Over distances longer than a pore, a pressure drives the flow -w ∇p, where w is the velocity that a unit force
would cause. So the inverse Schur complement gains the solution of -div(w ∇p), on the multilinear space.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from agfgen.assembly.assemble import assemble_operator, integrate, load_vector
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import Operator
from agfgen.forms.arguments import TestFunction, TrialFunction
from agfgen.forms.form import dx
from agfgen.forms.operators import dot, grad
from agfgen.forms.terminals import Constant
from agfgen.linalg import vectors
from agfgen.linalg.algebraic import NodalTransfer, algebraic_levels
from agfgen.parallel import world
from agfgen.solvers.preconditioners.multigrid import Multigrid, prolongation
from agfgen.spaces.function import Function
from agfgen.spaces.space import FunctionSpace

_NARROW = 0.24  # π² μ w / L², below which the box is long enough for the term to pay


def _root_means(space: FunctionSpace, values: np.ndarray) -> np.ndarray:
    """A rough mean over each root cell, and over the components."""
    mesh, nodal = space.domain.mesh, space.dofmap.spread(values.reshape(-1, space.components).mean(axis=1))
    return nodal[space.dofmap.piece_to_nodes[mesh.aggregates.is_root & mesh.owned]].mean(axis=1)


def _is_narrow(cycle: Multigrid, viscosity: float) -> bool:
    """From one cycle on a force in the whole cells, which needs no assembly."""
    space = cycle.smoother.operator.test
    mesh = space.domain.mesh
    is_whole = (mesh.fractions == 1) & mesh.owned
    nodes = space.dofmap.piece_to_nodes[is_whole]
    node_volumes = np.repeat(mesh.leaves.volumes[is_whole] / space.element.size, space.element.size)
    shares = np.bincount(nodes.ravel(), node_volumes, space.dofmap.free).astype(float)
    force = np.repeat(space.dofmap.sum_up(shares), space.components)
    guess = cycle @ force
    if not (energy := vectors.dot(guess, cycle.smoother.operator @ guess)):
        return True
    work = vectors.dot(force, guess) ** 2 / energy  # of the best multiple, so that a weaker cycle judges alike
    return np.pi**2 * viscosity * work <= _NARROW * world.total(force.sum()) * space.domain.grid.extent.max() ** 2


def _mobility(cycle: Multigrid, cells: FunctionSpace) -> np.ndarray:
    """w, as a mean over each aggregate and over the directions."""
    velocity, q = Function(cycle.smoother.operator.test), TestFunction(cells)
    force = load_vector(sum(TestFunction(velocity.space)) * dx)
    velocity.values = cycle @ force
    velocity.values += cycle @ (force - cycle.smoother.operator @ velocity.values)
    return load_vector(sum(velocity) * q * dx) / (len(velocity) * load_vector(q * dx))


def darcy_solver(
    cycle: Multigrid, gradient: Operator, divergence: Operator, viscosity: Any, coupling: Any
) -> Callable[[np.ndarray], np.ndarray] | None:
    velocities, pressures = gradient.test, gradient.trial
    domain = velocities.domain
    volume = domain.mesh.volume
    if not (velocities.extension and pressures.extension):
        return None
    mu, scale = (float(f) if f.is_number else integrate(f * dx(domain=domain)) / volume for f in (viscosity, coupling))
    if not _is_narrow(cycle, mu):
        return None
    cells = FunctionSpace(domain, "DP", 0)
    w, leak = Function(cells), Function(cells)
    roots = domain.mesh.leaves[cells.dofmap.node_to_piece]
    w.values = np.maximum(_mobility(cycle, cells), 1e-4 * roots.shortest_sides**2 / mu)

    # A constant pressure pushes only on open boundaries. There the pressure is held, half a cell away.
    push = gradient @ np.ones(pressures.local_size)
    leaves = domain.mesh.leaves
    facet_areas = np.repeat((leaves.volumes / leaves.longest_sides)[velocities.dofmap.node_to_piece], domain.dim)
    outward = np.sign(push) * (abs(push) > 1e-3 * abs(scale) ** 0.5 * facet_areas)
    openings = abs(_root_means(pressures, divergence @ outward)) * pressures.element.size / abs(scale) ** 0.5
    leak.values = 2 * openings / roots.volumes / roots.longest_sides + 1e-2 / domain.grid.extent.max() ** 2

    space = FunctionSpace(domain, "Q", 1)
    p, q = TrialFunction(space), TestFunction(space)
    form = Constant(abs(scale)) * w * (dot(grad(p), grad(q)) + leak * p * q) * dx
    levels = algebraic_levels(
        assemble_operator(PreparedForm(form), space, space).blocks[0][0], np.ones((space.local_size, 1))
    )
    transfer = NodalTransfer(prolongation(pressures, space, projected=True), pressures.dofmap, space.dofmap, 1)
    return lambda b: transfer.prolong(levels.cycle(transfer.restrict(b)), np.empty(len(b)))
