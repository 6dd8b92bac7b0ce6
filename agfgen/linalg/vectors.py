"""Vector operations on all threads. BLAS is avoided because its idle threads spin, and take cores from ours."""

from functools import lru_cache

import numpy as np

from agfgen.codegen.source import plain_source
from agfgen.jit.library import Struct, ffi
from agfgen.jit.team import run
from agfgen.parallel import world

SOURCE = plain_source("linalg/vectors.c.j2")


@lru_cache(64)
def _ends(size: int) -> np.ndarray:
    return np.append(np.arange(0, size, ffi.dlopen(None).AGF_SPAN), size)


def mix(
    out: np.ndarray,
    a: float,
    x: np.ndarray,
    b: float = 0,
    y: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """out = a · weights · x + b · y"""
    run(SOURCE, "mix", Struct("agf_mix_job", a=a, b=b, weights=weights, x=x, y=y, out=out), _ends(len(out)))
    return out


def dot(x: np.ndarray, y: np.ndarray) -> float:
    sums = np.zeros(len(_ends(len(x))))
    run(SOURCE, "dot", Struct("agf_mix_job", x=x, y=y, out=sums), _ends(len(x)))
    return float(world.total(sums.sum()))


def norm(x: np.ndarray) -> float:
    return float(np.sqrt(dot(x, x)))


class Basis:
    """Vectors kept in single precision, which halves the time and memory of GMRES. Their storage is reused."""

    def __init__(self, size: int) -> None:
        self.size, self.count = size, 0
        self._vectors: list[np.ndarray] = []

    def _run(self, kernel: str, count: int, numbers: np.ndarray, x: np.ndarray) -> None:
        addresses = np.array([vector.ctypes.data for vector in self._vectors[:count]], np.int64)
        run(
            SOURCE,
            kernel,
            Struct("agf_basis_job", count=count, vectors=addresses, numbers=numbers, x=x),
            _ends(self.size),
        )

    def append(self, x: np.ndarray, scale: float) -> None:
        """Adds scale · x, and leaves x equal to the rounded vector."""
        if self.count == len(self._vectors):
            self._vectors.append(np.empty(self.size, np.float32))
        self.count += 1
        self._run("append", self.count, np.array([scale]), x)

    def project(self, x: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(_ends(self.size)), self.count))
        self._run("project", self.count, sums, x)
        return sums.sum(axis=0)

    def add_combination(self, weights: np.ndarray, x: np.ndarray) -> None:
        self._run("combine", len(weights), weights, x)
