"""The null space of an operator and of its adjoint. A solution holds nothing of the one, nor its data of the other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Floats, Integers
from agfgen.assembly.assemble import assemble
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import BlockOperator
from agfgen.forms.arguments import TestFunction
from agfgen.forms.data import entries
from agfgen.forms.form import dx
from agfgen.forms.operators import inner
from agfgen.linalg import vectors
from agfgen.linalg.failures import SingularError
from agfgen.solvers.analysis.fields import regions_of, unknowns_in
from agfgen.solvers.analysis.scaling import Scales
from agfgen.solvers.nullspace.affine import AffineFields
from agfgen.solvers.nullspace.search import counts_of, free_modes, larger
from agfgen.spaces.function import Function

# Solves a regular system for each of several right-hand sides.
RegularSolver: TypeAlias = Callable[[BlockOperator, list[Floats]], list[Floats]]


@dataclass(frozen=True)
class Pins:
    """One unknown for each mode, such that holding them holds the modes."""

    own: list[Integers]  # by mode: those that this rank owns
    numbers: Integers  # (modes, regions): in a row of all ranks' unknowns, or -1

    @property
    def all_own(self) -> Integers:
        return np.concatenate(self.own)


def _by_region(modes: list[Floats], regions: Integers, count: int) -> scipy.sparse.csr_array:
    """(regions × modes, unknowns): a row for each mode's share in each region."""
    rows = []
    columns = []
    values = []
    for number, mode in enumerate(modes):
        nonzero = np.flatnonzero(mode)
        rows.append(regions[nonzero] * len(modes) + number)
        columns.append(nonzero)
        values.append(mode[nonzero])
    places = np.concatenate(rows), np.concatenate(columns)
    return scipy.sparse.csr_array((np.concatenate(values), places), shape=(count * len(modes), len(regions)))


class _Projection:
    """Takes multiples of the `taken` vectors off x, until the `measured` ones have no product with it.

    Each vector is cut into its regions. `regions` and `used` are those of the NullSpace.
    """

    def __init__(self, taken: list[Floats], measured: list[Floats], regions: Integers, used: Flags) -> None:
        mode_count, region_count = used.shape
        self._taken = _by_region(taken, regions, region_count)
        self._measured = _by_region(measured, regions, region_count)
        products = vectors.dots_by_label(measured, taken, regions, region_count)
        padding = ~used.T[:, :, None] * np.eye(mode_count)  # a one for each mode that a region lacks
        try:
            self._inverse = np.linalg.inv(products + padding)  # (regions, modes, modes)
        except np.linalg.LinAlgError:
            raise SingularError from None

    def products(self, x: Floats) -> Floats:
        """(regions, modes): of x with the measured vectors."""
        return vectors.dots(self._measured, x).reshape(self._inverse.shape[:2])

    def gross_products(self, sizes: Floats) -> Floats:
        """The same, if nothing cancels."""
        return vectors.dots(abs(self._measured), sizes).reshape(self._inverse.shape[:2])

    def combination(self, amounts: Floats) -> Floats:
        """Of the taken vectors. The amounts are (regions, modes)."""
        return self._taken.T @ amounts.ravel()

    def apply(self, x: Floats) -> Floats:
        x -= self.combination(np.einsum("rij,rj->ri", self._inverse, self.products(x)))
        return x


def _loads(affine: AffineFields, mode: Floats) -> Floats:
    """The integral of a mode against each test function."""
    space = affine.space
    loads = affine.values(mode)
    for number, (part, unknowns) in enumerate(zip(space.parts, space.part_slices, strict=True)):
        weights = affine.of_part(number, mode)
        test = TestFunction(part)
        if weights[:, :, 1:].any():
            function = Function(part)
            function.values = loads[unknowns]
            loads[unknowns] = assemble(inner(function, test) * dx)
        elif weights.any():
            loads[unknowns] *= assemble(sum(entries(test)) * dx)
    return loads


def _pins(modes: list[Floats], merits: Floats, regions: Integers, used: Flags) -> Pins:
    """Gaussian elimination, with the unknown of most merit in each region as the pivot."""
    region_count = used.shape[1]
    own_range = vectors.own_range(regions)
    remaining = [mode.copy() for mode in modes]
    pivots_by_mode = []
    numbers_by_mode = []
    for in_use in used:
        mode = remaining.pop(0)
        scores = abs(mode) * merits
        best = vectors.maxima_by_label(scores, regions, region_count).ravel()
        is_tied = (scores >= 0.99 * best[regions]) & in_use[regions]
        numbers = vectors.last_by_label(is_tied, regions, region_count)
        is_own = (own_range.start <= numbers) & (numbers < own_range.stop)
        pivots = numbers[is_own] - own_range.start
        for other in remaining:
            ratios = vectors.sums_by_label(other[pivots] / mode[pivots], regions[pivots], region_count).ravel()
            other -= ratios[regions] * mode
        pivots_by_mode.append(pivots)
        numbers_by_mode.append(numbers)
    return Pins(pivots_by_mode, np.array(numbers_by_mode))


