"""Sparse matrices whose rows are divided among the ranks. All functions here are collective."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from agfgen.arrays import Flags, Floats, Integers
from agfgen.assembly.parts import SparsePart
from agfgen.assembly.sharing import Ghosts
from agfgen.linalg.factorisations import Factorisation, Inverse
from agfgen.parallel import world
from agfgen.parallel.halo import Halo
from agfgen.parallel.rows import ask, at_columns, own_rows, owners, send, whole_on_first, with_columns


def scale_in_place(matrix: scipy.sparse.csr_array, row_scales: Floats, column_scales: Floats) -> None:
    """A rank gives its own rows, and both sets of scales at its own unknowns."""
    matrix.data *= np.repeat(row_scales, np.diff(matrix.indptr)) * at_columns(matrix, column_scales)


def on_whole_matrix(work: Callable[[scipy.sparse.sparray], float], matrix: scipy.sparse.sparray) -> float:
    """If the ranks hold the rows of one square sparse matrix, the first works on that. If not, each on its own."""
    heights = [shape[0] for shape in world.collect(matrix.shape) if shape]
    if len(heights) > 1 and scipy.sparse.issparse(matrix) and sum(heights) == matrix.shape[-1]:
        whole = whole_on_first(scipy.sparse.csr_array(matrix))
        return world.on_first(lambda: work(whole))
    return work(matrix)


def on_first_rank(factorise: Factorisation) -> Factorisation:
    """From a factorisation of a whole matrix, one that takes each rank's rows, and solves for its own unknowns."""
    if world.SIZE == 1:
        return lambda rows: factorise(rows.tocsc())

    def factorise_rows(rows: scipy.sparse.csr_array) -> Inverse:
        matrix = whole_on_first(rows)
        rank_starts = world.offsets(rows.shape[0])
        with world.apart():
            inverse = None if world.RANK else factorise(matrix.tocsc())

        def solve(b: Floats) -> Floats:
            whole_b = whole_on_first(b)
            with world.apart():
                parcels = np.split(inverse(whole_b), rank_starts[1:-1]) if inverse else [np.zeros(0)] * world.SIZE
            return world.swap(parcels)[0]

        return solve

    return factorise_rows


def _shared_unknowns(
    share: scipy.sparse.csr_array, rows: Integers, wanted: Integers, local_to_global: Integers, rank_starts: Integers
) -> Flags:
    """(known unknowns,): other ranks' unknowns, and those of this rank whose rows another adds to or wants."""
    first, last = rank_starts[world.RANK : world.RANK + 2]
    owned = last - first
    is_needed = (np.diff(share.indptr) > 0) | np.isin(rows, wanted)
    foreign = local_to_global[rows[(rows >= owned) & is_needed]]
    (known_elsewhere,) = send(owners(rank_starts, foreign), foreign)
    is_shared = np.arange(len(local_to_global)) >= owned
    is_shared[known_elsewhere - first] = True
    return is_shared


def _with_local_columns(
    matrix: scipy.sparse.csr_array, local_to_global: Integers
) -> tuple[scipy.sparse.csr_array, Integers]:
    """Columns that this rank knows keep their numbers here, and new ones come after. Also returns the longer map."""
    known = len(local_to_global)
    new = np.setdiff1d(matrix.indices, local_to_global)
    order = np.argsort(local_to_global)
    nearest = order[np.searchsorted(local_to_global, matrix.indices, sorter=order).clip(max=known - 1)]
    is_known = local_to_global[nearest] == matrix.indices
    columns = np.where(is_known, nearest, known + np.searchsorted(new, matrix.indices)).astype(np.int32)
    renumbered = scipy.sparse.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], known + len(new)))
    return renumbered, np.append(local_to_global, new)


