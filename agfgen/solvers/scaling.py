"""Facts about an operator that are found by applying it to random vectors."""

import numpy as np

from agfgen.assembly.operators import BlockOperator
from agfgen.ranks import world
from agfgen.solvers import vectors

_PERIOD = 65_521  # a prime; repeating the values is quicker than drawing more


def noise(size: int, seed: int = 0) -> np.ndarray:
    """Seeded values of mean 0 and variance 1."""
    return np.resize(np.random.default_rng(seed).uniform(-(3**0.5), 3**0.5, min(size, _PERIOD)), size)


def equation_scales(operator: BlockOperator, diagonal: np.ndarray) -> np.ndarray:
    """One over the root of the diagonal, or for a constraint, of about the diagonal of its Schur complement."""
    slices, squares = operator.test._slices, abs(diagonal)
    sizes = [part.dim for part in operator.test.parts]
    order = sorted(
        range(len(slices)), key=lambda i: (world.total(np.sum(squares[slices[i]] == 0)) / sizes[i], -sizes[i])
    )
    for place, i in enumerate(order):
        own = squares[slices[i]]
        for seed, j in enumerate(order[:place] * 3):
            other = squares[slices[j]]
            own += (operator.blocks[i][j] @ (noise(len(other), seed) / np.sqrt(other))) ** 2 / 3
        if world.anywhere(not own.all()):
            own[own == 0] = world.typical(own[own > 0]) or 1.0
    return 1 / np.sqrt(squares)


def is_symmetric(operator: BlockOperator) -> bool:
    """Whether the blocks on the diagonal are, nearly enough for the multigrid. Convection shows on smooth vectors."""
    for i, row in enumerate(operator.blocks):
        space = row[i].test
        along = zip(space.domain.grid.cells, space.domain._mesh.positions.T, strict=True)
        waves = np.sum([np.exp(2j * np.pi * np.arange(count) / count)[at] for count, at in along], axis=0)
        x, y = (np.repeat(wave[space._nodes.home_cells], space.components) for wave in (waves.imag, waves.real))
        (xx, yx), (xy, yy) = ((vectors.dot(x, image), vectors.dot(y, image)) for image in (row[i] @ x, row[i] @ y))
        if abs(xy - yx) > 1e-6 * abs(xx + yy):
            return False
    return True
