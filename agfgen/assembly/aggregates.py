"""A bilinear form on each aggregate alone, for the polynomial that its root extends over it."""

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, new_numbers
from agfgen.assembly.blocks import Block
from agfgen.assembly.gather import add_rows
from agfgen.assembly.integrals import Job, PreparedForm
from agfgen.jit.library import load_all
from agfgen.progress import counted, stage
from agfgen.spaces.constraints import root_weights
from agfgen.spaces.space import FunctionSpace


class AggregateMatrices:
    """For a scalar space, on the aggregates that hold a cut cell. `roots` are this rank's of those."""

    def __init__(self, space: FunctionSpace) -> None:
        mesh = space.domain.mesh
        aggregates = mesh.aggregates
        self._space = space
        self._is_wanted: Flags = aggregates.holds_cut & space.lives_in[mesh.materials]
        is_root = self._is_wanted & aggregates.is_root
        self._root_to_row = new_numbers(is_root)
        self._halo = mesh.halo.renumbered(self._root_to_row)
        self._is_own = mesh.owned[is_root]
        self.roots = np.flatnonzero(is_root & mesh.owned)

    def _in_roots(self, job: Job, block: Block, local: Floats) -> tuple[Integers, Floats]:
        """The rows that a job adds to, and its matrices in their roots' nodes."""
        space = self._space
        mesh = space.domain.mesh
        pieces = job.sides[block.sides[0]]
        is_wanted = self._is_wanted[pieces]
        pieces = pieces[is_wanted]
        matrices = local[:, 0, 0] if len(local) == 1 else local[is_wanted, 0, 0]
        roots = mesh.aggregates.piece_to_root[pieces]
        if np.any(roots != pieces):
            weights = root_weights(mesh, space.element, space.extension, pieces)
            matrices = weights.swapaxes(1, 2) @ matrices @ weights
        return self._root_to_row[roots], matrices

    def of(self, form: PreparedForm) -> Floats:
        """(roots, nodes, nodes). No term of the form may join the two sides of a facet."""
        size = self._space.element.size
        sums = np.zeros((len(self._is_own), size, size))

        def integrate(job: Job) -> list[tuple[Integers, Floats]]:
            return [self._in_roots(job, *result) for result in job.local_matrices()]

        def add(_: Job, results: list[tuple[Integers, Floats]]) -> None:
            for rows, matrices in results:
                add_rows(sums, rows, matrices)

        with stage("assembling"):
            load_all(form.sources)
            jobs = form.jobs()
            form.domain.mesh.map_in_order(counted(integrate, len(jobs)), add, jobs)
        if self._space.domain.mesh.forest.partition.is_divided:
            return self._halo.add_up(sums, sums.copy())[self._is_own]
        return sums
