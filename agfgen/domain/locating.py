"""Finds the piece at a point, or the one whose polynomial extends a function to it."""

from collections.abc import Callable

import numpy as np

from agfgen import checks
from agfgen.arrays import Floats, Integers
from agfgen.domain.cut_mesh import CutMesh
from agfgen.errors import AgfgenError, brief
from agfgen.mesh.leaves import rows_by_level
from agfgen.parallel import world
from agfgen.parallel.rows import ask

ON_WALL = 1e-6  # of the grid's cells; a point this near to the domain counts as in it
_ON_FINE_WALL = 1e-3  # the most that this may be, in the cells at the point
REACH = 6  # cells from a root's centre; polynomials are worthless much further out
_MOST_TIES = 12


def checked_points(points: object, dim: int) -> Floats:
    """(…, dim). Under MPI, each rank may give its own."""
    with world.apart():
        checks.unmasked(points, "The points")
        try:
            array = np.asarray(points, float)
        except (TypeError, ValueError):
            array = np.zeros(())
        if array.shape == (0,):
            array = array.reshape(0, dim)
        if array.shape[-1:] != (dim,) or not np.isfinite(array).all():
            raise AgfgenError(f"Each point must be a row of {dim} finite coordinates, but got {brief(points)}.")
    return array


def at_owners(mesh: CutMesh, points: Floats, work: Callable[[Floats], Floats]) -> Floats:
    """A row for each point, from the rank whose box holds it. A row of `points` may go on past its coordinates."""
    if not world.DISTRIBUTED:
        return work(points)

    def answer(asked: Floats) -> Floats:
        with world.apart():
            return work(asked)

    return ask(mesh.forest.owners(points[:, : mesh.dim]), points, answer)


def refuse_outsiders(points: Floats, outside: Integers) -> None:
    """Raises on all ranks if any has a point outside the domain."""
    with world.apart():
        if len(outside):
            listed = [f"number {i} at {tuple(points[i].tolist())}" for i in outside[:3]]
            more = ", …" if len(outside) > 3 else ""
            raise AgfgenError(
                f"{len(outside)} of {len(points)} points are outside the domain: {', '.join(listed)}{more}. "
                "Pass outside=float('nan') to mark them, or pick points with domain.contains."
            )


def locate(mesh: CutMesh, points: Floats) -> tuple[Integers, Floats]:
    """The piece that holds each point, or -1 outside the domain, and the point's place in that piece's cell."""
    grid = mesh.forest.grid
    coordinates = grid.coordinates(points)
    margins = np.minimum(ON_WALL, _ON_FINE_WALL * mesh.forest.scales_at(coordinates))[:, None]
    is_beyond = (coordinates < -margins) | (coordinates > np.array(grid.cells) + margins)
    coordinates = np.where(is_beyond, mesh.forest.wrapped(coordinates), coordinates)
    in_box = np.flatnonzero(~np.any(is_beyond & ~grid.wraps, axis=1))
    waiting = in_box[mesh.distances(coordinates[in_box])[0] <= margins[in_box, 0]]
    pieces = np.full(len(points), -1, np.int32)
    # A point on a facet may have its fluid on either side.
    diagonals = 1 - 2 * np.array(list(np.ndindex((2,) * grid.dim)))
    for nudge in [np.zeros(grid.dim), *(2 * diagonals)]:
        pieces[waiting] = mesh.pieces_at(coordinates[waiting] + nudge * margins[waiting])
        waiting = waiting[pieces[waiting] < 0]
    found = pieces >= 0
    places = np.zeros(points.shape)
    places[found] = mesh.leaves[pieces[found]].places(coordinates[found])
    return pieces, places


def _nearest_roots(mesh: CutMesh, coordinates: Floats) -> tuple[Floats, Integers]:
    """The distance to the nearest root, and the root that is nearest in its own cells.

    Ties go to the first in the forest, which every rank would choose.
    """
    from scipy.spatial import KDTree  # slow to import

    grid = mesh.forest.grid
    periods = np.where(grid.wraps, grid.cells, 0) if grid.periodic else None
    all_roots = np.flatnonzero(mesh.aggregates.is_root)
    least_gaps = np.full(len(coordinates), np.inf)
    least_reaches = least_gaps.copy()
    best = np.full(len(coordinates), -1)
    for level, rows in rows_by_level(mesh.leaves.levels[all_roots]):
        roots = all_roots[rows]
        gaps, nearest = KDTree(mesh.leaves[roots].coordinates(0.5), boxsize=periods).query(coordinates, _MOST_TIES)
        reaches = np.ldexp(gaps, level)
        first = np.where(reaches <= reaches[:, :1] + 1e-6, nearest, len(roots)).min(axis=1)
        is_better = reaches[:, 0] < least_reaches - 1e-6
        best[is_better] = roots[first[is_better]]
        least_reaches[is_better] = reaches[is_better, 0]
        least_gaps = np.minimum(least_gaps, gaps[:, 0])
    return least_gaps, best


def nearest_pieces(mesh: CutMesh, points: Floats, probes: Floats) -> tuple[Integers, Floats]:
    """The piece in the cell of each point's probe, or else the nearest root, and the point's place in that cell."""
    grid = mesh.forest.grid
    counts = np.array(grid.cells)
    probes = grid.coordinates(probes)
    wrapped = mesh.forest.wrapped(probes)
    pieces = mesh.pieces_at(wrapped)
    lost = np.flatnonzero((pieces < 0) | np.any((wrapped < 0) | (wrapped >= counts), axis=1))
    if len(lost):
        gaps, pieces[lost] = _nearest_roots(mesh, probes[lost])
        if gaps.max() > REACH:
            raise AgfgenError(
                f"The point {grid.describe(probes[lost[gaps.argmax()]])} is more than {REACH} cells from the "
                "Function's own domain, and it can be extended no further. Move the domain in smaller steps."
            )
    leaves = mesh.leaves[pieces]
    periods_away = grid.wraps * np.round((probes - leaves.coordinates(0.5)) / counts)
    places = leaves.places(grid.coordinates(points) - periods_away * counts)
    return pieces, places.clip(-REACH, 1 + REACH)  # which binds only for roots that are finer than the grid
