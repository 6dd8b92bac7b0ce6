"""Nodal elements on the unit cell.

Each family is a set of multi-indices that is closed downwards. An index stands both for a monomial and for a
point of a tensor grid, and such points always determine such monomials, so one construction serves them all.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from math import prod

import sympy as sp

Index = tuple[int, ...]

MAX_ORDER = 6
COORDINATES = sp.symbols("x y z")

_DEGREE: dict[str, Callable[[Index], int]] = {
    "Q": max,
    "S": lambda exponents: sum(e for e in exponents if e > 1),  # the superlinear degree
    "P": sum,
}


@cache
def lagrange(positions: Index, order: int) -> tuple[sp.Poly, ...]:
    """The Lagrange polynomials in x of the points `positions` / `order`."""
    x = COORDINATES[0]
    one = sp.Poly(1, x, domain=sp.QQ)
    return tuple(
        prod((sp.Poly((order * x - b) / (a - b), x, domain=sp.QQ) for b in positions if b != a), start=one)
        for a in positions
    )


@dataclass(frozen=True)
class Element:
    """The polynomials Q (tensor product), S (serendipity) or P (total degree), with point values as unknowns."""

    family: str
    order: int
    dim: int

    @property
    def name(self) -> str:
        return f"{self.family.lower()}{self.order}"

    @property
    def size(self) -> int:
        return len(self.nodes)

    @cached_property
    def _positions(self) -> Index:
        """The ends first, so that the first nodes are vertices, and then from the middle outwards."""
        return tuple(sorted(range(self.order + 1), key=lambda p: (0 < p < self.order, abs(2 * p - self.order), p)))

    @cached_property
    def tensor_nodes(self) -> tuple[Index, ...]:
        """The nodes of Q at this order, in steps of 1 / order, with the last axis running fastest."""
        return tuple(itertools.product(range(self.order + 1), repeat=self.dim))

    @cached_property
    def exponents(self) -> tuple[Index, ...]:
        """The monomials that span the element."""
        return tuple(index for index in self.tensor_nodes if _DEGREE[self.family](index) <= self.order)

    @cached_property
    def nodes(self) -> tuple[Index, ...]:
        """Those of `tensor_nodes` that carry an unknown."""
        return tuple(sorted(tuple(self._positions[e] for e in index) for index in self.exponents))

    def point(self, node: Index) -> tuple[sp.Rational, ...]:
        """Where a node lies. It may be outside the cell."""
        return tuple(sp.Rational(p, self.order) if self.order else sp.S.Half for p in node)

    @cached_property
    def basis(self) -> tuple[sp.Poly, ...]:
        """One polynomial for each node: the interpolant is an alternating sum of tensor-product ones."""
        variables, members = COORDINATES[: self.dim], set(self.exponents)
        basis = dict.fromkeys(self.nodes, sp.Poly(0, *variables, domain=sp.QQ))
        for index in self.exponents:
            steps = itertools.product((0, 1), repeat=self.dim)
            weight = sum((-1) ** sum(s) for s in steps if tuple(map(sum, zip(index, s, strict=True))) in members)
            if weight == 0:
                continue
            lines = [self._line(degree, axis) for axis, degree in enumerate(index)]
            for node in itertools.product(*lines):
                basis[node] += weight * prod(line[p] for line, p in zip(lines, node, strict=True))
        return tuple(basis.values())

    def _line(self, degree: int, axis: int) -> dict[int, sp.Poly]:
        positions = self._positions[: degree + 1]
        return {
            position: sp.Poly.from_dict(
                {tuple(power * (a == axis) for a in range(self.dim)): c for (power,), c in polynomial.terms()},
                *COORDINATES[: self.dim],
                domain=sp.QQ,
            )
            for position, polynomial in zip(positions, lagrange(positions, self.order), strict=True)
        }
