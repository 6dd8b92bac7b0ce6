"""Seeded random shapes that are snapped to the grid on purpose, and what must hold for each.

`python tests/support/random_geometry.py FIRST LAST` checks a range of seeds and counts the failures.
"""

import math
import sys
import warnings

import numpy as np
import sympy as sp
from sympy.abc import x, y, z

import agfgen as ag
from agfgen import div, dot, dS, ds, dx, grad, jump

CONDITION_LIMIT = {2: 1e8, 3: 1e10}


class Sampler:
    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.dim = 3 if seed % 4 == 3 else 2
        self.cells = int(random.choice([4, 5] if self.dim == 3 else [5, 8, 10]))
        self.grid = ag.Grid([0] * self.dim, [1] * self.dim, self.cells)

    def number(self, low, high):
        """On a grid line or midway between two, within rounding of that, or anywhere."""
        value, kind = self.random.uniform(low, high), self.random.random()
        steps = self.cells * (1 if kind < 0.55 else 2)
        snapped = max(round(value * steps), low > 0) / steps
        return value if kind > 0.8 else snapped + self.random.choice([0, 0, 0, 1e-16, -2e-16, 1e-15, -1e-15, 1e-14])

    def point(self):
        return np.array([self.number(0, 1) for _ in range(self.dim)])

    def direction(self):
        whole = self.random.integers(-1, 3, self.dim) * (self.random.random(self.dim) < 0.7)
        return whole if whole.any() and self.random.random() < 0.8 else self.random.normal(size=self.dim)

    def primitive(self):
        kind, name, point, size = (
            self.random.integers(8),
            str(self.random.choice(["a", "b"])),
            self.point(),
            self.number(0.15, 0.5),
        )
        offsets = [axis - c for axis, c in zip((x, y, z), point, strict=False)]
        if kind < 2:
            return ag.Ball(point, size, name)
        if kind < 4:
            box = ag.Box(point - size, point + [self.number(0.1, 0.5) for _ in point], name)
            angle = self.random.choice([0, 0, math.pi / 2, math.pi / 4, self.random.uniform(0, 3)])
            return box.rotate(angle, self.direction() if self.dim == 3 and kind == 3 else None, point)
        if kind == 4:
            return ag.HalfSpace(point, self.direction(), name)
        if kind == 5:
            return ag.Cylinder(point, self.direction(), size, name)
        if kind == 6:
            return ag.LevelSet(sum(abs(offset) for offset in offsets) - size, name)
        smooth = [
            sp.sqrt(sum(o**2 for o in offsets)) - size,
            offsets[0] ** 2 - size**2,
            offsets[1] - 2 * offsets[0] ** 2,
        ]
        return ag.LevelSet(smooth[self.random.integers(3)], name)

    def shape(self, depth=2):
        if depth == 0 or self.random.random() < 0.25:
            return self.primitive()
        first, second = self.shape(depth - 1), self.shape(depth - 1)
        return [first | second, first & second, first - second, ~first | second][self.random.integers(4)]


def domain_or_none(grid, shape):
    """Also says whether the grid resolves the shape."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return ag.Domain(grid, shape), not caught
        except ag.AgfgenError as error:
            if "empty" not in str(error):
                raise
            return None, False


def check_divergence_theorem_in_each_cell(domain):
    field = sp.Matrix([x * y**2 + 1, x**2 * y - y + 2, x * y * z + 1][: domain.dim])
    w, n = ag.TestFunction(ag.FunctionSpace(domain, "DP", 0, extension=None)), ag.FacetNormal(domain)
    defect = ag.assemble(div(field) * w * dx - dot(field, n) * w * ds - dot(field, n) * jump(w) * dS)
    assert abs(defect).max() < 1e-6 * domain.grid.spacing[0] ** (domain.dim - 1), f"divergence {abs(defect).max():.1e}"


def check_halves_make_the_box(domains):
    def total(measure):
        return [0 if domain is None else ag.assemble(1 * measure(domain=domain)) for domain in domains]

    dim = next(filter(None, domains)).dim
    faces = ds(*(axis + end for axis in "xyz"[:dim] for end in ("min", "max")))
    walls = np.subtract(total(ds), total(faces))
    assert abs(sum(total(dx)) - 1) < 1e-9, f"volumes {total(dx)}"
    assert abs(sum(total(faces)) - 2 * dim) < 1e-7, f"faces {total(faces)}"
    assert abs(walls[0] - walls[1]) < 1e-6, f"walls {walls}"


def check_polynomial_flow(domain):
    u = sp.Matrix([x * y + y**2, x - y**2 / 2, x**2 - y][: domain.dim]) + sp.Matrix(
        [0, 0] if domain.dim == 2 else [z**2, x * z, 0]
    )
    p = 2 * x - y
    flow = ag.Stokes(domain, force=grad(p, domain.dim) - ag.laplacian(u), velocity={"*": u}).solve()
    # Every region is closed, so the pressure has zero mean in each.
    means, mesh = ag.Function(ag.FunctionSpace(domain, "DP", 0, extension=None)), domain.mesh
    w = ag.TestFunction(means.space)
    means.values = np.divide(*(np.bincount(mesh.regions, ag.assemble(f * w * dx)) for f in (p, 1)))[mesh.regions]
    errors = ag.errornorm(u, flow.velocity, "H1"), ag.errornorm(p - means, flow.pressure)
    assert errors[0] < 1e-5 and errors[1] < 1e-4, f"flow {errors}"


def check_condition_number(domain):
    V = ag.FunctionSpace(domain, "Q", 2, extension="serendipity")
    u, v = ag.TrialFunction(V), ag.TestFunction(V)
    condition = ag.condition_number(ag.assemble((dot(grad(u), grad(v)) + u * v / ag.CellSize(domain) ** 2) * dx))
    assert condition < CONDITION_LIMIT[domain.dim], f"condition {condition:.1e}"


def check(seed):
    sampler = Sampler(seed)
    shape = sampler.shape()
    halves = [domain_or_none(sampler.grid, half) for half in (shape, ~shape)]
    check_halves_make_the_box([domain for domain, _ in halves])
    for domain, resolved in halves:
        if domain is not None:
            check_divergence_theorem_in_each_cell(domain)
            check_polynomial_flow(domain)
        if resolved:
            check_condition_number(domain)


def check_seeds(check, what):
    """Those in the range that the command line gives."""
    seeds, failures = range(int(sys.argv[1]), int(sys.argv[2])), 0
    warnings.simplefilter("error", ag.AgfgenWarning)
    for seed in seeds:
        try:
            check(seed)
        except (AssertionError, ag.AgfgenError, ag.AgfgenWarning) as failure:
            failures += 1
            print(f"seed {seed}: {failure}", flush=True)
    print(f"{failures} failures in {len(seeds)} {what}")


if __name__ == "__main__":
    check_seeds(check, "geometries")
