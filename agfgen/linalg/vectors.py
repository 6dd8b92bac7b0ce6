"""Operations on vectors, on all threads. BLAS is avoided because its idle threads spin, and take cores from ours.

Under MPI each rank holds some of a vector's entries.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Floats, Integers
from agfgen.jit.library import Struct, ffi
from agfgen.jit.staples import vectors_source
from agfgen.jit.team import run
from agfgen.parallel import world

_WHOLE = (slice(None),)


@lru_cache(64)
def _task_ends(length: int) -> Integers:
    return np.append(np.arange(0, length, ffi.dlopen(None).AGF_SPAN), length)


# These work entry by entry, in one pass. Each returns `out`, which may be one of its arguments.


def axpby(a: float, x: Floats, b: float, y: Floats | None, *, out: Floats, weights: Floats | None = None) -> Floats:
    """out = a · weights · x + b · y. With no y, its term is left out."""
    job = Struct("agf_mix_job", a=a, b=b, weights=weights, x=x, y=y, out=out)
    run(vectors_source(out.dtype), "mix", job, _task_ends(len(out)))
    return out


def divide(x: Floats, weights: Floats, *, out: Floats) -> Floats:
    run(vectors_source(out.dtype), "divide", Struct("agf_mix_job", weights=weights, x=x, out=out), _task_ends(len(out)))
    return out


def add(x: Floats, y: Floats, *, out: Floats) -> Floats:
    return axpby(1, x, 1, y, out=out)


def subtract(x: Floats, y: Floats, *, out: Floats) -> Floats:
    return axpby(1, x, -1, y, out=out)


def scale(a: float, x: Floats, *, out: Floats, weights: Floats | None = None) -> Floats:
    """out = a · weights · x"""
    return axpby(a, x, 0, None, out=out, weights=weights)


def multiply(weights: Floats, x: Floats, *, out: Floats) -> Floats:
    return scale(1, x, out=out, weights=weights)


def copy(x: Floats, *, out: Floats) -> Floats:
    return scale(1, x, out=out)


def random_normal(length: int) -> Floats:
    """Seeded, and different on each rank."""
    return np.random.default_rng(world.RANK).normal(size=length)


# These are collective: all ranks call them, and all get the answer for the whole vector.


def size(x: Floats | Integers) -> int:
    return world.count(len(x))


def own_range(x: Floats | Integers) -> range:
    """The numbers of this rank's entries, in a row of all ranks' entries."""
    starts = world.offsets(len(x))
    return range(starts[world.RANK], starts[world.RANK + 1])


def dot(x: Floats, y: Floats) -> float:
    task_ends = _task_ends(len(x))
    sums = np.zeros(len(task_ends))
    run(vectors_source(x.dtype), "dot", Struct("agf_mix_job", x=x, y=y, sums=sums), task_ends)
    return total(sums)


def dots(rows: scipy.sparse.csr_array, x: Floats) -> Floats:
    """The product of x with each row of a matrix whose columns are divided among the ranks as x is."""
    return world.total(rows @ x)


def norm(x: Floats) -> float:
    return float(np.sqrt(dot(x, x)))


def weighted_norm(weights: Floats, x: Floats, inverse: bool = False) -> float:
    """Of x times the weights, or their `inverse`. x has double precision."""
    sums = np.zeros(len(_task_ends(len(x))))
    job = Struct("agf_norm_job", weights=weights, divides=inverse, x=x, sums=sums)
    run(vectors_source(weights.dtype), "weighted_squares", job, _task_ends(len(x)))
    return float(np.sqrt(total(sums)))


def total(x: Floats | Flags) -> float:
    """The sum of the entries."""
    return float(world.total(x.sum()))


def any_nonzero(x: Floats | Flags) -> bool:
    return world.anywhere(x.any())


def all_nonzero(x: Floats | Flags) -> bool:
    return not world.anywhere(not x.all())


def distinct(x: Integers) -> Integers:
    """The values that occur, rising."""
    return world.distinct(x)


def median(x: Floats) -> float:
    """It is 0 if there are no entries. Under MPI it is only the median of the ranks' medians."""
    return float(world.typical(x) or 0)


def component_medians(x: Floats, components: int) -> Floats:
    """(components,): the `median` of each of several interleaved vectors."""
    return world.typical(x.reshape(-1, components))


def sums_by_label(x: Floats | Flags, labels: Integers | None, count: int, parts: Sequence[slice] = _WHOLE) -> Floats:
    """(count, parts): the sum of each part's entries with each label. With no labels, all entries have the same."""
    sums = np.zeros((count, len(parts)))
    for column, part in zip(sums.T, parts, strict=True):
        column[:] = x[part].sum() if labels is None else np.bincount(labels[part], x[part], count)
    return world.total(sums)


def maxima_by_label(x: Floats, labels: Integers | None, count: int, parts: Sequence[slice] = _WHOLE) -> Floats:
    """(count, parts): likewise the largest entry, or 0 if that is more."""
    maxima = np.zeros((count, len(parts)))
    for column, part in zip(maxima.T, parts, strict=True):
        if labels is None:
            column[:] = x[part].max(initial=0)
        else:
            np.maximum.at(column, labels[part], x[part])
    return world.largest(maxima)


def dots_by_label(rows: Sequence[Floats], columns: Iterable[Floats], labels: Integers, count: int) -> Floats:
    """(count, rows, columns): the product of each pair of vectors, over the entries with each label."""
    sums = [[np.bincount(labels, row * column, count) for row in rows] for column in columns]
    return world.total(np.array(sums)).T


def last_by_label(chosen: Flags, labels: Integers, count: int) -> Integers:
    """(count,): the number of the last chosen entry with each label, as in `own_range`, or -1."""
    indices = np.flatnonzero(chosen)
    last = np.full(count, -1)
    np.maximum.at(last, labels[indices], own_range(labels).start + indices)
    return world.largest(last).astype(np.int64)


class Basis:
    """Vectors kept in single precision, which halves the time and memory of GMRES."""

    def __init__(self, room: Floats) -> None:
        """The first two vectors are written over `room`, which is a vector in double precision."""
        self._length = len(room)
        self._count = 0
        self._storage: list[Floats] = list(
            room.view(np.float32).reshape(2, -1)
        )  # each (length,); the first `_count` are in use

    def _run(self, kernel: str, count: int, numbers: Floats, x: Floats) -> None:
        addresses = np.array([vector.ctypes.data for vector in self._storage[:count]], np.int64)
        job = Struct("agf_basis_job", count=count, vectors=addresses, numbers=numbers, x=x)
        run(vectors_source(x.dtype), kernel, job, _task_ends(self._length))

    def clear(self) -> None:
        """The storage is kept for the next vectors."""
        self._count = 0

    def append(self, x: Floats, factor: float) -> None:
        """Adds factor · x, and leaves x equal to the rounded vector."""
        if self._count == len(self._storage):
            self._storage.append(np.empty(self._length, np.float32))
        self._count += 1
        self._run("append", self._count, np.array([factor]), x)

    def project(self, x: Floats) -> Floats:
        """The product of x with each vector."""
        sums = np.zeros((len(_task_ends(self._length)), self._count))
        self._run("project", self._count, sums, x)
        return world.total(sums.sum(axis=0))

    def add_combination(self, weights: Floats, x: Floats) -> None:
        """Adds to x a combination of the first vectors."""
        self._run("combine", len(weights), weights, x)
