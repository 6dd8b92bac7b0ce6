"""Which voxels of a sample take part in a flow. Pores join across faces; solid also joins at edges and corners."""

from dataclasses import dataclass

import numpy as np

from agfgen.arrays import Flags, Integers
from agfgen.parallel.connectivity import winding
from agfgen.parallel.slab_labels import SlabLabels
from agfgen.parallel.slabs import Slabs


@dataclass(frozen=True)
class Pores:
    """What is left of a sample's pores, and how much was cleaned away."""

    open: Flags  # for each voxel of the slab, whether it is left as fluid
    closed: int  # pores that do not lead through
    specks: int  # pieces of solid that were dropped


def _periodic_seams(labels: SlabLabels, periodic: bool) -> list[Integers]:
    return [labels.periodic_seam(axis) for axis in range(labels.own.ndim)] if periodic else []


def _specks(solid: Slabs, periodic: bool, largest: int) -> tuple[Flags, int]:
    """The voxels of the slab that are in pieces of at most `largest` voxels, and the count of such pieces."""
    labels = SlabLabels(solid, diagonal=True)
    label_to_piece = labels.joined([labels.between_slabs(periodic), *_periodic_seams(labels, periodic)])
    is_small = np.bincount(label_to_piece, labels.sizes()) <= largest
    is_small[label_to_piece[0]] = False  # the pores
    return is_small[label_to_piece][labels.own], int(is_small.sum())


def find_pores(solid: Slabs, axis: int, periodic: bool, largest_speck: int) -> Pores:
    """Drops the specks of solid, and then fills the pores that do not lead through along an axis of the array."""
    specks, speck_count = _specks(solid, periodic, largest_speck)
    labels = SlabLabels(solid.like(~solid.own | specks), diagonal=False)
    inner = labels.between_slabs(periodic)
    seams = _periodic_seams(labels, periodic)
    label_to_pore = labels.joined([inner, *seams])
    if periodic:
        unrolled = labels.joined([inner, *seams[:axis], *seams[axis + 1 :]])
        through = label_to_pore[np.isin(unrolled, winding(unrolled[seams[axis]]))]
    else:
        at_inlet = label_to_pore[labels.on_face(axis, 0)]
        at_outlet = label_to_pore[labels.on_face(axis, 1)]
        through = np.intersect1d(at_inlet, at_outlet)
    through = np.setdiff1d(through, label_to_pore[0])  # label 0 is the solid
    pore_count = len(np.unique(label_to_pore)) - 1
    return Pores(np.isin(label_to_pore, through)[labels.own], pore_count - len(through), speck_count)
