"""The refinement that would resolve some thin places."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.refinement import Size

_FEW_CELLS = 30_000  # so few that a name is the better advice, being the simpler
_LAYERS = 4  # of fine cells along a wall that is refined


class Cure(NamedTuple):
    """The arguments of `refine`: some names, or else the corners of a box."""

    names: tuple[str, ...]
    corners: tuple[tuple[float, ...], ...]
    levels: int
    size: Size

    def as_call(self) -> str:
        where = repr(self.names[0] if len(self.names) == 1 else self.names)
        return f"domain.refine({where if self.names else f'ag.Box{self.corners}'}, {self.levels})"


Spelling: TypeAlias = Callable[[Cure], str] | None  # writes a cure as the user would, if there is a way to


def _rounded_outwards(box: Floats) -> tuple[tuple[float, ...], ...]:
    digits = 2 - math.floor(math.log10((box[1] - box[0]).min()))
    margins = np.array([[-0.5], [0.5]]) * 10.0**-digits
    return tuple(tuple(round(value, digits) + 0.0 for value in corner) for corner in (box + margins).tolist())


def cure_for(mesh: CutMesh, coordinates: Floats, spans: Floats, labels: Integers, levels: int) -> Cure:
    """For the walls with these `labels`, within `spans` of some places. It takes what adds the fewer cells."""
    grid = mesh.forest.grid
    margins = spans[:, None]
    box = np.clip([(coordinates - margins).min(axis=0), (coordinates + margins).max(axis=0)], 0, grid.cells)
    in_box = np.prod((box[1] - box[0]) * 2**levels)

    walls = mesh.cut_cells.all_walls
    area = mesh.total(walls.areas[np.isin(walls.labels, labels)].sum())
    along_walls = _LAYERS * area * grid.spacing.max() / grid.spacing.prod() * 2 ** (levels * (grid.dim - 1))
    names = (*mesh.names, *mesh.material_names)
    if area and along_walls <= max(in_box, _FEW_CELLS):
        chosen = tuple(names[label] for label in np.unique(labels))
        return Cure(chosen, (), levels, Size(along_walls, along_walls / _LAYERS))
    return Cure((), _rounded_outwards(grid.points(box)), levels, Size(in_box, 0))
