"""The domain: a shape on a grid."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike
from sympy.core.cache import clear_cache

from agfgen import checks
from agfgen.arrays import Flags, Integers
from agfgen.cut.fusing import fused
from agfgen.domain.boundary import Boundary
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.cutting import check_alike_on_ranks, cut_mesh
from agfgen.domain.locating import at_owners, checked_points, locate
from agfgen.domain.resolution import shortcomings
from agfgen.errors import AgfgenError, brief, warn
from agfgen.forms.terminals import serial_number
from agfgen.mesh.grid import Grid
from agfgen.progress import stage
from agfgen.shapes.base import Shape, checked_shape
from agfgen.shapes.regions import constant, walls_of


def _report(grid: Grid, mesh: CutMesh, boundary: Boundary) -> str:
    is_cut = mesh.fractions < 1
    whole = mesh.count(~is_cut)
    cut = mesh.count(is_cut)
    roots = mesh.aggregates.piece_to_root
    largest_aggregate = mesh.largest(np.bincount(roots[roots >= 0]))
    rows = {
        "cells": f"{whole:,} whole, {cut:,} cut, {math.prod(grid.cells) - whole - cut:,} outside",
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
        if not 0 < checks.real(root_fraction, "root_fraction") <= 1:
            raise AgfgenError(f"root_fraction must be above 0 and at most 1, not {root_fraction}.")
        self.grid = grid
        self.dim = grid.dim
        self.shape = shape
        if grid.dim == 3 or np.prod(grid.cells) > 10_000:
            clear_cache()  # sympy's cache holds old forms, and through them old domains and their large rules
        with stage("cutting the grid"):
            region = constant(True, grid.dim) if shape is None else checked_shape(shape).resolve(grid.dim)
            check_alike_on_ranks(grid, region, root_fraction)
            wall_names = () if shape is None else shape.wall_names
            self._walls = walls_of(region)
            self.set_mesh(cut_mesh(grid, fused(region, grid), wall_names, float(root_fraction)))
        self.recipe = None if shape is None else shape.recipe()  # now, as its Constants may change
        for message in shortcomings(self.mesh):
            warn(message)

    def set_mesh(self, mesh: CutMesh) -> None:
        """Only while the domain is being made."""
        self.serial = serial_number()
        self.mesh = mesh
        self.boundary = Boundary(mesh, self._walls)
        self._report = _report(self.grid, mesh, self.boundary)  # now, so that under MPI one rank alone can print it

    def of_regions(self, regions: Integers) -> "Domain":
        """The domain of some of the connected regions, whose numbers are in rising order."""
        if len(regions) == self.mesh.region_count:
            return self
        domain = copy.copy(self)
        domain.set_mesh(self.mesh.only(regions))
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
