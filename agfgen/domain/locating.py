"""Finds the piece at a point, or the one whose polynomial extends a function to it."""

from collections.abc import Callable

import numpy as np

from agfgen import checks
from agfgen.arrays import Flags, Floats, Integers, ranges
from agfgen.domain.cut_mesh import CutMesh
from agfgen.errors import AgfgenError, brief
from agfgen.mesh.leaves import rows_by_level
from agfgen.parallel import world
from agfgen.parallel.rows import ask

ON_WALL = 1e-6  # of the grid's cells; a point this near to the domain counts as in it
_ON_FINE_WALL = 1e-3  # the most that this may be, in the cells at the point
REACH = 6  # cells from a root's centre; polynomials are worthless much further out
_MOST_TIES = 12
_OFF_WALL = 1e-7  # cells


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


def refuse_outsiders(points: Floats, outside: Integers, on: tuple[str, ...] | None = None) -> None:
    """Raises on all ranks if any has a point outside the domain."""
    with world.apart():
        if len(outside):
            listed = [f"number {i} at {tuple(points[i].tolist())}" for i in outside[:3]]
            more = ", …" if len(outside) > 3 else ""
            where = f"the Function's materials, {', '.join(on)}" if on else "the domain"
            other_cure = "" if on else ", or pick points with domain.contains"
            raise AgfgenError(
                f"{len(outside)} of {len(points)} points are outside {where}: {', '.join(listed)}{more}. "
                f"Pass outside=float('nan') to mark them{other_cure}."
            )


def _is_in_part(mesh: CutMesh, pieces: Integers, places: Floats) -> Flags:
    """Whether each piece is the part of its material that holds a place in its cell, or is the nearest to it."""
    rows = mesh.pieces.piece_to_split[pieces]
    is_split = rows >= 0
    is_in = ~is_split
    if is_split.any():
        is_in[is_split] = (
            mesh.pieces.splits.parts_at(rows[is_split], places[is_split]) == mesh.pieces.parts[pieces[is_split]]
        )
    return is_in


def pieces_at(mesh: CutMesh, coordinates: Floats, allowed: Flags | None = None) -> Integers:
    """The piece in the leaf at each point that is the nearest to it, or -1.

    It may be kept to the materials that are `allowed`, (materials,).
    """
    leaves = mesh.forest.find(coordinates).astype(mesh.piece_to_leaf.dtype)  # or numpy would convert the table
    firsts = np.searchsorted(mesh.piece_to_leaf, leaves).astype(np.int32)
    if mesh.most_in_a_leaf == 1 and allowed is None and not len(mesh.pieces.splits):
        return np.where(leaves >= 0, firsts, np.int32(-1))
    pieces, points = ranges(firsts, np.searchsorted(mesh.piece_to_leaf, leaves, "right") - firsts)
    is_kept = _is_in_part(mesh, pieces, mesh.leaves[pieces].places(coordinates[points]))
    if allowed is not None:
        is_kept &= allowed[mesh.materials[pieces]]
    pieces = pieces[is_kept]
    points = points[is_kept]
    has_rivals = np.bincount(points)[points] > 1
    gaps = np.zeros(len(pieces))
    gaps[has_rivals], _ = mesh.distances_by_material(
        coordinates[points[has_rivals]], mesh.materials[pieces[has_rivals]]
    )
    order = np.lexsort((gaps, points))
    found_points, best = np.unique(points[order], return_index=True)
    found = np.full(len(leaves), -1, np.int32)
    found[found_points] = pieces[order[best]]
    return found


def depths_outside(mesh: CutMesh, pieces: Integers, places: Floats) -> Floats:
    """About how far a place in its cell is outside each piece. It is negative just where the piece holds that."""
    gaps, _ = mesh.distances_by_material(mesh.leaves[pieces].coordinates(places), mesh.materials[pieces])
    if len(mesh.pieces.splits):
        inside = np.flatnonzero(gaps < 0)
        gaps[inside[~_is_in_part(mesh, pieces[inside], places[inside])]] *= -1
    return gaps


