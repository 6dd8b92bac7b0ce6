"""Divides the grid into a box for each rank, by repeated bisection, so that the boxes hold equal work."""

from collections.abc import Callable

import numpy as np

from agfgen.cut.cutter import classify
from agfgen.cut.polyhedra import lay_out
from agfgen.cut.tree import View, pack
from agfgen.mesh.grid import Grid
from agfgen.mesh.window import Window
from agfgen.parallel import world
from agfgen.shapes.regions import Region

# Of a cell that is outside, inside or near a wall. These are rough estimates for Stokes flow at order 2.
_WORK = {2: np.array([1e-3, 1, 4], np.float32), 3: np.array([1e-3, 1, 12], np.float32)}

Profile = Callable[[np.ndarray, int], np.ndarray]  # the work in each layer of a box along an axis


def _bisect(box: np.ndarray, ranks: int, profile: Profile) -> list[np.ndarray]:
    extent = box[1] - box[0]
    if ranks == 1 or extent.max() < 2:
        return [box, *[np.zeros_like(box)] * (ranks - 1)]
    axis, fewer = int(np.argmax(extent)), ranks // 2
    work = np.cumsum(profile(box, axis))
    lower, upper = box.copy(), box.copy()
    lower[1, axis] = upper[0, axis] = box[0, axis] + 1 + np.argmin(abs(work[:-1] - work[-1] * fewer / ranks))
    return _bisect(lower, fewer, profile) + _bisect(upper, ranks - fewer, profile)


def balanced_window(grid: Grid, region: Region, names: tuple[str, ...]) -> Window:
    whole = np.array([[0] * grid.dim, grid.cells])
    even = Window(grid, np.array(_bisect(whole, world.SIZE, lambda box, axis: np.ones(np.ptp(box[:, axis])))))
    if world.SIZE == 1:
        return even
    lay_out(even, region)
    with world.apart():
        work = _WORK[grid.dim][classify(grid, pack(grid, names, View(region)), even.box)]

    def profile(box: np.ndarray, axis: int) -> np.ndarray:
        known, layers = np.clip(box, *even.box), np.zeros(grid.cells[axis])
        others = tuple(other for other in range(grid.dim) if other != axis)
        layers[slice(*known[:, axis])] = work[tuple(map(slice, *(known - even.box[0])))].sum(others, float)
        return world.total(layers[slice(*box[:, axis])])

    return Window(grid, np.array(_bisect(whole, world.SIZE, profile)))
