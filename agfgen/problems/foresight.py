"""The kernels that a flow will need whatever its shape and data, about in the order in which it needs them."""

from collections.abc import Iterator

from agfgen.arrays import DOUBLE, SINGLE
from agfgen.assembly.parts import cells_source
from agfgen.codegen.kernels import constraint_source, element_source, pair_source
from agfgen.codegen.source import Source
from agfgen.domain.entities import entities_source
from agfgen.elements.element import Element
from agfgen.elements.tables import extension_element
from agfgen.jit.ahead import compile_ahead
from agfgen.jit.staples import SPLIT, TEAM, gather_source, patches_source, sparse_source, vectors_source
from agfgen.solvers.strategies import SMALL_LIMIT


def flow_kernels(dim: int, order: int, extension: str | None, unknowns: float) -> Iterator[Source]:
    """For one fluid on a uniform grid."""
    velocity = Element("Q", order, dim)
    pressure = Element("P", order - 1, dim)
    constant = Element("P", 0, dim)
    yield entities_source(dim)
    yield from map(constraint_source, (extension_element(velocity, extension), pressure, constant))
    yield from (pair_source(velocity, velocity), gather_source(1, 1), element_source(constant))
    yield from (pair_source(velocity, constant), pair_source(pressure, constant))
    yield from (pair_source(pressure, velocity), pair_source(pressure, pressure), gather_source(1, dim), TEAM)
    yield from (element_source(velocity), element_source(pressure))
    is_iterated = unknowns > SMALL_LIMIT[dim]
    for precision in (DOUBLE, SINGLE) if is_iterated and order == 2 else (DOUBLE,):
        yield from (vectors_source(precision), sparse_source(1, precision), sparse_source(dim, precision))
        yield cells_source(velocity, velocity, (1, 1), dim, SPLIT, precision)
        yield cells_source(velocity, pressure, (dim, 1), 1, SPLIT, precision)
        yield cells_source(pressure, velocity, (1, dim), 1, SPLIT, precision)
    if is_iterated and order == 2 and dim == 3:
        yield patches_source(dim, SINGLE)


def foresee_flow(dim: int, order: int, extension: str | None, unknowns: float) -> None:
    compile_ahead(flow_kernels(dim, order, extension, unknowns))
