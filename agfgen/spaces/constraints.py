"""Ties outer nodes to free ones: a hanging node to its master, and any other to the polynomial of its root."""

from functools import cache

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Floats, Integers, distinct
from agfgen.codegen.kernels import constraint_source
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.entities import Entities, slot_digits
from agfgen.elements.element import Element
from agfgen.elements.tables import extension_element
from agfgen.jit.library import load
from agfgen.mesh.leaves import child_steps


def node_to_slot(element: Element) -> Integers:
    """Each node's vertex, edge, face or interior among the cell's 3^dim."""
    nodes = np.array(element.nodes)
    digits = 1 + (nodes == element.order) - (nodes == 0)
    return np.ravel_multi_index(tuple(digits.T), (3,) * element.dim)


def _weights(element: Element, offsets: Floats) -> Floats:
    """(points, nodes of the element), for whole or half numbers of node steps from a cell's lowest corner.

    Each offset that occurs is worked out only once.
    """
    halves = (2 * offsets).astype(np.int32)
    lowest = halves.min(initial=0)
    ranges = (halves.max(initial=0) - lowest + 1,) * element.dim
    cases = np.ravel_multi_index(tuple((halves - lowest).T), ranges)
    occurs = np.bincount(cases, minlength=1) > 0
    listed = (np.column_stack(np.unravel_index(np.flatnonzero(occurs), ranges)) + lowest) / 2
    table = np.empty((len(listed), element.size))
    load(constraint_source(element)).constraints(len(listed), listed, table)
    case_to_row = np.cumsum(occurs) - 1
    return table[case_to_row[cases]]


def _offsets_in_roots(mesh: CutMesh, order: int, pieces: Integers, own_offsets: Floats) -> Floats:
    """(pieces, dim): in node steps from the lowest corners of their roots, of a node of each piece."""
    from_centres = own_offsets - order * (0.5 + mesh.aggregates.steps_to_root[pieces])
    return from_centres / mesh.aggregates.root_scales[pieces, None] + order / 2


def root_weights(mesh: CutMesh, element: Element, extension: str | None, pieces: Integers) -> Floats:
    """(pieces, their nodes, their roots' nodes): the values at the one, if they all followed from the other."""
    aggregates = mesh.aggregates
    firsts, piece_to_case = distinct(*aggregates.steps_to_root[pieces].T, aggregates.root_scales[pieces])
    samples = pieces[firsts]
    own_offsets = np.tile(np.array(element.nodes, np.float32), (len(samples), 1))
    offsets = _offsets_in_roots(mesh, element.order, np.repeat(samples, element.size), own_offsets)
    extended = extension_element(element, extension)
    table = np.zeros((len(samples), element.size, element.size))
    used_nodes = [element.nodes.index(node) for node in extended.nodes]
    table[:, :, used_nodes] = _weights(extended, offsets).reshape(len(samples), element.size, -1)
    table[aggregates.piece_to_root[samples] == samples] = np.eye(element.size)
    return table[piece_to_case]


@cache
def child_weights(element: Element) -> Floats:
    """(children, a child's nodes, the cell's nodes): the values at the one from those at the other."""
    offsets = (np.array(element.nodes) + element.order * child_steps(element.dim)[:, None]) / 2
    return _weights(element, offsets.reshape(-1, element.dim)).reshape(-1, element.size, element.size)


def _rows(is_filled: Flags, weights: Floats, columns: Integers, count: int) -> scipy.sparse.csr_array:
    """A sparse matrix with these entries in the rows that are filled."""
    starts = np.zeros(len(is_filled) + 1, np.int32 if weights.size < 2**31 else np.int64)
    np.cumsum(is_filled * weights.shape[1], out=starts[1:])
    matrix = scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(is_filled), count))
    matrix.eliminate_zeros()
    return matrix


class OuterNodes:
    """Those of an element that are not free. `homes` are flat indices into `piece_to_nodes`.

    A node whose root or master is beyond the halo gets no weights, as none of this rank's integrals reach it.
    """

    def __init__(self, mesh: CutMesh, element: Element, piece_to_nodes: Integers, homes: Integers, free: int) -> None:
        self._mesh = mesh
        self._element = element
        self._piece_to_nodes = piece_to_nodes
        self._pieces, self._local_nodes = np.divmod(homes, element.size)
        self._free = free
        self._count = free + len(homes)

    def _own_offsets(self, chosen: Flags) -> Floats:
        return np.array(self._element.nodes, np.float32)[self._local_nodes[chosen]]

    def _from_roots(self, chosen: Flags, extension: str | None) -> scipy.sparse.csr_array:
        element = self._element
        aggregates = self._mesh.aggregates
        chosen = chosen & (aggregates.piece_to_root[self._pieces] >= 0)
        pieces = self._pieces[chosen]
        offsets = _offsets_in_roots(self._mesh, element.order, pieces, self._own_offsets(chosen))
        extended = extension_element(element, extension)
        used_nodes = [element.nodes.index(node) for node in extended.nodes]
        columns = self._piece_to_nodes.take(used_nodes, axis=1)[aggregates.piece_to_root[pieces]]
        return _rows(chosen, _weights(extended, offsets), columns, self._count)

    def _from_masters(self, masters: Integers) -> scipy.sparse.csr_array:
        element = self._element
        chosen = masters >= 0
        coarse_pieces, slots = np.divmod(masters[chosen], 3**element.dim)
        digits = slot_digits(element.dim)[slots]
        in_parents = self._own_offsets(chosen) + element.order * self._mesh.leaves[self._pieces[chosen]].halves
        offsets = np.where(digits == 1, in_parents, element.order * digits) / 2
        return _rows(chosen, _weights(element, offsets), self._piece_to_nodes[coarse_pieces], self._count)

    def constraints(self, entities: Entities, extension: str | None, lives_in: Flags) -> scipy.sparse.csr_array:
        """(outer nodes, free nodes). Only the nodes in the materials that the space `lives_in` get weights."""
        is_alive = lives_in[self._mesh.materials[self._pieces]]
        if not entities.is_hanging.any():
            rows = self._from_roots(is_alive, extension)
            return scipy.sparse.csr_array((rows.data, rows.indices, rows.indptr), shape=(rows.shape[0], self._free))
        own = entities.piece_to_entities[self._pieces, node_to_slot(self._element)[self._local_nodes]]
        rows = self._from_roots(is_alive & ~entities.is_hanging[own], extension)
        rows += self._from_masters(np.where(is_alive, entities.entity_to_master[own], -1))
        on_free = rows[:, : self._free]
        on_outer = rows[:, self._free :]
        # The longest chain goes from a hanging node to a master that is extended, and on to a root's hanging node.
        return on_free + on_outer @ (on_free + on_outer @ on_free)
