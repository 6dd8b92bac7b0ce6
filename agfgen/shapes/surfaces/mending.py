"""From triangles as files hold them to closed shells that face outward.

A rim has a row for each open edge: its start, its end and its triangle.
"""

from collections.abc import Sequence

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.arrays import Flags, Floats, Integers
from agfgen.errors import AgfgenError, warn
from agfgen.parallel.connectivity import components
from agfgen.shapes.surfaces.repeats import Solid, absorb_patches, back_sides
from agfgen.shapes.surfaces.shells import Shells, find_owners, find_shells
from agfgen.shapes.surfaces.triangles import areas_of, doubled_normals, signed_volumes
from agfgen.shapes.surfaces.welding import weld

MAX_CAPS = 0.18  # of a shell's area: a cube that lacks a face is refused
MAX_SCRAPS = 0.01  # of the whole area


def _holes(rim: Integers, face_to_shell: Integers) -> Integers:
    """The hole that each open edge borders."""
    keys = face_to_shell[rim[:, 2:]] << 32 | rim[:, :2]  # shells do not share the vertices of their rims
    nodes = np.unique(keys, return_inverse=True)[1].reshape(-1, 2)
    starts, ends = nodes.T
    edge_to_hole = components(nodes.max() + 1, starts, ends)[starts]
    # Holes that touch at a vertex are told apart by walking round them.
    at_fork = np.bincount(starts)[starts] > 1
    pinched = np.flatnonzero(np.isin(edge_to_hole, edge_to_hole[at_fork]))
    leaving: dict[int, list[int]] = {}
    for edge in pinched.tolist():
        leaving.setdefault(starts[edge], []).append(edge)
    count = int(edge_to_hole.max()) + 1
    for node in leaving:
        path: list[int] = []
        node_to_step: dict[int, int] = {}
        while leaving[node]:
            node_to_step[node] = len(path)
            path.append(leaving[node].pop())
            node = ends[path[-1]]
            if node in node_to_step:
                loop = path[node_to_step[node] :]
                del path[node_to_step[node] :]
                edge_to_hole[loop] = count
                count += 1
                for edge in loop:
                    del node_to_step[starts[edge]]
    return np.unique(edge_to_hole, return_inverse=True)[1]


def _sums(groups: Integers, vectors: Floats) -> Floats:
    return np.column_stack([np.bincount(groups, component) for component in vectors.T])


def _uncovered(centres: Floats, spans: Floats, hole_to_shell: Integers) -> Floats:
    """The share of each hole that another shell's hole does not cover, as a lid's does. `spans` are vector areas."""
    sizes = np.linalg.norm(spans, axis=1)
    if len(centres) < 2:
        return np.ones(1)
    pairs = scipy.spatial.KDTree(centres).query(centres, 2)[1]
    other = np.where(pairs[:, 0] == np.arange(len(centres)), pairs[:, 1], pairs[:, 0])
    near = np.linalg.norm(centres - centres[other], axis=1) < 0.05 * np.sqrt(sizes)
    facing = near & (hole_to_shell != hole_to_shell[other])
    gaps = np.linalg.norm(spans + spans[other], axis=1)
    return np.divide(gaps, sizes, out=np.ones(len(sizes)), where=facing & (gaps < sizes))


def _place(point: Floats) -> str:
    return f"({', '.join(f'{value:.4g}' for value in point)})"


