"""agfgen solves PDEs on any shape without meshing it. Only the names in `__all__` and the command are public."""

import importlib as _importlib
import typing as _typing

from agfgen.parallel import endings as _endings

if _typing.TYPE_CHECKING:
    from agfgen.assembly.assemble import assemble
    from agfgen.assembly.norms import errornorm
    from agfgen.domain.domain import Domain
    from agfgen.errors import AgfgenError, AgfgenWarning
    from agfgen.forms.arguments import (
        CellSize,
        FacetNormal,
        SpatialCoordinate,
        TestFunction,
        TestFunctions,
        TrialFunction,
        TrialFunctions,
    )
    from agfgen.forms.form import dI, dS, ds, dx
    from agfgen.forms.materials import ByMaterial
    from agfgen.forms.operators import (
        Identity,
        avg,
        curl,
        div,
        dot,
        grad,
        inner,
        jump,
        laplacian,
        outer,
        restrict,
        sym,
        tr,
    )
    from agfgen.forms.sampled import Coefficient
    from agfgen.forms.terminals import Constant
    from agfgen.forms.variation import derivative, lhs, rhs
    from agfgen.io.images.image import Image
    from agfgen.io.storage.functions import load, save
    from agfgen.io.surfaces.surface import Surface
    from agfgen.mesh.grid import Grid
    from agfgen.problems.navier_stokes import NavierStokes
    from agfgen.problems.nitsche import nitsche
    from agfgen.problems.permeability import permeability
    from agfgen.problems.stokes import Stokes
    from agfgen.shapes.primitives import Ball, Box, Cylinder, HalfSpace, LevelSet
    from agfgen.solvers.conditioning import condition_number
    from agfgen.solvers.solve import solve
    from agfgen.spaces.function import Function
    from agfgen.spaces.space import FunctionSpace
    from agfgen.viz.paraview.writing import write
    from agfgen.viz.plotting import plot

__version__ = "0.2.0"

_endings.install()

__all__ = [
    "AgfgenError",
    "AgfgenWarning",
    "Ball",
    "Box",
    "ByMaterial",
    "CellSize",
    "Coefficient",
    "Constant",
    "Cylinder",
    "Domain",
    "FacetNormal",
    "Function",
    "FunctionSpace",
    "Grid",
    "HalfSpace",
    "Identity",
    "Image",
    "LevelSet",
    "NavierStokes",
    "SpatialCoordinate",
    "Stokes",
    "Surface",
    "TestFunction",
    "TestFunctions",
    "TrialFunction",
    "TrialFunctions",
    "assemble",
    "avg",
    "condition_number",
    "curl",
    "dI",
    "dS",
    "derivative",
    "div",
    "dot",
    "ds",
    "dx",
    "errornorm",
    "grad",
    "inner",
    "jump",
    "laplacian",
    "lhs",
    "load",
    "nitsche",
    "outer",
    "permeability",
    "plot",
    "restrict",
    "rhs",
    "save",
    "solve",
    "sym",
    "tr",
    "write",
]

# Each public name is imported from its module when it is first used.
_NAMES_BY_MODULE = {
    "assembly.assemble": "assemble",
    "assembly.norms": "errornorm",
    "domain.domain": "Domain",
    "errors": "AgfgenError AgfgenWarning",
    "forms.arguments": "CellSize FacetNormal SpatialCoordinate TestFunction TestFunctions TrialFunction TrialFunctions",
    "forms.form": "dI dS ds dx",
    "forms.materials": "ByMaterial",
    "forms.operators": "Identity avg curl div dot grad inner jump laplacian outer restrict sym tr",
    "forms.sampled": "Coefficient",
    "forms.terminals": "Constant",
    "forms.variation": "derivative lhs rhs",
    "io.images.image": "Image",
    "io.storage.functions": "load save",
    "io.surfaces.surface": "Surface",
    "mesh.grid": "Grid",
    "problems.navier_stokes": "NavierStokes",
    "problems.nitsche": "nitsche",
    "problems.permeability": "permeability",
    "problems.stokes": "Stokes",
    "shapes.primitives": "Ball Box Cylinder HalfSpace LevelSet",
    "solvers.conditioning": "condition_number",
    "solvers.solve": "solve",
    "spaces.function": "Function",
    "spaces.space": "FunctionSpace",
    "viz.paraview.writing": "write",
    "viz.plotting": "plot",
}


def __getattr__(name: str) -> object:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            globals()[name] = getattr(_importlib.import_module(f"agfgen.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'agfgen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
