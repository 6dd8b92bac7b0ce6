"""The Cartesian background grid."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from agfgen import checks
from agfgen.errors import AgfgenError, brief, choices
from agfgen.forms.terminals import AXES
from agfgen.parallel import world
from agfgen.parallel.resources import describe_memory, usable_memory

MAX_CELLS = 2**27 * world.SIZE  # so that every vertex, edge and face of a rank has a 32-bit number
_BYTES_PER_CELL = 450  # of a Domain with all its cells active


class Grid:
    """The box from `lower` to `upper`, with one count of `cells` for every axis or one for each.

    `periodic` names the axes whose two faces are joined, as in `("x", "y")`.
    """

    def __init__(
        self, lower: Sequence[float], upper: Sequence[float], cells: int | Sequence[int], periodic: Iterable[str] = ()
    ) -> None:
        self.lower = checks.vector(lower, "The grid's lower corner")
        self.dim = len(self.lower)
        self.upper = checks.vector(upper, "The grid's upper corner", self.dim)
        if np.any(self.upper <= self.lower):
            raise AgfgenError(
                f"The grid's upper corner {self.upper} must be above its lower one {self.lower} on every axis."
            )
        self.cells = self._counts(cells)
        self.spacing = (self.upper - self.lower) / self.cells
        self.periodic = self._axes(periodic)
        for array in (self.lower, self.upper, self.spacing):
            array.flags.writeable = False
        if self._rounding > 1e-6:
            raise AgfgenError(
                "The grid's cells are too small for their distance from the origin: "
                "coordinates there have too few digits. Move the geometry nearer to the origin."
            )

    def _counts(self, cells: Any) -> tuple[int, ...]:
        listed = isinstance(cells, Iterable) and not isinstance(cells, numbers.Number | str)
        counts = tuple(checks.integer(n, "The count of cells", 1) for n in (cells if listed else [cells] * self.dim))
        if len(counts) != self.dim:
            raise AgfgenError(f"cells must be one count or {self.dim} counts, but it is {brief(cells)}.")
        total = math.prod(counts)
        if total > MAX_CELLS or total * _BYTES_PER_CELL > usable_memory():
            raise AgfgenError(
                f"{total:,} cells are too many: the geometry alone would take about "
                f"{total * _BYTES_PER_CELL // 10**9:,} GB. {describe_memory()}, "
                f"and the limit is {MAX_CELLS:,} cells. Use fewer cells."
            )
        return counts

    def _axes(self, periodic: Any) -> tuple[str, ...]:
        names = list(periodic) if isinstance(periodic, Iterable) else [periodic]
        for name in names:
            if name not in AXES[: self.dim]:
                raise AgfgenError(f"periodic names axes, and {name!r} is none. {choices(name, AXES[: self.dim])}")
        return tuple(axis for axis in AXES if axis in names)

    @property
    def _rounding(self) -> float:
        """The uncertainty of a coordinate, in cells."""
        return float(np.max(np.maximum(abs(self.lower), abs(self.upper)) / self.spacing) * np.finfo(float).eps)

    @property
    def tolerance(self) -> float:
        """Walls nearer than this to each other or to a facet, in cells, are taken to coincide."""
        return max(1.37e-11, 8 * self._rounding)

    @property
    def wraps(self) -> np.ndarray:
        return np.array([axis in self.periodic for axis in AXES[: self.dim]])

    def describe(self, position: np.ndarray) -> str:
        """A position in cells, as a point in a message."""
        scale = max(1, math.ceil(math.log10(self._rounding / np.finfo(float).eps + 1)))
        return f"({', '.join(f'{c:.{scale + 2}g}' for c in self.lower + self.spacing * position)})"

    def __repr__(self) -> str:
        periodic = f", periodic={self.periodic}" if self.periodic else ""
        return f"Grid({tuple(self.lower.tolist())}, {tuple(self.upper.tolist())}, {self.cells}{periodic})"
