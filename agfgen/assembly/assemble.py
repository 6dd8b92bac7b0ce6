"""Runs a form's kernels over batches of aggregates, and sums the results."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from agfgen.assembly.gather import Piece, gather, gather_source
from agfgen.assembly.integrals import Block, Job, PreparedForm
from agfgen.assembly.operators import BlockOperator, Operator, SparsePart, UniformPart
from agfgen.forms.form import Form, as_form
from agfgen.jit.library import load_all
from agfgen.parallel import world
from agfgen.parallel.threads import parallel_map
from agfgen.spaces.pointwise import domains_in
from agfgen.spaces.space import Space


def assemble(form: Form) -> Any:
    """A float, a vector or a sparse matrix, as the form has no argument, a test function, or both."""
    form = as_form(form, "What is assembled")
    if all(integral.vanishes for integral in form.integrals):
        return _zero_like(form)
    prepared = PreparedForm(form)
    if prepared.test is None:
        return assemble_number(prepared)
    if prepared.trial is None:
        return assemble_vector(prepared, prepared.test)
    return assemble_operator(prepared, prepared.test, prepared.trial, all_sparse=True).matrix()


def _zero_like(form: Form) -> Any:
    """sympy turns 0 * v into 0 before a measure sees it, and then only a plain zero can be given."""
    if form.sample is None or not domains_in([form.sample.integrand]):
        return 0.0
    prepared = PreparedForm(Form((form.sample,)))
    if prepared.test is None:
        return 0.0
    if prepared.trial is None:
        return np.zeros(prepared.test.local_size)
    return scipy.sparse.csr_array((prepared.test.local_size, prepared.trial.dim))


def assemble_number(form: PreparedForm) -> float:
    def work(job: Job) -> float:
        batch, fields = job.evaluate()
        return float(job.integral.coefficients.factors[0] * fields.sum()) * (len(job.sides[0]) // batch.size)

    load_all(form.sources)
    with world.apart():
        own = math.fsum(parallel_map(work, form.jobs()))
    return world.total(own)


def _integrated(form: PreparedForm) -> Iterator[tuple[Job, list[tuple[Block, np.ndarray]]]]:
    with world.apart():
        jobs = form.jobs()
        return zip(jobs, parallel_map(Job.local_matrices, jobs), strict=True)


def assemble_vector(form: PreparedForm, space: Space) -> np.ndarray:
    load_all(form.sources)
    found = defaultdict(list)
    for job, results in _integrated(form):
        for block, local in results:
            cells = job.sides[block.sides[0]]
            found[block.parts[0]].append(
                (cells, np.broadcast_to(local[:, :, 0, :, 0], (len(cells), *local.shape[1:4:2])))
            )
    vector = np.zeros(space.local_size)
    for number, (part, place) in enumerate(zip(space.parts, space.part_slices, strict=True)):
        nodes, sums = part.dofmap, np.zeros((part.dofmap.count, part.components))
        if found[number]:
            cells, local = map(np.concatenate, zip(*found[number], strict=True))
            places = nodes.piece_to_nodes[cells].ravel()
            for component, values in enumerate(local.swapaxes(0, 1)):
                sums[:, component] = np.bincount(places, values.ravel(), nodes.count)
        vector[place] = nodes.condense(sums).ravel()
    return vector


def assemble_operator(form: PreparedForm, test: Space, trial: Space, all_sparse: bool = False) -> BlockOperator:
    """Unless `all_sparse`, whole cells that share a local matrix are left as that."""
    blocks = [block for integral in form.integrals for block in integral.blocks]
    load_all([*form.sources, *(gather_source(*block.components) for block in blocks)])
    pieces = defaultdict(list)
    parts: dict[tuple[int, int], list[SparsePart | UniformPart]] = defaultdict(list)
    for job, results in _integrated(form):
        measure = job.integral.integral.measure
        shared = measure.kind == "dx" and not measure.parts and job.integral.is_uniform_on(job.entities)
        while results:
            block, local = results.pop()
            if shared and block.trial and not all_sparse:
                parts[block.parts].append(UniformPart(block.test, block.trial, job.sides[0], local[0], block.copies))
            else:
                pieces[block.parts, block.copies].append(
                    Piece(job.sides[block.sides[0]], job.sides[block.sides[1]], local)
                )
    for (i, j), copies in list(pieces):
        matrix = gather(pieces.pop(((i, j), copies)), test.parts[i].dofmap, trial.parts[j].dofmap)
        parts[i, j].append(SparsePart(matrix, copies))
    rows = [[Operator(v, u, parts[i, j]) for j, u in enumerate(trial.parts)] for i, v in enumerate(test.parts)]
    return BlockOperator(test, trial, rows)
