"""Finds the affine fields that a form leaves free. They include constants, rigid motions and shared levels.

The answer comes from the terms of the form, not from the matrix, so the weakest term still fixes a level.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.assembly.integrals import PreparedForm
from agfgen.cut.batch import CellBatch
from agfgen.forms.arguments import TEST, TRIAL
from agfgen.parallel import world
from agfgen.solvers.nullspace.affine import AffineFields
from agfgen.solvers.nullspace.conditions import Condition, Product, Reading, Zone, conditions_of, zones_of
from agfgen.solvers.nullspace.elimination import Combinations
from agfgen.solvers.nullspace.points import Points, chunks, one_in_each_region

_CLEAR = 1e7  # times its rounding. Lesser violations wait, as eliminating by them would blur what is left.

Conditions = dict[Zone, list[Condition]]


def _conditions(products: dict[Zone, list[Product]]) -> Conditions:
    return {zone: conditions_of(found) for zone, found in products.items()}


def _is_unmoved(condition: Condition, zone: Zone, divergences: list[Product]) -> bool:
    """Whether integrating by parts leaves the condition as it is."""
    other = condition[0].other
    if not any(other.orders):
        return all((moved.other.part, moved.other.component) != (other.part, other.component) for moved in divergences)
    return zone.kind != "dx" or all(moved.other != other for moved in divergences)


def _unmoved(conditions: Conditions, divergences: list[Product]) -> Conditions:
    unmoved = {}
    for zone, listed in conditions.items():
        unmoved[zone] = [condition for condition in listed if _is_unmoved(condition, zone, divergences)]
    return unmoved


def _in_order(conditions: Conditions) -> list[Zone]:
    """Facets come last. They are many, and seldom matter by then."""
    return sorted(conditions, key=lambda zone: ("dx", "ds", "dI", "dS").index(zone.kind))


def _agreed(start: Combinations, own: Combinations) -> Combinations:
    """What is left of `start` once the findings of all ranks are imposed. Each made its `own` from a copy of it."""
    if world.SIZE == 1:
        return own
    merged = start.copy()
    for pivots in world.collect(own.pivots):
        for rows in pivots:
            merged.impose(rows, margin=1)
    return merged


class _Search:
    """Imposes a form's conditions on the candidates. Throughout, `left` are the combinations that have survived."""

    def __init__(self, form: PreparedForm, affine: AffineFields) -> None:
        self.affine = affine
        self.zones = zones_of(form)
        self._samples: dict[Zone, list[Points]] = {}

    def _open(self, left: Combinations, conditions: list[Condition]) -> list[Condition]:
        """The conditions, less the products that see nothing that is left."""
        in_use = left.in_use
        reduced = []
        for condition in conditions:
            products = tuple(product for product in condition if in_use[self.affine.seen_by(product.own)].any())
            if products:
                reduced.append(products)
        return reduced

    def _open_regions(self, left: Combinations, conditions: list[Condition]) -> Flags:
        """(regions,): whether the conditions see anything that is left there."""
        seen: set[int] = set()
        for product in itertools.chain(*conditions):
            seen.update(self.affine.seen_by(product.own))
        return left.regions_using(sorted(seen))

    def _sample(self, zone: Zone) -> list[Points]:
        """A few points in each region."""
        if zone not in self._samples:
            sample = []
            for batch in zone.batches:
                chosen = one_in_each_region(zone, batch, self.affine)
                sample += [Points(zone, batch, chunk, self.affine) for chunk in chunks(zone, batch, chosen)]
            self._samples[zone] = sample
        return self._samples[zone]

    def _everywhere(self, zone: Zone, left: Combinations, conditions: list[Condition]) -> Iterator[Points]:
        """The points of all regions in which the conditions still have something to rule out."""

        def waiting(batch: CellBatch, entities: Integers) -> Integers:
            regions = self.affine.mesh.regions[batch.pieces[entities]]
            return entities[self._open_regions(left, conditions)[regions]]

        for batch in zone.batches:
            for chunk in chunks(zone, batch, waiting(batch, np.arange(len(batch)))):
                chosen = waiting(batch, chunk)  # the points before these may have settled their regions
                if len(chosen):
                    yield Points(zone, batch, chosen, self.affine)

    def _impose(
        self, start: Combinations, zone: Zone, conditions: list[Condition], everywhere: bool, margin: float = _CLEAR
    ) -> tuple[Combinations, bool]:
        """What is left, and whether that may still violate a condition by less than the margin."""
        conditions = self._open(start, conditions)
        if not conditions:
            return start, False
        _ = zone.batches  # all ranks make them together
        left = start.copy()
        doubt = False
        with world.apart():
            for points in self._everywhere(zone, left, conditions) if everywhere else self._sample(zone):
                for condition in self._open(left, conditions):
                    doubt |= left.impose(points.rows(condition, left.in_use), margin)
        return _agreed(start, left), world.anywhere(doubt)

    def _sweep(self, left: Combinations, conditions: Conditions) -> Combinations:
        """A few points rule out most of what can be. Only what survives them is tried at all points."""
        doubtful = []
        for zone in _in_order(conditions):
            left, doubt = self._impose(left, zone, conditions[zone], everywhere=False)
            if doubt:
                doubtful.append(zone)
        for zone in _in_order(conditions):
            varying = [
                condition
                for condition in self._open(left, conditions[zone])
                if zone.kind in ("ds", "dI") or not all(product.is_uniform for product in condition)
            ]
            left, doubt = self._impose(left, zone, varying, everywhere=True)
            if doubt:
                doubtful.append(zone)
        for zone in dict.fromkeys(doubtful):
            left, _ = self._impose(left, zone, conditions[zone], everywhere=True)
            left, _ = self._impose(left, zone, conditions[zone], everywhere=True, margin=1)
        return left

    def free_modes(self, reading: Reading) -> Floats:
        """(modes, regions, candidates)"""
        left = Combinations(self.affine.in_space())
        conditions = _conditions(reading.products)
        divergences = reading.divergences
        if divergences:
            unmoved = _unmoved(conditions, divergences)
            for zone in _in_order(unmoved):
                left, _ = self._impose(left, zone, unmoved[zone], everywhere=False)
        modes = self._sweep(left, conditions).packed()
        moved = [product for product in divergences if left.regions_using(self.affine.seen_by(product.own)).any()]
        if not moved:
            return modes
        by_parts = self._sweep(left, _conditions(reading.by_parts(moved)))
        found = by_parts.packed()
        if np.all(counts_of(found) <= counts_of(modes)):
            return modes
        # A mode that is free cell by cell has been judged already, and with no large fluxes to hide a weak term.
        in_cells = {zone: listed for zone, listed in conditions.items() if zone.kind == "dx"}
        is_new = counts_of(self._sweep(by_parts, in_cells).packed()) < counts_of(found)
        new_modes = np.where(is_new[:, None], found, 0)
        merged = larger(modes, new_modes)
        return merged[: counts_of(merged).max()]


def counts_of(modes: Floats) -> Integers:
    """How many modes each region has."""
    return modes.any(axis=2).sum(axis=0)


def larger(first: Floats, second: Floats) -> Floats:
    """In each region, the set with more modes."""
    most = max(len(first), len(second))
    padded = [np.pad(modes, ((0, most - len(modes)), (0, 0), (0, 0))) for modes in (first, second)]
    first_has_more = counts_of(first) >= counts_of(second)
    return np.where(first_has_more[:, None], *padded)


def free_modes(form: PreparedForm, affine: AffineFields) -> tuple[Floats, Floats]:
    """Those of the trial function, and those of the test function, each as (modes, regions, candidates)."""
    search = _Search(form, affine)
    trial, test = (Reading(form, affine.space, role, search.zones) for role in (TRIAL, TEST))
    right = search.free_modes(trial)
    is_symmetric = all(set(trial.products[zone]) == set(test.products[zone]) for zone in search.zones)
    return right, right if is_symmetric else search.free_modes(test)
