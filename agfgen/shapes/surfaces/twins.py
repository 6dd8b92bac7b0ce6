"""Triangles that are given more than once: for both sides, by two bodies that touch, or by mistake."""

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.parallel.connectivity import components
from agfgen.shapes.surfaces.contacts import find_contacts, tolerances_of
from agfgen.shapes.surfaces.triangles import edge_keys, equal_rows, lone_pairs, open_edges, signed_volumes


def _turns(faces: Integers) -> Integers:
    """1 or -1. Twins that face opposite ways differ in it."""
    return np.where((faces < faces[:, [1, 2, 0]]).sum(axis=1) == 2, 1, -1)


def _in_first_half(kinds: Integers) -> Flags:
    """Whether each row is among the first half of the rows of its kind."""
    order = np.argsort(kinds, kind="stable")
    counts = np.bincount(kinds)
    ranks = np.empty(len(kinds), np.int64)
    ranks[order] = np.arange(len(kinds)) - (np.cumsum(counts) - counts)[kinds[order]]
    return ranks < counts[kinds] // 2


def _one_side(vertices: Floats, faces: Integers, solids: Integers, across_solids: bool) -> tuple[Integers, Integers]:
    """Of each sheet that is written for both sides, keeps the side written first, unless it is between two bodies."""
    groups = np.zeros_like(solids) if across_solids else solids
    kinds = equal_rows(*np.sort(faces, axis=1).T, groups)[1]
    twinned = np.bincount(kinds, _turns(faces))[kinds] == 0
    if not twinned.any():
        return faces, solids
    front = np.flatnonzero(twinned & _in_first_half(kinds))
    keys, edges, counts = np.unique(edge_keys(faces[front]), return_inverse=True, return_counts=True)
    edges = edges.reshape(-1, 3)
    edge_to_sheet = components(len(keys), edges[:, :2], edges[:, 1:])
    other_keys = np.sort(edge_keys(faces[~twinned]))
    others = np.searchsorted(other_keys, keys, "right") - np.searchsorted(other_keys, keys)
    on_rim = counts % 2 == 1
    closes = np.zeros_like(on_rim) if across_solids else on_rim & (others % 2 == 1)
    is_alone = np.bincount(edge_to_sheet, others) == 0
    is_needed = is_alone | (np.bincount(edge_to_sheet, closes) >= np.bincount(edge_to_sheet, on_rim & ~closes))
    sheets = edge_to_sheet[edges[:, 0]]

    faces = faces.copy()
    if not twinned.all():  # then a closed sheet may be a cavity and the core that fills it, so it is no cavity
        rest = signed_volumes(vertices, faces[~twinned], np.zeros(np.count_nonzero(~twinned), np.int64))
        is_closed = np.bincount(edge_to_sheet, on_rim) == 0
        is_inward = is_closed & (signed_volumes(vertices, faces[front], sheets) * rest < 0)
        inward = front[is_inward[sheets]]
        faces[inward] = faces[inward, ::-1]
    halved = np.zeros(kinds.max() + 1, bool)
    halved[kinds[front]] = is_needed[sheets]
    kept = ~halved[kinds]
    kept[front] = True
    return faces[kept], solids[kept]


def _with_same_diagonals(faces: Integers) -> Integers:
    """Where a quadrilateral is given twice and split both ways, splits the later one as the first."""
    keys = edge_keys(faces)
    ordered = np.sort(keys)
    if not np.any(ordered[3:] == ordered[:-3]):  # its sides would have four triangles
        return faces
    order = np.argsort(keys, kind="stable")

    pairs = lone_pairs(ordered)
    diagonals = np.column_stack([order[pairs], order[pairs + 1]])
    triangles = diagonals // 3
    # Each quadrilateral in the order of its first triangle: the diagonal's start, the other tip, its end, the tip.
    own = faces[triangles[:, :1], (diagonals[:, :1] + np.arange(3)) % 3]
    quads = np.column_stack([own[:, 0], faces[triangles[:, 1], (diagonals[:, 1] + 2) % 3], own[:, 1:]])
    kinds = equal_rows(*np.sort(quads, axis=1).T)[1]
    paired = np.flatnonzero(np.bincount(kinds)[kinds] == 2)
    first, later = paired[np.lexsort((triangles[paired, 0], kinds[paired]))].reshape(-1, 2).T
    crossed = (np.sort(quads[first, ::2]) == np.sort(quads[later, 1::2])).all(axis=1)
    later = later[crossed & (quads[later, 1] != quads[later, 3])]
    faces = faces.copy()
    faces[triangles[later]] = quads[later][:, [(1, 2, 3), (3, 0, 1)]]
    return faces


def _touches_itself(vertices: Floats, faces: Integers) -> bool:
    contacts = find_contacts(vertices[faces], tolerances_of(vertices, faces), np.arange(len(faces)))
    return bool((contacts.partners >= 0).any())


def without_twins(vertices: Floats, faces: Integers, solids: Integers) -> tuple[Integers, Integers]:
    """The faces and their solids, with repeats left out and the faces between bodies of one solid cancelled."""
    faces = _with_same_diagonals(faces)
    if len(equal_rows(*np.sort(faces, axis=1).T)[0]) == len(faces):
        return faces, solids
    for across_solids in (False, True):
        faces, solids = _one_side(vertices, faces, solids, across_solids)
    kinds = equal_rows(*np.sort(faces, axis=1).T, solids)[1]
    turns = _turns(faces)
    kept = np.flatnonzero(turns == np.sign(np.bincount(kinds, turns))[kinds])
    kept = np.sort(kept[np.unique(kinds[kept], return_index=True)[1]])
    if len(kept) == len(faces) or not len(kept):
        return faces, solids
    if not len(open_edges(faces)):
        if len(open_edges(faces[kept])):  # each twin closes a body of its own
            return faces, solids
        if _touches_itself(vertices, faces[kept]):  # only bodies that stay apart can be united there
            return faces, solids
    return faces[kept], solids[kept]
