"""Error norms."""

import math

from agfgen.assembly.assemble import assemble
from agfgen.errors import AgfgenError, brief, choices
from agfgen.forms.data import Data, as_shaped, entries
from agfgen.forms.form import dx
from agfgen.forms.operators import grad
from agfgen.spaces.function import Function

_NORMS = ("L2", "H1", "H10")


def errornorm(exact: Data, uh: Function, norm: str = "L2") -> float:
    """The norm of the difference between some data and a Function.

    Parameters
    ----------
    exact : number, sympy expression, tuple, Python function or Function
        Of the same shape as `uh`.
    uh : Function
        The approximation. Only the materials that it lives on count.
    norm : {"L2", "H1", "H10"}, optional
        "H10" is the seminorm, which takes only the gradient.

    Returns
    -------
    float

    Examples
    --------
    >>> import agfgen as ag
    >>> from sympy.abc import x, y
    >>> zero = ag.Function(ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 2)), "Q", 1))
    >>> round(ag.errornorm(3 * x + 4 * y, zero, "H10"), 12)
    5.0
    """
    if not isinstance(uh, Function):
        raise AgfgenError(f"errornorm takes the exact solution first and then a Function, not {brief(uh)}.")
    if norm not in _NORMS:
        raise AgfgenError(f"There is no norm {brief(repr(norm))}. {choices(norm, _NORMS)}")
    space = uh.space
    errors = entries(as_shaped(exact, space.shape, "The exact solution") - uh)
    slopes = [slope for error in errors for slope in grad(error, space.domain.dim)] if norm != "L2" else []
    square = sum(error**2 for error in (slopes if norm == "H10" else errors + slopes))
    # One Gauss point more than assembly takes, since the error is unusually small at those.
    integral = assemble(square * dx(*space.on or (), degree=2 * max(space.order, 2) + 3, domain=space.domain))
    return math.sqrt(abs(integral))  # the rules of fine surfaces have some negative weights
