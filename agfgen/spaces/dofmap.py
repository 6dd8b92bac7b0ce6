"""Numbers the nodes of an element on a mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Floats, Integers, new_numbers
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.entities import Entities, entities_source
from agfgen.elements.element import Element
from agfgen.errors import AgfgenError
from agfgen.jit.library import Struct, load
from agfgen.parallel import world
from agfgen.parallel.halo import Halo
from agfgen.spaces.constraints import OuterNodes, node_to_slot

_OWNED, _GHOST, _OUTER = range(3)  # the kinds of nodes, in the order of their numbers


def selection(columns: Integers, count: int) -> scipy.sparse.csr_array:
    """(columns, count): the matrix that picks some entries of a vector."""
    starts = np.arange(len(columns) + 1, dtype=columns.dtype)
    return scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(columns), count))


@dataclass(frozen=True, eq=False)
class DofMap:
    """The nodes of each piece, and how the values at all nodes follow from those at the free ones.

    Free nodes are numbered first. A rank's `owned` nodes are the first of those, and the rest of them are its `halo`.
    The other nodes are *outer*. Arrays of values have a row for each node.
    """

    piece_to_nodes: Integers  # (pieces, nodes of the element)
    constraints: scipy.sparse.csr_array  # (outer nodes, free nodes)
    homes: Integers  # (free nodes,): a flat index into `piece_to_nodes` where each one is, in a root if it can be
    owned: int
    rank_starts: Integers  # (ranks + 1,): where each rank's own nodes begin, in a row of all
    halo: Halo

    @property
    def free(self) -> int:
        return self.constraints.shape[1]

    @property
    def count(self) -> int:
        """Of the free and the outer nodes that this rank knows."""
        return sum(self.constraints.shape)

    @property
    def global_count(self) -> int:
        """Of the free nodes of all ranks."""
        return int(self.rank_starts[-1])

    @cached_property
    def dependents(self) -> scipy.sparse.csr_array:
        """The transpose of `constraints`."""
        return self.constraints.T.tocsr()

    @cached_property
    def has_outer_node(self) -> Flags:
        """(pieces,)"""
        is_outer = np.flatnonzero(self.piece_to_nodes.ravel() >= self.free)
        return np.bincount(is_outer // self.piece_to_nodes.shape[1], minlength=len(self.piece_to_nodes)) > 0

    @cached_property
    def node_to_piece(self) -> Integers:
        """(owned nodes,): a root that each is a node of, or else a piece on which a root hangs."""
        return self.homes[: self.owned] // self.piece_to_nodes.shape[1]

    @property
    def node_to_local(self) -> Integers:
        """(owned nodes,): each one's number among the element's nodes, in that piece."""
        return self.homes[: self.owned] % self.piece_to_nodes.shape[1]

    def expansion(self, nodes: Integers) -> scipy.sparse.csr_array:
        """(nodes, free nodes): the values at some nodes, free or outer, from those at the free ones."""
        return self.resolved(selection(nodes, self.count))

    def resolved(self, weights: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Rows of weights on all nodes, as rows of weights on the free ones."""
        if weights.indices.max(initial=-1) < self.free:
            return scipy.sparse.csr_array(
                (weights.data, weights.indices, weights.indptr), shape=(weights.shape[0], self.free)
            )
        return weights[:, : self.free] + weights[:, self.free :] @ self.constraints

    def reach(self, pieces: Integers | Flags) -> scipy.sparse.csr_array:
        """(pieces, free nodes): it has an entry for each free node that a piece's polynomial depends on."""
        nodes = self.piece_to_nodes[pieces]
        rows = self.expansion(nodes.ravel())
        starts = rows.indptr[:: nodes.shape[1]].copy()
        return scipy.sparse.csr_array((rows.data, rows.indices, starts), shape=(len(nodes), self.free))

    def spread(self, values: Floats) -> Floats:
        """From values at the owned nodes to values at all free ones."""
        if not world.DISTRIBUTED:
            return values
        world.meet()
        values = np.concatenate([values, np.zeros((self.free - self.owned, *values.shape[1:]), values.dtype)])
        self.halo.update(values[: self.owned], values[self.owned :])
        return values

    def sum_up(self, values: Floats) -> Floats:
        """The transpose of `spread`. It uses up the values."""
        return self.halo.add_up(values[: self.owned], values[self.owned :])

    def extend(self, values: Floats) -> Floats:
        """From values at the owned nodes to values at all nodes."""
        values = self.spread(values)
        return np.concatenate([values, self.constraints @ values])

    def condense(self, values: Floats) -> Floats:
        """The transpose of `extend`."""
        return self.sum_up(values[: self.free] + self.dependents @ values[self.free :])

    def thinned(self, is_kept: Flags, interpolation: scipy.sparse.csr_array) -> "DofMap":
        """Of a subspace that keeps some nodes of the element. `interpolation` is (free nodes, those that are kept)."""
        pieces, local_nodes = np.divmod(self.homes, len(is_kept))
        stays = is_kept[local_nodes]
        old_to_new = new_numbers(np.append(stays, np.ones(self.count - self.free, bool)))
        homes = pieces * np.count_nonzero(is_kept) + new_numbers(is_kept)[local_nodes]
        owned = int(np.count_nonzero(stays[: self.owned]))
        rank_starts = world.offsets(owned)
        global_numbers = self.spread(rank_starts[world.RANK] + old_to_new[: self.owned].astype(float))
        halo = Halo.of_numbers(rank_starts, global_numbers[stays][owned:].astype(np.int64))
        piece_to_nodes = old_to_new[self.piece_to_nodes.compress(is_kept, axis=1)]
        return DofMap(piece_to_nodes, self.constraints @ interpolation, homes[stays], owned, rank_starts, halo)


