"""Checks that each part of a split cell is enclosed by its own walls and facets.

One is not if a solid parts it from another only by a line or a point, as the tip of a wedge does on a facet.
"""

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.cut.cutter import CutSet, is_flush
from agfgen.cut.pieces import Pieces
from agfgen.cut.rules import Rule

_OPENING = 1e-4  # of a facet: well above the error of the cut rules, and too small to matter
_SLOPES = np.array([0.93, -0.71, 0.57])  # no round numbers, so that no symmetry hides an opening


def _probe(places: Floats, axis: int) -> Floats:
    """One component of a field with no divergence, at (dim, points)."""
    dim = len(places)
    return 1 + (_SLOPES[:dim] * (np.arange(dim) != axis)) @ places


def _sums(rule: Rule, owners: Integers, values: Floats, count: int) -> Floats:
    return np.bincount(np.repeat(owners, rule.counts), rule.weights * values, count).astype(float)


def _wall_fluxes(cut: CutSet) -> Floats:
    """(members, dim): of each component of the probe, through the walls that lie in no facet."""
    rule = cut.usual.walls
    assert rule.normals is not None
    normals = np.where(is_flush(rule.points.T, rule.normals.T), 0, rule.normals)
    fluxes = (along * _probe(rule.points, axis) for axis, along in enumerate(normals))
    return np.column_stack([_sums(rule, cut.usual.wall_members, flux, len(cut.positions)) for flux in fluxes])


def _facet_fluxes(facets: CutSet, axis: int) -> Floats:
    rule = facets.usual.inner
    count = len(facets.positions)
    return _sums(rule, np.arange(count), _probe(rule.points, axis), count) / facets.full


def are_open(pieces: Pieces, chosen: Integers, cut: CutSet) -> Flags:
    """For pieces of one level and one material, which are the members of `cut`."""
    layout = pieces.splits.layout
    material = int(pieces.materials[chosen[0]])
    defects = _wall_fluxes(cut) * cut.lattice.spacing / cut.full
    for end, outward in enumerate((-1, 1)):
        shape = layout.pack(cut.lattice.level, *layout.regions.views(material, -outward))
        for axis in range(cut.dim):
            defects[:, axis] += outward * _facet_fluxes(pieces.cut(shape, [chosen], axis, end), axis)
    return np.asarray(abs(defects).max(axis=1) > _OPENING)
