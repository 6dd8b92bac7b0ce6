"""Numbers the nodes of an element on a mesh, and ties the outer ones to their roots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from agfgen.codegen.kernels import constraint_source
from agfgen.domain.aggregation import FAR
from agfgen.domain.mesh import Mesh, entities_source
from agfgen.elements.element import Element
from agfgen.elements.tables import extension_element
from agfgen.errors import AgfgenError
from agfgen.jit.library import Struct, load
from agfgen.parallel import world
from agfgen.parallel.halo import Halo


@dataclass(frozen=True, eq=False)
class DofMap:
    """Free nodes are numbered first. Outer node `free + i` is row i of `constraints` times the free ones.

    A rank's `owned` nodes are the first of the free ones, and the rest of those are its `halo`.
    """

    piece_to_nodes: np.ndarray  # (active cells, nodes of the element)
    constraints: scipy.sparse.csr_array
    homes: np.ndarray  # for each free node, its flat place in `piece_to_nodes` in a cell where all nodes are free
    owned: int
    starts: np.ndarray  # of each rank's own, in a row of all
    halo: Halo

    @property
    def free(self) -> int:
        return self.constraints.shape[1]

    @property
    def count(self) -> int:
        return sum(self.constraints.shape)

    @cached_property
    def dependents(self) -> scipy.sparse.csr_array:
        return self.constraints.T.tocsr()

    @cached_property
    def home_cells(self) -> np.ndarray:
        """Of the owned nodes."""
        return self.homes[: self.owned] // self.piece_to_nodes.shape[1]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From values at the owned nodes to values at all free ones."""
        if not world.DISTRIBUTED:
            return values
        world.meet()
        values = np.concatenate([values, np.zeros((self.free - self.owned, *values.shape[1:]))])
        self.halo.update(values[: self.owned], values[self.owned :])
        return values

    def sum_up(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `spread`. It uses up the values."""
        return self.halo.add_up(values[: self.owned], values[self.owned :])

    def extend(self, values: np.ndarray) -> np.ndarray:
        """From values at the owned nodes to values at all nodes."""
        values = self.spread(values)
        return np.concatenate([values, self.constraints @ values])

    def condense(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `extend`."""
        return self.sum_up(values[: self.free] + self.dependents @ values[self.free :])


def _slots(element: Element) -> np.ndarray:
    """Each node's vertex, edge, face or interior among the cell's 3^dim."""
    nodes = np.array(element.nodes)
    return np.ravel_multi_index(tuple((1 + (nodes == element.order) - (nodes == 0)).T), (3,) * element.dim)


def _number(
    mesh: Mesh, element: Element, continuous: bool, is_root: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int, int]:
    """The nodes of each cell, the flat place in that array that owns each, and the counts of owned and free ones."""
    if continuous:
        (entities, owners), slots = mesh.entities, _slots(element)
    else:
        owners, slots = np.arange(len(is_root)), np.zeros(element.size, int)
        entities = owners[:, None].astype(np.int32)
    numbering = Struct(
        "agf_numbering",
        cells=len(entities),
        entity_count=len(owners),
        slots=entities.shape[1],
        nodes=element.size,
        entities=entities,
        owners=owners,
        kinds=np.where(is_root, ~mesh.owned, 2).astype(np.int8),
        slot_starts=np.searchsorted(np.sort(slots), np.arange(entities.shape[1] + 1)),
        by_slot=np.argsort(slots, kind="stable"),
    )
    kernel, counts = load(entities_source(mesh.grid.dim)), np.zeros(3, np.int64)
    kernel.number_nodes(numbering, counts, None, None)
    if (count := int(counts.sum())) * mesh.grid.dim >= 2**31:
        raise AgfgenError(
            f"The space would have {count:,} nodes, which is past the limit. Use fewer cells or a lower order."
        )
    piece_to_nodes, homes = np.empty((len(entities), element.size), np.int32), np.empty(count, np.int64)
    kernel.number_nodes(numbering, counts, piece_to_nodes, homes)
    return piece_to_nodes, homes, int(counts[0]), int(counts[:2].sum())


def _halo(mesh: Mesh, piece_to_nodes: np.ndarray, ghosts: np.ndarray, starts: np.ndarray) -> Halo:
    """Asks the owner of each ghost's home cell for its number. That rank may first have to ask another."""
    owned = starts[world.RANK + 1] - starts[world.RANK]
    if world.SIZE == 1:
        return Halo.of_numbers(starts, ghosts)
    numbers = np.full(owned + len(ghosts) + 1, -1)
    numbers[:owned] = np.arange(starts[world.RANK], starts[world.RANK + 1])
    for _ in range(2):
        numbers[owned:-1] = mesh.halo.update(numbers.take(piece_to_nodes, mode="clip")).ravel()[ghosts]
    return Halo.of_numbers(starts, numbers[owned:-1])


def number_nodes(mesh: Mesh, element: Element, continuous: bool, extension: str | None) -> DofMap:
    aggregates = mesh.aggregates
    is_root = aggregates.is_root if extension else np.ones(len(mesh.fractions), bool)
    with world.apart():
        piece_to_nodes, homes, owned, free = _number(mesh, element, continuous, is_root)

    cells, local = np.divmod(homes[free:], element.size)
    # The weights depend only on the node and the step to the root, so each pair that occurs is worked out once.
    kinds = (element.size, *[2 * FAR + 1] * element.dim)
    keys = np.ravel_multi_index((local, *(aggregates.to_root[cells].T + FAR)), kinds)
    occurs = np.bincount(keys, minlength=1) > 0
    node, *steps = np.unravel_index(np.flatnonzero(occurs), kinds)
    offsets = np.array(element.nodes, np.int64)[node] - element.order * (np.column_stack(steps) - FAR)
    source = extension_element(element, extension)
    table = np.empty((len(offsets), source.size))
    load(constraint_source(source)).constraints(len(offsets), offsets, table)
    weights = table[(np.cumsum(occurs) - 1)[keys]]
    weights[aggregates.roots[cells] < 0] = 0  # too far out in the halo for any of our integrals to reach
    columns = piece_to_nodes.take([element.nodes.index(node) for node in source.nodes], axis=1)[aggregates.roots[cells]]
    starts = np.arange(len(cells) + 1, dtype=np.int32 if weights.size < 2**31 else np.int64) * source.size
    constraints = scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(cells), free))
    constraints.eliminate_zeros()
    starts = world.offsets(owned)
    return DofMap(
        piece_to_nodes, constraints, homes[:free], owned, starts, _halo(mesh, piece_to_nodes, homes[owned:free], starts)
    )
