"""Refuses a grid that the job could not solve on, before any long work."""

import math
import warnings

from agfgen.domain.domain import Domain
from agfgen.domain.refinement import Size, check_size
from agfgen.errors import AgfgenError, AgfgenWarning
from agfgen.mesh.grid import Grid
from agfgen.mesh.trees import Trees
from agfgen.parallel.resources import describe_memory, idle_memory, usable_memory
from agfgen.shapes.base import Shape

_BYTES_PER_UNKNOWN = 1e3
_LEAST_ROOM = 1e7  # bytes; the idle memory is too rough an estimate to refuse a small problem by
_LEAST_WET = 0.4  # of the cells that a refinement adds, as some at a wall are solid
_COARSE_CELLS = {2: 64, 3: 16}


def _fluid_fraction(grid: Grid, shape: Shape) -> float:
    """Volumes are right even on a grid that is far too coarse for a flow."""
    cells = [min(count, _COARSE_CELLS[grid.dim]) for count in grid.cells]
    coarse = Grid(grid.lower.tolist(), grid.upper.tolist(), cells)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AgfgenWarning)
        try:
            return Domain(coarse, shape).mesh.volume / math.prod(coarse.extent)
        except AgfgenError:
            return 1.0


def _unknowns_per_cell(dim: int, order: int) -> int:
    velocities = dim * order**dim
    pressures = math.comb(order - 1 + dim, dim)
    return velocities + pressures


def _most_unknowns() -> float:
    return max(usable_memory() - idle_memory(), _LEAST_ROOM) / _BYTES_PER_UNKNOWN


def most_cells(dim: int, order: int) -> float:
    """The count of cells full of fluid that the memory has room for."""
    return _most_unknowns() / _unknowns_per_cell(dim, order)


def _refusal(cells: str, unknowns: float, cure: str) -> AgfgenError:
    needed = idle_memory() + unknowns * _BYTES_PER_UNKNOWN
    return AgfgenError(
        f"{cells} cells give about {unknowns:,.0f} unknowns, which need about {needed / 1e9:,.1f} GB. "
        f"{describe_memory()}. {cure}"
    )


def check_memory(grid: Grid, shape: Shape | None, order: int) -> None:
    room = _most_unknowns()
    unknowns: float = math.prod(grid.cells) * _unknowns_per_cell(grid.dim, order)
    if unknowns > room and shape is not None:
        unknowns *= _fluid_fraction(grid, shape)
    if unknowns > room:
        raise _refusal(" x ".join(map(str, grid.cells)), unknowns, "Use fewer cells.")


def check_wet_cells(count: float, dim: int, order: int) -> None:
    """Of a refined grid."""
    if count > most_cells(dim, order):
        cells = f"About {float(f'{count:.3g}'):,.0f} wet"
        raise _refusal(cells, count * _unknowns_per_cell(dim, order), "Use fewer levels, or refine a smaller part.")


def check_growth(order: int, trees: Trees, added: Size) -> None:
    """Before the cells are cut, when only a bound on the wet ones is known."""
    check_size(trees, added)
    new_cells = trees.leaf_count - math.prod(trees.grid.cells) + added.cells
    check_wet_cells(_LEAST_WET * new_cells, trees.grid.dim, order)
