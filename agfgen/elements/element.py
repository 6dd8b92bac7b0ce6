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

Index = tuple[int, ...]  # one whole number for each axis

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
    polynomials = []
    for own in positions:
        others = [position for position in positions if position != own]
        factors = [sp.Poly((order * x - other) / (own - other), x, domain=sp.QQ) for other in others]
        polynomials.append(prod(factors, start=one))
    return tuple(polynomials)


def _combination_weight(index: Index, members: set[Index]) -> int:
    """That of the tensor-product interpolant up to `index`, by inclusion and exclusion of the members above it."""
    weight = 0
    for steps in itertools.product((0, 1), repeat=len(index)):
        above = tuple(degree + step for degree, step in zip(index, steps, strict=True))
        if above in members:
            weight += (-1) ** sum(steps)
    return weight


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

        def rank(position: int) -> tuple[bool, int, int]:
            is_interior = 0 < position < self.order
            return is_interior, abs(2 * position - self.order), position

        return tuple(sorted(range(self.order + 1), key=rank))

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
        return tuple(sorted(map(self._node_of, self.exponents)))

    def _node_of(self, exponents: Index) -> Index:
        return tuple(self._positions[exponent] for exponent in exponents)

    def point(self, node: Index) -> tuple[sp.Rational, ...]:
        """Where a node lies. It may be outside the cell."""
        return tuple(sp.Rational(p, self.order) if self.order else sp.S.Half for p in node)

    @cached_property
    def basis(self) -> tuple[sp.Poly, ...]:
        """One polynomial for each node: the interpolant is an alternating sum of tensor-product ones."""
        variables = COORDINATES[: self.dim]
        members = set(self.exponents)
        basis = dict.fromkeys(self.nodes, sp.Poly(0, *variables, domain=sp.QQ))
        for index in self.exponents:
            weight = _combination_weight(index, members)
            if weight == 0:
                continue
            lines = [self._line(degree, axis) for axis, degree in enumerate(index)]
            for node in itertools.product(*lines):
                basis[node] += weight * prod(line[p] for line, p in zip(lines, node, strict=True))
        return tuple(basis.values())

    def _line(self, degree: int, axis: int) -> dict[int, sp.Poly]:
        """The Lagrange polynomials of one degree along one axis, by the positions of their nodes."""
        positions = self._positions[: degree + 1]
        polynomials = [self._along(axis, polynomial) for polynomial in lagrange(positions, self.order)]
        return dict(zip(positions, polynomials, strict=True))

    def _along(self, axis: int, polynomial: sp.Poly) -> sp.Poly:
        """A polynomial in x, as one in all the coordinates that varies only along `axis`."""
        terms = {}
        for (power,), coefficient in polynomial.terms():
            exponents = [0] * self.dim
            exponents[axis] = power
            terms[tuple(exponents)] = coefficient
        return sp.Poly.from_dict(terms, *COORDINATES[: self.dim], domain=sp.QQ)
