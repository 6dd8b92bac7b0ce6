"""Checks that the data of a system that leaves something free can be met."""

import numpy as np

from agfgen.arrays import Floats
from agfgen.errors import AgfgenError
from agfgen.solvers.analysis.equations import Equations
from agfgen.solvers.nullspace.space import NullSpace

_NEGLIGIBLE = 1e-5  # a net source, against all sources, that is silently put down to quadrature
_TOLERATED = 1e-3  # and one for which there is a warning
_ROUNDING = 1e-11
_SOLVE_ERROR = 1e-7  # of a mode that was solved for, which leaks that much into every field
_CUT_ERROR = 1e-8  # of a cell, and so far more of a pocket that is smaller than one


def _rounding(null: NullSpace, equations: Equations, sizes: Floats, x: Floats) -> Floats:
    """(regions, modes): a net source that means nothing, even if all the sources of that mode are as small.

    It comes from the other components of a vector, as with a load along one axis, and from the terms in the other
    fields, as with a wall that slides along itself.
    """
    space = null.affine.space
    others = x.copy()
    nearby = np.zeros(len(x))
    for number, (part, unknowns) in enumerate(zip(space.parts, space.part_slices, strict=True)):
        floats = null.counts_in(number) > 0
        others[unknowns][floats[null.regions[unknowns]]] = 0
        if equations.fields.is_one_field(number):
            by_node = sizes[unknowns].reshape(-1, part.components).max(axis=1)
            nearby[unknowns] = np.repeat(by_node, part.components)
    mesh = space.domain.mesh
    volumes = mesh.sum_by_region(mesh.fractions)  # in cells
    shares = np.where(volumes < 1, _CUT_ERROR / volumes, _ROUNDING)
    rounding = shares[:, None] * null.balancing.gross_products(nearby + equations.gross(others))
    if null.is_affine:
        return rounding
    rows = equations.scales.rows
    loads = equations.fields.sums(sizes * rows).sum(axis=1, keepdims=True)
    counts = equations.fields.sums(np.ones(len(x))).sum(axis=1, keepdims=True)
    weights = null.balancing.gross_products(1 / rows) / counts
    return rounding + _SOLVE_ERROR * loads * weights


def _tolerated(null: NullSpace) -> float:
    """Modes that were solved for have the error of the discretisation."""
    if null.is_affine:
        return _TOLERATED
    order = min(max(part.order, 0.5) for part in null.affine.space.parts)
    error = (2 / null.affine.mesh.forest.coarsest_resolution) ** (2 * order)
    return float(np.clip(error, _TOLERATED, 0.05))


def _describe(null: NullSpace, pressure: int | None, region: int, mode: int, net: float) -> str:
    where = null.affine.mesh.describe_region(region)
    affine = null.affine
    weights = [affine.of_part(part, null.modes[mode])[region] for part in range(len(affine.space.parts))]
    if [part for part, own in enumerate(weights) if own.any()] == [pressure]:
        return (
            f"The boundary data give a net flux of {abs(net):.6g} through the walls of the closed region "
            f"at {where}: balance inflow and outflow, or open a boundary with a traction condition."
        )
    slope = max(abs(own[:, 1:] / affine.coordinates.units).max() for own in weights)
    if slope:
        return (
            f"Nothing keeps the region at {where} from turning or tilting, and the loads on it have a moment of "
            f"{abs(net) / slope:.6g}, not zero: balance them, or give the solution's value on more of its boundary."
        )
    weighted = "" if null.is_affine else ", weighted by the solution of the adjoint problem"
    return (
        f"Nothing fixes the level of the solution in the region at {where}, and its sources, or the forces on "
        f"it{weighted}, add up to {net:.6g}, not zero: balance them, or give the solution's value on a boundary."
    )


def imbalance(null: NullSpace, equations: Equations, b: Floats, sizes: Floats, x: Floats) -> str | None:
    """Raises if the data do not balance, and describes a net source that is small but not negligible.

    `sizes` are those of the data in each equation, and x is as large as the solution.
    """
    net = null.balancing.products(b)
    excess = abs(net) / np.maximum(null.balancing.gross_products(sizes), 1e-300)
    if excess.max() <= _NEGLIGIBLE:
        return None
    excess[abs(net) <= _rounding(null, equations, sizes, x)] = 0
    tolerated = _tolerated(null)
    # A net force has a moment too, so it is the one to name.
    slopes = null.modes.reshape(*null.used.shape, -1, null.affine.width)[..., 1:]
    is_level = ~slopes.any(axis=(2, 3)).T
    priority = np.where(is_level & (excess > tolerated), excess + 1, excess)
    region, mode = np.unravel_index(np.argmax(priority), excess.shape)
    pressure = equations.saddle.pressure if equations.saddle else None
    if excess[region, mode] <= _NEGLIGIBLE:
        return None
    cause = _describe(null, pressure, int(region), int(mode), net[region, mode])
    if excess[region, mode] > tolerated:
        raise AgfgenError(f"{cause} So there is no solution.")
    return f"{cause} It is small, and was spread over the region."
