"""The part of the Schur complement that the pressure mass matrix misses in narrow channels and porous media.

Over distances longer than a pore, a pressure drives the flow -w ∇p, where w is the velocity that a unit force
would cause. So the inverse Schur complement gains the solution of -div(w ∇p), on the multilinear space.
"""

import itertools

import numpy as np
import sympy as sp

from agfgen.arrays import Floats
from agfgen.assembly.assemble import assemble, assemble_operator
from agfgen.assembly.gather import LocalMatrices, gather
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import Operator
from agfgen.assembly.parts import SparsePart
from agfgen.domain.domain import Domain
from agfgen.forms.arguments import CellSize, TestFunction, TrialFunction
from agfgen.forms.form import Form, dI, dx
from agfgen.forms.operators import avg, dot, grad, jump
from agfgen.forms.terminals import Constant
from agfgen.linalg import vectors
from agfgen.linalg.factorisations import Inverse
from agfgen.solvers.analysis.saddle import Saddle
from agfgen.solvers.preconditioners.levels import NodalTransfer, local_projection, prolongation
from agfgen.solvers.preconditioners.multigrid import VCycle, multilinear_levels
from agfgen.solvers.preconditioners.stretched import has_placed_levels
from agfgen.spaces.function import Function
from agfgen.spaces.space import FunctionSpace

_NARROW = 0.24  # π² μ w / L², below which the box is long enough for the term to pay
_JOINT = 4  # the penalty that joins the pressures of two materials
_LEAST_MOBILITY = 0.05  # μ w / width², which is 1/12 in a slit
_STIFFENING = 10  # against the energy of a slope


def _root_means(space: FunctionSpace, values: Floats) -> Floats:
    """A rough mean over each root cell, and over the components."""
    mesh = space.domain.mesh
    nodal = space.dofmap.extend(values.reshape(-1, space.components).mean(axis=1))
    is_root = mesh.aggregates.is_root & mesh.owned & space.lives_in[mesh.materials]
    return nodal[space.dofmap.piece_to_nodes[is_root]].mean(axis=1)


def _mean(expression: sp.Expr, domain: Domain) -> float:
    if expression.is_number:
        return float(expression)
    return assemble(expression * dx(domain=domain)) / domain.mesh.volume


def _is_narrow(cycle: VCycle, viscosity: float) -> bool:
    """From one cycle on a force in the whole cells, which needs no assembly."""
    space = cycle.operator.test
    mesh = space.domain.mesh
    is_whole = (mesh.fractions == 1) & mesh.owned
    nodes = space.dofmap.piece_to_nodes[is_whole]
    node_volumes = np.repeat(mesh.leaves.volumes[is_whole] / space.element.size, space.element.size)
    shares = np.bincount(nodes.ravel(), node_volumes, space.dofmap.count).astype(float, copy=False)
    force = np.repeat(space.dofmap.condense(shares), space.components)
    guess = cycle @ force
    energy = vectors.dot(guess, cycle.operator @ guess)
    if not energy:
        return True
    work = vectors.dot(force, guess) ** 2 / energy  # of the best multiple, so that a weaker cycle judges alike
    return np.pi**2 * viscosity * work <= _NARROW * vectors.total(force) * space.domain.grid.extent.max() ** 2


def _mobility(cycle: VCycle, constants: FunctionSpace) -> Floats:
    """w, as a mean over each aggregate and over the directions."""
    velocity = Function(cycle.operator.test)
    q = TestFunction(constants)
    force = assemble(sum(TestFunction(velocity.space)) * dx)
    velocity.values = cycle @ force
    velocity.values += cycle @ (force - cycle.operator @ velocity.values)
    return assemble(sum(velocity) * q * dx) / (len(velocity) * assemble(q * dx))


