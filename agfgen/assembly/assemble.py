"""Runs a form's kernels over its batches, and sums the results."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats
from agfgen.assembly.blocks import Block
from agfgen.assembly.collecting import Collected, mirrored_pairs, parts_of
from agfgen.assembly.gather import add_vectors
from agfgen.assembly.integrals import Job, PreparedForm
from agfgen.assembly.operators import BlockOperator, Operator
from agfgen.forms.form import Form, as_form
from agfgen.jit.library import load_all
from agfgen.jit.staples import gather_source
from agfgen.progress import counted, stage
from agfgen.spaces.coefficients import domains_in
from agfgen.spaces.space import Space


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


def _integrate(form: PreparedForm, jobs: list[Job], take: Callable[[Job, Block, Floats], None]) -> None:
    """Hands on each block's local matrices in turn."""

    def take_each(job: Job, results: list[tuple[Block, Floats]]) -> None:
        for block, local in results:
            take(job, block, local)

    form.domain.mesh.map_in_order(counted(Job.local_matrices, len(jobs)), take_each, jobs)


def assemble_vector(form: PreparedForm, space: Space) -> Floats:
    sums = [np.zeros((part.dofmap.count, part.components)) for part in space.parts]

    def add(job: Job, block: Block, local: Floats) -> None:
        add_vectors(sums[block.parts[0]], block.test.dofmap, job.sides[block.sides[0]], local[:, :, 0, :, 0])

    with stage("assembling"):
        load_all([*form.sources, gather_source(1, 1)])
        _integrate(form, form.jobs(), add)
        vectors = [part.dofmap.condense(sums.pop(0)).ravel() for part in space.parts]
        return np.concatenate(vectors) if len(vectors) > 1 else vectors[0]


def assemble_operator(form: PreparedForm, test: Space, trial: Space, all_sparse: bool = False) -> BlockOperator:
    """Unless `all_sparse`, whole cells that share a local matrix are left as that."""
    mirrored = mirrored_pairs(form) if test.parts == trial.parts else set()
    if mirrored:
        form = form.only(lambda _, term: parts_of(term) not in mirrored)
    blocks = [block for integral in form.integrals for block in integral.blocks]
    with stage("assembling"):
        load_all([*form.sources, gather_source(1, 1), *(gather_source(*block.components) for block in blocks)])
        jobs = form.jobs()
        collected = Collected(jobs, len(form.domain.mesh), all_sparse)
        _integrate(form, jobs, collected.add)
        parts = collected.as_parts(test, trial)
        for i, j in mirrored:
            parts[i, j] = [part.transposed() for part in parts[j, i]]
    rows = [[Operator(v, u, parts[i, j]) for j, u in enumerate(trial.parts)] for i, v in enumerate(test.parts)]
    return BlockOperator(test, trial, rows)