class NullSpace:
    """What a system leaves free."""

    regions: Integers  # (unknowns,)
    # (modes, regions, candidates): those that the data must balance against, or if not affine, those that float
    modes: Floats
    used: Flags  # (modes, regions): which modes each region has
    is_affine: bool  # whether the modes of the adjoint are
    column_pins: Pins  # unknowns that hold the modes of the operator
    row_pins: Pins  # and those of its adjoint

    def __init__(
        self,
        affine: AffineFields,
        sides: tuple[Floats, Floats],
        operator: BlockOperator,
        scales: Scales,
        solver: RegularSolver,
    ) -> None:
        """`sides` are the affine modes of the operator and of its adjoint. Where one side lacks some, it solves."""
        right, left = sides
        self.affine = affine
        self.regions = regions_of(affine.space)
        self.modes = larger(left, right)
        self.used = np.asarray(self.modes.any(axis=2))
        floating = larger(right, left)
        is_symmetric = np.array_equal(floating, self.modes)
        right_vectors = [affine.values(mode) for mode in floating]
        left_vectors = right_vectors if is_symmetric else [affine.values(mode) for mode in self.modes]
        means = [_loads(affine, mode) for mode in floating]
        sources = means if is_symmetric else [_loads(affine, mode) for mode in self.modes]

        # A pin holds best where the equations are stiff. Extrapolation only makes them look so.
        is_inner = unknowns_in(affine.space, ~affine.mesh.aggregates.holds_cut)
        merits = np.where(is_inner, 1, 1e-6)
        counts = counts_of(self.modes)
        self.is_affine = np.array_equal(counts_of(left), counts)
        if not np.array_equal(counts_of(right), counts):
            pins = _pins(left_vectors, merits / scales.rows, self.regions, self.used)
            right_vectors = self._solved(operator, pins, scales, solver)
        self.column_pins = _pins(right_vectors, merits / scales.columns, self.regions, self.used)
        if not self.is_affine:
            solved = self._solved(operator.transposed(), self.column_pins, scales, solver)
            left_vectors = list(map(self._of_unit_size, solved))
        self.row_pins = self.column_pins
        if left_vectors is not right_vectors:
            merits[self.column_pins.all_own] *= 100  # the same pins keep the diagonal whole
            self.row_pins = _pins(left_vectors, merits / scales.rows, self.regions, self.used)
        self.centring = _Projection(right_vectors, means, self.regions, self.used)
        self.balancing = _Projection(sources, left_vectors, self.regions, self.used)

    @staticmethod
    def _solved(operator: BlockOperator, pins: Pins, scales: Scales, solver: RegularSolver) -> list[Floats]:
        """With a spring at each pin the operator is regular, and a pull on one spring moves it along one mode."""
        pulls: list[Floats] = [np.zeros(operator.test.local_size) for _ in pins.own]
        for pull, unknowns in zip(pulls, pins.own, strict=True):
            pull[unknowns] = scales.symmetric[unknowns] ** -2
        return solver(operator.stiffened(sum(pulls[1:], pulls[0]), alike=False), pulls)

    def _of_unit_size(self, vector: Floats) -> Floats:
        largest = vectors.maxima_by_label(abs(vector), self.regions, self.used.shape[1]).ravel()
        return vector / np.where(largest > 0, largest, 1)[self.regions]

    def counts_in(self, part: int) -> Integers:
        """(regions,): how many modes have a share in one part of the space."""
        return self.affine.involves(part, self.modes).sum(axis=0)

    def centre(self, x: Floats) -> Floats:
        """Makes a solution orthogonal to the modes in L², in place. For a constant, that is zero mean."""
        return self.centring.apply(x)

    def balance(self, b: Floats) -> Floats:
        """Spreads any net source evenly over its region, in place."""
        return self.balancing.apply(b)


def null_space(form: PreparedForm, operator: BlockOperator, scales: Scales, solver: RegularSolver) -> NullSpace | None:
    affine = AffineFields(operator.test)
    right, left = free_modes(form, affine)
    if not len(right) and not len(left):
        return None
    return NullSpace(affine, (right, left), operator, scales, solver)
