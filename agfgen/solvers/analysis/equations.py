"""An assembled system, with all that is known of it before a method is chosen."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agfgen.arrays import DOUBLE, Flags, Floats
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import BlockOperator
from agfgen.jit.library import load_all
from agfgen.jit.staples import vectors_source
from agfgen.linalg import vectors
from agfgen.solvers.analysis.fields import Fields, Table
from agfgen.solvers.analysis.saddle import Saddle, find_saddle
from agfgen.solvers.analysis.scaling import Scales, noise
from agfgen.solvers.analysis.slivers import LIGHT, Hold, sliver_unknowns, speck_unknowns
from agfgen.solvers.nullspace.space import NullSpace


@dataclass(frozen=True)
class Sizes:
    """Of a solution, in each region and field. `own` is its root mean square.

    `gross` is how large it would be if nothing cancelled in its equations. That is far more for the velocity of a
    fluid at rest. It is zero where the data cannot reach, and where nothing is measured.
    """

    own: Table
    gross: Table

    def excess(self, errors: Table, of_own: float, of_gross: float) -> float:
        """How far the worst error is above the larger of two shares."""
        return float(self.ratios(errors, of_own, of_gross).max())

    def ratios(self, errors: Table, of_own: float, of_gross: float) -> Table:
        allowed = np.maximum(of_own * self.own, of_gross * self.gross)
        ratios = np.divide(errors, allowed, out=np.zeros(errors.shape), where=self.gross != 0)
        return np.where(np.isnan(ratios), np.inf, ratios)

    def is_like(self, other: "Sizes | None") -> bool:
        """Whether the fields of each region stand in about the same proportions."""
        if other is None or np.any((self.gross > 0) & (other.gross == 0)):
            return False
        ratios = np.ma.masked_equal(self.gross, 0) / other.gross
        has_changed = ratios.max(axis=1) > 100 * ratios.min(axis=1)
        return not np.ma.filled(has_changed, False).any()


class Equations:
    """A form and its operator, with the means to measure their solutions and residuals."""

    null: NullSpace | None = None  # what the system leaves free, if anything
    slivers: Flags  # (unknowns,): those that a light hold applies to
    specks: Flags  # (unknowns,): those of the slivers whose whole region is tiny
    unheld: BlockOperator  # `operator`, with holds on the specks alone

    def __init__(self, form: PreparedForm, operator: BlockOperator) -> None:
        load_all([vectors_source(DOUBLE), *operator.sources(DOUBLE)])
        self.form = form
        self.space = operator.test
        self.operator = operator
        self.fields = Fields(operator)
        self.scales = Scales(operator, self.fields)
        self.is_aggregated = all(part.extension for part in self.space.parts)
        self.slivers = sliver_unknowns(self.space, LIGHT.fraction)
        self.has_slivers = vectors.any_nonzero(self.slivers)
        self.specks = self.slivers & speck_unknowns(self.space) if self.has_slivers else self.slivers
        self.has_specks = self.has_slivers and vectors.any_nonzero(self.specks)
        self.unheld = operator

    def holding(self, hold: Hold) -> "Equations":
        """With the unknowns of slivers held by a shift of the diagonal."""
        slivers = sliver_unknowns(self.space, hold.fraction)
        if not vectors.any_nonzero(slivers):
            return self
        held = copy.copy(self)
        held.operator = self.operator.stiffened(hold.shift * slivers / self.scales.symmetric**2, alike=True)
        if self.has_specks:
            held.unheld = self.unheld.stiffened(hold.shift * self.specks / self.scales.symmetric**2, alike=True)
        return held

    @cached_property
    def saddle(self) -> Saddle | None:
        return find_saddle(self.form, self.space)

    @cached_property
    def has_constraint(self) -> bool:
        """Whether a part, such as a pressure, has no term of its own inside the cells."""
        held = set()
        for prepared in self.form.integrals:
            if prepared.integral.measure.kind != "dx":
                continue
            for term in prepared.terms:
                if term.test and term.trial and term.test.part == term.trial.part:
                    held.add(term.test.part)
        return len(held) < len(self.space.parts) or self.saddle is not None

    @property
    def is_well_posed(self) -> bool:
        """Whether every unknown has enough of the domain to be fixed by."""
        return self.is_aggregated and not self.has_slivers

    @property
    def nullity(self) -> int:
        """How many modes are free, in all regions together."""
        return int(self.null.used.sum()) if self.null else 0

    def is_laid_out_like(self, other: "Equations") -> bool:
        """Whether two systems on one space have the same fields, and as many free modes in each region."""
        if self.fields.members != other.fields.members:
            return False
        if self.null and other.null:
            return np.array_equal(self.null.used, other.null.used)
        return not self.null and not other.null

    def centre(self, x: Floats) -> Floats:
        """Takes the free modes off a solution, in place."""
        return self.null.centre(x) if self.null else x

    def balance(self, b: Floats) -> Floats:
        """Takes any net source off a right-hand side, in place."""
        return self.null.balance(b) if self.null else b

    def residual(self, b: Floats, x: Floats, held: bool = True) -> Floats:
        image = (self.operator if held else self.unheld) @ x
        return self.balance(vectors.subtract(b, image, out=image))

    def norm(self, residual: Floats) -> float:
        """It is free of the equations' units."""
        return vectors.weighted_norm(self.scales.rows, residual)

    def balanced_norm(self, residual: Floats) -> float:
        return self.norm(self.null.balance(residual.copy()) if self.null else residual)

    def gross(self, x: Floats) -> Floats:
        """About the size of the terms in each row of the product with x."""
        signed = noise(len(x))
        image = self.operator @ vectors.multiply(signed, x, out=signed)
        return np.abs(image, out=image)

    def effect(self, residual: Floats) -> Table:
        """By how much each field would have to change to mend a residual, if each unknown moved alone."""
        changes = vectors.multiply(self.scales.symmetric, residual, out=np.empty(len(residual)))
        vectors.multiply(self.scales.symmetric, changes, out=changes)
        return self.fields.rms(changes)

    def sizes(self, b: Floats, x: Floats) -> Sizes:
        own = self.fields.rms(x)
        has_data = self.fields.sums(b != 0) > 0
        is_reached = has_data @ self.scales.reaches.T
        gross = np.maximum(own, self.effect(self.gross(x)))
        return Sizes(own, gross * is_reached)

    def sizes_by_volume(self, x: Floats, sizes: Sizes) -> Sizes:
        """Its `sizes` once more, as integrals."""
        own = self.fields.by_volume(x)
        gross = self.fields.by_volume(self.gross(x) * self.scales.symmetric**2)
        return Sizes(own, np.maximum(own, gross) * (sizes.gross != 0))


@dataclass(frozen=True)
class Solution:
    """`uncertainty` is what rounding, or an iteration that stalled, may have left in each region and field."""

    x: Floats  # (unknowns,)
    iterations: int
    residual: float  # against the right-hand side
    sizes: Sizes
    uncertainty: Table
    is_fragile: bool = False  # whether the error of the cut rules could move its level
