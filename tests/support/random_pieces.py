"""Seeded random thin walls, materials and patches, and what must hold for each.

`python tests/support/random_pieces.py FIRST LAST` checks a range of seeds and counts the failures.
"""

import warnings
from dataclasses import replace

import numpy as np
import polyhedra
import random_geometry
import sympy as sp
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import dI, div, dot, dS, ds, dx, grad, jump
from agfgen.domain.geometry import Geometry
from agfgen.domain.resolution import shortcomings

POLYNOMIAL = {2: x * y + x**2 - 2 * y, 3: x * y + x**2 - 2 * y + z * (z - y)}


class Sampler(random_geometry.Sampler):
    def thickness(self):
        return 10 ** self.random.uniform(-6, -0.5) / self.cells

    def barrier(self):
        """A thin wall with no free edge, and an expression that is negative on one side of it."""
        point, thickness, kind = self.point(), self.thickness(), self.random.integers(5 if self.dim == 3 else 4)
        offsets = sp.Matrix([x, y, z][: self.dim]) - sp.Matrix(point)
        direction = self.direction()
        normal = direction / np.linalg.norm(direction)
        radius = self.number(0.25, 0.6)
        if kind == 0:
            return ag.HalfSpace(point + thickness * normal, normal) - ag.HalfSpace(point, normal), offsets.dot(normal)
        if kind == 1:
            return ag.Ball(point, radius + thickness) - ag.Ball(point, radius), offsets.dot(offsets) - radius**2
        if kind == 2:
            wave = offsets[1] - 0.1 * sp.sin(5 * offsets[0])
            return ag.LevelSet(abs(wave) - thickness), wave
        if kind == 3:
            axis = int(self.random.integers(self.dim))
            return ag.LevelSet(offsets[axis] ** 2 - max(thickness, 1e-4) ** 2), offsets[axis]
        # A mesh of many triangles. It reaches past the box.
        slab = polyhedra.refined(polyhedra.box((-2, -2, 0), (2, 2, thickness)), self.random.integers(6))
        axis, angle = self.random.normal(size=3), self.random.choice([0, self.random.uniform(0, 3)])
        turned = np.array(sp.Quaternion.from_axis_angle(axis, angle).to_rotation_matrix(), float)
        return ag.Surface(polyhedra.arrays(slab @ turned.T + point)), offsets.dot(turned[:, 2])

    def sheet(self):
        """A thin wall that may have free edges and holes."""
        kind = self.random.integers(4)
        if kind == 0:
            squash = np.where(np.arange(self.dim) == self.random.integers(self.dim), self.random.uniform(0.02, 0.1), 1)
            return ag.Ball([0] * self.dim, self.number(0.2, 0.5)).scale(squash).translate(self.point())
        wall, _ = self.barrier()
        return [wall, wall & self.primitive(), wall - self.primitive()][kind - 1]


def quietly(grid, shape, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ag.AgfgenWarning)
        try:
            return ag.Domain(grid, shape, **options)
        except ag.AgfgenError as error:
            if "empty" not in str(error):
                raise
            return None


def maybe_refined(sampler, domain):
    if sampler.random.random() < 0.6:
        return domain
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ag.AgfgenWarning)
        return domain.refine(ag.Ball(sampler.point(), 0.1), 5 - sampler.dim)


def check_divergence_theorem_in_each_piece(domain):
    """A piece that was split from another without a wall between them would fail it."""
    field = sp.Matrix([x * y**2 + 1, x**2 * y - y + 2, x * y * z + 1][: domain.dim])
    if domain.grid.periodic:
        field = sp.Matrix([1, 2, 3][: domain.dim])
    w, n = ag.TestFunction(ag.FunctionSpace(domain, "DP", 0, extension=None)), ag.FacetNormal(domain)
    form = div(field) * w * dx - dot(field, n) * w * ds - dot(field, n) * jump(w) * dS
    if len(domain.materials) > 1:
        form -= dot(field, n) * jump(w) * dI
    worst = abs(ag.assemble(form) / domain.mesh.leaves.shortest_sides ** (domain.dim - 1)).max()
    # Very flat ellipsoids are cut only roughly, of which the Domain warns.
    is_rough = any("only roughly" in message for message in shortcomings(domain.mesh, None))
    assert worst < (1e-2 if is_rough else 2e-4), f"divergence {worst:.1e}"


