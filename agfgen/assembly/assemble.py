"""Runs a form's kernels over its batches, and sums the results."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats, Integers
from agfgen.assembly.blocks import Block
from agfgen.assembly.gather import LocalMatrices, gather, gather_source
from agfgen.assembly.integrals import Job, PreparedForm
from agfgen.assembly.operators import BlockOperator, Operator
from agfgen.assembly.parts import Part, SparsePart, UniformPart
from agfgen.forms.form import Form, as_form
from agfgen.jit.library import load_all
from agfgen.progress import counted, stage
from agfgen.spaces.coefficients import domains_in
from agfgen.spaces.space import FunctionSpace, Space


def assemble(form: Form) -> Any:  # its type depends on the form, and a union would make each caller test it
    """Integrates a form.

    Parameters
    ----------
    form : form
        A sum of expressions times `dx`, `ds` or `dS`.

    Returns
    -------
    float, numpy.ndarray or scipy.sparse.csr_array
        A number if the form has no test function, a vector if it has one, and a matrix if it has a trial function too.
        Rows and columns are the free unknowns. Under MPI a rank gets its own rows.

    Examples
    --------
    >>> import agfgen as ag
    >>> domain = ag.Domain(ag.Grid((0, 0), (3, 2), 4))
    >>> round(ag.assemble(1 * ag.ds(domain=domain)), 12)
    10.0
    >>> V = ag.FunctionSpace(domain, "Q", 1)
    >>> ag.assemble(ag.TrialFunction(V) * ag.TestFunction(V) * ag.dx).shape
    (25, 25)
    """
    form = as_form(form, "What is assembled")
    if all(integral.vanishes for integral in form.integrals):
        return _zero_like(form)
    prepared = PreparedForm(form)
    if prepared.test is None:
        return assemble_number(prepared)
    if prepared.trial is None:
        return assemble_vector(prepared, prepared.test)
    return assemble_operator(prepared, prepared.test, prepared.trial, all_sparse=True).matrix()


def _zero_like(form: Form) -> float | Floats | scipy.sparse.csr_array:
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
    with stage("integrating"):
        load_all(form.sources)
        mesh = form.domain.mesh
        jobs = form.jobs()
        return mesh.total(math.fsum(mesh.map(counted(Job.number, len(jobs)), jobs)))


def _local_matrices(form: PreparedForm) -> Iterator[tuple[Job, Block, Floats]]:
    """Each is handed on and forgotten, so that its memory can be freed."""
    jobs = form.jobs()
    by_job = form.domain.mesh.map(counted(Job.local_matrices, len(jobs)), jobs)
    for job, results in zip(jobs, by_job, strict=True):
        while results:
            yield job, *results.pop()


def _summed(space: FunctionSpace, shares: list[tuple[Integers, Floats]]) -> Floats:
    """Each share has pieces, and their local vectors as (pieces, components, nodes)."""
    dofmap = space.dofmap
    sums = np.zeros((dofmap.count, space.components))
    if shares:
        pieces, local = map(np.concatenate, zip(*shares, strict=True))
        nodes = dofmap.piece_to_nodes[pieces].ravel()
        for component in range(space.components):
            sums[:, component] = np.bincount(nodes, local[:, component].ravel(), dofmap.count)
    return dofmap.condense(sums).ravel()


def assemble_vector(form: PreparedForm, space: Space) -> Floats:
    with stage("assembling"):
        load_all(form.sources)
        shares = defaultdict(list)
        for job, block, local in _local_matrices(form):
            pieces = job.sides[block.sides[0]]
            vectors = local[:, :, 0, :, 0]
            shares[block.parts[0]].append((pieces, np.broadcast_to(vectors, (len(pieces), *vectors.shape[1:]))))
        return np.concatenate([_summed(part, shares[number]) for number, part in enumerate(space.parts)])


def assemble_operator(form: PreparedForm, test: Space, trial: Space, all_sparse: bool = False) -> BlockOperator:
    """Unless `all_sparse`, whole cells that share a local matrix are left as that."""
    blocks = [block for integral in form.integrals for block in integral.blocks]
    with stage("assembling"):
        load_all([*form.sources, *(gather_source(*block.components) for block in blocks)])
        parts: dict[tuple[int, int], list[Part]] = defaultdict(list)
        to_gather = defaultdict(list)
        bulk_levels = defaultdict(list)
        for job, block, local in _local_matrices(form):
            if job.is_bulk and block.trial and not all_sparse:
                bulk_levels[block].append((job.sides[0], local))
            else:
                row_pieces, column_pieces = (job.sides[side] for side in block.sides)
                to_gather[block.parts, block.copies].append(LocalMatrices(row_pieces, column_pieces, local))
        for block, levels in bulk_levels.items():
            pieces, local = map(np.concatenate, zip(*levels, strict=True))
            parts[block.parts].append(UniformPart(block.test, trial.parts[block.parts[1]], pieces, local, block.copies))
        for (i, j), copies in list(to_gather):
            matrix = gather(to_gather.pop(((i, j), copies)), test.parts[i].dofmap, trial.parts[j].dofmap)
            parts[i, j].append(SparsePart(matrix, copies))
    rows = [[Operator(v, u, parts[i, j]) for j, u in enumerate(trial.parts)] for i, v in enumerate(test.parts)]
    return BlockOperator(test, trial, rows)