def complete_rows(
    share: scipy.sparse.csr_array, rows: Integers, wanted: Integers, local_to_global: Integers, rank_starts: Integers
) -> tuple[scipy.sparse.csr_array, Halo]:
    """The `wanted` rows of the sum of all ranks' shares. Their columns are this rank's unknowns, and then the halo.

    A `share` has a row for each of `rows`, which rise and include those that are wanted. It is used up.
    Most rows are whole already, so only those that another rank adds to, or needs, are sent round.
    """
    first, last = rank_starts[world.RANK : world.RANK + 2]
    is_shared = _shared_unknowns(share, rows, wanted, local_to_global, rank_starts)
    sent = np.flatnonzero(is_shared[rows])
    partial = with_columns(share[sent], local_to_global, rank_starts[-1])
    summed = own_rows(partial, local_to_global[rows[sent]], rank_starts)

    is_fetched = is_shared[wanted]
    numbers = local_to_global[wanted[is_fetched]]
    fetched = ask(owners(rank_starts, numbers), numbers, lambda asked: summed[asked - first])
    fetched, local_to_global = _with_local_columns(fetched, local_to_global)

    share.resize(len(rows), len(local_to_global))
    wanted_to_stacked = np.where(is_fetched, len(rows) + np.cumsum(is_fetched) - 1, np.searchsorted(rows, wanted))
    matrix = scipy.sparse.vstack([share, fetched], format="csr")[wanted_to_stacked]

    is_used = np.zeros(len(local_to_global), bool)
    is_used[matrix.indices] = True
    is_used[wanted] = True
    owned = last - first
    return matrix, Halo.of_numbers(rank_starts, local_to_global[owned:]).only(is_used[owned:])


class OwnRows:
    """A rank's rows of a square matrix that acts on `copies` interleaved vectors. `inner` has only its own columns."""

    def __init__(self, rows: scipy.sparse.csr_array, copies: int) -> None:
        """The `rows` have their columns by global numbers."""
        self.inner = SparsePart(rows, copies)
        if world.SIZE == 1:
            return
        self._rank_starts = world.offsets(rows.shape[0])
        first, last = self._rank_starts[world.RANK : world.RANK + 2]
        local, local_to_global = _with_local_columns(rows, np.arange(first, last))
        self._local_to_global = local_to_global
        self._foreign = local_to_global[last - first :]
        self.inner = SparsePart(local[:, : last - first], copies)
        self._outer = SparsePart(local[:, last - first :], copies)
        self._ghosts = Ghosts(Halo.of_numbers(self._rank_starts, self._foreign), copies)

    def _with_halo(self) -> scipy.sparse.csr_array:
        return scipy.sparse.hstack([self.inner.matrix, self._outer.matrix], format="csr")

    def matrix(self) -> scipy.sparse.csr_array:
        """A copy of the rows, with their columns by global numbers."""
        if world.SIZE == 1:
            return self.inner.matrix.copy()
        return with_columns(self._with_halo(), self._local_to_global, self._rank_starts[-1])

    def inner_load(self, b: Floats, x: Floats) -> Floats:
        """What is left of b for `inner`, with the other ranks' unknowns held at x."""
        if world.SIZE == 1:
            return b
        self._ghosts.fetch(x)
        return self._outer.apply(self._ghosts.values(x.dtype).ravel(), np.empty_like(b), scale=-1.0, base=b)

    def residual(self, b: Floats, x: Floats) -> Floats:
        return self.inner.apply(x, np.empty_like(b), scale=-1.0, base=self.inner_load(b, x))

    def galerkin(self, up: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """The rank's rows of Pᵀ A P, where P is `up` among each rank's own unknowns."""
        down = up.T.tocsr()
        if world.SIZE == 1:
            return down @ self.inner.matrix @ up
        starts = world.offsets(up.shape[1])
        own = with_columns(up, np.arange(*starts[world.RANK : world.RANK + 2]), starts[-1])
        first = self._rank_starts[world.RANK]
        fetched = ask(owners(self._rank_starts, self._foreign), self._foreign, lambda asked: own[asked - first])
        # scipy's product takes room for every column, so it gets only those that occur.
        columns, entry_to_column = np.unique(np.append(own.indices, fetched.indices), return_inverse=True)
        stacked = scipy.sparse.vstack([own, fetched], format="csr")
        narrow = scipy.sparse.csr_array(
            (stacked.data, entry_to_column, stacked.indptr), shape=(stacked.shape[0], len(columns))
        )
        return with_columns(down @ self._with_halo() @ narrow, columns, starts[-1])
