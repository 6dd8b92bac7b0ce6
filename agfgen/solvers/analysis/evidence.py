"""Reasons to trust a solution, beyond a small residual: that alone says little if the matrix is nearly singular."""

from collections.abc import Callable

import numpy as np

from agfgen.errors import warn
from agfgen.solvers.analysis.equations import Equations, Sizes, Solution
from agfgen.solvers.analysis.fields import Table
from agfgen.solvers.analysis.scaling import noise
from agfgen.spaces.space import Space

# The most uncertainty that is accepted: against a field, or if that is about zero, against its gross size.
ROUGH, ROUGH_ZERO = 1e-3, 1e-7
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly, modulo 1


def pattern(space: Space) -> np.ndarray:
    """Values near 1 with a level, slopes and roughness, all of which differ between components.

    So it has a share of any mode that a system holds only weakly.
    """
    mesh = space.domain.mesh
    waves = np.cos(np.pi * mesh.leaves.relative_centres())
    terms = np.column_stack([np.ones(len(waves)), waves])
    components = sum(part.components for part in space.parts)
    weights = (np.arange(1, components + 1)[:, None] * _GOLDEN * np.sqrt([1, 2, 3, 7][: terms.shape[1]])) % 1 - 0.5
    weights[:, 0] += 1
    pieces = []
    for part in space.parts:
        pieces.append(np.einsum("nt,ct->nc", terms, weights[: part.components])[part.dofmap.node_to_piece].ravel())
        weights = weights[part.components :]
    return np.concatenate(pieces) + 0.2 * noise(space.local_size, 1)


def rounding_error(
    equations: Equations, b: np.ndarray, x: np.ndarray, inverse: Callable[[np.ndarray], np.ndarray], held: bool
) -> Table:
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
    share = solution.uncertainty[region, field] / max(sizes.own[region, field], np.finfo(float).tiny)
    return f"rounding alone could change {what} by {f'{share:.1%}' if share < 1 else 'more than its size'}"


def warn_of_doubts(equations: Equations, solution: Solution) -> None:
    if rough := roughness(equations, solution):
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
    is_lost = (solution.sizes.ratios(solution.uncertainty, ROUGH, np.finfo(float).tiny) > 1).any(axis=0)
    if is_lost.any() and not equations.has_constraint:
        field = int(np.argmax(is_lost))
        warn(
            f"Terms of the other fields cancel in the equation of {equations.fields.members[field]}, so it is "
            f"known only to within {solution.uncertainty[:, field].max():.0e}, about its own size. If it should not be "
            "zero, solve for the differences that drive it."
        )
