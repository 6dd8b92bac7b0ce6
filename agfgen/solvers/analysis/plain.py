"""Recognises the systems on which the multigrid is known to reduce every kind of error, so that it needs no trial.

They are diffusion, elasticity and Stokes flow, with constant and mild coefficients, and walls that hold firmly.
"""

import itertools

import numpy as np

from agfgen.parallel import world
from agfgen.solvers.analysis.equations import Equations
from agfgen.solvers.analysis.fields import regions_of
from agfgen.solvers.nullspace.affine import AffineFields

_MOST_ANISOTROPY = 200  # of the material, and of the cells' sides squared
_WEAKEST_HOLD = 1e-4  # the energy of a rigid motion, against that of a slope across the box
_FIRMEST_HOLD = 1e5  # and against that of a jump at all walls
_MOST_STABILISATION = 0.99  # of the diagonal of the Schur complement


def _coefficients(equations: Equations, lead: int) -> np.ndarray | None:
    """(components, 1 + dim, components, 1 + dim): those of the leading block's values and first derivatives.

    It is None if the form has other terms, but for those on the boundary and those that stabilise.
    """
    part = equations.space.parts[lead]
    found = np.zeros((part.components, 1 + part.domain.dim) * 2)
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
            row, column = (1 + side.orders.index(1) if any(side.orders) else 0 for side in (test, trial))
            found[test.component, row, trial.component, column] += prepared.coefficients.factors[factor]
    return found


def _stiffnesses(coefficients: np.ndarray) -> np.ndarray:
    """The eigenvalues of the terms in the gradient, less the zeros that rotations have in an elastic body."""
    tensor = coefficients[:, 1:, :, 1:]
    components, dim = tensor.shape[:2]
    matrix = tensor.reshape(components * dim, -1)
    values = np.linalg.eigvalsh(matrix + matrix.T) / 2
    is_elastic = components == dim and np.array_equal(tensor, tensor.swapaxes(2, 3))
    return values[dim * (dim - 1) // 2 :] if is_elastic else values


def _rigid_motions(equations: Equations, lead: int) -> list[np.ndarray]:
    """Of about unit size. If all components obey the same equation, the constant stands for all."""
    block = equations.operator.blocks[lead][lead]
    space = block.test
    if block.copies == space.components:
        return [np.ones(space.local_size) / np.sqrt(space.components)]
    affine = AffineFields(space)
    grid = space.domain.grid
    slopes = affine.coordinates.units / grid.extent.max()
    candidates = np.eye(affine.count).reshape(space.components, affine.width, -1)
    weights = list(candidates[:, 0])
    if space.components == grid.dim:
        pairs = itertools.combinations(range(grid.dim), 2)
        weights += [slopes[j] * candidates[i, 1 + j] - slopes[i] * candidates[j, 1 + i] for i, j in pairs]
    return [affine.values(np.tile(row, (affine.mesh.region_count, 1))) for row in weights]


def _is_held_firmly(equations: Equations, lead: int, mass: float, stiffness: float) -> bool:
    block = equations.operator.blocks[lead][lead]
    domain = equations.space.domain
    grid = domain.grid
    volumes = domain.mesh.region_volumes
    regions = regions_of(block.test)
    motions = _rigid_motions(equations, lead)
    reactions = (block @ motion for motion in motions)
    works = [[np.bincount(regions, reaction * motion, len(volumes)) for motion in motions] for reaction in reactions]
    energies = np.linalg.eigvalsh(world.total(np.array(works)).T)
    weakest = _WEAKEST_HOLD * stiffness * volumes / grid.extent.max() ** 2
    loose = (energies < weakest[:, None]).sum(axis=1) * (block.copies if len(motions) == 1 else 1)
    if null := equations.null:
        loose -= np.sum([null.affine.of_part(lead, mode).any(axis=(1, 2)) for mode in null.modes], axis=0)
    firmest = (
        _FIRMEST_HOLD * stiffness * sum(domain.boundary.areas.values()) / domain.mesh.forest.finest_sides.min()
        + weakest.sum()
    )
    return bool(np.all(loose <= 0) and energies[:, -1].sum() <= firmest + 2 * mass * volumes.sum())


def is_plain(equations: Equations) -> bool:
    saddle = equations.saddle
    if len(equations.space.parts) > 1 and not saddle:
        return False
    lead = saddle.velocity if saddle else 0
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
    if saddle:
        own = abs(equations.operator.blocks[saddle.pressure][saddle.pressure].diagonal())
        effective = equations.scales.symmetric[equations.space.part_slices[saddle.pressure]] ** -2
        if world.total(own.sum()) > _MOST_STABILISATION * world.total(effective.sum()):
            return False
    return _is_held_firmly(equations, lead, mass, stiffnesses[0])
