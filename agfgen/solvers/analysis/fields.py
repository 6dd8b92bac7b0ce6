"""Measures a vector field by field and region by region, because each may have a scale of its own."""

from dataclasses import dataclass

import numpy as np

from agfgen.assembly.operators import BlockOperator
from agfgen.parallel import world
from agfgen.spaces.space import FunctionSpace, Space

_ALIKE = 1e4  # the most that the diagonals of a vector's components differ, if it is one quantity
_WELL_FILLED = 0.25  # of a cell

Table = np.ndarray  # (regions, fields)


def regions_of(space: Space) -> np.ndarray:
    """The connected region of each unknown."""
    regions = space.domain.mesh.regions
    return np.concatenate([np.repeat(regions[part.dofmap.node_to_piece], part.components) for part in space.parts])


def unknowns_in(space: Space, cells: np.ndarray) -> np.ndarray:
    """Whether each unknown is at a node of the cells that are marked."""
    marks = []
    for part in space.parts:
        marked = np.zeros(part.dofmap.count, bool)
        marked[part.dofmap.piece_to_nodes[cells]] = True
        marks.append(np.repeat(marked[: part.dofmap.owned], part.components))
    return np.concatenate(marks)


def typical(values: np.ndarray) -> float:
    """The median magnitude, from a sample."""
    return float(world.typical(abs(values[:: 1 + len(values) // 10_007])))


def _is_one_quantity(space: FunctionSpace, diagonal: np.ndarray) -> bool:
    """A component of a velocity is measured against the whole of it. One of several species is not."""
    if set(space.shape) != {space.domain.dim}:
        return space.components == 1
    sizes = [typical(diagonal[component :: space.components]) for component in range(space.components)]
    return max(sizes) <= _ALIKE * min(sizes)


@dataclass(frozen=True)
class Field:
    """A part of a space, or one `component` of it. `unknowns` are its places in a vector."""

    part: int
    component: int | None
    unknowns: slice

    def __str__(self) -> str:
        return ("" if self.component is None else f"component {self.component} of ") + f"field {self.part}"


class Fields:
    """Only the unknowns of whole cells are measured, or if a region has none, those of its well-filled cells.

    The others may lie far outside the domain, where their values mean little.
    """

    def __init__(self, operator: BlockOperator) -> None:
        space = operator.test
        mesh = space.domain.mesh
        self.members: list[Field] = []
        for number, (part, place) in enumerate(zip(space.parts, space.part_slices, strict=True)):
            if _is_one_quantity(part, operator.blocks[number][number].diagonal()):
                self.members.append(Field(number, None, place))
            else:
                for component in range(part.components):
                    unknowns = slice(place.start + component, place.stop, part.components)
                    self.members.append(Field(number, component, unknowns))
        self.shape = mesh.region_count, len(self.members)
        self._size = space.local_size
        self._regions = regions_of(space) if mesh.region_count > 1 else None
        has_whole = mesh.regions_with(np.flatnonzero(mesh.fractions == 1))
        self._measured = unknowns_in(space, mesh.fractions >= np.where(has_whole, 1, _WELL_FILLED)[mesh.regions])
        self._counts = np.maximum(self.sums(self._measured), 1)

    def is_one_field(self, part: int) -> bool:
        return any(field.part == part and field.component is None for field in self.members)

    def sums(self, values: np.ndarray) -> Table:
        """Over all unknowns, measured or not."""
        sums = np.zeros(self.shape)
        for column, field in zip(sums.T, self.members, strict=True):
            own = values[field.unknowns]
            column[:] = (
                own.sum() if self._regions is None else np.bincount(self._regions[field.unknowns], own, len(column))
            )
        return world.total(sums)

    def mean(self, values: np.ndarray) -> Table:
        return self.sums(values * self._measured) / self._counts

    def rms(self, values: np.ndarray) -> Table:
        squares = values * self._measured
        squares *= squares
        return np.sqrt(self.sums(squares) / self._counts)

    def largest(self, values: np.ndarray) -> Table:
        magnitudes = abs(values) * self._measured
        found = np.zeros(self.shape)
        for column, field in zip(found.T, self.members, strict=True):
            if self._regions is None:
                column[:] = magnitudes[field.unknowns].max(initial=0)
            else:
                np.maximum.at(column, self._regions[field.unknowns], magnitudes[field.unknowns])
        return world.largest(found)

    def spread(self, table: Table) -> np.ndarray:
        """Each unknown's entry of a table. One row, or one column, stands for all."""
        values = np.empty(self._size)
        for column, field in zip(np.broadcast_to(table, self.shape).T, self.members, strict=True):
            values[field.unknowns] = column[0 if self._regions is None else self._regions[field.unknowns]]
        return values
