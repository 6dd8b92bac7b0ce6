"""Sorts the terms of an integral by the parts of the spaces that they join, and integrates them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from agfgen.arrays import Floats
from agfgen.codegen.integrand import Derivative
from agfgen.codegen.kernels import pair_source
from agfgen.codegen.source import Source
from agfgen.codegen.terms import Term
from agfgen.elements.element import Element
from agfgen.jit.library import Struct, load
from agfgen.spaces.constraints import child_weights
from agfgen.spaces.points import PointBatch
from agfgen.spaces.space import FunctionSpace, Space


@dataclass(frozen=True, order=True)
class BlockTerm:
    """A term within a block."""

    test_component: int
    trial_component: int
    test_orders: tuple[int, ...]
    trial_orders: tuple[int, ...]
    factor: int
    field: int


@dataclass(frozen=True, eq=False)
class Block:
    """The terms of one integral that join one part of the test space to one of the trial space, on given sides.

    If each component meets only itself, and all alike, one scalar matrix stands for all `copies` of it.
    """

    parts: tuple[int, int]
    sides: tuple[int, int]
    test: FunctionSpace
    trial: FunctionSpace | None
    terms: tuple[BlockTerm, ...]
    copies: int

    @property
    def components(self) -> tuple[int, int]:
        """Of the rows and the columns of one copy."""
        trial_components = self.trial.components if self.trial else 1
        return self.test.components // self.copies, trial_components // self.copies

    @property
    def elements(self) -> tuple[Element, Element]:
        return self.test.element, self.trial.element if self.trial else Element("P", 0, self.test.domain.dim)

    @property
    def source(self) -> Source:
        return pair_source(*self.elements)

    def integrate(self, points: PointBatch, factors: Floats, fields: Floats) -> Floats:
        """Local matrices: (entity, test component, trial component, test node, trial node)."""
        height, width = self.components
        scales = [points.derivative_scale(tuple(np.add(t.test_orders, t.trial_orders))) for t in self.terms]
        terms = Struct(
            "agf_terms",
            size=len(self.terms),
            matrices=height * width,
            matrix=np.array([term.test_component * width + term.trial_component for term in self.terms], np.int32),
            field=np.array([term.field for term in self.terms], np.int32),
            orders=np.array([(term.test_orders, term.trial_orders) for term in self.terms], np.int32),
            factor=factors[[term.factor for term in self.terms]] * scales,
            shift=np.array([points.shift(side) for side in self.sides]),
        )
        local = np.empty((points.size, height, width, *(element.size for element in self.elements)))
        kernel = load(self.source)
        integrate = kernel.integrate_whole if points.rule.lines else kernel.integrate_cut
        integrate(points.struct, terms, fields, local)
        for child, entities in points.stand_ins(self.sides[0]):
            local[entities] = child_weights(self.test.element)[child].T @ local[entities]
        for child, entities in points.stand_ins(self.sides[1]) if self.trial else ():
            local[entities] = local[entities] @ child_weights(self.elements[1])[child]
        return local


def _scalar_copy(terms: list[BlockTerm], components: int) -> list[BlockTerm] | None:
    """The terms of the first component, if all others repeat them."""
    first = [term for term in terms if term.test_component == term.trial_component == 0]
    repeated = [replace(term, test_component=c, trial_component=c) for c in range(components) for term in first]
    return first if repeated == terms else None


def blocks_of(terms: Sequence[Term], test: Space, trial: Space | None) -> Iterator[Block]:
    """Terms with a derivative that is zero in the space are left out."""
    groups = defaultdict(list)
    absent = Derivative(0, 0, 0, (0,) * test.domain.dim)
    for term in terms:
        v = term.test or absent
        u = term.trial or absent
        entry = BlockTerm(v.component, u.component, v.orders, u.orders, term.factor, term.field)
        groups[(v.part, u.part), (v.side, u.side)].append(entry)
    for (parts, sides), group in groups.items():
        test_part = test.parts[parts[0]]
        trial_part = trial.parts[parts[1]] if trial else None
        trial_order = trial_part.order if trial_part else 0
        kept = sorted(t for t in group if max(t.test_orders) <= test_part.order and max(t.trial_orders) <= trial_order)
        is_square = trial_part is not None and trial_part.components == test_part.components
        scalar = _scalar_copy(kept, test_part.components) if is_square else None
        if scalar:
            yield Block(parts, sides, test_part, trial_part, tuple(scalar), copies=test_part.components)
        elif kept:
            yield Block(parts, sides, test_part, trial_part, tuple(kept), copies=1)
