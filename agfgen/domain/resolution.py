"""Finds what the grid cannot resolve, by probing from the walls into the solid and into the fluid."""

from collections.abc import Iterator

import numpy as np

from agfgen.cut.cutter import distances
from agfgen.domain.mesh import ON_WALL, Mesh
from agfgen.parallel import world

_PROBES = np.linspace(0, 0.98, 8)[1:]  # cells from the wall
_FACING = 0.8  # the cosine above which two walls face each other, where a corner's would not
_CELLS_ACROSS = 2  # that a feature should have
_CONTACT = 2e-3  # cells
_TINY_ROOT = 0.24  # of a cell
_UNRESOLVED_AREA = 0.05  # of a facet


def _of_all_ranks(rows: np.ndarray) -> np.ndarray:
    return np.concatenate(world.collect(rows))


def _depth(mesh: Mesh, positions: np.ndarray) -> np.ndarray:
    """About how far outside the domain each position is, in cells."""
    cells, wraps = np.array(mesh.grid.cells), mesh.grid.wraps
    beyond = np.where(wraps, -np.inf, np.maximum(-positions, positions - cells)).max(axis=1)
    within = np.where(wraps, positions % cells, np.clip(positions, 0, cells))
    return np.clip(np.maximum(distances(mesh.grid, mesh.shape, within)[0], beyond), -2, 2)


def _thin_places(mesh: Mesh, solid: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points on walls behind which the solid, or the fluid, ends within a cell at a wall that faces back."""
    grid, walls, sign = mesh.grid, mesh.cut.usual.walls, 1 if solid else -1
    middle = (walls.start + walls.stop) // 2
    assert walls.normals is not None
    starts = mesh.cut.positions[mesh.cut.usual.wall_cells] + walls.points[:, middle].T
    normals = sign * walls.normals[:, middle].T
    rays = normals / grid.spacing
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    past = np.array([sign * _depth(mesh, starts + step * rays) < -ON_WALL for step in _PROBES])
    hit = past.any(axis=0)
    starts, normals, rays, far = starts[hit], normals[hit], rays[hit], _PROBES[past.argmax(axis=0)[hit]]
    near = np.zeros(len(far))
    for _ in range(16):
        half = (near + far) / 2
        out = sign * _depth(mesh, starts + half[:, None] * rays) < -ON_WALL
        near, far = np.where(out, near, half), np.where(out, half, far)
    ends = starts + far[:, None] * rays
    slopes = np.column_stack([_depth(mesh, ends + 1e-7 * step) - _depth(mesh, ends) for step in np.eye(grid.dim)])
    slopes /= grid.spacing
    facing = -sign * np.sum(slopes * normals, axis=1) > _FACING * np.linalg.norm(slopes, axis=1)
    return _of_all_ranks(starts[facing]), _of_all_ranks(far[facing])


def _thin_feature(mesh: Mesh, places: np.ndarray, widths: np.ndarray, what: str, effect: str) -> str:
    typical = np.argsort(widths)[len(widths) // 2]
    needed = tuple(int(np.ceil(count * _CELLS_ACROSS / widths[typical])) for count in mesh.grid.cells)
    more = f" and at {len(widths) - 1:,} more places" if len(widths) > 1 else ""
    cure = f"A grid of about {needed} cells would resolve it there."
    if widths[typical] < _CONTACT:
        cure = "Walls that all but touch are beyond any grid, which matters little if nothing should pass there."
    return (
        f"The grid does not resolve the {what} near {mesh.grid.describe(places[typical])}{more}: it is only about "
        f"{widths[typical]:.2g} cells thick, so {effect}. {cure}"
    )


def shortcomings(mesh: Mesh, root_fraction: float) -> Iterator[str]:
    """One message for each kind of feature that is too fine."""
    places, widths = _thin_places(mesh, solid=True)
    if len(widths):
        yield _thin_feature(mesh, places, widths, "solid", "the fluid may leak through it")
    places, widths = _thin_places(mesh, solid=False)
    tiny = np.flatnonzero(mesh.aggregates.is_root & mesh.owned & (mesh.fractions < min(_TINY_ROOT, root_fraction)))
    if not len(widths):
        places, widths = map(_of_all_ranks, (mesh.positions[tiny] + 0.5, mesh.fractions[tiny] ** (1 / mesh.grid.dim)))
    if len(widths):
        yield _thin_feature(mesh, places, widths, "fluid", "the solution there may be inaccurate")
    if len(unsure := _of_all_ranks(mesh.cut.positions[mesh.cut.usual.unresolved > _UNRESOLVED_AREA])):
        yield (
            f"The wall near {mesh.grid.describe(unsure[0] + 0.5)} is integrated only roughly, "
            f"in {len(unsure):,} cells: its level set has no clear slope there, or varies on a far finer scale than "
            "the grid. Use a level set that crosses zero steeply, or more cells."
        )
    for facets, (depths, _) in zip(mesh.seam_walls, mesh.seam_wall_labels, strict=True):
        if len(cut_off := _of_all_ranks(mesh.window.positions(facets.cells[depths > ON_WALL][:1]))):
            where = cut_off[0] + 0.5
            yield (
                f"The shape is not periodic: fluid near {mesh.grid.describe(where)} faces solid across the seam, "
                "which therefore acts as a wall there. If a body crosses the seam, add its copy on the other side."
            )
            return