def _open_areas(gradient: Operator, divergence: Operator, coupling: float) -> Floats:
    """Roughly, of the boundary of each aggregate. A constant pressure pushes only where that is open."""
    velocities = gradient.test
    pressures = gradient.trial
    leaves = velocities.domain.mesh.leaves
    push = gradient @ np.ones(pressures.local_size)
    facet_areas = (leaves.volumes / leaves.longest_sides)[velocities.dofmap.node_to_piece]
    is_pushed = abs(push) > 1e-3 * coupling**0.5 * np.repeat(facet_areas, velocities.components)
    outward = np.where(is_pushed, np.sign(push), 0)
    return abs(_root_means(pressures, divergence @ outward)) * pressures.element.size / coupling**0.5


def _nearly_linear_in_cut_roots(operator: Operator, mobility: Function, coupling: float) -> Operator:
    """Stiffens the products of coordinates there, which can be all but zero in the fluid and yet project onto it."""
    space = operator.test
    mesh = space.domain.mesh
    roots = mobility.space.dofmap.node_to_piece
    is_cut = mesh.fractions[roots] < 1
    cut = roots[is_cut]
    leaves = mesh.leaves[cut]
    energies = coupling * mobility.values[is_cut] * mesh.fractions[cut] * leaves.volumes / leaves.shortest_sides**2
    products = np.eye(space.element.size) - local_projection(space, space)
    local = np.multiply.outer(_STIFFENING * energies, products)[:, None, None]
    stiffening = gather([LocalMatrices(cut, cut, local)], space.dofmap, space.dofmap)
    return Operator(space, space, [*operator.parts, SparsePart(stiffening)])


def darcy_solver(cycle: VCycle, gradient: Operator, divergence: Operator, saddle: Saddle) -> Inverse | None:
    """None if the term would not pay. The `cycle` is that of the velocity."""
    pressures = gradient.trial
    domain = pressures.domain
    if not (gradient.test.extension and pressures.extension):
        return None
    viscosity = _mean(saddle.viscosity, domain)
    coupling = abs(_mean(saddle.coupling, domain))
    # A refined grid may hide a long, narrow passage that has too little volume to show.
    if not domain.mesh.forest.depth and not _is_narrow(cycle, viscosity):
        return None

    constants = FunctionSpace(domain, "DP", 0, on=pressures.on)
    roots = domain.mesh.leaves[constants.dofmap.node_to_piece]
    mobility = Function(constants)
    widths = roots.shortest_sides * np.maximum(domain.mesh.fractions[constants.dofmap.node_to_piece], 0.045)
    # In a narrow gap, the cycle's error from the open fluid beside it can outweigh w, and with either sign.
    # Too large a w only weakens the term, but too small a one ruins it.
    viscosities = Function(constants).interpolate(saddle.viscosity).values if len(domain.materials) > 1 else viscosity
    mobility.values = np.maximum(abs(_mobility(cycle, constants)), _LEAST_MOBILITY * widths**2 / viscosities)
    # At an open boundary the pressure is held, half a cell away.
    leak = Function(constants)
    open_areas = _open_areas(gradient, divergence, coupling)
    leak.values = 2 * open_areas / roots.volumes / roots.longest_sides + 1e-2 / domain.grid.extent.max() ** 2

    space = FunctionSpace(domain, "Q", 1, on=pressures.on)
    p = TrialFunction(space)
    q = TestFunction(space)
    form = Constant(coupling) * mobility * (dot(grad(p), grad(q)) + leak * p * q) * dx
    if len(pressures.materials) > 1:
        joint = _JOINT / CellSize(domain) * Constant(coupling) * avg(mobility) * jump(p) * jump(q)
        pairs = itertools.combinations(pressures.materials, 2)
        form += sum((joint * dI(*pair) for pair in pairs), Form(()))
    operator = assemble_operator(PreparedForm(form), space, space).blocks[0][0]
    if has_placed_levels(space):  # their patches would find those modes, and magnify them without bound
        operator = _nearly_linear_in_cut_roots(operator, mobility, coupling)
    levels = multilinear_levels(operator, cycle.precision)
    up = prolongation(pressures, space, projected=True)
    transfer = NodalTransfer(up, pressures.dofmap, space.dofmap, copies=1, precision=cycle.precision)

    def solve(b: Floats) -> Floats:
        return transfer.prolong(levels.cycle(transfer.restrict(b)), np.empty_like(b))

    return solve
