"""Sorts local matrices into the parts of an operator, and finds the blocks that need not be integrated."""

from collections import defaultdict
from typing import TypeAlias

import numpy as np

from agfgen.arrays import Flags, Floats, Integers, new_numbers
from agfgen.assembly.blocks import Block
from agfgen.assembly.gather import LocalMatrices, add_rows, gather
from agfgen.assembly.integrals import Job, PreparedForm
from agfgen.assembly.parts import Part, SparsePart, UniformPart
from agfgen.codegen.terms import Term
from agfgen.spaces.space import Space

Pair: TypeAlias = tuple[int, int]  # of a part of the test space, and one of the trial space
_Kind: TypeAlias = tuple[Pair, int]  # with the count of copies


def parts_of(term: Term) -> Pair:
    assert term.test is not None and term.trial is not None
    return term.test.part, term.trial.part


def mirrored_pairs(form: PreparedForm) -> set[Pair]:
    """The blocks above the diagonal whose terms are those of the block below, with the two functions swapped."""
    pairs = set()
    for integral in form.integrals:
        pairs |= {(i, j) for i, j in map(parts_of, integral.terms) if i < j}
    for integral in form.integrals:
        swapped = {term._replace(test=term.trial, trial=term.test) for term in integral.terms}
        pairs -= {parts_of(term) for term in swapped.symmetric_difference(integral.terms)}
    return pairs


def _is_in_cut_cells(job: Job) -> bool:
    return not job.batch.is_whole and len(job.sides) == 1


class Collected:
    """A cut cell's integrals over its inside and its walls are summed at once, which halves the later work."""

    def __init__(self, jobs: list[Job], piece_count: int, all_sparse: bool) -> None:
        self._all_sparse = all_sparse
        is_cut: dict[_Kind, Flags] = defaultdict(lambda: np.zeros(piece_count, bool))
        for job in filter(_is_in_cut_cells, jobs):
            for block in job.integral.blocks:
                is_cut[block.parts, block.copies][job.sides[0]] = True
        self._piece_to_row: dict[_Kind, Integers] = {kind: new_numbers(marks) for kind, marks in is_cut.items()}
        self._sums: dict[_Kind, Floats] = {}
        self._to_gather: dict[_Kind, list[LocalMatrices]] = defaultdict(list)
        self._bulk_levels: dict[Block, list[tuple[Integers, Floats]]] = defaultdict(list)

    def _sums_for(self, kind: _Kind, shape: tuple[int, ...]) -> Floats:
        if kind not in self._sums:
            pieces = np.flatnonzero(self._piece_to_row[kind] >= 0)
            self._sums[kind] = np.zeros((len(pieces), *shape))
            self._to_gather[kind].append(LocalMatrices(pieces, pieces, self._sums[kind]))
        return self._sums[kind]

    def add(self, job: Job, block: Block, local: Floats) -> None:
        kind = block.parts, block.copies
        if job.is_bulk and not self._all_sparse:
            self._bulk_levels[block].append((job.sides[0], local))
        elif _is_in_cut_cells(job):
            add_rows(self._sums_for(kind, local.shape[1:]), self._piece_to_row[kind][job.sides[0]], local)
        else:
            row_pieces, column_pieces = (job.sides[side] for side in block.sides)
            self._to_gather[kind].append(LocalMatrices(row_pieces, column_pieces, local))

    def as_parts(self, test: Space, trial: Space) -> dict[Pair, list[Part]]:
        """It uses up the local matrices."""
        parts: dict[Pair, list[Part]] = defaultdict(list)
        for block, levels in self._bulk_levels.items():
            pieces, local = map(np.concatenate, zip(*levels, strict=True))
            parts[block.parts].append(UniformPart(block.test, trial.parts[block.parts[1]], pieces, local, block.copies))
        self._sums.clear()
        for (i, j), copies in list(self._to_gather):
            matrix = gather(self._to_gather.pop(((i, j), copies)), test.parts[i].dofmap, trial.parts[j].dofmap)
            parts[i, j].append(SparsePart(matrix, copies))
        return parts
