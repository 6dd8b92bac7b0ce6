"""Keeps a form's solver with the form, so that a loop of solves sets it up only once."""

import hashlib
import time

from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.forms.form import Form
from agfgen.parallel import world
from agfgen.solvers.analysis.jumps import warn_of_jumps
from agfgen.solvers.linear import LinearSystem
from agfgen.solvers.options import Options


def _fingerprint(form: PreparedForm) -> bytes | None:
    """Of all that the matrix depends on, or None if that cannot be known."""
    digest = hashlib.blake2b()
    for integral in form.integrals:
        arrays = integral.coefficients.state()
        if arrays is None:
            return None
        for array in arrays:
            digest.update(array.data)
    return digest.digest()


def _assembled(form: PreparedForm, options: Options, previous: LinearSystem | None) -> LinearSystem:
    assert form.test is not None and form.trial is not None
    started = time.perf_counter()
    if previous is None:
        warn_of_jumps(form)
    world.free_unused()
    operator = assemble_operator(form, form.test, form.trial)
    seconds = time.perf_counter() - started
    system = LinearSystem(form, operator, options, previous)
    system.assembly_seconds = seconds
    return system


def system_for(form: Form, prepared: PreparedForm, options: Options) -> LinearSystem:
    """The system of a bilinear form. If its coefficients have changed, the old solver preconditions the new one."""
    fingerprint = _fingerprint(prepared)
    old_fingerprint, system = form.memo.pop("system", (None, None))
    if system is not None and system.options != options:
        system = None
    if system is None or world.anywhere(fingerprint is None or fingerprint != old_fingerprint):
        system = _assembled(prepared, options, previous=system)
    else:
        system.assembly_seconds = 0.0
    form.memo["system"] = fingerprint, system
    return system