def check_pieces_make_their_cells(domain):
    """Against the same cells with no materials, no patches and no splitting."""
    geometry = replace(Geometry.of(domain.grid, domain.shape), splits_cells=False)
    plain = ag.Domain.on_trees(geometry, domain.mesh.forest.trees, 1.0)
    size = 1 + max(mesh.forest.keys.max() for mesh in (domain.mesh, plain.mesh))
    found, expected = (
        np.bincount(mesh.forest.keys[mesh.piece_to_leaf], mesh.fractions, size) for mesh in (domain.mesh, plain.mesh)
    )
    assert abs(found - expected).max() < 1e-7, f"fractions {abs(found - expected).max():.1e}"
    areas = [ag.assemble(1 * ds(domain=each)) for each in (domain, plain)]
    assert abs(areas[0] - areas[1]) < 1e-6, f"boundary {areas}"


def solved(domain, exact, k=1):
    V = ag.FunctionSpace(domain, "Q", 2)
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    F = (k * dot(grad(u), grad(v)) + div(k * grad(exact, domain.dim)) * v) * dx + ag.nitsche(k * grad(u), u, v, exact)
    if len(domain.materials) > 1:
        F += ag.nitsche(k * grad(u), u, v, jump(exact), dI)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cells with very little")
        return ag.solve(ag.lhs(F) == ag.rhs(F), solver="direct")


def check_barrier(sampler):
    """Each side has its own polynomial."""
    wall, side = sampler.barrier()
    domain = maybe_refined(sampler, quietly(sampler.grid, ~wall))
    check_divergence_theorem_in_each_piece(domain)
    check_pieces_make_their_cells(domain)
    mesh = domain.mesh
    constants = ag.FunctionSpace(domain, "DP", 0, extension=None)
    is_beyond = ag.assemble(side * ag.TestFunction(constants) * dx) > 0
    assert not set(mesh.regions[is_beyond]) & set(mesh.regions[~is_beyond]), "leak"
    level = ag.Function(constants)
    level.values = is_beyond
    exact = POLYNOMIAL[domain.dim] * (1 + level)
    error = ag.errornorm(exact, solved(domain, exact), "H1")
    assert error < 1e-5, f"barrier {error:.1e}"


def check_sheets(sampler):
    solid = sampler.sheet() | sampler.sheet()
    domain = quietly(sampler.grid, sampler.shape(1) - solid if sampler.random.random() < 0.5 else ~solid)
    if domain:
        domain = maybe_refined(sampler, domain)
        check_divergence_theorem_in_each_piece(domain)
        check_pieces_make_their_cells(domain)


def check_materials(sampler):
    random = sampler.random
    grid = ag.Grid(sampler.grid.lower, sampler.grid.upper, sampler.cells, "x" if random.random() < 0.2 else ())
    makers = [sampler.primitive, sampler.primitive, lambda: sampler.shape(1), sampler.sheet]
    materials = {name: makers[random.integers(4)]() for name in "pqr"[: random.integers(1, 4)]}
    patches = {name: sampler.primitive() for name in "st"[: random.integers(3)]}
    domain = quietly(grid, sampler.primitive() if random.random() < 0.5 else None, materials=materials, patches=patches)
    if not domain:
        return
    domain = maybe_refined(sampler, domain)
    check_divergence_theorem_in_each_piece(domain)
    check_pieces_make_their_cells(domain)
    if not grid.periodic:  # the flux is continuous, and the jump is given
        conductivities = {name: 10 ** random.uniform(-2, 2) for name in (*materials, "bulk")}
        exact = ag.ByMaterial(
            {name: POLYNOMIAL[domain.dim] / k + random.random() for name, k in conductivities.items()}
        )
        uh = solved(domain, exact, ag.ByMaterial(conductivities))
        error = ag.errornorm(exact, uh, "H1") / ag.errornorm(0, uh, "H1")
        assert error < 1e-5, f"materials {error:.1e}"


def check(seed):
    [check_barrier, check_sheets, check_materials][seed % 3](Sampler(seed))


if __name__ == "__main__":
    random_geometry.check_seeds(check, "geometries")
