"""Reads a case file, and builds its domain and its problem."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from agfgen import checks
from agfgen.case.boundary import Boundary, check_finite
from agfgen.case.decoding import load_tables
from agfgen.case.entry import Entry
from agfgen.case.memory import check_growth, check_memory, check_wet_cells
from agfgen.case.refinements import as_table, read_refinements
from agfgen.case.shapes import coordinates, read_named, read_shape
from agfgen.domain.domain import Domain
from agfgen.domain.geometry import BULK, Geometry
from agfgen.domain.refinement import refined
from agfgen.elements.orders import MAX_ORDER
from agfgen.errors import AgfgenError, warn
from agfgen.forms.form import dx
from agfgen.forms.materials import REST
from agfgen.forms.terminals import AXES
from agfgen.linalg.failures import SolverError
from agfgen.linalg.petsc import PetscError
from agfgen.mesh.grid import Grid
from agfgen.mesh.trees import Trees
from agfgen.problems.flow import Flow
from agfgen.problems.foresight import foresee_flow
from agfgen.problems.navier_stokes import NavierStokes
from agfgen.problems.stokes import Stokes
from agfgen.shapes.base import DEFAULT_NAME
from agfgen.solvers.options import SOLVERS, Info

VERSION = 1
_EXTENSIONS = {"serendipity": "serendipity", "standard": "standard", "none": None}

Readers: TypeAlias = dict[str, Callable[[Entry], object]]  # by key
Keywords: TypeAlias = dict[str, Any]  # for the library, which checks them


def _options(table: Entry, readers: Readers) -> Keywords:
    """Only those that are given, so that the defaults stay the library's."""
    options = {}
    for key, entry in table.table(readers).items():
        with entry.blamed():
            options[key] = readers[key](entry)
    return options


def _by_material(read: Callable[[Entry], object], materials: Iterable[str]) -> Callable[[Entry], object]:
    """Reads one value, or a table of them by material."""

    def read_either(entry: Entry) -> object:
        if not isinstance(entry.value, dict) or not materials:
            return read(entry)
        return {name: read(each) for name, each in entry.table([*materials, BULK, REST], "material").items()}

    return read_either


def _flow_options(table: Entry, dim: int, materials: Iterable[str]) -> Keywords:
    readers: Readers = {
        "viscosity": _by_material(Entry.positive, materials),
        "density": _by_material(Entry.not_negative, materials),
        "force": _by_material(lambda entry: entry.vector(dim, coordinates(dim)), materials),
        "surface_tension": Entry.not_negative,
        "order": lambda entry: checks.integer(entry.count(), "The order", 2, MAX_ORDER),
        "extension": lambda entry: _EXTENSIONS[entry.word(_EXTENSIONS)],
        "nitsche_penalty": Entry.positive,
        "jump_penalty": Entry.not_negative,
        "residual_penalty": Entry.not_negative,
    }
    return _options(table, readers)


def _solver_options(table: Entry) -> Keywords:
    readers: Readers = {
        "method": lambda entry: entry.word(SOLVERS),
        "tolerance": Entry.positive,
        "max_iterations": Entry.count,
    }
    options = _options(table, readers)
    options["solver"] = options.pop("method", "auto")
    if options.get("tolerance", 0) >= 1:
        raise table["tolerance"].error("The tolerance is relative, so it must be below 1.")
    return options


def _grid(table: Entry, cells: Entry) -> Grid:
    """`cells` is the file's own entry, or the count for the longest axis that replaces it."""
    table.table(("lower", "upper", "cells", "periodic", "root_fraction"))
    dim = len(table["lower"].components(2, 3))
    lower = table["lower"].vector(dim)
    upper = table["upper"].vector(dim)
    with table["upper"].blamed():
        Grid(lower, upper, 1)  # a trial, so that the counts are not blamed for the corners
    own = table["cells"]
    by_axis = own.components(dim) if isinstance(own.value, list) else [own] * dim
    counts = [item.count() for item in by_axis]
    if cells.key != own.key:
        longest = max(range(dim), key=lambda axis: (upper[axis] - lower[axis], counts[axis]))
        counts = [max(1, round(Fraction(count * cells.count(), counts[longest]))) for count in counts]
    axes = table["periodic"].items('a list of axes, such as ["x"]') if table["periodic"] else []
    periodic = [axis.word(AXES[:dim]) for axis in axes]
    with cells.blamed():
        return Grid(lower, upper, counts, periodic)


