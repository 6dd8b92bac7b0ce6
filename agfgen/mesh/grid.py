"""The Cartesian background grid."""

import math
import numbers
from collections.abc import Iterable, Sequence

import numpy as np

from agfgen import checks
from agfgen.arrays import Flags, Floats, Integers, Point
from agfgen.errors import AgfgenError, brief, choices
from agfgen.forms.terminals import AXES
from agfgen.parallel.resources import MAX_CELLS, describe_memory, usable_memory

BYTES_PER_CELL = 450  # of a Domain with all its cells active
MOST_ROUNDING = 1e-6  # cells


def face_name(axis: int, end: int) -> str:
    return AXES[axis] + ("min", "max")[end]


def _checked_counts(cells: object, dim: int) -> tuple[int, ...]:
    if not isinstance(cells, Iterable) or isinstance(cells, numbers.Number | str):
        listed = [cells] * dim
    else:
        listed = list(cells)
    counts = tuple(checks.integer(count, "The count of cells", 1) for count in listed)
    if len(counts) != dim:
        raise AgfgenError(f"cells must be one count or {dim} counts, but it is {brief(cells)}.")
    total = math.prod(counts)
    if total > MAX_CELLS or total * BYTES_PER_CELL > usable_memory():
        raise AgfgenError(
            f"{total:,} cells are too many: the geometry alone would take about "
            f"{total * BYTES_PER_CELL // 10**9:,} GB. {describe_memory()}, "
            f"and the limit is {MAX_CELLS:,} cells. Use fewer cells."
        )
    return counts


def _checked_axes(periodic: object, dim: int) -> tuple[str, ...]:
    names = list(periodic) if isinstance(periodic, Iterable) else [periodic]
    for name in names:
        if name not in AXES[:dim]:
            raise AgfgenError(f"periodic names axes, and {name!r} is none. {choices(name, AXES[:dim])}")
    return tuple(axis for axis in AXES if axis in names)


class Grid:
    """A box of equal cells, in two or three dimensions.

    Parameters
    ----------
    lower, upper : sequence of float
        Opposite corners of the box.
    cells : int or sequence of int
        One count of cells for every axis, or one for each.
    periodic : iterable of str, optional
        The axes whose two faces are joined, as in ``("x", "y")``.

    Attributes
    ----------
    lower, upper : numpy.ndarray
        The corners.
    cells : tuple of int
        The count along each axis.
    spacing : numpy.ndarray
        The sides of a cell.
    periodic : tuple of str
        The periodic axes.
    dim : int
        2 or 3.

    Examples
    --------
    >>> import agfgen as ag
    >>> ag.Grid((0, 0), (2, 1), (8, 2)).spacing.tolist()
    [0.25, 0.5]
    """

    def __init__(self, lower: Point, upper: Point, cells: int | Sequence[int], periodic: Iterable[str] = ()) -> None:
        self.lower = checks.vector(lower, "The grid's lower corner")
        self.dim = len(self.lower)
        self.upper = checks.vector(upper, "The grid's upper corner", self.dim)
        if np.any(self.upper <= self.lower):
            raise AgfgenError(
                f"The grid's upper corner {self.upper} must be above its lower one {self.lower} on every axis."
            )
        self.cells = _checked_counts(cells, self.dim)
        self.extent = self.upper - self.lower
        self.spacing = self.extent / self.cells
        self.periodic = _checked_axes(periodic, self.dim)
        for array in (self.lower, self.upper, self.extent, self.spacing):
            array.flags.writeable = False
        if self.rounding > MOST_ROUNDING:
            raise AgfgenError(
                "The grid's cells are too small for their distance from the origin: "
                "coordinates there have too few digits. Move the geometry nearer to the origin."
            )

    @property
    def rounding(self) -> float:
        """The uncertainty of a coordinate, in cells."""
        return float(np.max(np.maximum(abs(self.lower), abs(self.upper)) / self.spacing) * np.finfo(float).eps)

    @property
    def tolerance(self) -> float:
        """Walls nearer than this to each other or to a facet, in cells, are taken to coincide."""
        return max(1.37e-11, 8 * self.rounding)

    @property
    def wraps(self) -> Flags:
        """Whether each axis is periodic."""
        return np.array([axis in self.periodic for axis in AXES[: self.dim]])

    def coordinates(self, points: Floats) -> Floats:
        """Points in space, as grid coordinates: cell i spans from i to i + 1."""
        return (points - self.lower) / self.spacing

    def points(self, coordinates: Floats | Integers) -> Floats:
        """The inverse of `coordinates`."""
        return self.lower + self.spacing * coordinates

    def describe(self, coordinates: Floats | Integers, level: int = 0) -> str:
        """Grid coordinates, as a point in a message, with enough digits for cells that were halved `level` times."""
        digits = 2 + max(1, math.ceil(math.log10(2**level * self.rounding / np.finfo(float).eps + 1)))
        return f"({', '.join(f'{value:.{digits}g}' for value in self.points(coordinates))})"

    def __repr__(self) -> str:
        periodic = f", periodic={self.periodic}" if self.periodic else ""
        return f"Grid({tuple(self.lower.tolist())}, {tuple(self.upper.tolist())}, {self.cells}{periodic})"
