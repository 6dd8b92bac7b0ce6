"""Seeded random refinements of random shapes, and what must hold for each.

`python tests/support/random_refinement.py FIRST LAST` checks a range of seeds and counts the failures.
"""

import warnings

import numpy as np
import polyhedra
import random_geometry
import scipy.sparse
import sympy as sp
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import div, dot, dS, ds, dx, grad, jump

SPACES = [("Q", 1), ("Q", 2), ("Q", 3), ("S", 2), ("S", 3)]


class Sample:
    """A `uniform` domain, some `calls` of refine, and the `domain` that they give."""

    def __init__(self, seed, periodic=False):
        self.sampler = sampler = random_geometry.Sampler(seed)
        self.random = sampler.random
        grid = ag.Grid(sampler.grid.lower, sampler.grid.upper, sampler.cells, "xy"[: 1 + seed % 2] * periodic)
        self.uniform = None
        while self.uniform is None:
            self.uniform, _ = random_geometry.domain_or_none(grid, self._shape())
        self.calls = [self._call() for _ in range(self.random.integers(1, 4))]
        self.domain, self.is_resolved = self.refined(self.calls)

    def _shape(self):
        sampler = self.sampler
        if sampler.dim == 2 or self.random.random() < 0.6:
            return sampler.shape()
        corner = sampler.point() / 2
        bodies = polyhedra.box(corner, corner + sampler.number(0.3, 0.5)), polyhedra.octahedron(), polyhedra.sphere(2)
        surface = ag.Surface(polyhedra.arrays(bodies[self.random.integers(3)]), name="a")
        return ~surface if self.random.random() < 0.5 else surface

    def _point_on_wall(self):
        mesh = self.uniform.mesh
        walls = mesh.cut_cells.wall_points()
        if not len(walls.pieces):
            return self.sampler.point()
        row = self.random.integers(len(walls.pieces))
        return mesh.leaves[walls.pieces[[row]]].points(walls.places[row])[0]

    def _call(self):
        sampler = self.sampler
        most = 3 if sampler.dim == 2 else 1
        kind = self.random.integers(4)
        if kind == 0:
            return str(self.random.choice(self.uniform.boundaries or ["xmin"])), int(self.random.integers(1, most + 1))
        if kind == 1:
            return sampler.primitive(), int(self.random.integers(1, most + 1))
        levels = int(self.random.integers(2, 15 if sampler.dim == 2 or kind == 2 else 4))
        point = self._point_on_wall() if self.random.random() < 0.8 else sampler.point()
        return ag.Ball(point, self.random.uniform(0.1, 1.5) / sampler.cells / 2**levels), levels

    def refined(self, calls):
        """Also says whether that resolves the shape."""
        domain = self.uniform
        for where, levels in calls:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                domain = domain.refine(where, levels)
        return domain, not caught


def check_measures_are_kept(sample):
    """Where a seam acts as a wall, each of its facets has one name, so only the sum is kept."""
    names = [] if sample.domain.grid.periodic else sample.uniform.boundaries

    def measures(domain):
        parts = [dx, ds, *map(ds, names)]
        return np.array([ag.assemble((1 + x * y) * part(domain=domain)) for part in parts])

    defects = abs(measures(sample.domain) - measures(sample.uniform))
    assert defects[0] < 1e-7 and defects.max() < 1e-5, f"measures {defects}"


def check_named_boundaries_are_fine(sample):
    domain = sample.domain
    for name, levels in sample.calls:
        if name in domain.boundaries:
            excess = sp.Max(ag.CellSize(domain) * sample.sampler.cells * 2**levels - 1, 0)
            assert ag.assemble(excess * ds(name)) < 1e-9, f"coarse cells at {name}"


def check_order_does_not_matter(sample):
    assert repr(sample.refined(sample.calls[::-1])[0]) == repr(sample.domain), "order"


def check_divergence_theorem_in_each_cell(sample):
    domain = sample.domain
    field = sp.Matrix([x * y**2 + 1, x**2 * y - y + 2, x * y * z + 1][: domain.dim])
    if domain.grid.periodic:
        field = sp.Matrix([1, 2, 3][: domain.dim])
    w, n = ag.TestFunction(ag.FunctionSpace(domain, "DP", 0, extension=None)), ag.FacetNormal(domain)
    defects = ag.assemble(div(field) * w * dx - dot(field, n) * w * ds - dot(field, n) * jump(w) * dS)
    worst = abs(defects / domain.mesh.leaves.shortest_sides ** (domain.dim - 1)).max()
    assert worst < 1e-5, f"divergence {worst:.1e}"


def check_fields_are_continuous(sample):
    family, order = SPACES[sample.random.integers(len(SPACES))]
    extensions = [None, "standard", "serendipity"][: 3 if family == "Q" else 2]
    extension = extensions[sample.random.integers(len(extensions))]
    u = ag.Function(ag.FunctionSpace(sample.domain, family, order, extension=extension))
    u.values = sample.random.random(u.space.dim)
    per_area = ag.CellSize(sample.domain) ** (1 - sample.domain.dim)
    jumps, values = (ag.assemble(side**2 * per_area * dS) for side in (jump(u), ag.avg(u)))
    assert jumps <= 1e-22 * values, f"jumps {jumps / values:.1e} in {family}{order} {extension}"


def check_polynomial_flow(sample):
    random_geometry.check_polynomial_flow(sample.domain)


def check_scaled_condition_number(sample):
    """The mass term is that of each cell's own size, so the bound depends on neither the depth nor the cuts."""
    domain = sample.domain
    if not sample.is_resolved:
        return
    V = ag.FunctionSpace(domain, "Q", 2, extension="serendipity")
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    matrix = ag.assemble((dot(grad(u), grad(v)) + u * v / ag.CellSize(domain) ** 2) * dx)
    scaling = scipy.sparse.diags_array(matrix.diagonal() ** -0.5)
    condition = ag.condition_number((scaling @ matrix @ scaling).tocsr())
    assert condition < {2: 1e6, 3: 1e8}[domain.dim], f"condition {condition:.1e}"


def check(seed):
    sample = Sample(seed, periodic=seed % 5 == 4)
    check_measures_are_kept(sample)
    check_named_boundaries_are_fine(sample)
    check_order_does_not_matter(sample)
    check_divergence_theorem_in_each_cell(sample)
    check_fields_are_continuous(sample)
    check_scaled_condition_number(sample)
    if not sample.domain.grid.periodic:
        check_polynomial_flow(sample)


if __name__ == "__main__":
    random_geometry.check_seeds(check, "refinements")