def inner_places(mesh: CutMesh, pieces: Integers) -> Floats:
    """A place in each of a rank's own pieces. In one that is cut, it is just off its wall."""
    places = np.full((len(mesh), mesh.dim), 0.5)
    for group in mesh.cut_cells.groups:
        rule = group.cut.usual.walls
        assert rule.normals is not None
        owners = np.repeat(group.member_to_piece[group.cut.usual.wall_members], rule.counts)
        order = np.lexsort((-rule.weights, owners))
        found, firsts = np.unique(owners[order], return_index=True)
        points = order[firsts[found >= 0]]
        inward = -rule.normals.T[points] * group.cut.lattice.spacing
        inward *= _OFF_WALL / np.linalg.norm(inward, axis=1, keepdims=True)
        places[found[found >= 0]] = np.clip(rule.points.T[points] + inward, _OFF_WALL, 1 - _OFF_WALL)
    return np.where(mesh.fractions[pieces, None] == 1, 0.5, places[pieces])


def _gaps(mesh: CutMesh, coordinates: Floats, allowed: Flags | None) -> Floats:
    if allowed is None:
        return mesh.distances(coordinates)[0]
    return np.min(
        [mesh.distances(coordinates, material=number)[0] for number in np.flatnonzero(allowed).tolist()], axis=0
    )


def locate(mesh: CutMesh, points: Floats, allowed: Flags | None = None) -> tuple[Integers, Floats]:
    """The piece that holds each point, or -1 outside the `allowed` materials, and the point's place in its cell."""
    grid = mesh.forest.grid
    coordinates = grid.coordinates(points)
    margins = np.minimum(ON_WALL, _ON_FINE_WALL * mesh.forest.scales_at(coordinates))[:, None]
    is_beyond = (coordinates < -margins) | (coordinates > np.array(grid.cells) + margins)
    coordinates = np.where(is_beyond, mesh.forest.wrapped(coordinates), coordinates)
    in_box = np.flatnonzero(~np.any(is_beyond & ~grid.wraps, axis=1))
    waiting = in_box[_gaps(mesh, coordinates[in_box], allowed) <= margins[in_box, 0]]
    pieces = np.full(len(points), -1, np.int32)
    # A point on a facet may have its fluid on either side.
    diagonals = 1 - 2 * np.array(list(np.ndindex((2,) * grid.dim)))
    for nudge in [np.zeros(grid.dim), *(2 * diagonals)]:
        pieces[waiting] = pieces_at(mesh, coordinates[waiting] + nudge * margins[waiting], allowed)
        waiting = waiting[pieces[waiting] < 0]
    found = pieces >= 0
    places = np.zeros(points.shape)
    places[found] = mesh.leaves[pieces[found]].places(coordinates[found])
    return pieces, places


def _nearest_roots(mesh: CutMesh, coordinates: Floats, allowed: Flags) -> tuple[Floats, Integers]:
    """The distance to the nearest root, and the root that is nearest in its own cells.

    Ties go to the first in the forest, which every rank would choose.
    """
    from scipy.spatial import KDTree  # slow to import

    grid = mesh.forest.grid
    periods = np.where(grid.wraps, grid.cells, 0) if grid.periodic else None
    all_roots = np.flatnonzero(mesh.aggregates.is_root & allowed[mesh.materials])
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


def nearest_pieces(mesh: CutMesh, points: Floats, probes: Floats, allowed: Flags) -> tuple[Integers, Floats]:
    """The piece at each point's probe, or else the nearest root, and the point's place in its cell.

    It is of one of the materials that are `allowed`, (materials,).
    """
    grid = mesh.forest.grid
    counts = np.array(grid.cells)
    probes = grid.coordinates(probes)
    wrapped = mesh.forest.wrapped(probes)
    pieces = pieces_at(mesh, wrapped, None if allowed.all() else allowed)
    lost = np.flatnonzero((pieces < 0) | np.any((wrapped < 0) | (wrapped >= counts), axis=1))
    if len(lost):
        gaps, pieces[lost] = _nearest_roots(mesh, probes[lost], allowed)
        if gaps.max() > REACH:
            raise AgfgenError(
                f"The point {grid.describe(probes[lost[gaps.argmax()]])} is more than {REACH} cells from the "
                "Function's own domain, and it can be extended no further. Move the domain in smaller steps."
            )
    leaves = mesh.leaves[pieces]
    periods_away = grid.wraps * np.round((probes - leaves.coordinates(0.5)) / counts)
    places = leaves.places(grid.coordinates(points) - periods_away * counts)
    return pieces, places.clip(-REACH, 1 + REACH)  # which binds only for roots that are finer than the grid
