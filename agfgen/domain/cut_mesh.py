"""The domain as a table of pieces. This is all that spaces, assembly and solvers see of the geometry."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.cut.cutter import distances
from agfgen.cut.facets import Facets
from agfgen.domain.aggregation import PieceGraph, aggregate
from agfgen.domain.entities import Entities, number_entities
from agfgen.domain.interfaces import interface_links
from agfgen.domain.tables import Links, PieceTables
from agfgen.parallel import world
from agfgen.parallel.ordered import map_in_order
from agfgen.parallel.threads import Item, Result, parallel_map


class CutMesh:
    """A piece is one connected part of one material in one leaf. The tables are those of `PieceTables`.

    A rank knows its `owned` pieces and a halo of others. Only its own have rules.
    """

    def __init__(
        self,
        tables: PieceTables,
        regions: Integers,
        region_count: int,
        materials: tuple[str, ...],
        root_fraction: float,
    ) -> None:
        self._tables = tables
        self.forest = tables.forest
        self.piece_to_leaf = tables.piece_to_leaf
        self.pieces = tables.pieces
        self.fractions = tables.fractions
        self.halo = tables.halo
        self.links = tables.links
        self.cut_cells = tables.cut_cells
        self.facets = tables.facets
        self.interfaces = tables.interfaces
        self.layout = tables.pieces.splits.layout
        self.leaves = tables.pieces.leaves  # of each piece
        self.materials = tables.pieces.materials  # (pieces,): places in `material_names`
        self.material_names = materials
        self.regions = regions  # (pieces,): the connected part of the domain, numbered alike on all ranks
        self.region_count = region_count
        self.root_fraction = root_fraction
        self.owned: Flags = self.forest.owned[self.piece_to_leaf]
        self.most_in_a_leaf = int(self.largest(np.bincount(self.piece_to_leaf)))  # pieces
        graph = PieceGraph(self.keys, self.leaves, self.links, self.owned, self.halo)
        self.aggregates = aggregate(self.fractions, graph, root_fraction)
        volumes = self.fractions * self.leaves.volumes
        self.region_volumes = self.sum_by_region(volumes)
        self.material_volumes = world.total(np.bincount(self.materials, volumes * self.owned, len(materials)))
        counts = np.bincount(self.leaves.levels, minlength=self.forest.depth + 1)
        self.levels: list[int] = np.flatnonzero(world.largest(counts)).tolist()  # those with any piece on any rank

    def __len__(self) -> int:
        return len(self.fractions)

    @property
    def dim(self) -> int:
        return self.forest.grid.dim

    @property
    def names(self) -> tuple[str, ...]:
        """Of the boundary, by label: the faces of the box, the shapes' walls, and the patches."""
        return self.layout.regions.names

    @cached_property
    def at_interface(self) -> Flags:
        """(pieces,): whether each has one in a facet. All ranks must first ask together."""
        counts = np.zeros(len(self))
        if len(self.material_names) > 1:
            for facets in self.facets.interfaces:
                counts[np.concatenate(facets.sides)] = 1
            self.halo.update(self.halo.add_up(counts, counts.copy()))
        return counts > 0

    @cached_property
    def meetings(self) -> list[tuple[int, int]]:
        """The materials on the first and the second side of the interfaces. All ranks must first ask together."""
        links = interface_links(self.interfaces, self.facets.interfaces)
        count = len(self.material_names)
        codes = world.distinct(self.materials[links.below].astype(int) * count + self.materials[links.above])
        return [divmod(code, count) for code in codes.tolist()]

    @property
    def volume(self) -> float:
        return float(self.region_volumes.sum())

    @property
    def keys(self) -> Integers:
        """(pieces,): rising, and the same on every rank that knows the piece."""
        keys = self.forest.keys[self.piece_to_leaf]
        if self.most_in_a_leaf == 1:
            return keys
        return keys * self.most_in_a_leaf + (np.arange(len(keys)) - np.searchsorted(keys, keys))

    @cached_property
    def contacts(self) -> Links:
        """The links, and also the pairs of pieces at a rank's own interfaces."""
        return Links.joined([self.links, interface_links(self.interfaces, self.facets.interfaces)])

    @cached_property
    def entities(self) -> Entities:
        """All ranks must first ask for them together."""
        with world.apart():
            entities = number_entities(self.forest, self.leaves, self.links, self.aggregates)
        return entities.agreed(self.halo) if self.forest.depth and world.SIZE > 1 else entities

    def only(self, regions: Integers) -> "CutMesh":
        """A mesh of some of the regions, which shares this one's rules."""
        kept = np.isin(self.regions, regions)
        numbers = np.searchsorted(regions, self.regions[kept]).astype(np.int32)
        return CutMesh(self._tables.only(kept), numbers, len(regions), self.material_names, self.root_fraction)

    # These are collective: all ranks call them, and all get the answer for the whole mesh.

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Each rank works on its own items, on all its threads. If one fails, all raise its error."""
        with world.apart():
            return parallel_map(work, items)

    def map_in_order(
        self, work: Callable[[Item], Result], take: Callable[[Item, Result], None], items: Sequence[Item]
    ) -> None:
        """The same, but each result is handed on in its turn, and is not kept."""
        with world.apart():
            map_in_order(work, take, items)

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

    def distances(self, coordinates: Floats, level: int = 0, material: int | None = None) -> tuple[Floats, Integers]:
        """About how many cells of a level each point is outside the domain or a material, and the nearest label."""
        return distances(self.layout.shape(level, material), np.ldexp(coordinates, level) if level else coordinates)

    def distances_by_material(self, coordinates: Floats, materials: Integers) -> tuple[Floats, Integers]:
        """The same in the grid's own cells, with a material for each point."""
        if len(self.material_names) == 1:
            return self.distances(coordinates)
        gaps = np.empty(len(coordinates))
        labels = np.empty(len(coordinates), np.int32)
        for material in np.unique(materials).tolist():
            is_chosen = materials == material
            gaps[is_chosen], labels[is_chosen] = self.distances(coordinates[is_chosen], material=material)
        return gaps, labels

    @cached_property
    def beyond_seams(self) -> list[tuple[Facets, Floats, Integers]]:
        """Each of the `seam_walls`, with the `distances` of what its facets face at the other end of the box."""
        return [(facets, *self._beyond_seam(facets)) for facets in self.facets.seam_walls]

    def _beyond_seam(self, facets: Facets) -> tuple[Floats, Integers]:
        rule = facets.cut.usual.inner[facets.members]
        middles = rule.points[:, (rule.start + rule.stop) // 2].T
        level = facets.cut.lattice.level
        coordinates = self.leaves[facets.pieces].coordinates(middles)
        own = np.ldexp(coordinates, level)
        coordinates[:, facets.axis] = (1 - facets.end) * self.forest.grid.cells[facets.axis]
        depths, labels = self.distances(coordinates, level)
        return depths, self.layout.patched(level, own, labels)