class _Numbering(NamedTuple):
    piece_to_nodes: Integers
    homes: Integers  # of all nodes
    owned: int
    free: int


def _number(mesh: CutMesh, element: Element, entities: Entities, is_free: Flags) -> _Numbering:
    slots = entities.piece_to_entities.shape[1]
    own_slots = node_to_slot(element) if slots > 1 else np.zeros(element.size, int)
    kinds = np.where(is_free, np.int8(_OWNED), np.int8(_OUTER))
    if world.SIZE > 1:
        kinds[is_free & ~mesh.owned[entities.entity_to_slot // slots]] = _GHOST
    numbering = Struct(
        "agf_numbering",
        pieces=len(mesh),
        entity_count=len(entities.entity_to_slot),
        slots=slots,
        nodes=element.size,
        entities=entities.piece_to_entities,
        owners=entities.entity_to_slot,
        kinds=kinds,
        slot_starts=np.searchsorted(np.sort(own_slots), np.arange(slots + 1)),
        by_slot=np.argsort(own_slots, kind="stable"),
    )
    kernel = load(entities_source(mesh.dim))
    counts = np.zeros(3, np.int64)
    kernel.number_nodes(numbering, counts, None, None)
    count = int(counts.sum())
    if count * mesh.dim >= 2**31:
        raise AgfgenError(
            f"The space would have {count:,} nodes, which is past the limit. Use fewer cells or a lower order."
        )
    piece_to_nodes = np.empty((len(mesh), element.size), np.int32)
    homes = np.empty(count, np.int64)
    kernel.number_nodes(numbering, counts, piece_to_nodes, homes)
    if piece_to_nodes.size < 2**31:
        homes = homes.astype(np.int32)
    return _Numbering(piece_to_nodes, homes, int(counts[_OWNED]), int(counts[_OWNED] + counts[_GHOST]))


def _halo(mesh: CutMesh, nodes: _Numbering, rank_starts: Integers) -> Halo:
    """Asks the owner of each ghost's home piece for its number. That rank may first have to ask another."""
    ghost_homes = nodes.homes[nodes.owned : nodes.free]
    if world.SIZE == 1:
        return Halo.of_numbers(rank_starts, ghost_homes)
    global_numbers = np.full(nodes.free + 1, -1)  # the last stands for all outer nodes
    global_numbers[: nodes.owned] = np.arange(rank_starts[world.RANK], rank_starts[world.RANK + 1])
    for _ in range(2):
        by_piece = mesh.halo.update(global_numbers.take(nodes.piece_to_nodes, mode="clip"))
        global_numbers[nodes.owned : -1] = by_piece.ravel()[ghost_homes]
    return Halo.of_numbers(rank_starts, global_numbers[nodes.owned : -1])


def _dofmap(mesh: CutMesh, element: Element, continuous: bool, extension: str | None, lives_in: Flags) -> DofMap:
    entities = mesh.entities if continuous else Entities.unshared(mesh.aggregates.is_root)
    is_free = entities.is_held if extension else ~entities.is_hanging
    if not lives_in.all():
        is_free = is_free & lives_in[mesh.materials[entities.entity_to_slot // entities.piece_to_entities.shape[1]]]
    with world.apart():
        nodes = _number(mesh, element, entities, is_free)
    outer = OuterNodes(mesh, element, nodes.piece_to_nodes, nodes.homes[nodes.free :], nodes.free)
    constraints = outer.constraints(entities, extension, lives_in)
    rank_starts = world.offsets(nodes.owned)
    halo = _halo(mesh, nodes, rank_starts)
    return DofMap(nodes.piece_to_nodes, constraints, nodes.homes[: nodes.free], nodes.owned, rank_starts, halo)


_made: WeakKeyDictionary[CutMesh, dict[tuple[object, ...], DofMap]] = WeakKeyDictionary()


def number_nodes(mesh: CutMesh, element: Element, continuous: bool, extension: str | None, lives_in: Flags) -> DofMap:
    """With no `extension`, all nodes are free but those that hang. Spaces that differ only in shape share the result.

    In a material that the space does not live in, all nodes are outer ones that depend on nothing.
    """
    made = _made.setdefault(mesh, {})
    key = element, continuous, extension, lives_in.tobytes()
    if key not in made:
        made[key] = _dofmap(mesh, element, continuous, extension, lives_in)
    return made[key]
