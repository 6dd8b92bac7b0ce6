"""Finds the affine fields that a form leaves free. They include constants, rigid motions and shared levels.

The answer comes from the terms of the form, not from the matrix, so the weakest term still fixes a level.
"""

from collections.abc import Iterator

import numpy as np

from agfgen.assembly.integrals import PreparedForm
from agfgen.cut.batch import CellBatch
from agfgen.forms.arguments import TEST, TRIAL
from agfgen.parallel import world
from agfgen.solvers.nullspace.affine import AffineFields
from agfgen.solvers.nullspace.conditions import Condition, Product, Reading, Zone, conditions_of, zones_of
from agfgen.solvers.nullspace.elimination import Combinations
from agfgen.solvers.nullspace.points import Points, batches, one_in_each_region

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


class _Search:
    def __init__(self, form: PreparedForm, affine: AffineFields) -> None:
        self.form = form
        self.affine = affine
        self.zones = zones_of(form)
        self._samples: dict[Zone, list[Points]] = {}

    def _open(self, left: Combinations, conditions: list[Condition]) -> tuple[list[Condition], np.ndarray]:
        """The conditions, less the products that see nothing that is left, and the regions where they matter."""
        wanted = left.basis.any(axis=(0, 2))
        kept = [tuple(p for p in c if wanted[self.affine.seen_by(p.own)].any()) for c in conditions]
        seen = {candidate for condition in kept for p in condition for candidate in self.affine.seen_by(p.own)}
        return [condition for condition in kept if condition], left.regions_using(sorted(seen))

    def _sample(self, zone: Zone) -> list[Points]:
        if zone not in self._samples:
            self._samples[zone] = [
                Points(zone, entities, batch, self.affine)
                for entities in zone.entities
                for batch in batches(zone, entities, one_in_each_region(zone, entities, self.affine))
            ]
        return self._samples[zone]

    def _everywhere(self, zone: Zone, left: Combinations, conditions: list[Condition]) -> Iterator[Points]:
        """The points of all regions in which the conditions still have something to rule out."""

        def waiting(entities: CellBatch, chosen: np.ndarray) -> np.ndarray:
            return chosen[self._open(left, conditions)[1][self.affine.mesh.regions[entities.pieces[chosen]]]]

        for entities in zone.entities:
            for batch in batches(zone, entities, waiting(entities, np.arange(len(entities)))):
                if len(batch := waiting(entities, batch)):
                    yield Points(zone, entities, batch, self.affine)

    def _impose(
        self, start: Combinations, zone: Zone, conditions: list[Condition], everywhere: bool, margin: float = _CLEAR
    ) -> tuple[Combinations, bool]:
        """What is left, and whether that may still violate a condition by less than the margin."""
        conditions = self._open(start, conditions)[0]
        if not conditions:
            return start, False
        _ = zone.entities  # all ranks make them together
        left = start.copy()
        doubt = False
        with world.apart():
            for points in self._everywhere(zone, left, conditions) if everywhere else self._sample(zone):
                for condition in self._open(left, conditions)[0]:
                    doubt |= left.impose(points.rows(condition, left.basis.any(axis=(0, 2))), margin)
        return left.agreed(start), world.anywhere(doubt)

    def _sweep(self, left: Combinations, conditions: Conditions) -> Combinations:
        """A few points rule out most of what can be. Only what survives them is tried at all points."""
        doubtful = []
        for zone in self._in_order(conditions):
            left, doubt = self._impose(left, zone, conditions[zone], everywhere=False)
            doubtful += [zone] * doubt
        for zone in self._in_order(conditions):
            varying = [
                condition
                for condition in self._open(left, conditions[zone])[0]
                if zone.kind == "ds" or not all(product.is_uniform for product in condition)
            ]
            left, doubt = self._impose(left, zone, varying, everywhere=True)
            doubtful += [zone] * doubt
        for zone in dict.fromkeys(doubtful):
            left = self._impose(left, zone, conditions[zone], everywhere=True)[0]
            left = self._impose(left, zone, conditions[zone], everywhere=True, margin=1)[0]
        return left

    @staticmethod
    def _in_order(conditions: Conditions) -> list[Zone]:
        """Facets come last. They are many, and seldom matter by then."""
        return sorted(conditions, key=lambda zone: ("dx", "ds", "dS").index(zone.kind))

    def free_modes(self, reading: Reading) -> np.ndarray:
        """(modes, regions, candidates)"""
        left = Combinations(self.affine.in_space())
        conditions = _conditions(reading.products)
        divergences = reading.divergences
        if divergences:
            unmoved = {z: [c for c in found if _is_unmoved(c, z, divergences)] for z, found in conditions.items()}
            for zone in self._in_order(unmoved):
                left = self._impose(left, zone, unmoved[zone], everywhere=False)[0]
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
        return larger(modes, found * is_new[:, None])[: np.maximum(counts_of(modes), counts_of(found) * is_new).max()]


def counts_of(modes: np.ndarray) -> np.ndarray:
    """How many modes each region has."""
    return modes.any(axis=2).sum(axis=0)


def larger(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In each region, the set with more modes."""
    most = max(len(first), len(second))
    padded = [np.pad(modes, ((0, most - len(modes)), (0, 0), (0, 0))) for modes in (first, second)]
    return np.where((counts_of(first) >= counts_of(second))[:, None], *padded)


def free_modes(form: PreparedForm, affine: AffineFields) -> tuple[np.ndarray, np.ndarray]:
    """Those of the trial function, and those of the test function, each as (modes, regions, candidates)."""
    search = _Search(form, affine)
    trial, test = (Reading(form, affine.space, role, search.zones) for role in (TRIAL, TEST))
    right = search.free_modes(trial)
    is_symmetric = all(set(trial.products[zone]) == set(test.products[zone]) for zone in search.zones)
    return right, right if is_symmetric else search.free_modes(test)
