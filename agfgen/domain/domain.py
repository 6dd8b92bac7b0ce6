"""The domain: a shape on a grid."""

import copy
import math
from typing import Any

import numpy as np
from sympy.core.cache import clear_cache

from agfgen import checks
from agfgen.cut.fusing import fused
from agfgen.domain.measures import boundary_pieces, piece_key
from agfgen.domain.mesh import Mesh
from agfgen.domain.resolution import shortcomings
from agfgen.errors import AgfgenError, brief, warn
from agfgen.forms.terminals import serial_number
from agfgen.mesh.grid import Grid
from agfgen.parallel import world
from agfgen.progress import announce
from agfgen.shapes.regions import PLANE, Region, constant, walls_of
from agfgen.shapes.shape import Shape, checked_shape


def _check_alike(grid: Grid, region: Region, root_fraction: float) -> None:
    if world.SIZE > 1:
        walls = walls_of(region)
        numbers: list[Any] = [grid.lower, grid.upper, [root_fraction]]
        for wall in walls:
            own = wall.level_set.constants if wall.level_set else wall.faces.bounds.ravel() if wall.faces else []
            numbers += [wall.placement.matrix.ravel(), wall.placement.origin, own]
        identity = grid.cells, grid.periodic, [(wall.kind, wall.name) for wall in walls]
        world.check_alike("The grid or the shape", identity, np.concatenate(numbers))


class Domain:
    """The part of the grid's box that is inside the shape: cut, classified and aggregated.

    Cells that are filled to `root_fraction` or more are the roots of aggregates.
    """

    def __init__(self, grid: Grid, shape: Shape | None = None, root_fraction: float = 1.0) -> None:
        if not isinstance(grid, Grid):
            raise AgfgenError(f"A Domain needs a Grid first, not {brief(repr(grid))}.")
        if not 0 < checks.real(root_fraction, "root_fraction") <= 1:
            raise AgfgenError(f"root_fraction must be above 0 and at most 1, not {root_fraction}.")
        self.grid, self.dim, self.shape = grid, grid.dim, shape
        self.serial = serial_number()
        if grid.dim == 3 or np.prod(grid.cells) > 10_000:
            clear_cache()  # sympy's cache holds old forms, and through them old domains and their large rules
        world.free_unused()
        announce("cutting the grid")
        region = constant(True, grid.dim) if shape is None else checked_shape(shape).resolve(grid.dim)
        _check_alike(grid, region, root_fraction)
        self.mesh = Mesh(grid, fused(region, grid), () if shape is None else shape.wall_names, float(root_fraction))
        self.recipe = None if shape is None else shape.recipe()  # now, as its Constants may change
        self._measure()
        walls = walls_of(region)
        curved = {name for wall in walls if wall.kind != PLANE for name in wall.names}
        self._curved = curved | {piece_key(None, name) for name in curved}
        self._patches = {name for wall in walls if wall.faces for name in wall.faces.open_names}
        for message in shortcomings(self.mesh, float(root_fraction)):
            warn(message)

    def _only(self, regions: np.ndarray) -> "Domain":
        """The domain of some of the connected regions."""
        if len(regions) == self.mesh.region_count:
            return self
        domain = copy.copy(self)
        domain.serial, domain.mesh = serial_number(), self.mesh.only(regions)
        domain._measure()
        return domain

    def _measure(self) -> None:
        """Now, so that under MPI one rank alone can print the domain."""
        self._pieces = boundary_pieces(self.mesh)
        areas = dict.fromkeys(self.mesh.names, 0.0)
        for piece in self._pieces.values():
            for name in piece.names:
                areas[name] += piece.area
        self._areas = {name: area for name, area in areas.items() if area}
        self._report = self._describe()

    def __repr__(self) -> str:
        return self._report

    def _describe(self) -> str:
        mesh, aggregates = self.mesh, self.mesh.aggregates
        cut, roots = mesh.fractions < 1, aggregates.roots[aggregates.roots >= 0]
        whole, cuts, promoted = (
            world.count(np.sum(kind & mesh.owned)) for kind in (~cut, cut, cut & aggregates.is_root)
        )
        rows = {
            "cells": f"{whole:,} whole, {cuts:,} cut, {math.prod(self.grid.cells) - whole - cuts:,} outside",
            "volume": f"{self._volume:.8g}",
            "smallest cut": f"{-world.largest(-mesh.fractions.min(initial=1)):.3g} of a cell" if cuts else "none",
            "largest aggregate": f"{world.largest(np.bincount(roots, minlength=1).max()):.0f} cells",
            "cut cells as roots": f"{promoted:,}",
            "fluid regions": f"{mesh.region_count:,}",
        }
        lines = [f"  {name:<20}{text}" for name, text in rows.items()]
        areas = [f"    {name:<17} {area:.8g}" for name, area in self._areas.items()]
        return "\n".join([f"Domain on {self.grid}", *lines, *["  boundary areas"] * bool(areas), *areas])

    @property
    def _volume(self) -> float:
        return self.mesh.filled_cells * float(np.prod(self.grid.spacing))

    @property
    def boundaries(self) -> list[str]:
        """The names of the parts of the boundary that are not empty. A patch in a face of the box is in both parts."""
        own = {piece.names[0] for piece in self._pieces.values()}
        return [name for name in self._areas if name in own or name in self._patches]

    def contains(self, points: Any) -> np.ndarray:
        """Whether each point is in the domain or on its boundary."""
        array = self._checked_points(points)
        inside = self.mesh.at_owners(array.reshape(-1, self.dim), lambda asked: self.mesh.locate(asked)[0] >= 0)
        return inside.reshape(array.shape[:-1])[()]

    def _checked_points(self, points: Any) -> np.ndarray:
        with world.apart():  # ranks may give different points
            try:
                array = np.asarray(points, float)
            except (TypeError, ValueError):
                array = np.zeros(())
            array = array.reshape(0, self.dim) if array.shape == (0,) else array
            if array.shape[-1:] != (self.dim,) or not np.isfinite(array).all():
                raise AgfgenError(
                    f"Each point must be a row of {self.dim} finite coordinates, but got {brief(points)}."
                )
        return array
