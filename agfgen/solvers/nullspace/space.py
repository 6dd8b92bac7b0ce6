"""The null space of an operator and of its adjoint. A solution holds nothing of the one, nor its data of the other."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from agfgen.assembly.assemble import load_vector
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import BlockOperator
from agfgen.forms.arguments import TestFunction
from agfgen.forms.data import entries
from agfgen.forms.form import dx
from agfgen.forms.operators import inner
from agfgen.linalg.failures import SingularError
from agfgen.parallel import world
from agfgen.solvers.analysis.fields import regions_of, unknowns_in
from agfgen.solvers.analysis.scaling import Scales
from agfgen.solvers.nullspace.affine import AffineFields
from agfgen.solvers.nullspace.search import counts_of, free_modes, larger
from agfgen.spaces.function import Function

# Solves a regular system for each of several right-hand sides.
Solver = Callable[[BlockOperator, list[np.ndarray]], list[np.ndarray]]


@dataclass(frozen=True)
class Pins:
    """One unknown for each mode, such that holding them holds the modes."""

    own: list[np.ndarray]  # by mode: those that this rank owns
    numbers: np.ndarray  # (modes, regions): in a row of all ranks' unknowns, or -1

    @property
    def all_own(self) -> np.ndarray:
        return np.concatenate(self.own)


class _Projection:
    """Takes multiples of some vectors off x, until others have no product with it. Each is cut into its regions."""

    def __init__(self, taken: list[np.ndarray], measured: list[np.ndarray], regions: np.ndarray, used: np.ndarray):
        self._taken, self._measured = (_by_region(vectors, regions, used.shape[1]) for vectors in (taken, measured))
        sums = [[np.bincount(regions, row * column, used.shape[1]) for column in taken] for row in measured]
        products = world.total(np.array(sums)).transpose(2, 0, 1) + ~used.T[:, :, None] * np.eye(len(used))
        try:
            self._inverse = np.linalg.inv(products)
        except np.linalg.LinAlgError:
            raise SingularError from None

    def products(self, x: np.ndarray) -> np.ndarray:
        """(regions, modes)"""
        return world.total(self._measured @ x).reshape(self._inverse.shape[:2])

    def gross_products(self, sizes: np.ndarray) -> np.ndarray:
        return world.total(abs(self._measured) @ sizes).reshape(self._inverse.shape[:2])

    def combination(self, amounts: np.ndarray) -> np.ndarray:
        return self._taken.T @ amounts.ravel()

    def apply(self, x: np.ndarray) -> np.ndarray:
        x -= self.combination(np.einsum("rij,rj->ri", self._inverse, self.products(x)))
        return x


def _by_region(vectors: list[np.ndarray], regions: np.ndarray, count: int) -> scipy.sparse.csr_array:
    """A row for each region and vector."""
    places = [np.flatnonzero(vector) for vector in vectors]
    rows = np.concatenate([regions[found] * len(vectors) + number for number, found in enumerate(places)])
    values = np.concatenate([vector[found] for vector, found in zip(vectors, places, strict=True)])
    return scipy.sparse.csr_array((values, (rows, np.concatenate(places))), shape=(count * len(vectors), len(regions)))


def _loads(affine: AffineFields, mode: np.ndarray) -> np.ndarray:
    """The integral of a mode against each test function."""
    space = affine.space
    loads = affine.values(mode)
    for number, (part, place) in enumerate(zip(space.parts, space.part_slices, strict=True)):
        weights = affine.of_part(number, mode)
        test = TestFunction(part)
        if weights[:, :, 1:].any():
            function = Function(part)
            function.values = loads[place]
            loads[place] = load_vector(inner(function, test) * dx)
        elif weights.any():
            loads[place] *= load_vector(sum(entries(test)) * dx)
    return loads


def _pins(vectors: list[np.ndarray], merits: np.ndarray, regions: np.ndarray, used: np.ndarray) -> Pins:
    """Gaussian elimination, with the unknown of most merit in each region as the pivot."""
    count = used.shape[1]
    first = world.offsets(len(regions))[world.RANK]
    remaining = [vector.copy() for vector in vectors]
    own, numbers = [], []
    for in_use in used:
        vector = remaining.pop(0)
        scores = abs(vector) * merits
        best = np.zeros(count)
        np.maximum.at(best, regions, scores)
        tied = np.flatnonzero((scores >= 0.99 * world.largest(best)[regions]) & in_use[regions])
        chosen = np.full(count, -1)
        np.maximum.at(chosen, regions[tied], first + tied)
        numbers.append(world.largest(chosen).astype(np.int64))
        own.append(chosen[(chosen >= 0) & (chosen == numbers[-1])] - first)
        for other in remaining:
            ratios = np.zeros(count)
            ratios[regions[own[-1]]] = other[own[-1]] / vector[own[-1]]
            other -= world.total(ratios)[regions] * vector
    return Pins(own, np.array(numbers))


class NullSpace:
    """A system that leaves something free. `used` says, as (modes, regions), which modes each region has.

    `modes` are those that the data must balance against, or if those are not affine, the ones that float.
    """

    def __init__(
        self,
        affine: AffineFields,
        sides: tuple[np.ndarray, np.ndarray],
        operator: BlockOperator,
        scales: Scales,
        solver: Solver,
    ) -> None:
        """`sides` are the affine modes of the operator and of its adjoint. Where one side lacks some, it solves."""
        right, left = sides
        self.affine = affine
        self.regions = regions_of(affine.space)
        self.modes = larger(left, right)
        self.used: np.ndarray = np.any(self.modes, axis=2)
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
        self.columns = _pins(right_vectors, merits / scales.columns, self.regions, self.used)
        if not self.is_affine:
            solved = self._solved(operator.transposed(), self.columns, scales, solver)
            left_vectors = list(map(self._of_unit_size, solved))
        self.rows = self.columns
        if left_vectors is not right_vectors:
            merits[self.columns.all_own] *= 100  # the same pins keep the diagonal whole
            self.rows = _pins(left_vectors, merits / scales.rows, self.regions, self.used)
        self.centring = _Projection(right_vectors, means, self.regions, self.used)
        self.balancing = _Projection(sources, left_vectors, self.regions, self.used)

    @staticmethod
    def _solved(operator: BlockOperator, pins: Pins, scales: Scales, solver: Solver) -> list[np.ndarray]:
        """With a spring at each pin the operator is regular, and a pull on one spring moves it along one mode."""
        pulls = [np.zeros(operator.test.local_size) for _ in pins.own]
        for pull, unknowns in zip(pulls, pins.own, strict=True):
            pull[unknowns] = scales.symmetric[unknowns] ** -2
        return solver(operator.stiffened(sum(pulls[1:], pulls[0]), alike=False), pulls)

    def _of_unit_size(self, vector: np.ndarray) -> np.ndarray:
        largest = np.zeros(self.used.shape[1])
        np.maximum.at(largest, self.regions, abs(vector))
        largest = world.largest(largest)
        return vector / np.where(largest > 0, largest, 1)[self.regions]

    def centre(self, x: np.ndarray) -> np.ndarray:
        """Makes a solution orthogonal to the modes in L², in place. For a constant, that is zero mean."""
        return self.centring.apply(x)

    def balance(self, b: np.ndarray) -> np.ndarray:
        """Spreads any net source evenly over its region, in place."""
        return self.balancing.apply(b)


def null_space(form: PreparedForm, operator: BlockOperator, scales: Scales, solver: Solver) -> NullSpace | None:
    affine = AffineFields(operator.test)
    right, left = free_modes(form, affine)
    return NullSpace(affine, (right, left), operator, scales, solver) if len(right) or len(left) else None
