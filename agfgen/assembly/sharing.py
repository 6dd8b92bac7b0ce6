"""Under MPI a rank integrates its own cells, which touch some nodes of other ranks. Vectors hold only its own."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse

from agfgen.ranks import world
from agfgen.ranks.rows import own_rows, with_columns
from agfgen.spaces.nodes import Nodes

Product = Callable[[np.ndarray, np.ndarray, float, np.ndarray | None], np.ndarray]  # out = base + scale · A x
Layout = Sequence[tuple[Nodes, int]]  # the nodes of each part of a vector, and the unknowns at each


def global_numbers(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Of the unknowns that a rank knows, and where each rank's own begin. They run rank by rank, then part by part."""
    sizes = np.array([np.diff(nodes.starts) * width for nodes, width in layout])
    starts = np.append(0, np.cumsum(sizes.sum(axis=0)))
    numbers = []
    for (nodes, width), firsts in zip(layout, starts[:-1] + np.cumsum(sizes, axis=0) - sizes, strict=True):
        own = firsts[world.RANK] + width * np.arange(nodes.owned)
        ghosts = firsts[nodes.halo.ranks] + width * nodes.halo.sources
        numbers.append((np.concatenate([own, ghosts])[:, None] + np.arange(width)).ravel())
    return np.concatenate(numbers), starts


def summed_rows(matrix: scipy.sparse.csr_array, rows: Layout, columns: Layout) -> scipy.sparse.csr_array:
    """A rank's own rows of the sum of all ranks' matrices, with columns by their global numbers."""
    if world.SIZE > 1:
        numbers, starts = global_numbers(columns)
        matrix = own_rows(with_columns(matrix, numbers, starts[-1]), *global_numbers(rows))
    matrix.sum_duplicates()
    return matrix


class Rim:
    """The other ranks' nodes that an operator touches on one side. `used` marks them among the free nodes."""

    def __init__(self, nodes: Nodes, width: int, used: np.ndarray) -> None:
        self.nodes, self.width, self.halo = nodes, width, nodes.halo.only(used)

    def buffer(self, purpose: str) -> np.ndarray:
        """Room for all free nodes, which all operators on them share."""
        if (key := (purpose, self.width)) not in self.nodes.buffers:
            self.nodes.buffers[key] = np.zeros((self.nodes.free, self.width))
        return self.nodes.buffers[key]


def shared_product(product: Product, rows: Rim | None, columns: Rim | None) -> Product:
    """From a product on all free nodes. A side with no rim has only the rank's own."""

    def apply(x: np.ndarray, out: np.ndarray, scale: float, base: np.ndarray | None) -> np.ndarray:
        if columns:
            known = columns.buffer("in")
            known.ravel()[: len(x)] = x
            x = columns.halo.update(known).ravel()
        if not rows:
            return product(x, out, scale, base)
        image = rows.buffer("out")
        product(x, image.ravel(), scale, None)
        own = rows.halo.add_up(image).ravel()[: len(out)]
        return np.add(own, 0 if base is None else base, out=out)

    return apply
