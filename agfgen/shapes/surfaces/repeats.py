"""Shells that repeat others, with any triangles: a patch that names a face of a body, or a body's other side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which loads its slower parts on first use

from agfgen.errors import AgfgenError, brief
from agfgen.shapes.surfaces.contacts import find_contacts, tolerances_of
from agfgen.shapes.surfaces.triangles import areas_of

_SAME_AREA = 1e-2  # leaves room for rounding along the rim of a small patch


class Solid(NamedTuple):
    title: str  # in the file
    boundary: str  # the name that its faces get


def _lay_over(
    vertices: np.ndarray, faces: np.ndarray, shells: np.ndarray, patches: np.ndarray, hosts: np.ndarray, either: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each shell lies wholly on the hosts, the triangle under each of `patches`, and that over each host.

    `patches` and `hosts` number triangles. With `either`, a patch may face against its host.
    """
    numbers = np.concatenate([hosts, patches, *[patches] * either])
    laid = np.vstack([faces[hosts], faces[patches, ::-1], *[faces[patches]] * either])
    is_patch = np.arange(len(laid)) >= len(hosts)
    contacts = find_contacts(vertices[laid], tolerances_of(vertices, faces, shells)[numbers], is_patch)
    partners = np.where(contacts.partners >= 0, numbers[contacts.partners], -1)
    areas = areas_of(vertices, faces)
    covered = np.bincount(shells[numbers[is_patch]], contacts.covered[is_patch], shells.max() + 1)
    repeats = covered > (1 - _SAME_AREA) * np.bincount(shells, areas)
    under = partners[is_patch].reshape(-1, len(patches)).max(axis=0)
    over = np.where(contacts.covered[~is_patch] > areas[hosts] / 2, partners[~is_patch], -1)
    return repeats, under, over


def absorb_patches(
    vertices: np.ndarray,
    faces: np.ndarray,
    shells: np.ndarray,
    solids: np.ndarray,
    is_open: np.ndarray,
    names: Sequence[Solid],
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each shell only repeats faces of a closed one, and the solids once those faces have taken its names."""
    boundaries = np.unique([solid.boundary for solid in names], return_inverse=True)[1]
    some_solid = np.zeros(len(is_open), np.int64)
    some_solid[shells] = solids
    is_patched = np.bincount(shells, solids != some_solid[shells]) > 0
    absorbed = np.zeros(len(is_open), bool)
    for candidates, either in ((is_patched & ~is_open, False), (is_open, True)):
        patches = np.flatnonzero(candidates[shells])
        hosts = np.flatnonzero(~(candidates | is_open | absorbed)[shells])
        if not len(patches) or not len(hosts):
            continue
        repeats, under, over = _lay_over(vertices, faces, shells, patches, hosts, either)
        taken = (over >= 0) & repeats[shells[over]]
        renamed = solids.copy()
        renamed[hosts[taken]] = solids[over[taken]]
        areas = areas_of(vertices, faces)
        wanted = np.bincount(solids[patches], areas[patches] * repeats[shells[patches]], len(names))
        given = np.bincount(renamed[hosts[taken]], areas[hosts[taken]], len(names))
        # A patch between two bodies names a face of each.
        misfits = np.minimum(abs(given - wanted), abs(given - 2 * wanted)) > _SAME_AREA * wanted
        differs = (under >= 0) & (boundaries[solids[patches]] != boundaries[solids[under]])
        if (wrong := np.flatnonzero(misfits[solids[patches]] & differs)).size:
            patch, host = (brief(repr(names[solids[part[wrong[0]]]].title)) for part in (patches, under))
            raise AgfgenError(
                f"The patch {patch} lies on {host}, but does not follow the edges of its triangles, so it cannot "
                f"name them. Split the face of {host} along the patch's rim, or give both the same name."
            )
        solids = renamed
        absorbed |= repeats
    return absorbed, solids


def back_sides(vertices: np.ndarray, faces: np.ndarray, shells: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """If each shell is given twice, facing both ways, whether it is the later. `volumes` are 0 for those left out."""
    backs = np.zeros(len(volumes), bool)
    if not 0 < np.count_nonzero(volumes > 0) == np.count_nonzero(volumes < 0):
        return backs
    order = np.argsort(shells, kind="stable")
    starts = np.flatnonzero(np.diff(shells[order], prepend=-1))
    triangles = vertices[faces[order]]
    lower = np.minimum.reduceat(triangles.min(axis=1), starts)
    upper = np.maximum.reduceat(triangles.max(axis=1), starts)
    boxes = np.hstack([lower, upper])
    outward = np.flatnonzero(volumes > 0)
    inward = np.flatnonzero(volumes < 0)
    gaps, nearest = scipy.spatial.KDTree(boxes[inward]).query(boxes[outward])
    inward = inward[nearest]
    tolerances = tolerances_of(vertices, faces, shells)
    margins = 2 * np.bincount(shells, tolerances * areas_of(vertices, faces))[outward]
    if not gaps.any() and np.all(abs(volumes[outward] + volumes[inward]) < margins):
        firsts = order[starts]
        backs[np.where(firsts[outward] < firsts[inward], inward, outward)] = True
    return backs
