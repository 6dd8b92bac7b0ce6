"""From triangles as files hold them to closed shells that face outward."""

from collections.abc import Sequence

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.errors import AgfgenError, warn
from agfgen.parallel.connectivity import components
from agfgen.shapes.surfaces.repeats import Solid, absorb_patches, back_sides
from agfgen.shapes.surfaces.shells import Shells, find_owners, find_shells
from agfgen.shapes.surfaces.triangles import areas_of, doubled_normals, signed_volumes
from agfgen.shapes.surfaces.welding import weld

MAX_CAPS = 0.18  # of a shell's area: a cube that lacks a face is refused
MAX_SCRAPS = 0.01  # of the whole area


def _loops(rim: np.ndarray, shells: np.ndarray) -> np.ndarray:
    """The hole that each open edge borders."""
    nodes = np.unique(shells[rim[:, 2:]] << 32 | rim[:, :2], return_inverse=True)[1].reshape(-1, 2)
    loops = components(nodes.max() + 1, *nodes.T)[nodes[:, 0]]
    # Holes that touch at a vertex are told apart by walking round them.
    pinched = np.flatnonzero(np.isin(loops, loops[np.bincount(nodes[:, 0])[nodes[:, 0]] > 1]))
    leaving: dict[int, list[int]] = {}
    for edge in pinched.tolist():
        leaving.setdefault(nodes[edge, 0], []).append(edge)
    count = int(loops.max()) + 1
    for node in leaving:
        path: list[int] = []
        places: dict[int, int] = {}
        while leaving[node]:
            places[node] = len(path)
            path.append(leaving[node].pop())
            node = nodes[path[-1], 1]
            if node in places:
                loop, path = path[places[node] :], path[: places[node]]
                loops[loop], count = count, count + 1
                for edge in loop:
                    del places[nodes[edge, 0]]
    return np.unique(loops, return_inverse=True)[1]


def _uncovered(centres: np.ndarray, spans: np.ndarray, shells: np.ndarray) -> np.ndarray:
    """The share of each hole that another shell's hole does not cover, as a lid's does. `spans` are vector areas."""
    sizes = np.linalg.norm(spans, axis=1)
    if len(centres) < 2:
        return np.ones(1)
    pairs = scipy.spatial.KDTree(centres).query(centres, 2)[1]
    other = np.where(pairs[:, 0] == np.arange(len(centres)), pairs[:, 1], pairs[:, 0])
    facing = (np.linalg.norm(centres - centres[other], axis=1) < 0.05 * np.sqrt(sizes)) & (shells != shells[other])
    gaps = np.linalg.norm(spans + spans[other], axis=1)
    return np.divide(gaps, sizes, out=np.ones(len(sizes)), where=facing & (gaps < sizes))


def _place(point: np.ndarray) -> str:
    return f"({', '.join(f'{value:.4g}' for value in point)})"


def _caps(
    vertices: np.ndarray, rim: np.ndarray, shells: np.ndarray, areas: np.ndarray, source: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices with each hole's centre added, a triangle for each open edge, and which shells are mere scraps."""
    loops = _loops(rim, shells)
    centres = np.column_stack([np.bincount(loops, x) for x in vertices[rim[:, 0]].T]) / np.bincount(loops)[:, None]
    caps = np.column_stack([rim[:, 1], rim[:, 0], len(vertices) + loops])
    vertices = np.vstack([vertices, centres])
    added, present, owners = areas_of(vertices, caps), np.bincount(shells, areas), shells[rim[:, 2]]
    spans = np.column_stack([np.bincount(loops, x) for x in doubled_normals(vertices, caps).T]) / 2
    uncovered = _uncovered(centres, spans, owners[np.unique(loops, return_index=True)[1]])
    missing = np.bincount(owners, added * uncovered[loops], len(present))
    scraps = missing > MAX_CAPS * present
    if present[scraps].sum() > MAX_SCRAPS * present.sum():
        worst = np.argmax(missing * scraps)
        hole = np.argmax(np.bincount(loops, added * (owners == worst)))
        raise AgfgenError(
            f"It is open, so it has no clear inside: closing the holes of one part would add "
            f"{missing[worst] / present[worst]:.0%} to its area, and the limit is {MAX_CAPS:.0%}. "
            f"The largest hole is round {_place(centres[hole])}. Close it, or give a sheet some thickness."
        )
    if (stray := scraps[shells] & (areas > 1e-12 * present.sum())).any():
        warn(
            f"{source}: {stray.sum()} stray triangle(s) enclose nothing and were left out. "
            f"Some are near {_place(vertices[rim[np.argmax(scraps[owners]), 0]])}."
        )
    holes = np.bincount(loops, added * ~scraps[owners])
    if count := np.count_nonzero(holes > 1e-10 * present.sum()):
        warn(
            f"{source}: It is not closed, so {count} hole(s) were capped, which adds "
            f"{100 * holes.sum() / present.sum():.2g}% to its area. The largest is round "
            f"{_place(centres[np.argmax(holes)])}. If a cap is not what you meant, close the hole yourself."
        )
    return vertices, caps, scraps


def mend(vertices: np.ndarray, faces: np.ndarray, solids: np.ndarray, names: Sequence[Solid], source: str) -> Shells:
    """`solids` holds each triangle's place in `names`, and `source` starts each warning."""
    vertices, faces, solids = weld(vertices, faces, solids)
    areas = areas_of(vertices, faces)
    if not areas.any():
        raise AgfgenError("None of its triangles has any area. Export it again with more digits.")
    faces, shells, rim = find_shells(vertices, faces, solids, areas)
    is_open = np.bincount(shells[rim[:, 2]], minlength=shells.max() + 1) > 0
    absorbed, solids = absorb_patches(vertices, faces, shells, solids, is_open, names)
    rim = rim[~absorbed[shells[rim[:, 2]]]]
    scraps = np.zeros(len(absorbed), bool)
    if len(rim):
        vertices, caps, scraps = _caps(vertices, rim, shells, areas, source)
        faces = np.vstack([faces, caps])
        shells, solids = (np.concatenate([part, part[rim[:, 2]]]) for part in (shells, solids))
    volumes = signed_volumes(vertices, faces, shells)
    kept = ~scraps & ~absorbed & (abs(volumes) > 1e-12 * np.bincount(shells[: len(areas)], areas) ** 1.5)
    if not kept.any():
        raise AgfgenError("It encloses no volume, so it has no clear inside. Give a sheet some thickness.")
    kept &= ~back_sides(vertices, faces, shells, volumes * kept)
    faces = np.where(volumes[shells, None] < 0, faces[:, ::-1], faces)
    order = np.argsort(shells, kind="stable")
    order = order[kept[shells[order]]]
    faces, ends = faces[order], np.cumsum(np.bincount(shells)[kept])
    owners = find_owners(vertices, faces, ends, volumes[kept])
    return Shells(vertices, faces.astype(np.int32), solids[order].astype(np.int32), ends, owners)
