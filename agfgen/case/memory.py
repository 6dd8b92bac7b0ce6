"""Refuses a grid that the job could not solve on, before any long work."""

import math
import warnings
from typing import NamedTuple

from agfgen.domain.domain import Domain
from agfgen.domain.refinement import Size, check_size
from agfgen.errors import AgfgenError, AgfgenWarning
from agfgen.mesh.grid import Grid
from agfgen.mesh.trees import Trees
from agfgen.parallel.resources import describe_memory, idle_memory, usable_memory
from agfgen.shapes.base import Shape

_BYTES_PER_UNKNOWN = 1e3
# A closer estimate, for order 2 on a uniform grid in 3D. It covers the output too.
_BYTES_IN_OPEN_FLUID = 350
_BYTES_PER_CUT_CELL = 1e5
_CUT_CELLS_PER_FACET = 1.5  # of a wall's area, as a mean over its directions
_LEAST_ROOM = 1e7  # bytes; the idle memory is too rough an estimate to refuse a small problem by
_LEAST_WET = 0.4  # of the cells that a refinement adds, as some at a wall are solid
_COARSE_CELLS = {2: 64, 3: 16}


class _Survey(NamedTuple):
    fluid_fraction: float
    cut_cells: float


def _survey(grid: Grid, shape: Shape | None) -> _Survey:
    """Volumes and areas are right even on a grid that is far too coarse for a flow."""
    if shape is None:
        return _Survey(1.0, 0.0)
    cells = [min(count, _COARSE_CELLS[grid.dim]) for count in grid.cells]
    coarse = Grid(grid.lower.tolist(), grid.upper.tolist(), cells)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AgfgenWarning)
        try:
            mesh = Domain(coarse, shape).mesh
        except AgfgenError:
            return _Survey(1.0, math.inf)
    wall_area = sum(group.cut.usual.walls.weights.sum() for group in mesh.cut_cells.groups)
    facets = mesh.total(wall_area) * grid.spacing.max() / math.prod(grid.spacing)
    return _Survey(mesh.volume / math.prod(coarse.extent), _CUT_CELLS_PER_FACET * facets)


def _unknowns_per_cell(dim: int, order: int) -> int:
    velocities = dim * order**dim
    pressures = math.comb(order - 1 + dim, dim)
    return velocities + pressures


def _most_unknowns() -> float:
    return max(usable_memory() - idle_memory(), _LEAST_ROOM) / _BYTES_PER_UNKNOWN


def most_cells(dim: int, order: int) -> float:
    """The count of cells full of fluid that the memory has room for."""
    return _most_unknowns() / _unknowns_per_cell(dim, order)


def _refusal(cells: str, unknowns: float, needed: float, cure: str) -> AgfgenError:
    needed += idle_memory()
    return AgfgenError(
        f"{cells} cells give about {unknowns:,.0f} unknowns, which need about {needed / 1e9:,.1f} GB. "
        f"{describe_memory()}. {cure}"
    )


def check_memory(grid: Grid, shape: Shape | None, order: int) -> None:
    room = _most_unknowns()
    unknowns: float = math.prod(grid.cells) * _unknowns_per_cell(grid.dim, order)
    if unknowns <= room:
        return
    survey = _survey(grid, shape)
    unknowns *= survey.fluid_fraction
    needed = unknowns * _BYTES_PER_UNKNOWN
    if grid.dim == 3 and order == 2:
        needed = min(needed, unknowns * _BYTES_IN_OPEN_FLUID + survey.cut_cells * _BYTES_PER_CUT_CELL)
    if needed > room * _BYTES_PER_UNKNOWN:
        raise _refusal(" x ".join(map(str, grid.cells)), unknowns, needed, "Use fewer cells.")


def check_wet_cells(count: float, dim: int, order: int) -> None:
    """Of a refined grid."""
    if count > most_cells(dim, order):
        cells = f"About {float(f'{count:.3g}'):,.0f} wet"
        unknowns = count * _unknowns_per_cell(dim, order)
        raise _refusal(cells, unknowns, unknowns * _BYTES_PER_UNKNOWN, "Use fewer levels, or refine a smaller part.")


def check_growth(order: int, trees: Trees, added: Size) -> None:
    """Before the cells are cut, when only a bound on the wet ones is known."""
    check_size(trees, added)
    new_cells = trees.leaf_count - math.prod(trees.grid.cells) + added.cells
    check_wet_cells(_LEAST_WET * new_cells, trees.grid.dim, order)
