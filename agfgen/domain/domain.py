"""The domain: a shape on a grid."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from sympy.core.cache import clear_cache

from agfgen import checks
from agfgen.arrays import Flags, Integers
from agfgen.domain.boundary import Boundary
from agfgen.domain.cures import Cure, Spelling
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.films import cut_without_films
from agfgen.domain.geometry import Geometry
from agfgen.domain.locating import at_owners, checked_points, inner_places, locate, pieces_at
from agfgen.domain.refinement import refined
from agfgen.domain.resolution import shortcomings
from agfgen.errors import AgfgenError, brief, warn
from agfgen.forms.terminals import serial_number
from agfgen.mesh.grid import Grid
from agfgen.mesh.trees import Trees
from agfgen.progress import stage
from agfgen.shapes.base import Shape


def _describe_levels(mesh: CutMesh) -> str:
    is_first = np.diff(mesh.piece_to_leaf, prepend=-1) > 0
    counts = [f"{mesh.count(is_first & (mesh.leaves.levels == level)):,} on {level}" for level in mesh.levels]
    return ", ".join(counts)


def _report(grid: Grid, mesh: CutMesh, boundary: Boundary) -> str:
    is_cut = mesh.fractions < 1
    is_first = np.diff(mesh.piece_to_leaf, prepend=-1) > 0
    whole = mesh.count(~is_cut & is_first)
    cut = mesh.count(is_cut & is_first)
    roots = mesh.aggregates.piece_to_root
    largest_aggregate = mesh.largest(np.bincount(roots[roots >= 0]))
    rows = {
        "cells": f"{whole:,} whole, {cut:,} cut, {mesh.forest.trees.leaf_count - whole - cut:,} outside",
        **({"cells by level": _describe_levels(mesh)} if mesh.forest.depth else {}),
        **({"pieces in cut cells": f"{mesh.count(is_cut):,}"} if mesh.most_in_a_leaf > 1 else {}),
        "volume": f"{mesh.volume:.8g}",
        "smallest cut": f"{-mesh.largest(-mesh.fractions):.3g} of a cell" if cut else "none",
        "largest aggregate": f"{largest_aggregate:.0f} cells",
        "cut cells as roots": f"{mesh.count(is_cut & mesh.aggregates.is_root):,}",
        "fluid regions": f"{mesh.region_count:,}",
    }
    lines = [f"Domain on {grid}"]
    lines += [f"  {name:<20}{text}" for name, text in rows.items()]
    if len(mesh.material_names) > 1:
        lines.append("  material volumes")
        lines += [
            f"    {name:<17} {volume:.8g}"
            for name, volume in zip(mesh.material_names, mesh.material_volumes, strict=True)
        ]
    if boundary.areas:
        lines.append("  boundary areas")
        lines += [f"    {name:<17} {area:.8g}" for name, area in boundary.areas.items()]
    return "\n".join(lines)


def checked_root_fraction(root_fraction: object) -> float:
    fraction = checks.real(root_fraction, "root_fraction")
    if not 0 < fraction <= 1:
        raise AgfgenError(f"root_fraction must be above 0 and at most 1, not {root_fraction}.")
    return fraction


class Domain:
    """The part of a grid's box that is inside a shape: cut, classified and aggregated.

    Printing it gives its counts of cells, its volume and the areas of its boundaries.

    Parameters
    ----------
    grid : Grid
        The box and its cells.
    shape : shape, optional
        What is inside. With none, the domain is the whole box.
    root_fraction : float, optional
        Cells that are filled to this fraction or more are the roots of aggregates.
    materials : dict, optional
        From names to shapes, which divide the domain. A later entry wins, and the rest is "bulk".
    patches : dict, optional
        From names to shapes. The boundary inside each, wall or face of the box, takes that name instead of its own.

    Attributes
    ----------
    grid : Grid
        As given.
    shape : shape or None
        As given.
    dim : int
        2 or 3.

    Raises
    ------
    AgfgenError
        If no part of the box is inside the shape, or a name is used for two things.

    Warns
    -----
    AgfgenWarning
        If the grid does not resolve a thin part of the shape, or a material or a patch is empty.

    Examples
    --------
    >>> import agfgen as ag
    >>> domain = ag.Domain(ag.Grid((-2, -2), (2, 2), 16), ag.Ball((0, 0), 1, name="rim"))
    >>> round(ag.assemble(1 * ag.dx(domain=domain)), 5)
    3.14159
    """

    def __init__(
        self,
        grid: Grid,
        shape: Shape | None = None,
        root_fraction: float = 1.0,
        *,
        materials: Mapping[str, Shape] | None = None,
        patches: Mapping[str, Shape] | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise AgfgenError(f"A Domain needs a Grid first, not {brief(repr(grid))}.")
        with stage("cutting the grid"):
            fraction = checked_root_fraction(root_fraction)
            self._cut(Geometry.of(grid, shape, materials, patches), Trees(grid), fraction)
        self.warn_of_shortcomings()

    @classmethod
    def on_trees(cls, geometry: Geometry, trees: Trees, root_fraction: float) -> "Domain":
        """One that is refined from the start. It gives no warning yet."""
        domain = cls.__new__(cls)
        with stage("cutting the grid"):
            cls._cut(domain, geometry, trees, root_fraction)
        return domain

    def _cut(self, geometry: Geometry, trees: Trees, root_fraction: float) -> None:
        self.grid = geometry.grid
        self.dim = geometry.grid.dim
        self.shape = geometry.shape
        if self.dim == 3 or trees.leaf_count > 10_000:
            clear_cache()  # sympy's cache holds old forms, and through them old domains and their large rules
        self.geometry, mesh = cut_without_films(geometry, trees, root_fraction)
        self._set_mesh(mesh, has_all_regions=True)

    def _set_mesh(self, mesh: CutMesh, has_all_regions: bool) -> None:
        self._has_all_regions = has_all_regions
        self.serial = serial_number()
        self.mesh = mesh
        self.boundary = Boundary(mesh, self.geometry.walls)
        self._report = _report(self.grid, mesh, self.boundary)  # now, so that under MPI one rank alone can print it

    def warn_of_shortcomings(self, spell: Spelling = Cure.as_call) -> None:
        for name in self.geometry.regions.materials:
            if name not in self.materials:
                warn(f"The material {name!r} has no volume in the domain. Check its position and its units.")
        for name in self.geometry.regions.patches:
            if name not in self.boundaries:
                warn(f"The patch {name!r} holds none of the boundary. Check its position and its units.")
        for message in shortcomings(self.mesh, spell):
            warn(message)

    def of_regions(self, regions: Integers) -> "Domain":
        """The domain of some of the connected regions, whose numbers are in rising order."""
        if len(regions) == self.mesh.region_count:
            return self
        domain = copy.copy(self)
        Domain._set_mesh(domain, self.mesh.only(regions), has_all_regions=False)
        return domain

    def _regions_in(self, other: "Domain") -> Integers:
        """Those of a finer domain that lie in this one's cells."""
        pieces = np.flatnonzero(other.mesh.owned)
        points = other.mesh.leaves[pieces].points(inner_places(other.mesh, pieces))
        found = at_owners(self.mesh, points, lambda asked: pieces_at(self.mesh, self.grid.coordinates(asked)) + 0.0)
        return np.flatnonzero(other.mesh.regions_with(pieces[found >= 0]))

    def refine(self, where: str | Sequence[str] | Shape, levels: int = 1) -> "Domain":
        """A new Domain, with smaller cells at some boundaries or in a shape.

        Their neighbours are graded, so that cells that touch differ by at most one halving. The grid stays the same.

        Parameters
        ----------
        where : str, tuple of str or shape
            The names of boundaries or of materials, at whose walls or interfaces the cells are refined. Or a shape that
            the cells meet.
        levels : int, optional
            Those cells become at least this many halvings finer than the grid's. So the order of calls does not matter.

        Returns
        -------
        Domain

        Raises
        ------
        AgfgenError
            If a name is unknown, or the cells would not fit in memory.

        Warns
        -----
        AgfgenWarning
            If the domain has no cells there, or a thin part of the shape is still not resolved.

        Examples
        --------
        >>> import agfgen as ag
        >>> square = ag.Domain(ag.Grid((0, 0), (4, 4), 4))
        >>> h = ag.CellSize(square.refine("xmin", 3))
        >>> round(ag.assemble(h * ag.ds("xmin")) / 4, 12)
        0.125
        """
        with stage("refining the grid"):
            trees = refined(self.mesh.forest.trees, self.geometry, where, levels)
        domain = Domain.on_trees(self.geometry, trees, self.mesh.root_fraction)
        if not self._has_all_regions:
            domain = domain.of_regions(self._regions_in(domain))
        domain.warn_of_shortcomings()
        return domain

    def __repr__(self) -> str:
        return self._report

    @property
    def boundaries(self) -> list[str]:
        """The names of the parts of the boundary that are not empty. A patch in a face of the box is in both parts.

        Examples
        --------
        >>> import agfgen as ag
        >>> ag.Domain(ag.Grid((0, 0), (2, 2), 8), ag.Ball((0, 0), 1, name="rim")).boundaries
        ['xmin', 'ymin', 'rim']
        """
        return self.boundary.names

    @property
    def materials(self) -> list[str]:
        """The names of the materials that are not empty, in their order. "bulk" is the last.

        Examples
        --------
        >>> import agfgen as ag
        >>> ag.Domain(ag.Grid((0, 0), (2, 2), 8), materials={"core": ag.Ball((1, 1), 0.6)}).materials
        ['core', 'bulk']
        """
        return [
            name for name, volume in zip(self.mesh.material_names, self.mesh.material_volumes, strict=True) if volume
        ]

    def contains(self, points: ArrayLike) -> Flags:
        """Whether points are in the domain or on its boundary.

        Parameters
        ----------
        points : array_like
            One point, or an array whose last axis holds the coordinates.

        Returns
        -------
        numpy.ndarray of bool
            One entry for each point.

        Examples
        --------
        >>> import agfgen as ag
        >>> domain = ag.Domain(ag.Grid((-2, -2), (2, 2), 16), ag.Ball((0, 0), 1))
        >>> domain.contains([(0.6, 0.8), (0.8, 0.8)]).tolist()
        [True, False]
        """
        array = checked_points(points, self.dim)
        pieces = at_owners(self.mesh, array.reshape(-1, self.dim), lambda asked: locate(self.mesh, asked)[0] + 0.0)
        return (pieces >= 0).reshape(array.shape[:-1])[()]
