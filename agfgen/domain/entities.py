"""Numbers the vertices, edges, faces and interiors of the pieces. These are the entities that nodes lie on."""

import itertools
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from agfgen.arrays import Flags, Integers
from agfgen.codegen.source import Source, plain_source
from agfgen.domain.aggregation import Aggregates
from agfgen.domain.tables import Links
from agfgen.jit.library import Struct, load
from agfgen.mesh.forest import Forest
from agfgen.mesh.leaves import Leaves
from agfgen.parallel.halo import Halo


def entities_source(dim: int) -> Source:
    return plain_source("cut/entities.c.j2", dim=dim)


@cache
def slot_digits(dim: int) -> Integers:
    """(slots of a piece, dim): on each axis, an entity is at the lower end (0), all along (1) or at the upper (2)."""
    return np.array(list(itertools.product(range(3), repeat=dim)), np.int8)


@dataclass(frozen=True)
class Entities:
    """A piece has a *slot* for each of its entities. Slots are numbered piece by piece.

    An entity *hangs* if it lies within a larger one, its *master*, of a coarser piece. It is *held* if roots determine
    its nodes: it is a root's and does not hang, or it is in or round the master of one of a root's that does.
    """

    piece_to_entities: Integers  # (pieces, slots of a piece)
    entity_to_slot: Integers  # (entities,): that of the piece whose root is nearest, which the entity follows
    is_held: Flags  # (entities,)
    is_hanging: Flags  # (entities,)
    entity_to_master: Integers  # (entities,): a slot, or -1 if there is none or it is beyond the halo

    @classmethod
    def unshared(cls, is_root: Flags) -> "Entities":
        """One for each piece, as a discontinuous space needs."""
        count = len(is_root)
        slots = np.arange(count)
        return cls(slots.astype(np.int32)[:, None], slots, is_root, np.zeros(count, bool), np.broadcast_to(-1, count))

    def agreed(self, halo: Halo) -> "Entities":
        """At the rim of its halo, a rank cannot see what hangs or is held. It takes the owners' word."""

        def at_owners(flags: Flags) -> Flags:
            return halo.update(flags[self.piece_to_entities]).ravel()[self.entity_to_slot]

        return replace(self, is_held=at_owners(self.is_held), is_hanging=at_owners(self.is_hanging))


def _in_and_round(slots: Integers, piece_to_entities: Integers, dim: int) -> Integers:
    """The entities in some slots, and their edges and vertices."""
    digits = slot_digits(dim)
    bounds = np.all((digits[:, None] == 1) | (digits[:, None] == digits), axis=2)  # (slot, slot that may bound it)
    pieces, local_slots = np.divmod(np.unique(slots), len(digits))
    return piece_to_entities[pieces][bounds[local_slots]]


def number_entities(forest: Forest, leaves: Leaves, links: Links, aggregates: Aggregates) -> Entities:
    """Pieces share an entity only if wet facets round it join them, so nothing is continuous across a solid wall.

    The numbers run through the grid row by row, which the algebraic multigrid does best with.
    """
    dim = leaves.grid.dim
    graph = Struct(
        "agf_piece_graph",
        pieces=len(leaves),
        links=len(links.axes),
        below=links.below,
        above=links.above,
        axes=links.axes,
        roots=aggregates.piece_to_root,
        steps=aggregates.steps_to_root,
        root_scales=aggregates.root_scales,
        levels=leaves.levels,
        cells=leaves.positions,
        depth=forest.depth,
        counts=leaves.grid.cells,
    )
    piece_to_entities = np.empty((len(leaves), 3**dim), np.int32)
    kernel = load(entities_source(dim))
    count = kernel.join_slots(graph, piece_to_entities)
    entity_to_slot = np.empty(count, np.int64)
    kernel.order_entities(graph, count, piece_to_entities, entity_to_slot)
    is_held = aggregates.is_root[entity_to_slot // 3**dim]
    if not forest.depth:
        return Entities(piece_to_entities, entity_to_slot, is_held, np.zeros(count, bool), np.broadcast_to(-1, count))

    entity_to_master = np.full(count, -1, np.int64)
    kernel.find_masters(graph, piece_to_entities, entity_to_master)
    is_hanging = entity_to_master >= 0
    is_held[_in_and_round(entity_to_master[is_held & is_hanging], piece_to_entities, dim)] = True
    return Entities(piece_to_entities, entity_to_slot, is_held & ~is_hanging, is_hanging, entity_to_master)
