"""Exact integrals of polynomials over boxes and boxes cut by a plane. Nothing here uses the generator."""

import itertools
import random
from dataclasses import dataclass, replace
from math import factorial, prod

import numpy as np
import sympy as sp
from sympy.polys.matrices import DM

import agfgen as ag

XYZ = sp.symbols("x y z")


def poly(expression, dim):
    return sp.Poly(expression, *XYZ[:dim], domain=sp.QQ)


def exponents(family, order, dim):
    """The monomials of a family, by the textbook definitions."""
    everything = itertools.product(range(order + 1), repeat=dim)
    if family == "S":
        return [e for e in everything if sum(e) - e.count(1) <= order]
    return [e for e in everything if family in ("Q", "DQ") or sum(e) <= order]


def random_poly(family, order, dim, seed):
    """A polynomial that has every monomial of the family."""
    rng = random.Random(seed)
    terms = {e: sp.Rational(rng.choice((-1, 1)) * rng.randint(1, 9), 7) for e in exponents(family, order, dim)}
    return sp.Poly.from_dict(terms, *XYZ[:dim], domain=sp.QQ)


def values_at(polynomial, points):
    return sum(float(c) * np.prod(points ** np.array(e), axis=-1) for e, c in polynomial.terms())


def exact_table(polynomials, points):
    """Each polynomial at each point with rational coordinates."""
    terms = [p.as_dict(native=True) for p in polynomials]
    monomials = sorted(set().union(*terms))
    coefficients = [[row.get(e, sp.QQ(0)) for e in monomials] for row in terms]
    points = [[sp.QQ.convert(c) for c in point] for point in points]
    powers = [[prod(c**k for c, k in zip(point, e, strict=True)) for point in points] for e in monomials]
    # Whole numbers multiply far faster than fractions.
    (a, left), (b, right) = (DM(rows, sp.QQ).clear_denoms(convert=True) for rows in (coefficients, powers))
    return [[sp.QQ(value, a.element * b.element) for value in row] for row in (left * right).to_list()]


def node_points(space):
    """Where the free nodes of a space lie."""
    dim = space.domain.dim
    vectors = ag.FunctionSpace(space.domain, space.family, space.order, (dim,), space.extension)
    return ag.Function(vectors).interpolate(XYZ[:dim]).values.reshape(-1, dim)


def unknowns(space, *components):
    """The unknowns of the member of a space that has these polynomials as components."""
    points = node_points(space)
    return np.column_stack([values_at(component, points) for component in components]).ravel()


@dataclass(frozen=True)
class Solid:
    """The part of a box where normal · x ≤ offset. No entry of the normal may be zero."""

    lower: tuple
    upper: tuple
    normal: tuple | None = None
    offset: sp.Rational = sp.S.Zero

    @property
    def dim(self):
        return len(self.lower)

    @property
    def unit_normal(self):
        return np.array(self.normal, float) / np.linalg.norm(np.array(self.normal, float))

    def domain(self, cells):
        grid = ag.Grid([float(c) for c in self.lower], [float(c) for c in self.upper], cells)
        if self.normal is None:
            return ag.Domain(grid)
        point = [float(self.offset / self.normal[0])] + [0] * (self.dim - 1)
        return ag.Domain(grid, ag.HalfSpace(point, [float(c) for c in self.normal], name="wall"))

    def whole(self):
        return replace(self, normal=None)

    def volume(self, p):
        if self.normal is not None:
            return self._by_corners(p, self.dim)
        sides = list(zip(self.lower, self.upper, strict=True))
        top = max(max(e) for e in p.monoms()) + 1
        lines = [[sp.QQ.convert(sp.S(b**k - a**k) / k) for k in range(1, top + 1)] for a, b in sides]
        terms = p.as_dict(native=True).items()
        return float(sum(c * prod(line[k] for line, k in zip(lines, e, strict=True)) for e, c in terms))

    def wall(self, p):
        """The derivative of the volume integral by the plane's distance."""
        return self._by_corners(p, self.dim - 1) * float(np.linalg.norm(np.array(self.normal, float)))

    def section(self, p, axis, position):
        """The integral over the part where one coordinate has a given value."""

        def rest(items):
            return items[:axis] + items[axis + 1 :]

        flat = Solid(rest(self.lower), rest(self.upper))
        if self.normal is not None:
            flat = replace(flat, normal=rest(self.normal), offset=self.offset - self.normal[axis] * position)
        return flat.volume(p.eval(p.gens[axis], position))

    def faces(self):
        """The name, axis, position and outward sign of each face of the box."""
        for axis in range(self.dim):
            yield f"{'xyz'[axis]}min", axis, self.lower[axis], -1
            yield f"{'xyz'[axis]}max", axis, self.upper[axis], 1

    def _by_corners(self, p, power):
        """The solid is a signed sum of simplices, one at each corner, and Dirichlet's formula integrates those."""
        total, slopes = sp.QQ(0), [sp.QQ.convert(sp.S(a)) for a in self.normal]
        for ends in itertools.product((0, 1), repeat=self.dim):
            corner = [sp.S((self.lower, self.upper)[end][axis]) for axis, end in enumerate(ends)]
            depth = sp.QQ.convert(self.offset - sum(a * c for a, c in zip(self.normal, corner, strict=True)))
            if depth > 0:
                for e, c in p.shift_list(corner).as_dict(native=True).items():
                    scale = prod(factorial(k) / a ** (k + 1) for k, a in zip(e, slopes, strict=True))
                    total += (-1) ** sum(ends) * c * scale * depth ** (sum(e) + power) / factorial(sum(e) + power)
        return float(total)
