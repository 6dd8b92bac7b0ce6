"""Facts about an operator that are found by applying it to random vectors."""

from functools import cache

import numpy as np

from agfgen.assembly.operators import BlockOperator
from agfgen.linalg import vectors
from agfgen.parallel import world
from agfgen.solvers.analysis.fields import Fields, typical

_PERIOD = 65_521  # a prime; repeating the values is quicker than drawing more
_STRONG = 30  # a coupling, against the diagonal, for which a field's unit is raised


@cache
def _draws(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform(-(3**0.5), 3**0.5, _PERIOD)


def noise(size: int, seed: int = 0) -> np.ndarray:
    """Seeded values of mean 0 and variance 1."""
    return np.resize(_draws(seed)[:size], size)


def _noisy(sizes: np.ndarray, seed: int = 0) -> np.ndarray:
    values = noise(len(sizes), seed)
    values *= sizes
    return values


def _schur_diagonal(operator: BlockOperator, i: int, j: int, diagonal: np.ndarray) -> np.ndarray:
    """Roughly what eliminating part j, which has this diagonal, adds to the diagonal of part i."""
    scale = 1 / np.sqrt(diagonal)
    squares = np.mean([(operator.blocks[i][j] @ _noisy(scale, seed)) ** 2 for seed in range(3)], axis=0)
    # That holds for a symmetric operator. The way back may be stronger or weaker, or not there at all.
    forth = np.sqrt(world.total(squares.sum()))
    image = operator.blocks[j][i] @ noise(len(squares))
    back = vectors.norm(vectors.mix(image, 1, image, weights=scale))
    return squares * (back / forth if forth else 0)


def _effective_diagonal(operator: BlockOperator) -> np.ndarray:
    """The magnitude of the diagonal, or for a constraint, about that of its Schur complement."""
    space = operator.test
    diagonal = abs(operator.diagonal())
    shares = [diagonal[place] for place in space.part_slices]
    empty = [world.total(np.sum(share == 0)) / part.dim for share, part in zip(shares, space.parts, strict=True)]
    order = sorted(range(len(shares)), key=lambda i: (empty[i], -space.parts[i].dim))
    for position, i in enumerate(order):
        own = shares[i]
        for j in order[:position]:
            own += _schur_diagonal(operator, i, j, shares[j])
        if world.anywhere(not own.all()):
            row = sum(abs(block @ noise(block.trial.local_size)) for block in operator.blocks[i])
            assert isinstance(row, np.ndarray)
            own[own == 0] = world.typical(own[own > 0]) or world.typical(row[row > 0]) or 1.0
    return diagonal


class Scales:
    """Factors that make the matrix free of units, whatever each field and each equation was multiplied by.

    `rows` · A · `columns` has a diagonal near 1, and no field's coupling to another far above that.
    `symmetric` is the geometric mean of the two, and `units` has a typical entry of `columns` for each field.
    `reaches[i, j]` says whether field j has a bearing on field i.
    """

    def __init__(self, operator: BlockOperator, fields: Fields) -> None:
        self.symmetric = 1 / np.sqrt(_effective_diagonal(operator))
        couplings = self._couplings(operator, fields)
        stretch = np.ones(len(couplings))
        self.reaches = (couplings > 0) | np.eye(len(couplings), dtype=bool)
        for _ in range(len(couplings) - 1):
            pull = (couplings * stretch).max(axis=1)
            stretch = np.where(pull > _STRONG * stretch, pull, stretch)
            self.reaches = self.reaches @ self.reaches
        self.units = stretch * [typical(self.symmetric[field.unknowns]) for field in fields.members]
        self.rows = self.columns = self.symmetric
        if np.any(stretch > 1):
            self.rows = self.symmetric / fields.spread(stretch)
            self.columns = self.symmetric * fields.spread(stretch)

    def _couplings(self, operator: BlockOperator, fields: Fields) -> np.ndarray:
        """How much each field, as a column, adds to the equations of each other one, as a row."""
        slices = operator.test.part_slices
        couplings = np.zeros((len(fields.members),) * 2)
        for j, source in enumerate(fields.members if len(couplings) > 1 else []):
            x = np.zeros(len(self.symmetric))
            x[source.unknowns] = _noisy(self.symmetric[source.unknowns])
            image = np.zeros(len(x))
            for part in sorted({field.part for field in fields.members if field is not source}):
                operator.blocks[part][source.part].apply(x[slices[source.part]], image[slices[part]])
            for i, field in enumerate(fields.members):
                if i != j:
                    scaled = image[field.unknowns] * self.symmetric[field.unknowns]
                    couplings[i, j] = vectors.norm(scaled) / np.sqrt(world.total(len(scaled)))
        return couplings


def is_symmetric(operator: BlockOperator) -> bool:
    """Whether the blocks on the diagonal are, nearly enough for the multigrid. Convection shows on smooth vectors."""
    phases = (2 * np.pi * operator.test.domain.mesh.leaves.relative_centres()).astype(np.float32)  # which is quicker
    waves = [wave(phases).sum(axis=1, dtype=float) for wave in (np.sin, np.cos)]
    for i, row in enumerate(operator.blocks):
        space = row[i].test
        x, y = (np.repeat(wave[space.dofmap.node_to_piece], space.components) for wave in waves)
        (xx, yx), (xy, yy) = ((vectors.dot(x, image), vectors.dot(y, image)) for image in (row[i] @ x, row[i] @ y))
        if abs(xy - yx) > 1e-6 * abs(xx + yy):
            return False
    return True