def _caps(
    vertices: Floats, rim: Integers, face_to_shell: Integers, areas: Floats, source: str
) -> tuple[Floats, Integers, Flags]:
    """The vertices with each hole's centre added, a triangle for each open edge, and which shells are mere scraps."""
    edge_to_hole = _holes(rim, face_to_shell)
    edge_to_shell = face_to_shell[rim[:, 2]]
    hole_to_shell = edge_to_shell[np.unique(edge_to_hole, return_index=True)[1]]
    centres = _sums(edge_to_hole, vertices[rim[:, 0]]) / np.bincount(edge_to_hole)[:, None]
    caps = np.column_stack([rim[:, 1], rim[:, 0], len(vertices) + edge_to_hole])
    vertices = np.vstack([vertices, centres])

    added = areas_of(vertices, caps)
    present = np.bincount(face_to_shell, areas)
    spans = _sums(edge_to_hole, doubled_normals(vertices, caps)) / 2
    uncovered = _uncovered(centres, spans, hole_to_shell)
    missing = np.bincount(edge_to_shell, added * uncovered[edge_to_hole], len(present))
    scraps = missing > MAX_CAPS * present
    if present[scraps].sum() > MAX_SCRAPS * present.sum():
        worst = np.argmax(np.where(scraps, missing, 0))
        hole = np.argmax(np.bincount(edge_to_hole, np.where(edge_to_shell == worst, added, 0)))
        raise AgfgenError(
            f"It is open, so it has no clear inside: closing the holes of one part would add "
            f"{missing[worst] / present[worst]:.0%} to its area, and the limit is {MAX_CAPS:.0%}. "
            f"The largest hole is round {_place(centres[hole])}. Close it, or give a sheet some thickness."
        )
    stray = scraps[face_to_shell] & (areas > 1e-12 * present.sum())
    if stray.any():
        warn(
            f"{source}: {stray.sum()} stray triangle(s) enclose nothing and were left out. "
            f"Some are near {_place(vertices[rim[np.argmax(scraps[edge_to_shell]), 0]])}."
        )
    holes = np.bincount(edge_to_hole, np.where(scraps[edge_to_shell], 0, added))
    if count := np.count_nonzero(holes > 1e-10 * present.sum()):
        warn(
            f"{source}: It is not closed, so {count} hole(s) were capped, which adds "
            f"{100 * holes.sum() / present.sum():.2g}% to its area. The largest is round "
            f"{_place(centres[np.argmax(holes)])}. If a cap is not what you meant, close the hole yourself."
        )
    return vertices, caps, scraps


def mend(vertices: Floats, faces: Integers, solids: Integers, names: Sequence[Solid], source: str) -> Shells:
    """`solids` holds each triangle's place in `names`, and `source` starts each warning."""
    vertices, faces, solids = weld(vertices, faces, solids)
    areas = areas_of(vertices, faces)
    if not areas.any():
        raise AgfgenError("None of its triangles has any area. Export it again with more digits.")
    faces, face_to_shell, rim = find_shells(vertices, faces, solids, areas)
    is_open = np.bincount(face_to_shell[rim[:, 2]], minlength=face_to_shell.max() + 1) > 0
    absorbed, solids = absorb_patches(vertices, faces, face_to_shell, solids, is_open, names)
    rim = rim[~absorbed[face_to_shell[rim[:, 2]]]]
    scraps = np.zeros(len(absorbed), bool)
    if len(rim):
        vertices, caps, scraps = _caps(vertices, rim, face_to_shell, areas, source)
        faces = np.vstack([faces, caps])
        face_to_shell = np.concatenate([face_to_shell, face_to_shell[rim[:, 2]]])
        solids = np.concatenate([solids, solids[rim[:, 2]]])
    volumes = signed_volumes(vertices, faces, face_to_shell)
    shell_areas = np.bincount(face_to_shell[: len(areas)], areas)
    kept = ~scraps & ~absorbed & (abs(volumes) > 1e-12 * shell_areas**1.5)
    if not kept.any():
        raise AgfgenError("It encloses no volume, so it has no clear inside. Give a sheet some thickness.")
    kept &= ~back_sides(vertices, faces, face_to_shell, np.where(kept, volumes, 0))
    faces = np.where(volumes[face_to_shell, None] < 0, faces[:, ::-1], faces)
    order = np.argsort(face_to_shell, kind="stable")
    order = order[kept[face_to_shell[order]]]
    faces = faces[order]
    ends = np.cumsum(np.bincount(face_to_shell)[kept])
    owners = find_owners(vertices, faces, ends, volumes[kept])
    return Shells(vertices, faces.astype(np.int32), solids[order].astype(np.int32), ends, owners)
