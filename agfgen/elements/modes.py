"""From the values at a line's nodes to their Legendre coefficients, in which local matrices are sparse."""

from fractions import Fraction
from functools import cache
from math import comb, gcd, lcm


def _legendre(degree: int) -> list[int]:
    """On [0, 1], lowest power first."""
    return [(-1) ** (degree + power) * comb(degree, power) * comb(degree + power, power) for power in range(degree + 1)]


def _lagrange(order: int, node: int) -> list[Fraction]:
    powers = [Fraction(1)]
    for other in range(order + 1):
        if other != node:
            pairs = zip([Fraction(0), *powers], [*powers, Fraction(0)], strict=True)
            powers = [(order * lower - other * own) / (node - other) for lower, own in pairs]
    return powers


@cache
def nodes_to_modes(order: int) -> tuple[tuple[int, ...], ...]:
    """(modes, nodes): each row gives a multiple of one coefficient. Whole numbers leave a constant in one mode."""
    basis = [_lagrange(order, node) for node in range(order + 1)]
    rows = []
    for mode in map(_legendre, range(order + 1)):
        products = [
            sum((a * b / (i + j + 1) for i, a in enumerate(mode) for j, b in enumerate(function)), Fraction(0))
            for function in basis
        ]
        denominator = lcm(*(product.denominator for product in products))
        numerators = [int(product * denominator) for product in products]
        rows.append(tuple(numerator // gcd(*numerators) for numerator in numerators))
    return tuple(rows)


@cache
def modes_to_nodes(order: int) -> tuple[tuple[float, ...], ...]:
    """(nodes, modes): the inverse of `nodes_to_modes`."""
    places = [Fraction(node, order) for node in range(order + 1)]
    columns = []
    for degree, row in enumerate(nodes_to_modes(order)):
        values = [sum(a * place**power for power, a in enumerate(_legendre(degree))) for place in places]
        multiple = sum(weight * value for weight, value in zip(row, values, strict=True))
        columns.append([float(value / multiple) for value in values])
    return tuple(zip(*columns, strict=True))