def _check_version(entry: Entry) -> None:
    version = entry.count() if entry else VERSION
    if version > VERSION:
        raise entry.error(
            f"The file has format {version}, and this agfgen reads formats up to {VERSION}. Upgrade agfgen."
        )


def _root_fraction(entry: Entry) -> float:
    fraction = entry.positive() if entry else 1.0
    if fraction > 1:
        raise entry.error(f"This must be at most 1, not {fraction:g}.")
    return fraction


class Case:
    """A case file whose keys and values have been checked. `cells` sets the count on the longest axis."""

    def __init__(self, path: Path, cells: int | None = None) -> None:
        with Entry(path).blamed():
            root = Entry(path, value=load_tables(path))
        self._root = root
        _check_version(root["version"])  # first, as a newer format may have new keys
        root.table(("version", "grid", "fluid", "solid", "material", "patch", "refine", "flow", "boundary", "solver"))
        if not root["grid"]:
            raise root["grid"].error("This table is missing. It gives lower, upper and cells.")
        counts = root["grid"]["cells"] if cells is None else Entry(path, "--cells", cells)
        self.grid = _grid(root["grid"], counts)
        self.root_fraction = _root_fraction(root["grid"]["root_fraction"])
        self.shape = read_shape(root["fluid"], root["solid"], self.grid.dim)
        self._materials = read_named(root["material"], self.grid.dim)
        self._patches = read_named(root["patch"], self.grid.dim)
        self._refinements = read_refinements(root["refine"], self.grid.dim)
        self.flow_options = _flow_options(root["flow"], self.grid.dim, self._materials)
        self._order = self.flow_options.get("order", 2)
        self.solver_options = _solver_options(root["solver"])
        self._boundary = Boundary(root["boundary"], self.grid.dim, self.shape, self._patches)
        with counts.blamed():
            check_memory(self.grid, self.shape, self._order)

    def _either(self, *entries: Entry) -> Entry:
        """For a mistake that lies in several tables together."""
        return replace(self._root, key=" or ".join(entry.key for entry in entries if entry))

    def _trees(self, geometry: Geometry) -> Trees:
        trees = Trees(self.grid)
        for table, where, levels in self._refinements:
            with table.blamed():
                trees = refined(trees, geometry, where, levels, partial(check_growth, self._order))
        return trees

    def foresee(self) -> None:
        """Starts to compile what a solve will need."""
        extension = self.flow_options.get("extension", "serendipity")
        unknowns = self.grid.dim * self._order**self.grid.dim * math.prod(self.grid.cells)
        foresee_flow(self.grid.dim, self._order, extension, unknowns)

    def domain(self) -> Domain:
        with self._either(*(self._root[key] for key in ("grid", "fluid", "solid", "material", "patch"))).blamed():
            geometry = Geometry.of(self.grid, self.shape, self._materials, self._patches)
            domain = Domain.on_trees(geometry, self._trees(geometry), self.root_fraction)
        if self._refinements:
            with self._root["refine"].blamed():
                check_wet_cells(domain.mesh.count(domain.mesh.owned), self.grid.dim, self._order)
        domain.warn_of_shortcomings(as_table)
        for name in self.shape.wall_names if self.shape else ():
            if name not in domain.boundary.areas and name != DEFAULT_NAME:
                warn(f"The shape {name!r} has no wall inside the grid. Check its position and its units.")
        return domain

    def problem(self, domain: Domain) -> Stokes:
        conditions = self._boundary.arguments(domain)
        with self._root["flow"].blamed():
            kind = NavierStokes if "density" in self.flow_options else Stokes
            return kind(domain, **self.flow_options, **conditions)

    def check_values(self, domain: Domain) -> None:
        """Evaluates each expression where it applies."""
        self._boundary.check_values(domain)
        entry = self._root["flow"]["force"]
        force = self.flow_options.get("force", ())
        if not isinstance(force, dict):
            check_finite(entry, force, dx(domain=domain))
            return
        for material in domain.materials:
            key = material if material in force else REST
            check_finite(entry[key], force.get(key, ()), dx(material, domain=domain))

    def solve(self, problem: Stokes, info: Info) -> Flow:
        try:
            return problem.solve(info=info, **self.solver_options)
        except PetscError:
            raise  # no key of the file is at fault
        except SolverError as error:
            raise self._root["solver"].error(error) from None
        except AgfgenError as error:
            self.check_values(problem.domain)  # which can name the very key
            raise self._either(self._root["boundary"], self._root["flow"]["force"]).error(error) from None
