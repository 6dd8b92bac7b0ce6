"""Numbers the vertices, edges, faces and interiors of the pieces. These are the entities that nodes lie on."""

from dataclasses import dataclass

import numpy as np

from agfgen.arrays import Integers
from agfgen.codegen.source import Source, plain_source
from agfgen.domain.aggregation import Aggregates
from agfgen.domain.tables import Links
from agfgen.jit.library import Struct, load
from agfgen.mesh.leaves import Leaves


def entities_source(dim: int) -> Source:
    return plain_source("cut/entities.c.j2", dim=dim)


@dataclass(frozen=True)
class Entities:
    """A piece has a *slot* for each of its entities. Slots are numbered piece by piece."""

    piece_to_entities: Integers  # (pieces, slots of a piece)
    entity_to_slot: Integers  # (entities,): that of the piece whose root is nearest, which the entity follows

    @classmethod
    def unshared(cls, count: int) -> "Entities":
        """One for each of so many pieces, as a discontinuous space needs."""
        return cls(np.arange(count, dtype=np.int32)[:, None], np.arange(count))


def number_entities(leaves: Leaves, links: Links, aggregates: Aggregates) -> Entities:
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
        cells=leaves.grid_cells,
        counts=leaves.grid.cells,
    )
    piece_to_entities = np.empty((len(leaves), 3**dim), np.int32)
    kernel = load(entities_source(dim))
    count = kernel.join_slots(graph, piece_to_entities)
    entity_to_slot = np.empty(count, np.int64)
    kernel.order_entities(graph, count, piece_to_entities, entity_to_slot)
    return Entities(piece_to_entities, entity_to_slot)
