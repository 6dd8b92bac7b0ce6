"""The sources of the kernels that depend only on a few sizes. Naming them needs neither sympy nor scipy."""

from agfgen.arrays import DOUBLE, SINGLE, Precision
from agfgen.codegen.source import Source, plain_source
from agfgen.parallel import world

SPLIT = world.SIZE > 1  # whether kernels must reach other ranks' entries

TEAM = plain_source("linalg/team.c.j2")
OUTPUT = plain_source("viz/output.c.j2")


def gather_source(rows: int, columns: int) -> Source:
    return plain_source("linalg/gather.c.j2", rows=rows, columns=columns)


def vectors_source(precision: Precision) -> Source:
    return plain_source("linalg/vectors.c.j2", single=precision == SINGLE)


def sparse_source(copies: int, precision: Precision) -> Source:
    return plain_source("linalg/sparse.c.j2", copies=copies, split=SPLIT, single=precision == SINGLE)


def patches_source(copies: int, precision: Precision) -> Source:
    return plain_source("linalg/patches.c.j2", copies=copies, split=SPLIT, single=precision == SINGLE)


# Those that a solve and its output need in any dimension.
STAPLES = [
    gather_source(1, 1),
    TEAM,
    *(vectors_source(precision) for precision in (DOUBLE, SINGLE)),
    *(sparse_source(1, precision) for precision in (DOUBLE, SINGLE)),
    OUTPUT,
]
