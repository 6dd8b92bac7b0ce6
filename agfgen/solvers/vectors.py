"""Vector operations on all threads. BLAS is avoided because its idle threads spin, and take cores from ours."""

from collections.abc import Sequence

import numpy as np

from agfgen.codegen.source import plain_source
from agfgen.jit.library import load
from agfgen.threads import parallel_map, spans

SOURCE = plain_source("linalg/vectors.c.j2")
_ENTRIES_PER_TASK = 100_000


def _addresses(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([vector.ctypes.data for vector in vectors], np.int64)


def dots(vectors: Sequence[np.ndarray], x: np.ndarray) -> np.ndarray:
    kernel, addresses = load(SOURCE), _addresses(vectors)

    def work(span: tuple[int, int]) -> np.ndarray:
        partial = np.empty(len(vectors))
        kernel.dots(*span, len(vectors), addresses, x, partial)
        return partial

    return np.sum(parallel_map(work, spans(len(x), _ENTRIES_PER_TASK)), axis=0)


def norm(x: np.ndarray) -> float:
    return float(np.sqrt(dots([x], x)[0]))


def add_combination(vectors: Sequence[np.ndarray], weights: np.ndarray, x: np.ndarray) -> None:
    kernel, addresses = load(SOURCE), _addresses(vectors)
    parallel_map(
        lambda span: kernel.combine(*span, len(vectors), addresses, weights, x), spans(len(x), _ENTRIES_PER_TASK)
    )


def chebyshev_step(
    keep: float, gain: float, scale: np.ndarray, residual: np.ndarray, step: np.ndarray, x: np.ndarray
) -> None:
    """step = keep · step + gain · scale · residual, and then x += step."""
    kernel = load(SOURCE)
    parallel_map(
        lambda s: kernel.chebyshev_step(*s, keep, gain, scale, residual, step, x), spans(len(x), _ENTRIES_PER_TASK)
    )
