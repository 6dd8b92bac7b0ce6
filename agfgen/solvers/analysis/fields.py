"""Measures a vector field by field and region by region, because each may have a scale of its own."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.assembly.operators import BlockOperator
from agfgen.linalg import vectors
from agfgen.spaces.space import FunctionSpace, Space

_ALIKE = 1e4  # the most that the diagonals of a vector's components differ, if it is one quantity
_WELL_FILLED = 0.25  # of a cell
_SAMPLE = 10_007  # entries

Table: TypeAlias = Floats  # (regions, fields)


def regions_of(space: Space) -> Integers:
    """The connected region of each unknown."""
    regions = space.domain.mesh.regions
    return np.concatenate([np.repeat(regions[part.dofmap.node_to_piece], part.components) for part in space.parts])


def unknowns_in(space: Space, pieces: Flags) -> Flags:
    """Whether each unknown is at a node of the pieces that are marked."""
    marks = []
    for part in space.parts:
        marked = np.zeros(part.dofmap.count, bool)
        marked[part.dofmap.piece_to_nodes[pieces]] = True
        marks.append(np.repeat(marked[: part.dofmap.owned], part.components))
    return np.concatenate(marks)


def typical(values: Floats) -> float:
    """The median magnitude, from a sample."""
    return vectors.median(abs(values[:: 1 + len(values) // _SAMPLE]))


def _is_one_quantity(space: FunctionSpace, diagonal: Floats) -> bool:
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


def _fields_of(operator: BlockOperator) -> list[Field]:
    space = operator.test
    fields = []
    for number, (part, unknowns) in enumerate(zip(space.parts, space.part_slices, strict=True)):
        if _is_one_quantity(part, operator.blocks[number][number].diagonal()):
            fields.append(Field(number, None, unknowns))
        else:
            for component in range(part.components):
                strided = slice(unknowns.start + component, unknowns.stop, part.components)
                fields.append(Field(number, component, strided))
    return fields


def _measured_unknowns(space: Space) -> Flags:
    """Those of whole cells, or if a region has none, those of its well-filled pieces.

    The others may lie far outside the domain, where their values mean little.
    """
    mesh = space.domain.mesh
    has_whole = mesh.regions_with(mesh.fractions == 1)
    least_fractions = np.where(has_whole, 1, _WELL_FILLED)
    return unknowns_in(space, mesh.fractions >= least_fractions[mesh.regions])


class Fields:
    """The fields of a system. Their tables have this `shape`: a row for each region, and a column for each member."""

    def __init__(self, operator: BlockOperator) -> None:
        space = operator.test
        self._space = space
        self.members = _fields_of(operator)
        self._region_count = space.domain.mesh.region_count
        self.shape = self._region_count, len(self.members)
        self._slices = [field.unknowns for field in self.members]
        self._unknown_to_region = regions_of(space) if self._region_count > 1 else None
        self._measured = _measured_unknowns(space)  # (unknowns,)
        self._counts = np.maximum(self.sums(self._measured), 1)  # (regions, fields)

    def is_one_field(self, part: int) -> bool:
        return any(field.part == part and field.component is None for field in self.members)

    def sums(self, values: Floats | Flags) -> Table:
        """Over all unknowns, measured or not."""
        return vectors.sums_by_label(values, self._unknown_to_region, self._region_count, self._slices)

    def rms(self, values: Floats) -> Table:
        squares = values * self._measured
        squares *= squares
        return np.sqrt(self.sums(squares) / self._counts)

    def levels(self, values: Floats) -> Table:
        """The root mean square of what is constant in each: of the means of its components."""
        measured = values * self._measured
        levels = np.empty(self.shape)
        for level, field, counts in zip(levels.T, self.members, self._counts.T, strict=True):
            width = self._space.parts[field.part].components if field.component is None else 1
            start, stop, step = field.unknowns.indices(len(values))
            components = [slice(start + number, stop, step * width) for number in range(width)]
            sums = vectors.sums_by_label(measured, self._unknown_to_region, self._region_count, components)
            level[:] = np.sqrt(width * np.sum(sums**2, axis=1)) / counts
        return levels

    @cached_property
    def _volumes(self) -> Floats:
        """(unknowns,): of their cells, or 0 if they are not measured."""
        volumes = self._space.domain.mesh.leaves.volumes
        by_part = [np.repeat(volumes[part.dofmap.node_to_piece], part.components) for part in self._space.parts]
        return np.concatenate(by_part) * self._measured

    def by_volume(self, values: Floats) -> Table:
        """About the integral of the magnitude, in which a few large cells count as much as many small ones."""
        return self.sums(abs(values) * self._volumes)

    def largest(self, values: Floats) -> Table:
        magnitudes = abs(values) * self._measured
        return vectors.maxima_by_label(magnitudes, self._unknown_to_region, self._region_count, self._slices)

    def spread(self, table: Table) -> Floats:
        """Each unknown's entry of a table. One row, or one column, stands for all."""
        values = np.empty(len(self._measured))
        for column, unknowns in zip(np.broadcast_to(table, self.shape).T, self._slices, strict=True):
            regions = 0 if self._unknown_to_region is None else self._unknown_to_region[unknowns]
            values[unknowns] = column[regions]
        return values
