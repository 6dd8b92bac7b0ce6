"""Facts about an operator that are found by applying it to random vectors."""

from functools import cache

import numpy as np

from agfgen.arrays import DOUBLE, Flags, Floats, Precision
from agfgen.assembly.operators import BlockOperator
from agfgen.linalg import vectors
from agfgen.solvers.analysis.fields import Fields, typical

_PERIOD = 65_521  # a prime; repeating the values is quicker than drawing more
_STRONG = 30  # a coupling, against the diagonal, for which a field's unit is raised


@cache
def _draws(seed: int) -> Floats:
    return np.random.default_rng(seed).uniform(-(3**0.5), 3**0.5, _PERIOD)


def noise(size: int, seed: int = 0, precision: Precision = DOUBLE) -> Floats:
    """Seeded values of mean 0 and variance 1."""
    return np.resize(_draws(seed)[:size].astype(precision, copy=False), size)


def _noisy(sizes: Floats, seed: int = 0) -> Floats:
    values = noise(len(sizes), seed)
    values *= sizes
    return values


def _schur_diagonal(operator: BlockOperator, i: int, j: int, diagonal: Floats) -> Floats:
    """Roughly what eliminating part j, which has this diagonal, adds to the diagonal of part i."""
    scale = 1 / np.sqrt(diagonal)
    squares = np.mean([(operator.blocks[i][j] @ _noisy(scale, seed)) ** 2 for seed in range(3)], axis=0)
    # That holds for a symmetric operator. The way back may be stronger or weaker, or not there at all.
    forth = np.sqrt(vectors.total(squares))
    image = operator.blocks[j][i] @ noise(len(squares))
    back = vectors.norm(vectors.multiply(scale, image, out=image))
    return squares * (back / forth if forth else 0)


def _effective_diagonal(operator: BlockOperator) -> Floats:
    """The magnitude of the diagonal, or for a constraint, about that of its Schur complement."""
    space = operator.test
    diagonal = operator.diagonal()
    np.abs(diagonal, out=diagonal)
    by_part = [diagonal[unknowns] for unknowns in space.part_slices]
    zero_shares = [vectors.total(own == 0) / part.dim for own, part in zip(by_part, space.parts, strict=True)]
    order = sorted(range(len(by_part)), key=lambda i: (zero_shares[i], -space.parts[i].dim))
    for position, i in enumerate(order):
        own = by_part[i]
        for j in order[:position]:
            own += _schur_diagonal(operator, i, j, by_part[j])
        if not vectors.all_nonzero(own):
            images = (abs(block @ noise(block.trial.local_size)) for block in operator.blocks[i])
            row_sizes = sum(images, np.zeros(len(own)))
            own[own == 0] = vectors.median(own[own > 0]) or vectors.median(row_sizes[row_sizes > 0]) or 1.0
    return diagonal


def _couplings(operator: BlockOperator, fields: Fields, scales: Floats) -> Floats:
    """(fields, fields): how much each, as a column, adds to the scaled equations of each other one, as a row."""
    count = len(fields.members)
    couplings = np.zeros((count, count))
    if count == 1:
        return couplings
    slices = operator.test.part_slices
    for j, source in enumerate(fields.members):
        x = np.zeros(len(scales))
        x[source.unknowns] = _noisy(scales[source.unknowns])
        image = np.zeros(len(x))
        for part in sorted({field.part for field in fields.members if field is not source}):
            operator.blocks[part][source.part].apply(x[slices[source.part]], image[slices[part]])
        for i, field in enumerate(fields.members):
            if i != j:
                scaled = image[field.unknowns] * scales[field.unknowns]
                couplings[i, j] = vectors.norm(scaled) / np.sqrt(vectors.size(scaled))
    return couplings


class Scales:
    """Factors that make the matrix free of units, whatever each field and each equation was multiplied by.

    `rows` · A · `columns` has a diagonal near 1, and no field's coupling to another far above that.
    """

    rows: Floats  # (unknowns,)
    columns: Floats  # (unknowns,)
    symmetric: Floats  # (unknowns,): the geometric mean of the two
    units: Floats  # (fields,): a typical entry of `columns`
    reaches: Flags  # (fields, fields): whether each, as a column, has a bearing on each, as a row

    def __init__(self, operator: BlockOperator, fields: Fields) -> None:
        diagonal = _effective_diagonal(operator)
        self.symmetric = np.reciprocal(np.sqrt(diagonal, out=diagonal), out=diagonal)
        couplings = _couplings(operator, fields, self.symmetric)
        stretch = np.ones(len(couplings))
        self.reaches = (couplings > 0) | np.eye(len(couplings), dtype=bool)
        for _ in range(len(couplings) - 1):  # enough for the longest chain of couplings
            pull = (couplings * stretch).max(axis=1)
            stretch = np.where(pull > _STRONG * stretch, pull, stretch)
            self.reaches = self.reaches @ self.reaches
        self.units = stretch * [typical(self.symmetric[field.unknowns]) for field in fields.members]
        self.rows = self.symmetric
        self.columns = self.symmetric
        if np.any(stretch > 1):
            self.rows = self.symmetric / fields.spread(stretch)
            self.columns = self.symmetric * fields.spread(stretch)


def is_symmetric(operator: BlockOperator) -> bool:
    """Whether the blocks on the diagonal are, nearly enough for the multigrid. Convection shows on smooth vectors."""
    phases = (2 * np.pi * operator.test.domain.mesh.leaves.relative_centres()).astype(np.float32)  # which is quicker
    waves = [wave(phases).sum(axis=1, dtype=float) for wave in (np.sin, np.cos)]
    for i, row in enumerate(operator.blocks):
        block = row[i]
        x, y = (np.repeat(wave[block.test.dofmap.node_to_piece], block.test.components) for wave in waves)
        x_image = block @ x
        y_image = block @ y
        skew = vectors.dot(x, y_image) - vectors.dot(y, x_image)
        energy = vectors.dot(x, x_image) + vectors.dot(y, y_image)
        if abs(skew) > 1e-6 * abs(energy):
            return False
    return True
