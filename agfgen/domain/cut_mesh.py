"""The domain as a table of pieces. This is all that spaces, assembly and solvers see of the geometry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, new_numbers
from agfgen.cut.cutter import distances
from agfgen.cut.facets import Facets
from agfgen.cut.layout import Layout
from agfgen.domain.aggregation import Aggregates, PieceGraph, aggregate
from agfgen.domain.entities import Entities, number_entities
from agfgen.domain.tables import CutCells, FacetTables, Links
from agfgen.mesh.forest import Forest
from agfgen.mesh.leaves import Leaves
from agfgen.parallel import world
from agfgen.parallel.halo import Halo
from agfgen.parallel.threads import Item, Result, parallel_map


@dataclass(eq=False, repr=False)
class CutMesh:
    """A piece is the part of the domain in one leaf. Pieces are in the order of their leaves.

    A rank knows its `owned` pieces and a halo of others. Only its own have rules.
    """

    forest: Forest
    piece_to_leaf: Integers  # (pieces,)
    fractions: Floats  # (pieces,): how much of its leaf each fills; exactly 1 for a whole cell
    regions: Integers  # (pieces,): the connected part of the domain, numbered alike on all ranks
    region_count: int
    halo: Halo
    links: Links
    cut_cells: CutCells
    facets: FacetTables
    layout: Layout
    root_fraction: float
    leaves: Leaves = field(init=False)  # of each piece
    owned: Flags = field(init=False)  # (pieces,)
    aggregates: Aggregates = field(init=False)
    region_volumes: Floats = field(init=False)  # (regions,)
    levels: list[int] = field(init=False)  # those that have any piece on any rank, rising

    def __post_init__(self) -> None:
        self.leaves = self.forest.leaves[self.piece_to_leaf]
        self.owned = self.forest.owned[self.piece_to_leaf]
        graph = PieceGraph(self.keys, self.leaves, self.links, self.owned, self.halo)
        self.aggregates = aggregate(self.fractions, graph, self.root_fraction)
        self.region_volumes = self.sum_by_region(self.fractions * self.leaves.volumes)
        counts = np.bincount(self.leaves.levels, minlength=self.forest.depth + 1)
        self.levels = np.flatnonzero(world.largest(counts)).tolist()

    def __len__(self) -> int:
        return len(self.fractions)

    @property
    def dim(self) -> int:
        return self.forest.grid.dim

    @property
    def names(self) -> tuple[str, ...]:
        """Of the boundary, by label: the faces of the box, and then the shapes' walls."""
        return self.layout.names

    @property
    def volume(self) -> float:
        return float(self.region_volumes.sum())

    @property
    def keys(self) -> Integers:
        """(pieces,): rising, and the same on every rank that knows the piece."""
        return self.forest.keys[self.piece_to_leaf]

    @cached_property
    def entities(self) -> Entities:
        """All ranks must first ask for them together."""
        with world.apart():
            entities = number_entities(self.forest, self.leaves, self.links, self.aggregates)
        return entities.agreed(self.halo) if self.forest.depth and world.SIZE > 1 else entities

    def cells_of(self, sides: Sequence[Integers], axis: int) -> list[Leaves]:
        """Those in which a rule's places count, on each side. At a facet between two levels, both are of the finer."""
        cells = [self.leaves[pieces] for pieces in sides]
        if len(cells) == 1 or not self.forest.depth:
            return cells
        below, above = cells
        return [below.facing(above, axis, 1), above.facing(below, axis, 0)]

    def only(self, regions: Integers) -> "CutMesh":
        """A mesh of some of the regions, which shares this one's rules."""
        kept = np.isin(self.regions, regions)
        old_to_new = new_numbers(kept)
        kept_leaves, piece_to_leaf = np.unique(self.piece_to_leaf[kept], return_inverse=True)
        return CutMesh(
            forest=self.forest.only(kept_leaves),
            piece_to_leaf=piece_to_leaf.astype(np.int32),
            fractions=self.fractions[kept],
            regions=np.searchsorted(regions, self.regions[kept]).astype(np.int32),
            region_count=len(regions),
            halo=self.halo.renumbered(old_to_new),
            links=self.links.renumbered(old_to_new),
            cut_cells=self.cut_cells.renumbered(old_to_new),
            facets=self.facets.renumbered(old_to_new),
            layout=self.layout,
            root_fraction=self.root_fraction,
        )

    # These are collective: all ranks call them, and all get the answer for the whole mesh.

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Each rank works on its own items, on all its threads. If one fails, all raise its error."""
        with world.apart():
            return parallel_map(work, items)

    def check_alike(self, what: str, identity: object, numbers: Floats | tuple[()] = ()) -> None:
        """Refuses input for this mesh that differs between its ranks."""
        world.check_alike(what, identity, numbers)

    def total(self, value: float) -> float:
        """The sum of what each rank found on its own pieces."""
        return float(world.total(value))

    def count(self, chosen: Flags) -> int:
        """How many pieces are chosen."""
        return world.count(np.count_nonzero(chosen & self.owned))

    def largest(self, values: Floats | Integers) -> float:
        """Of values of which each rank has some."""
        return float(world.largest(values.max() if len(values) else -np.inf))

    def gathered(self, rows: Floats) -> Floats:
        """The rows of all ranks, one after another."""
        return np.concatenate(world.collect(rows))

    def sum_by_region(self, values: Floats | Flags) -> Floats:
        """(regions,): the sums of a value for each piece."""
        return world.total(np.bincount(self.regions, values * self.owned, self.region_count))

    def regions_with(self, pieces: Integers | Flags) -> Flags:
        """(regions,): whether each holds any of the pieces that any rank names."""
        return world.largest(np.bincount(self.regions[pieces], minlength=self.region_count)) > 0

    def describe_region(self, region: int) -> str:
        """A point in it, for a message."""
        pieces = np.flatnonzero((self.regions == region) & self.owned)
        return str(world.first(self.leaves.describe(pieces[0]) if len(pieces) else None))

    # These ask the shape, in grid coordinates.

    def distances(self, coordinates: Floats, level: int = 0) -> tuple[Floats, Integers]:
        """About how many cells of a level each point is outside the shape, and the label of the nearest wall."""
        return distances(self.layout.shape(level), np.ldexp(coordinates, level) if level else coordinates)

    @cached_property
    def beyond_seams(self) -> list[tuple[Facets, Floats, Integers]]:
        """Each of the `seam_walls`, with the `distances` of what its facets face at the other end of the box."""
        return [(facets, *self._beyond_seam(facets)) for facets in self.facets.seam_walls]

    def _beyond_seam(self, facets: Facets) -> tuple[Floats, Integers]:
        rule = facets.cut.usual.inner[facets.members]
        middles = rule.points[:, (rule.start + rule.stop) // 2].T
        coordinates = self.leaves[facets.cells].coordinates(middles)
        coordinates[:, facets.axis] = (1 - facets.end) * self.forest.grid.cells[facets.axis]
        return self.distances(coordinates, facets.cut.lattice.level)

    def pieces_at(self, coordinates: Floats) -> Integers:
        """The piece in the leaf at each point, or -1."""
        leaves = self.forest.find(coordinates).astype(self.piece_to_leaf.dtype)  # or numpy would convert the table
        return np.where(leaves >= 0, np.searchsorted(self.piece_to_leaf, leaves), -1).astype(np.int32)
