"""Gaussian elimination in which every number carries a bound on its rounding.

A value counts as zero only if the terms that make it up cancel. Its size does not matter, so neither do units.
"""

import copy
from dataclasses import dataclass

import numpy as np

from agfgen.arrays import Flags, Floats, Integers

ROUNDING = 32 * np.finfo(float).eps  # of a term, from the steps that compute it


@dataclass(frozen=True)
class Rows:
    """Linear conditions on the weights of some candidates. Each holds in one region."""

    regions: Integers  # (rows,)
    candidates: Integers  # (columns,)
    values: Floats  # (rows, columns)
    errors: Floats  # (rows, columns)

    def __getitem__(self, chosen: Integers) -> "Rows":
        return Rows(self.regions[chosen], self.candidates, self.values[chosen], self.errors[chosen])


class Combinations:
    """In each region, a basis of the combinations of candidates that meet all conditions so far.

    `basis` and `errors` are (regions, candidates, combinations). A combination that has been ruled out is zero.
    `pivots` are the rows that have ruled one out, since this was made or copied.
    """

    def __init__(self, allowed: Flags) -> None:
        self.basis = allowed[:, :, None] * np.eye(allowed.shape[1])
        self.errors = np.zeros_like(self.basis)
        self.pivots: list[Rows] = []

    def copy(self) -> "Combinations":
        duplicate = copy.copy(self)
        duplicate.basis = self.basis.copy()
        duplicate.errors = self.errors.copy()
        duplicate.pivots = []
        return duplicate

    @property
    def in_use(self) -> Flags:
        """(candidates,): whether any combination that is left holds each."""
        return np.asarray(self.basis.any(axis=(0, 2)))

    def regions_using(self, candidates: list[int]) -> Flags:
        """Whether any combination that is left in each region holds one of the candidates."""
        return np.asarray(self.basis[:, candidates].any(axis=(1, 2)))

    def impose(self, rows: Rows, margin: float) -> bool:
        """Rules out what violates a row by `margin` times its rounding. Says whether a lesser violation remains."""
        doubt = False
        while len(rows.regions):
            combinations, values, bounds = self._evaluate(rows)
            clarity = np.where(abs(values) > bounds, abs(values) / np.maximum(bounds, np.finfo(float).tiny), 0)
            best = clarity.max(axis=1, initial=0)
            violated = np.flatnonzero(best)
            violated = violated[np.argsort(-best[violated], kind="stable")]
            _, first_in_region = np.unique(rows.regions[violated], return_index=True)
            pivots = violated[first_in_region]
            doubt |= bool(np.any(best[pivots] < margin))
            pivots = pivots[best[pivots] >= margin]
            if len(pivots):
                self.pivots.append(rows[pivots])
                leads = clarity[pivots].argmax(axis=1)
                self._eliminate(rows.regions[pivots], combinations, values[pivots], bounds[pivots], leads)
            has_changed = np.isin(rows.regions[violated], rows.regions[pivots])
            rows = rows[violated[has_changed]]
        return doubt

    def _evaluate(self, rows: Rows) -> tuple[Integers, Floats, Floats]:
        """The combinations that the rows bear on, and each row's value for each, with a bound on its rounding."""
        basis = self.basis[:, rows.candidates]
        combinations = np.flatnonzero(basis.any(axis=(0, 1)))
        regions = rows.regions if len(basis) > 1 else [0]
        basis = basis[:, :, combinations][regions]
        errors = self.errors[:, rows.candidates][:, :, combinations][regions]

        def product(left: Floats, right: Floats) -> Floats:
            return np.einsum("...c,...ck->...k", left, right)

        bounds = product(rows.errors, abs(basis)) + product(abs(rows.values), errors)
        return combinations, product(rows.values, basis), bounds

    def _eliminate(
        self, regions: Integers, combinations: Integers, values: Floats, bounds: Floats, leads: Integers
    ) -> None:
        """In each region, spends the leading combination to make the others meet one row."""
        each = np.arange(len(regions))
        pivots = values[each, leads][:, None]
        ratios = np.where(abs(values) > bounds, values / pivots, 0)[:, None]
        ratio_errors = (bounds[:, None] + abs(ratios) * bounds[each, leads][:, None, None]) / abs(pivots[:, None])
        chosen = np.ix_(regions, np.arange(self.basis.shape[1]), combinations)
        basis = self.basis[chosen]
        errors = self.errors[chosen]
        lead = basis[each, :, leads][:, :, None]
        errors += abs(ratios) * errors[each, :, leads][:, :, None] + ratio_errors * abs(lead)
        basis -= ratios * lead
        basis[each, :, leads] = 0
        errors[each, :, leads] = 0
        self.basis[chosen] = np.where(abs(basis) > errors, basis, 0)
        self.errors[chosen] = errors

    def packed(self) -> Floats:
        """(modes, regions, candidates): the combinations that are left, with zeros where a region has fewer."""
        left = self.basis.any(axis=1)
        most = left.sum(axis=1).max()
        order = np.argsort(~left, axis=1, kind="stable")[:, :most]
        return np.take_along_axis(self.basis, order[:, None], axis=2).transpose(2, 0, 1)
