"""Reasons to trust a solution, beyond a small residual: that alone says little if the matrix is nearly singular."""

import sys

import numpy as np

from agfgen.arrays import Floats
from agfgen.errors import warn
from agfgen.linalg.factorisations import Inverse
from agfgen.solvers.analysis.equations import Equations, Sizes, Solution
from agfgen.solvers.analysis.fields import Table
from agfgen.solvers.analysis.scaling import noise
from agfgen.spaces.space import Space

ROUGH = 1e-3  # the most uncertainty that is accepted, against a field
ROUGH_ZERO = 1e-7  # or if that is about zero, against its gross size
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly, modulo 1


def pattern(space: Space) -> Floats:
    """Values near 1 with a level, slopes and roughness, all of which differ between components.

    So it has a share of any mode that a system holds only weakly.
    """
    mesh = space.domain.mesh
    waves = np.cos(np.pi * mesh.leaves.relative_centres())
    terms = np.column_stack([np.ones(len(waves)), waves])  # (pieces, 1 + dim)
    components = sum(part.components for part in space.parts)
    multiples = np.arange(1, components + 1)[:, None] * _GOLDEN * np.sqrt([1, 2, 3, 7][: 1 + mesh.dim])
    weights = multiples % 1 - 0.5  # (components, 1 + dim)
    weights[:, 0] += 1
    by_part = []
    for part in space.parts:
        by_piece = np.einsum("nt,ct->nc", terms, weights[: part.components])
        by_part.append(by_piece[part.dofmap.node_to_piece].ravel())
        weights = weights[part.components :]
    return np.concatenate(by_part) + 0.2 * noise(space.local_size, seed=1)


def rounding_error(equations: Equations, b: Floats, x: Floats, inverse: Inverse, held: bool) -> Table:
    """How far the rounding of the matrix and the data can have moved a solution, and the slivers if they were `held`.

    It is the response to a load of their size. That has one sign, because cells that are alike are rounded alike.
    """
    load = np.finfo(float).eps / 2 * (equations.gross(x) + abs(b)) * pattern(equations.space)
    if held and equations.has_slivers:
        load += equations.operator @ x - equations.unheld @ x
    return equations.fields.rms(equations.centre(inverse(equations.balance(load))))


def roughness(equations: Equations, solution: Solution, background: Table | float = 0.0) -> str | None:
    """What is too uncertain, if anything. A correction is judged against its `background`, if that is larger."""
    sizes = Sizes(np.maximum(solution.sizes.own, background), solution.sizes.gross)
    ratios = sizes.ratios(solution.uncertainty, ROUGH, ROUGH_ZERO)
    if ratios.max() <= 1:
        return None
    region, field = np.unravel_index(np.argmax(ratios), ratios.shape)
    what = "the solution" if ratios.shape[1] == 1 else equations.fields.members[field]
    share = solution.uncertainty[region, field] / max(sizes.own[region, field], sys.float_info.min)
    amount = f"{share:.1%}" if share < 1 else "more than its size"
    return f"rounding alone could change {what} by {amount}"


def warn_of_doubts(equations: Equations, solution: Solution) -> None:
    rough = roughness(equations, solution)
    if rough:
        warn(
            f"Cells with very little of the domain in them make the system so nearly singular that {rough}. "
            "Refine the grid, and use an extension."
        )
        return
    if solution.is_fragile:
        warn(
            "The level of the solution is fixed by a very weak term, and by sources that nearly cancel. Unless their "
            "integral is exact, the level is wrong. Check it on a finer grid, or drop the term to get zero mean."
        )
    # Beside a pressure it is usual for a field to be lost in what cancels: that is a fluid at rest.
    ratios = solution.sizes.ratios(solution.uncertainty, of_own=ROUGH, of_gross=sys.float_info.min)
    is_lost = (ratios > 1).any(axis=0)
    if is_lost.any() and not equations.has_constraint:
        field = int(np.argmax(is_lost))
        warn(
            f"Terms of the other fields cancel in the equation of {equations.fields.members[field]}, so it is "
            f"known only to within {solution.uncertainty[:, field].max():.0e}, about its own size. If it should not be "
            "zero, solve for the differences that drive it."
        )
