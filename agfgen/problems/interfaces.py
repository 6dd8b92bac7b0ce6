"""What joins two materials: the weights of their sides, and the pull of surface tension."""

from typing import NamedTuple

import numpy as np
import sympy as sp

from agfgen.domain.domain import Domain
from agfgen.errors import warn
from agfgen.forms.arguments import FacetNormal, SpatialCoordinate
from agfgen.forms.data import Expression
from agfgen.forms.form import Form, dI
from agfgen.forms.operators import div, dot, grad, restrict
from agfgen.forms.terminals import MINUS, PLUS, Constant
from agfgen.shapes.regions import POLYHEDRON, walls_of

_STRIP = 1e-6  # of the finest cells: the width in which a line is integrated
_FILM = 0.1  # of a cell


class Weights(NamedTuple):
    """Of the two sides of an interface. They add up to 1."""

    plus: sp.Expr
    minus: sp.Expr

    @classmethod
    def for_stiffness(cls, stiffness: sp.Expr) -> "Weights":
        """The softer side has the greater say in the flux, which suits any contrast."""
        plus, minus = (restrict(stiffness, side) for side in (PLUS, MINUS))
        return cls(minus / (plus + minus), plus / (plus + minus))

    def mean(self, value: Expression) -> Expression:
        return self.plus * restrict(value, PLUS) + self.minus * restrict(value, MINUS)

    @property
    def swapped(self) -> "Weights":
        """Those for a load on the interface, which the stiffer side takes."""
        return Weights(self.minus, self.plus)

    def penalty(self, value: Expression) -> Expression:
        """For a stiffness times τ. With equal τ, it is τ times their harmonic mean."""
        return 2 * Weights(self.plus**2, self.minus**2).mean(value)


def warn_of_films(domain: Domain) -> None:
    """A film cannot be squeezed, so it resists the least error in the velocity of the fluids on its two sides."""
    mesh = domain.mesh
    is_film = mesh.aggregates.is_root & mesh.owned & (mesh.fractions < min(_FILM, mesh.root_fraction))
    for number, name in enumerate(mesh.material_names):
        places = mesh.gathered(mesh.leaves[is_film & (mesh.materials == number)].coordinates(0.5))
        if len(places):
            warn(
                f"The fluid {name!r} is far thinner than a cell near {domain.grid.describe(places[0])}. If such a film "
                f"is curved, it locks. Check the result with domain.refine({name!r}), and refine until it settles."
            )


def _meets_a_wall(domain: Domain) -> bool:
    mesh = domain.mesh
    pieces = np.unique(mesh.cut_cells.walls.pieces)
    is_shared = (np.diff(mesh.piece_to_leaf[pieces]) == 0) & (np.diff(mesh.materials[pieces]) != 0)
    return mesh.total(int(is_shared.sum())) > 0


def _contact_lines(domain: Domain, v: Expression) -> Form:
    """The pull at the lines where interfaces end in the faces of the box, which those faces bear."""
    grid = domain.grid
    n = FacetNormal(domain)
    form = Form(())
    for axis, end in np.ndindex(grid.dim, 2):
        pieces = domain.mesh.facets.at_box_face(axis, end)
        materials = np.bincount(domain.mesh.materials[pieces], minlength=len(domain.mesh.material_names))
        if np.count_nonzero(domain.mesh.gathered(materials[None].astype(float)).sum(axis=0)) < 2:
            continue
        face = (grid.lower, grid.upper)[end][axis]
        width = max(_STRIP * domain.mesh.forest.finest_sides[axis], 1e6 * np.spacing(abs(face)))
        outward = 2 * end - 1
        rim = face - outward * width
        is_near = outward * SpatialCoordinate(domain)[axis] > outward * rim
        strip = sp.Piecewise((Constant(1 / abs(face - rim)), is_near), (0, True))
        form += strip * outward * (v[axis] - n[axis] * dot(n, v)) * dI
    return form


def surface_tension_load(domain: Domain, v: Expression, weights: Weights) -> Form:
    """For a tension of 1. It is integrated by parts along the interfaces, and so needs no curvature."""
    if _meets_a_wall(domain):
        warn(
            "An interface ends on a wall, where its surface tension pulls on the fluid instead of the wall. "
            "The flow is inaccurate near that line. Refine there, or let the interface end in a face of the box."
        )
    materials = domain.geometry.regions.materials.values()
    if any(wall.kind == POLYHEDRON for region in materials for wall in walls_of(region)):
        warn(
            "Surface tension on a surface or a scan acts at the edges of its triangles, which stirs the fluid unless "
            "the interface is flat. Give the drop as a formula."
        )
    n = FacetNormal(domain)
    mean = weights.swapped.mean
    return (dot(n, mean(grad(v)) * n) - mean(div(v))) * dI + _contact_lines(domain, mean(v))
