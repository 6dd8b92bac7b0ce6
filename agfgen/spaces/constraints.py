"""Ties the outer nodes of an aggregate to its root, by extending the root's polynomial."""

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats, Integers
from agfgen.codegen.kernels import constraint_source
from agfgen.domain.aggregation import FAR, Aggregates
from agfgen.elements.element import Element
from agfgen.elements.tables import extension_element
from agfgen.jit.library import load


def _weights(element: Element, extended: Element, local_nodes: Integers, steps_to_root: Integers) -> Floats:
    """(outer nodes, nodes of `extended`). Each pair of a node and a step that occurs is worked out only once."""
    ranges = (element.size, *[2 * FAR + 1] * element.dim)
    cases = np.ravel_multi_index((local_nodes, *(steps_to_root.T + FAR)), ranges)
    occurs = np.bincount(cases, minlength=1) > 0
    nodes, *steps = np.unravel_index(np.flatnonzero(occurs), ranges)
    offsets = np.array(element.nodes, np.int64)[nodes] - element.order * (np.column_stack(steps) - FAR)
    table = np.empty((len(offsets), extended.size))
    load(constraint_source(extended)).constraints(len(offsets), offsets, table)
    case_to_row = np.cumsum(occurs) - 1
    return table[case_to_row[cases]]


def extension_constraints(
    aggregates: Aggregates,
    element: Element,
    extension: str | None,
    piece_to_nodes: Integers,
    outer_homes: Integers,
    free: int,
) -> scipy.sparse.csr_array:
    """(outer nodes, free nodes). `outer_homes` are flat indices into `piece_to_nodes`."""
    pieces, local_nodes = np.divmod(outer_homes, element.size)
    roots = aggregates.piece_to_root[pieces]
    extended = extension_element(element, extension)
    weights = _weights(element, extended, local_nodes, aggregates.steps_to_root[pieces])
    weights[roots < 0] = 0  # too far out in the halo for any of this rank's integrals to reach
    masters = [element.nodes.index(node) for node in extended.nodes]
    columns = piece_to_nodes.take(masters, axis=1)[roots]
    starts = np.arange(len(pieces) + 1, dtype=np.int32 if weights.size < 2**31 else np.int64) * extended.size
    constraints = scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(pieces), free))
    constraints.eliminate_zeros()
    return constraints
