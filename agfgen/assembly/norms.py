"""Error norms."""

import math
from typing import Any

from agfgen.assembly.assemble import assemble
from agfgen.errors import AgfgenError, brief, choices
from agfgen.forms.data import as_shaped, entries
from agfgen.forms.form import dx
from agfgen.forms.operators import grad
from agfgen.spaces.function import Function

_NORMS = ("L2", "H1", "H10")


def errornorm(exact: Any, uh: Function, norm: str = "L2") -> float:
    """The norm of `exact - uh`: "L2", "H1", or the seminorm "H10"."""
    if not isinstance(uh, Function):
        raise AgfgenError(f"errornorm takes the exact solution first and then a Function, not {brief(uh)}.")
    if norm not in _NORMS:
        raise AgfgenError(f"There is no norm {brief(repr(norm))}. {choices(norm, _NORMS)}")
    space = uh.space
    errors = entries(as_shaped(exact, space.shape, "The exact solution") - uh)
    slopes = [slope for error in errors for slope in grad(error, space.domain.dim)] if norm != "L2" else []
    square = sum(error**2 for error in (slopes if norm == "H10" else errors + slopes))
    # One Gauss point more than assembly takes, since the error is unusually small at those.
    integral = assemble(square * dx(degree=2 * max(space.order, 2) + 3, domain=space.domain))
    return math.sqrt(abs(integral))  # the rules of fine surfaces have some negative weights
