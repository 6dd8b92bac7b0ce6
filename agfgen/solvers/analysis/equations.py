"""An assembled system, with all that is known of it before a method is chosen."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import BlockOperator
from agfgen.jit.library import load_all
from agfgen.linalg import vectors
from agfgen.parallel import world
from agfgen.solvers.analysis.fields import Fields, Table, regions_of
from agfgen.solvers.analysis.saddle import Saddle, find_saddle
from agfgen.solvers.analysis.scaling import Scales, noise
from agfgen.solvers.analysis.slivers import LIGHT, SPECK, Hold, sliver_unknowns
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
        return not np.ma.filled(ratios.max(axis=1) > 100 * ratios.min(axis=1), False).any()


class Equations:
    """`null` is None unless the system leaves something free. `unheld` is `operator` without holds on slivers.

    It keeps those on `specks`: the unknowns of regions so small that rounding would swamp them otherwise.
    """

    null: NullSpace | None = None

    def __init__(self, form: PreparedForm, operator: BlockOperator) -> None:
        load_all([vectors.SOURCE, *operator.sources])
        self.form = form
        self.space = operator.test
        self.operator = operator
        self.fields = Fields(operator)
        self.scales = Scales(operator, self.fields)
        self.is_aggregated = all(part.extension for part in self.space.parts)
        self.slivers = sliver_unknowns(self.space, LIGHT.fraction)
        self.has_slivers = world.anywhere(self.slivers.any())
        self.specks = self.slivers.copy()
        if self.has_slivers:
            mesh = self.space.domain.mesh
            self.specks &= (mesh.sum_by_region(mesh.fractions) < SPECK)[regions_of(self.space)]
        self.unheld = operator
        if world.anywhere(self.specks.any()):
            self.unheld = operator.stiffened(LIGHT.shift * self.specks / self.scales.symmetric**2, alike=True)

    def holding(self, hold: Hold) -> "Equations":
        """With the unknowns of slivers held by a shift of the diagonal."""
        slivers = sliver_unknowns(self.space, hold.fraction)
        if not world.anywhere(slivers.any()):
            return self
        held = copy.copy(self)
        held.operator = self.operator.stiffened(hold.shift * slivers / self.scales.symmetric**2, alike=True)
        return held

    @cached_property
    def saddle(self) -> Saddle | None:
        return find_saddle(self.form, self.space)

    @cached_property
    def has_constraint(self) -> bool:
        """Whether a part, such as a pressure, has no term of its own inside the cells."""
        terms = [t for p in self.form.integrals if p.integral.measure.kind == "dx" for t in p.terms]
        held = {t.test.part for t in terms if t.test and t.trial and t.test.part == t.trial.part}
        return len(held) < len(self.space.parts) or self.saddle is not None

    @property
    def is_well_posed(self) -> bool:
        """Whether every unknown has enough of the domain to be fixed by."""
        return self.is_aggregated and not self.has_slivers

    def centre(self, x: np.ndarray) -> np.ndarray:
        return self.null.centre(x) if self.null else x

    def balance(self, b: np.ndarray) -> np.ndarray:
        return self.null.balance(b) if self.null else b

    def residual(self, b: np.ndarray, x: np.ndarray, held: bool = True) -> np.ndarray:
        image = (self.operator if held else self.unheld) @ x
        return self.balance(vectors.mix(image, -1, image, 1, b))

    def norm(self, residual: np.ndarray) -> float:
        return vectors.norm(vectors.mix(np.empty(len(residual)), 1, residual, weights=self.scales.rows))

    def balanced_norm(self, residual: np.ndarray) -> float:
        return self.norm(self.null.balance(residual.copy()) if self.null else residual)

    def gross(self, x: np.ndarray) -> np.ndarray:
        """About the size of the terms in each row of the product with x."""
        signed = noise(len(x))
        image = self.operator @ vectors.mix(signed, 1, x, weights=signed)
        return np.abs(image, out=image)

    def effect(self, residual: np.ndarray) -> Table:
        """By how much each field would have to change to mend a residual, if each unknown moved alone."""
        changes = vectors.mix(np.empty(len(residual)), 1, residual, weights=self.scales.symmetric)
        return self.fields.rms(vectors.mix(changes, 1, changes, weights=self.scales.symmetric))

    def sizes(self, b: np.ndarray, x: np.ndarray) -> Sizes:
        own = self.fields.rms(x)
        is_reached = (self.fields.sums(b != 0) > 0) @ self.scales.reaches.T
        return Sizes(own, is_reached * np.maximum(own, self.effect(self.gross(x))))


@dataclass(frozen=True)
class Solution:
    """`uncertainty` is what rounding, or an iteration that stalled, may have left in each region and field."""

    x: np.ndarray
    iterations: int
    residual: float
    sizes: Sizes
    uncertainty: Table
    is_fragile: bool = False  # whether the error of the cut rules could move its level
