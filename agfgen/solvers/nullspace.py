"""Fields that a system fixes only up to a constant, such as the pressure in a closed region. They get zero mean."""

from dataclasses import dataclass

import numpy as np

from agfgen.assembly.assemble import assemble
from agfgen.assembly.operators import BlockOperator
from agfgen.errors import AgfgenError, warn
from agfgen.forms.arguments import TestFunction
from agfgen.forms.data import entries
from agfgen.forms.form import dx
from agfgen.ranks import world
from agfgen.solvers.scaling import noise
from agfgen.spaces.space import FunctionSpace

# A constant leaves only rounding in its own equations, but the error of the cut rules in the others.
_OWN_TOLERANCE, _BULK_TOLERANCE, _COUPLED_TOLERANCE = 1e-8, 1e-13, 1e-4
# A net source, against all sources, that is put down to quadrature: silently, and with a warning.
_NEGLIGIBLE, _TOLERATED = 1e-5, 1e-3


@dataclass(frozen=True)
class _Floating:
    """One component of one part, on the regions where it floats."""

    space: FunctionSpace
    offset: int  # of the part's first unknown
    unknowns: np.ndarray
    regions: np.ndarray  # of those unknowns
    weights: np.ndarray  # of those unknowns in their region's mean
    is_multiplier: bool
    count: int  # of regions

    def sums(self, values: np.ndarray) -> np.ndarray:
        return world.total(np.bincount(self.regions, values, self.count))


def _regions(space: FunctionSpace) -> np.ndarray:
    """Of each unknown."""
    return np.repeat(space.domain._mesh.regions[space._nodes.home_cells], space.components)


def _floating_regions(operator: BlockOperator, part: int, component: int, diagonal: np.ndarray) -> np.ndarray:
    space = operator.trial.parts[part]
    mesh, constant = space.domain._mesh, np.zeros(space._size)
    constant[component :: space.components] = 1
    floating = np.ones(mesh.region_count, bool)
    for i in sorted(range(len(operator.blocks)), key=lambda i: i != part):
        block = operator.blocks[i][part]
        image = block @ constant
        if i == part:
            nodes = space._nodes
            bulk = ~mesh.aggregates.holds_cut[nodes.home_cells] & (np.diff(nodes.dependents.indptr)[: nodes.owned] == 0)
            limit = np.repeat(np.where(bulk & space.continuous, _BULK_TOLERANCE, _OWN_TOLERANCE), space.components)
            limit *= abs(diagonal)
            if not space.continuous:  # a jump across a periodic seam may cancel on the diagonal, and leave rounding
                limit += 1e-14 * world.largest(abs(diagonal).max(initial=0))
        else:
            typical = abs(block @ (constant * noise(space._size)))
            sample, most = typical[:: 1 + len(typical) // 10_007], world.largest(typical.max(initial=0))
            limit = _COUPLED_TOLERANCE * np.maximum(typical, world.typical(sample[sample > 1e-10 * most]) or most)
        floating &= ~mesh.regions_with(
            block.test._nodes.home_cells[np.flatnonzero(abs(image) > limit) // block.test.components]
        )
        if not floating.any():
            break
    return floating


class NullSpace:
    def __init__(self, operator: BlockOperator, diagonal: np.ndarray) -> None:
        self.fields: list[_Floating] = []
        for part, (space, place) in enumerate(zip(operator.trial.parts, operator.trial._slices, strict=True)):
            for component in range(space.components):
                floating = _floating_regions(operator, part, component, diagonal[place])
                if floating.any():
                    self._add(space, place.start, component, floating, len(operator.blocks) > 1 and not space.shape)

    def _add(
        self, space: FunctionSpace, offset: int, component: int, floating: np.ndarray, is_multiplier: bool
    ) -> None:
        regions, unknowns = _regions(space), np.arange(component, space._size, space.components)
        unknowns = unknowns[floating[regions[unknowns]]]
        regions, count = (np.cumsum(floating) - 1)[regions[unknowns]], int(floating.sum())
        weights = assemble(entries(TestFunction(space))[component] * dx)[unknowns]
        weights /= world.total(np.bincount(regions, weights, count))[regions]
        self.fields.append(_Floating(space, offset, offset + unknowns, regions, weights, is_multiplier, count))

    def pins(self, scale: np.ndarray) -> np.ndarray:
        """One well-posed unknown for each constant."""
        pins = [np.zeros(0, int)]
        for field in self.fields:
            merits, best = abs(field.weights) * scale[field.unknowns], np.full(field.count, -1.0)
            order = np.argsort(-merits, kind="stable")
            present, firsts = np.unique(field.regions[order], return_index=True)
            best[present] = merits[order[firsts]]
            won = np.argmax(world.collect(best), axis=0) == world.RANK
            pins.append(field.unknowns[order[firsts[won[present]]]])
        return np.concatenate(pins)

    def centre(self, x: np.ndarray) -> np.ndarray:
        """Gives a solution zero mean, in place."""
        for field in self.fields:
            x[field.unknowns] -= field.sums(field.weights * x[field.unknowns])[field.regions]
        return x

    def balance(self, b: np.ndarray) -> np.ndarray:
        """Spreads any net source evenly over its region, in place."""
        for field in self.fields:
            b[field.unknowns] -= field.sums(b[field.unknowns])[field.regions] * field.weights
        return b

    def check_solvable(self, b: np.ndarray, sizes: np.ndarray, scale: np.ndarray) -> None:
        """`sizes` are those of the data in each equation, and `scale` brings all equations to one size."""
        for field in self.fields:
            net, gross = field.sums(b[field.unknowns]), field.sums(sizes[field.unknowns])
            units, typical = 1 / scale[field.unknowns], world.typical(1 / scale[field.offset :][: field.space._size])
            rounding = 1e-10 * world.largest((scale * sizes).max(initial=0)) * field.sums(np.maximum(units, typical))
            excess = np.where(abs(net) > rounding, abs(net), 0) / np.maximum(gross, 1e-300)
            worst = int(np.argmax(excess))
            if excess[worst] > _TOLERATED:
                raise AgfgenError(f"{self._describe(field, worst, net[worst])} So there is no solution.")
            if excess[worst] > _NEGLIGIBLE:
                warn(f"{self._describe(field, worst, net[worst])} It is small, and was spread over the region.")

    @staticmethod
    def _describe(field: _Floating, region: int, net: float) -> str:
        space = field.space
        mesh, first = space.domain._mesh, field.unknowns[field.regions == region][:1]
        cells = space._nodes.home_cells[(first - field.offset) // space.components]
        where = mesh.grid._describe(np.concatenate(world.collect(mesh.positions[cells]))[0] + 0.5)
        if field.is_multiplier:
            return (
                f"The boundary data give a net flux of {abs(net):.6g} through the walls of the closed region "
                f"at {where}: balance inflow and outflow, or open a boundary with a traction condition."
            )
        return (
            f"Nothing fixes the level of the solution in the region at {where}, and its sources, or the "
            f"forces on it, add up to {net:.6g}, not zero: balance them, or give the solution's value on a boundary."
        )
