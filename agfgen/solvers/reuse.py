"""Keeps a form's solver with the form, so that a loop of solves sets it up only once."""

import hashlib
import time

from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.forms.form import Form
from agfgen.parallel import world
from agfgen.solvers.linear import LinearSystem
from agfgen.solvers.options import Options


def _fingerprint(form: PreparedForm) -> bytes | None:
    """Of all that the matrix depends on, or None if that cannot be known."""
    digest = hashlib.blake2b()
    for integral in form.integrals:
        if (arrays := integral.coefficients.state()) is None:
            return None
        for array in arrays:
            digest.update(array.data)
    return digest.digest()


def system_for(form: Form, prepared: PreparedForm, options: Options) -> LinearSystem:
    """The system of a bilinear form. If its coefficients have changed, the old solver preconditions the new one."""
    assert prepared.test is not None and prepared.trial is not None
    fingerprint, (known, previous) = _fingerprint(prepared), form.memo.pop("system", (None, None))
    if previous is not None and previous.options != options:
        previous = None
    system, started = previous, time.perf_counter()
    if previous is None or world.anywhere(fingerprint is None or fingerprint != known):
        world.free_unused()
        operator = assemble_operator(prepared, prepared.test, prepared.trial)
        assembled = time.perf_counter() - started
        system = LinearSystem(prepared, operator, options, previous)
        system.assembly_seconds = assembled
    else:
        system.assembly_seconds = 0.0
    form.memo["system"] = fingerprint, system
    return system
