"""Finds what the grid cannot resolve, by probing from the walls into the solid and into the fluid."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agfgen.arrays import Floats
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.locating import ON_WALL

_PROBES = np.linspace(0, 0.98, 8)[1:]  # cells from the wall
_BISECTIONS = 16
_FACING = 0.8  # the cosine above which two walls face each other, where a corner's would not
_CELLS_ACROSS = 2  # that a feature should have
_CONTACT = 2e-3  # cells
_TINY_ROOT = 0.24  # of a cell
_UNRESOLVED_AREA = 0.05  # of a facet


class _ThinPlaces(NamedTuple):
    """Of all ranks."""

    coordinates: Floats  # (places, dim)
    widths: Floats  # (places,): in cells


def _depth(mesh: CutMesh, coordinates: Floats) -> Floats:
    """About how far outside the domain each point is, in cells."""
    grid = mesh.forest.grid
    counts = np.array(grid.cells)
    past_box = np.where(grid.wraps, -np.inf, np.maximum(-coordinates, coordinates - counts)).max(axis=1)
    past_wall, _ = mesh.distances(np.clip(mesh.forest.wrapped(coordinates), 0, counts))
    return np.clip(np.maximum(past_wall, past_box), -2, 2)


def _thin_places(mesh: CutMesh, solid: bool) -> _ThinPlaces:
    """Points on walls behind which the solid, or the fluid, ends within a cell at a wall that faces back."""
    cut = mesh.cut_cells.cut
    walls = cut.usual.walls
    assert walls.normals is not None
    sign = 1 if solid else -1
    middles = (walls.start + walls.stop) // 2
    starts = cut.positions[cut.usual.wall_members] + walls.points[:, middles].T
    normals = sign * walls.normals[:, middles].T
    rays = normals / cut.grid.spacing
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)

    is_through = np.array([sign * _depth(mesh, starts + step * rays) < -ON_WALL for step in _PROBES])
    hit = is_through.any(axis=0)
    starts = starts[hit]
    normals = normals[hit]
    rays = rays[hit]
    far = _PROBES[is_through.argmax(axis=0)[hit]]
    near = np.zeros(len(far))
    for _ in range(_BISECTIONS):
        half = (near + far) / 2
        is_out = sign * _depth(mesh, starts + half[:, None] * rays) < -ON_WALL
        near = np.where(is_out, near, half)
        far = np.where(is_out, half, far)

    ends = starts + far[:, None] * rays
    slopes = np.column_stack([_depth(mesh, ends + 1e-7 * step) - _depth(mesh, ends) for step in np.eye(mesh.dim)])
    slopes /= cut.grid.spacing
    is_facing = -sign * np.sum(slopes * normals, axis=1) > _FACING * np.linalg.norm(slopes, axis=1)
    return _ThinPlaces(mesh.gathered(starts[is_facing]), mesh.gathered(far[is_facing]))


def _tiny_roots(mesh: CutMesh) -> _ThinPlaces:
    is_tiny = mesh.aggregates.is_root & mesh.owned & (mesh.fractions < min(_TINY_ROOT, mesh.root_fraction))
    centres = mesh.leaves[is_tiny].coordinates(0.5)
    return _ThinPlaces(mesh.gathered(centres), mesh.gathered(mesh.fractions[is_tiny] ** (1 / mesh.dim)))


def _thin_feature(mesh: CutMesh, thin: _ThinPlaces, what: str, effect: str) -> str:
    grid = mesh.forest.grid
    count = len(thin.widths)
    median = np.argsort(thin.widths)[count // 2]
    width = thin.widths[median]
    needed = tuple(int(np.ceil(cells * _CELLS_ACROSS / width)) for cells in grid.cells)
    more = f" and at {count - 1:,} more places" if count > 1 else ""
    cure = f"A grid of about {needed} cells would resolve it there."
    if width < _CONTACT:
        cure = "Walls that all but touch are beyond any grid, which matters little if nothing should pass there."
    return (
        f"The grid does not resolve the {what} near {grid.describe(thin.coordinates[median])}{more}: it is only about "
        f"{width:.2g} cells thick, so {effect}. {cure}"
    )


def shortcomings(mesh: CutMesh) -> Iterator[str]:
    """One message for each kind of feature that is too fine."""
    grid = mesh.forest.grid
    solid = _thin_places(mesh, solid=True)
    if len(solid.widths):
        yield _thin_feature(mesh, solid, "solid", "the fluid may leak through it")

    fluid = _thin_places(mesh, solid=False)
    if not len(fluid.widths):
        fluid = _tiny_roots(mesh)
    if len(fluid.widths):
        yield _thin_feature(mesh, fluid, "fluid", "the solution there may be inaccurate")

    cut = mesh.cut_cells.cut
    unsure = mesh.gathered(cut.positions[cut.usual.unresolved > _UNRESOLVED_AREA] + 0.5)
    if len(unsure):
        yield (
            f"The wall near {grid.describe(unsure[0])} is integrated only roughly, "
            f"in {len(unsure):,} cells: its level set has no clear slope there, or varies on a far finer scale than "
            "the grid. Use a level set that crosses zero steeply, or more cells."
        )

    for facets, depths, _ in mesh.beyond_seams:
        cut_off = mesh.gathered(mesh.leaves[facets.cells[depths > ON_WALL][:1]].coordinates(0.5))
        if len(cut_off):
            yield (
                f"The shape is not periodic: fluid near {grid.describe(cut_off[0])} faces solid across the seam, "
                "which therefore acts as a wall there. If a body crosses the seam, add its copy on the other side."
            )
            return
