"""The domain: a shape on a grid."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from sympy.core.cache import clear_cache

from agfgen import checks
from agfgen.arrays import Flags, Integers
from agfgen.domain.boundary import Boundary
from agfgen.domain.cures import Cure, Spelling
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.cutting import cut_mesh
from agfgen.domain.geometry import Geometry
from agfgen.domain.locating import at_owners, checked_points, locate
from agfgen.domain.refinement import refined
from agfgen.domain.resolution import shortcomings
from agfgen.errors import AgfgenError, brief, warn
from agfgen.forms.terminals import serial_number
from agfgen.mesh.grid import Grid
from agfgen.mesh.trees import Trees
from agfgen.progress import stage
from agfgen.shapes.base import Shape


def _describe_levels(mesh: CutMesh) -> str:
    counts = [f"{mesh.count(mesh.leaves.levels == level):,} on {level}" for level in mesh.levels]
    return ", ".join(counts)


def _report(grid: Grid, mesh: CutMesh, boundary: Boundary) -> str:
    is_cut = mesh.fractions < 1
    whole = mesh.count(~is_cut)
    cut = mesh.count(is_cut)
    roots = mesh.aggregates.piece_to_root
    largest_aggregate = mesh.largest(np.bincount(roots[roots >= 0]))
    rows = {
        "cells": f"{whole:,} whole, {cut:,} cut, {mesh.forest.trees.leaf_count - whole - cut:,} outside",
        **({"cells by level": _describe_levels(mesh)} if mesh.forest.depth else {}),
        "volume": f"{mesh.volume:.8g}",
        "smallest cut": f"{-mesh.largest(-mesh.fractions):.3g} of a cell" if cut else "none",
        "largest aggregate": f"{largest_aggregate:.0f} cells",
        "cut cells as roots": f"{mesh.count(is_cut & mesh.aggregates.is_root):,}",
        "fluid regions": f"{mesh.region_count:,}",
    }
    lines = [f"Domain on {grid}"]
    lines += [f"  {name:<20}{text}" for name, text in rows.items()]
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
        If no part of the box is inside the shape.

    Warns
    -----
    AgfgenWarning
        If the grid does not resolve a thin part of the shape.

    Examples
    --------
    >>> import agfgen as ag
    >>> domain = ag.Domain(ag.Grid((-2, -2), (2, 2), 16), ag.Ball((0, 0), 1, name="rim"))
    >>> round(ag.assemble(1 * ag.dx(domain=domain)), 5)
    3.14159
    """

    def __init__(self, grid: Grid, shape: Shape | None = None, root_fraction: float = 1.0) -> None:
        if not isinstance(grid, Grid):
            raise AgfgenError(f"A Domain needs a Grid first, not {brief(repr(grid))}.")
        with stage("cutting the grid"):
            fraction = checked_root_fraction(root_fraction)
            self._cut(Geometry.of(grid, shape), Trees(grid), fraction)
        self.warn_of_shortcomings()

    @classmethod
    def on_trees(cls, geometry: Geometry, trees: Trees, root_fraction: float) -> "Domain":
        """One that is refined from the start. It gives no warning yet."""
        domain = cls.__new__(cls)
        with stage("cutting the grid"):
            cls._cut(domain, geometry, trees, root_fraction)
        return domain

    def _cut(self, geometry: Geometry, trees: Trees, root_fraction: float) -> None:
        self.geometry = geometry
        self.grid = geometry.grid
        self.dim = geometry.grid.dim
        self.shape = geometry.shape
        if self.dim == 3 or trees.leaf_count > 10_000:
            clear_cache()  # sympy's cache holds old forms, and through them old domains and their large rules
        self._set_mesh(cut_mesh(geometry, trees, root_fraction), has_all_regions=True)

    def _set_mesh(self, mesh: CutMesh, has_all_regions: bool) -> None:
        self._has_all_regions = has_all_regions
        self.serial = serial_number()
        self.mesh = mesh
        self.boundary = Boundary(mesh, self.geometry.walls)
        self._report = _report(self.grid, mesh, self.boundary)  # now, so that under MPI one rank alone can print it

    def warn_of_shortcomings(self, spell: Spelling = Cure.as_call) -> None:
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
        centres = other.mesh.leaves[pieces].points(0.5)
        found = at_owners(self.mesh, centres, lambda asked: self.mesh.pieces_at(self.grid.coordinates(asked)) + 0.0)
        return np.flatnonzero(other.mesh.regions_with(pieces[found >= 0]))

    def refine(self, where: str | Sequence[str] | Shape, levels: int = 1) -> "Domain":
        """A new Domain, with smaller cells at some boundaries or in a shape.

        Their neighbours are graded, so that cells that touch differ by at most one halving. The grid stays the same.

        Parameters
        ----------
        where : str, tuple of str or shape
            The names of the boundaries whose cells are refined, or a shape that the cells meet.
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
