"""Numbers the nodes of an element on a mesh, and ties the outer ones to their roots."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse

from agfgen.codegen.kernels import constraint_source
from agfgen.elements.element import Element
from agfgen.elements.tables import extension_element
from agfgen.errors import AgfgenError
from agfgen.geometry.mesh import Mesh
from agfgen.jit.library import load
from agfgen.ranks import world
from agfgen.ranks.halo import Halo


@dataclass(frozen=True, eq=False)
class Nodes:
    """Free nodes are numbered first. Outer node `free + i` is row i of `constraints` times the free ones.

    A rank's `owned` nodes are the first of the free ones, and the rest of those are its `halo`.
    """

    of_cells: np.ndarray  # (active cells, nodes of the element)
    constraints: scipy.sparse.csr_array
    homes: np.ndarray  # for each free node, its flat place in `of_cells` in a cell where all nodes are free
    owned: int
    starts: np.ndarray  # of each rank's own, in a row of all
    halo: Halo
    buffers: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)

    @property
    def free(self) -> int:
        return self.constraints.shape[1]

    @property
    def count(self) -> int:
        return sum(self.constraints.shape)

    @cached_property
    def dependents(self) -> scipy.sparse.csr_array:
        return self.constraints.T.tocsr()

    @property
    def home_cells(self) -> np.ndarray:
        """Of the owned nodes."""
        return self.homes[: self.owned] // self.of_cells.shape[1]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From values at the owned nodes to values at all free ones."""
        if not world.DISTRIBUTED:
            return values
        world.meet()
        return self.halo.update(np.concatenate([values, np.zeros((self.free - self.owned, *values.shape[1:]))]))

    def sum_up(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `spread`. It uses up the values."""
        return self.halo.add_up(values)[: self.owned]

    def extend(self, values: np.ndarray) -> np.ndarray:
        """From values at the owned nodes to values at all nodes."""
        values = self.spread(values)
        return np.concatenate([values, self.constraints @ values])

    def condense(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `extend`."""
        return self.sum_up(values[: self.free] + self.dependents @ values[self.free :])


def _places(element: Element) -> tuple[np.ndarray, np.ndarray]:
    """Each node's vertex, edge, face or interior among the cell's 3^dim, and its rank there."""
    nodes = np.array(element.nodes)
    entity = np.ravel_multi_index(tuple((1 + (nodes == element.order) - (nodes == 0)).T), (3,) * element.dim)
    return entity, np.tril(entity[:, None] == entity, -1).sum(axis=1)


def _number(
    mesh: Mesh, element: Element, continuous: bool, is_root: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int, int]:
    """The nodes of each cell, the flat place in that array that owns each, and the counts of owned and free ones."""
    if continuous:
        (numbers, owners), (entity, rank) = mesh.entities, _places(element)
    else:
        owners = np.arange(len(is_root))
        numbers, entity, rank = owners[:, None], np.zeros(element.size, int), np.arange(element.size)
    owner_cells, owner_entities = np.divmod(owners, numbers.shape[1])
    sizes, free = np.bincount(entity, minlength=numbers.shape[1])[owner_entities], is_root[owner_cells]
    owned = free & mesh.owned[owner_cells]
    owned_count, free_count, count = int(sizes[owned].sum()), int(sizes[free].sum()), int(sizes.sum())
    if count * mesh.grid.dim >= 2**31:
        raise AgfgenError(
            f"The space would have {count:,} nodes, which is past the limit. Use fewer cells or a lower order."
        )
    ordered, first = np.concatenate([np.flatnonzero(kind) for kind in (owned, free & ~owned, ~free)]), sizes.copy()
    first[ordered] = np.cumsum(sizes[ordered]) - sizes[ordered]
    of_cells = first.astype(np.int32)[numbers.take(entity, axis=1)] + rank.astype(np.int32)
    local = np.zeros((numbers.shape[1], rank.max() + 1), int)
    local[entity, rank] = np.arange(element.size)
    holder = np.repeat(ordered, sizes[ordered])
    homes = owner_cells[holder] * element.size + local[owner_entities[holder], np.arange(count) - first[holder]]
    return of_cells, homes, owned_count, free_count


def _halo(mesh: Mesh, of_cells: np.ndarray, ghosts: np.ndarray, starts: np.ndarray) -> Halo:
    """Asks the owner of each ghost's home cell for its number. That rank may first have to ask another."""
    owned = starts[world.RANK + 1] - starts[world.RANK]
    numbers = np.full(owned + len(ghosts) + 1, -1)
    numbers[:owned] = np.arange(starts[world.RANK], starts[world.RANK + 1])
    for _ in range(2 * world.DISTRIBUTED):
        numbers[owned:-1] = mesh.halo.update(numbers.take(of_cells, mode="clip")).ravel()[ghosts]
    return Halo.behind(starts, owned, numbers[owned:-1])


def number_nodes(mesh: Mesh, element: Element, continuous: bool, extension: str | None) -> Nodes:
    aggregates = mesh.aggregates
    is_root = aggregates.is_root if extension else np.ones(len(mesh.fractions), bool)
    with world.apart():
        of_cells, homes, owned, free = _number(mesh, element, continuous, is_root)

    cells, local = np.divmod(homes[free:], element.size)
    offsets = np.array(element.nodes, np.int64)[local] - element.order * aggregates.to_root[cells]
    source = extension_element(element, extension)
    weights = np.empty((len(cells), source.size))
    load(constraint_source(source)).constraints(len(cells), offsets, weights)
    weights[aggregates.roots[cells] < 0] = 0  # too far out in the halo for any of our integrals to reach
    columns = of_cells[aggregates.roots[cells]][:, [element.nodes.index(node) for node in source.nodes]]
    starts = np.arange(len(cells) + 1) * source.size
    constraints = scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(cells), free))
    constraints.eliminate_zeros()
    starts = world.offsets(owned)
    return Nodes(of_cells, constraints, homes[:free], owned, starts, _halo(mesh, of_cells, homes[owned:free], starts))
