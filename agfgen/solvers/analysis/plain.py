"""Recognises the systems on which the multigrid is known to reduce every kind of error, so that it needs no trial.

They are diffusion, elasticity and Stokes flow in one material, with constant and mild coefficients, and walls that hold
firmly.
"""

import itertools

import numpy as np

from agfgen.arrays import Floats
from agfgen.codegen.integrand import Derivative
from agfgen.linalg import vectors
from agfgen.solvers.analysis.equations import Equations
from agfgen.solvers.analysis.fields import regions_of
from agfgen.solvers.analysis.saddle import Saddle
from agfgen.solvers.nullspace.affine import AffineFields

_MOST_ANISOTROPY = 200  # of the material, and of the cells' sides squared
_WEAKEST_HOLD = 1e-4  # the energy of a rigid motion, against that of a slope across the box
_FIRMEST_HOLD = 1e5  # and against that of a jump at all walls
_MOST_STABILISATION = 0.99  # of the diagonal of the Schur complement


def _slot(derivative: Derivative) -> int:
    """0 for the value, and 1 + axis for a first derivative."""
    return 1 + derivative.orders.index(1) if any(derivative.orders) else 0


def _coefficients(equations: Equations, lead: int) -> Floats | None:
    """(components, 1 + dim, components, 1 + dim): those of the leading block's values and first derivatives.

    It is None if the form has other terms, but for those on the boundary and those that stabilise.
    """
    part = equations.space.parts[lead]
    slots = 1 + part.domain.dim
    found = np.zeros((part.components, slots, part.components, slots))
    for prepared in equations.form.integrals:
        measure = prepared.integral.measure
        is_everywhere = measure.kind == "dx" and not measure.parts
        if is_everywhere and not prepared.coefficients.is_uniform:
            return None
        for test, trial, factor, _ in prepared.terms:
            if test is None or trial is None or test.part != trial.part:
                continue
            stabilises = measure.kind == "dx" and measure.parts and sum(test.orders) > 0 and equations.saddle
            if stabilises or measure.kind == ("ds" if test.part == lead else "dS"):
                continue
            if test.part != lead or not is_everywhere or not sum(test.orders) == sum(trial.orders) <= 1:
                return None
            if np.ptp(prepared.coefficients.factors_by_level[:, factor]):
                return None
            found[test.component, _slot(test), trial.component, _slot(trial)] += prepared.coefficients.factors[factor]
    return found


def _stiffnesses(coefficients: Floats) -> Floats:
    """The eigenvalues of the terms in the gradient, less the zeros that rotations have in an elastic body."""
    tensor = coefficients[:, 1:, :, 1:]
    components, dim = tensor.shape[:2]
    matrix = tensor.reshape(components * dim, -1)
    values = np.linalg.eigvalsh(matrix + matrix.T) / 2
    is_elastic = components == dim and np.array_equal(tensor, tensor.swapaxes(2, 3))
    return values[dim * (dim - 1) // 2 :] if is_elastic else values


def _rigid_motions(equations: Equations, lead: int) -> list[Floats]:
    """Of about unit size. If all components obey the same equation, the constant stands for all."""
    block = equations.operator.blocks[lead][lead]
    space = block.test
    if block.copies == space.components:
        return [np.ones(space.local_size) / np.sqrt(space.components)]
    affine = AffineFields(space)
    dim = space.domain.dim
    slopes = affine.coordinates.units / space.domain.grid.extent.max()
    candidates = np.eye(affine.count).reshape(space.components, affine.width, -1)
    motions = list(candidates[:, 0])  # each (candidates,)
    if space.components == dim:
        for i, j in itertools.combinations(range(dim), 2):
            motions.append(slopes[j] * candidates[i, 1 + j] - slopes[i] * candidates[j, 1 + i])
    return [affine.values(np.tile(weights, (affine.mesh.region_count, 1))) for weights in motions]


def _is_held_firmly(equations: Equations, lead: int, mass: float, stiffness: float) -> bool:
    """Whether each rigid motion is either free or costs a fair energy, neither tiny nor huge."""
    block = equations.operator.blocks[lead][lead]
    domain = equations.space.domain
    mesh = domain.mesh
    motions = _rigid_motions(equations, lead)
    reactions = (block @ motion for motion in motions)
    works = vectors.dots_by_label(motions, reactions, regions_of(block.test), mesh.region_count)
    energies = np.linalg.eigvalsh(works)  # (regions, motions), rising

    weakest = _WEAKEST_HOLD * stiffness * mesh.region_volumes / domain.grid.extent.max() ** 2
    copies = block.copies if len(motions) == 1 else 1
    loose_counts = copies * (energies < weakest[:, None]).sum(axis=1)
    free_counts = equations.null.counts_in(lead) if equations.null else 0

    wall_area = sum(domain.boundary.areas.values())
    firmest = _FIRMEST_HOLD * stiffness * wall_area / mesh.forest.finest_sides.min() + weakest.sum()
    return bool(np.all(loose_counts <= free_counts) and energies[:, -1].sum() <= firmest + 2 * mass * mesh.volume)


def _is_overstabilised(equations: Equations, saddle: Saddle) -> bool:
    own = abs(equations.operator.blocks[saddle.pressure][saddle.pressure].diagonal())
    effective = equations.scales.symmetric[equations.space.part_slices[saddle.pressure]] ** -2
    return vectors.total(own) > _MOST_STABILISATION * vectors.total(effective)


def is_plain(equations: Equations) -> bool:
    saddle = equations.saddle
    if (len(equations.space.parts) > 1 and not saddle) or len(equations.space.domain.mesh.material_names) > 1:
        return False
    lead = saddle.velocity if saddle else 0  # the part that the multigrid works on
    coefficients = _coefficients(equations, lead)
    if coefficients is None:
        return False
    masses = coefficients[:, 0, :, 0]
    mass = masses[0, 0]
    if mass < 0 or (mass and saddle) or not np.array_equal(masses, mass * np.eye(len(masses))):
        return False
    stiffnesses = _stiffnesses(coefficients)
    sides = equations.space.domain.mesh.forest.coarsest_sides
    if not 0 < stiffnesses[-1] * (sides.max() / sides.min()) ** 2 <= _MOST_ANISOTROPY * stiffnesses[0]:
        return False
    if saddle and _is_overstabilised(equations, saddle):
        return False
    return _is_held_firmly(equations, lead, mass, stiffnesses[0])
