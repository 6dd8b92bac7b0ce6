"""Shells that repeat others, with any triangles: a patch that names a face of a body, or a body's other side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.arrays import Flags, Floats, Integers
from agfgen.errors import AgfgenError, brief
from agfgen.shapes.surfaces.contacts import find_contacts, tolerances_of
from agfgen.shapes.surfaces.triangles import areas_of

_SAME_AREA = 1e-2  # leaves room for rounding along the rim of a small patch


class Solid(NamedTuple):
    title: str  # in the file
    boundary: str  # the name that its faces get


def _lay_over(
    vertices: Floats, faces: Integers, face_to_shell: Integers, patches: Integers, hosts: Integers, either_way: bool
) -> tuple[Flags, Integers, Integers]:
    """Whether each shell lies wholly on the hosts, the triangle under each of `patches`, and that over each host.

    `patches` and `hosts` number triangles. With `either_way`, a patch may face against its host.
    """
    laid_to_face = np.concatenate([hosts, patches])
    laid = np.vstack([faces[hosts], faces[patches, ::-1]])
    if either_way:
        laid_to_face = np.concatenate([laid_to_face, patches])
        laid = np.vstack([laid, faces[patches]])
    is_patch = np.arange(len(laid)) >= len(hosts)
    contacts = find_contacts(vertices[laid], tolerances_of(vertices, faces, face_to_shell)[laid_to_face], is_patch)
    partners = np.where(contacts.partners >= 0, laid_to_face[contacts.partners], -1)
    areas = areas_of(vertices, faces)
    covered = np.bincount(face_to_shell[laid_to_face[is_patch]], contacts.covered[is_patch], face_to_shell.max() + 1)
    repeats = covered > (1 - _SAME_AREA) * np.bincount(face_to_shell, areas)
    under = partners[is_patch].reshape(-1, len(patches)).max(axis=0)
    over = np.where(contacts.covered[~is_patch] > areas[hosts] / 2, partners[~is_patch], -1)
    return repeats, under, over


def absorb_patches(
    vertices: Floats,
    faces: Integers,
    face_to_shell: Integers,
    face_to_solid: Integers,
    is_open: Flags,
    names: Sequence[Solid],
) -> tuple[Flags, Integers]:
    """Whether each shell only repeats faces of a closed one, and the faces' solids once such patches name them."""
    boundaries = np.unique([solid.boundary for solid in names], return_inverse=True)[1]
    some_solid = np.zeros(len(is_open), np.int64)
    some_solid[face_to_shell] = face_to_solid
    is_patched = np.bincount(face_to_shell, face_to_solid != some_solid[face_to_shell]) > 0
    absorbed = np.zeros(len(is_open), bool)
    for candidates, either_way in ((is_patched & ~is_open, False), (is_open, True)):
        patches = np.flatnonzero(candidates[face_to_shell])
        hosts = np.flatnonzero(~(candidates | is_open | absorbed)[face_to_shell])
        if not len(patches) or not len(hosts):
            continue
        repeats, under, over = _lay_over(vertices, faces, face_to_shell, patches, hosts, either_way)
        taken = (over >= 0) & repeats[face_to_shell[over]]
        renamed = face_to_solid.copy()
        renamed[hosts[taken]] = face_to_solid[over[taken]]
        areas = areas_of(vertices, faces)
        repeated_areas = np.where(repeats[face_to_shell[patches]], areas[patches], 0.0)
        wanted = np.bincount(face_to_solid[patches], repeated_areas, len(names))
        given = np.bincount(renamed[hosts[taken]], areas[hosts[taken]], len(names))
        # A patch between two bodies names a face of each.
        misfits = np.minimum(abs(given - wanted), abs(given - 2 * wanted)) > _SAME_AREA * wanted
        differs = (under >= 0) & (boundaries[face_to_solid[patches]] != boundaries[face_to_solid[under]])
        wrong = np.flatnonzero(misfits[face_to_solid[patches]] & differs)
        if wrong.size:
            patch = brief(repr(names[face_to_solid[patches[wrong[0]]]].title))
            host = brief(repr(names[face_to_solid[under[wrong[0]]]].title))
            raise AgfgenError(
                f"The patch {patch} lies on {host}, but does not follow the edges of its triangles, so it cannot "
                f"name them. Split the face of {host} along the patch's rim, or give both the same name."
            )
        face_to_solid = renamed
        absorbed |= repeats
    return absorbed, face_to_solid


def back_sides(vertices: Floats, faces: Integers, face_to_shell: Integers, volumes: Floats) -> Flags:
    """If each shell is given twice, facing both ways, whether it is the later. `volumes` are 0 for those left out."""
    backs = np.zeros(len(volumes), bool)
    if not 0 < np.count_nonzero(volumes > 0) == np.count_nonzero(volumes < 0):
        return backs
    order = np.argsort(face_to_shell, kind="stable")
    starts = np.flatnonzero(np.diff(face_to_shell[order], prepend=-1))
    triangles = vertices[faces[order]]
    lower = np.minimum.reduceat(triangles.min(axis=1), starts)
    upper = np.maximum.reduceat(triangles.max(axis=1), starts)
    boxes = np.hstack([lower, upper])
    outward = np.flatnonzero(volumes > 0)
    inward = np.flatnonzero(volumes < 0)
    gaps, nearest = scipy.spatial.KDTree(boxes[inward]).query(boxes[outward])
    inward = inward[nearest]
    tolerances = tolerances_of(vertices, faces, face_to_shell)
    margins = 2 * np.bincount(face_to_shell, tolerances * areas_of(vertices, faces))[outward]
    if not gaps.any() and np.all(abs(volumes[outward] + volumes[inward]) < margins):
        firsts = order[starts]
        backs[np.where(firsts[outward] < firsts[inward], inward, outward)] = True
    return backs
