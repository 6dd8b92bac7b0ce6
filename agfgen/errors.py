"""What agfgen raises and warns about a user's input."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable


class AgfgenError(Exception):
    """The input cannot be used, or a solve failed.

    All bad input and all failed solves raise this class or a subclass of it. A form that is not linear in its test
    or trial function, has the wrong shape, holds an unknown symbol, or is not finite at a quadrature point raises
    one that names the term.

    Parameters
    ----------
    *args : str
        The message, which gives the cause and the cure.

    See Also
    --------
    AgfgenWarning : For work that goes on.

    Examples
    --------
    >>> import agfgen as ag
    >>> try:
    ...     ag.Identity(0)
    ... except ag.AgfgenError as error:
    ...     print(error)
    The size of Identity must be a whole number from 1 to 9, not 0.
    """


class AgfgenWarning(UserWarning):
    """The work went on, but its result may be poor.

    This is the category of all of agfgen's warnings, such as that the grid does not resolve a thin feature. Each
    points at the user's own line. Python's `warnings` filters silence them, or turn them into errors.

    Parameters
    ----------
    *args : str
        The message, which gives the cause and the cure.

    See Also
    --------
    AgfgenError : For work that cannot go on.

    Examples
    --------
    No rule can follow a sawtooth with a million teeth:

    >>> import agfgen as ag
    >>> import warnings
    >>> from sympy.abc import x
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", ag.AgfgenWarning)
    ...     rough = ag.assemble(x % 1e-6 * ag.dx(domain=square))
    >>> caught[0].category.__name__
    'AgfgenWarning'
    """


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, AgfgenWarning, stacklevel=level)


def choices(word: object, valid: Iterable[str]) -> str:
    """The end of a message about a wrong word: the nearest valid one, and all of them."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(word), names, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from {', '.join(map(repr, names))}."


def brief(thing: object, limit: int = 160) -> str:
    """An expression as it is quoted in a message."""
    text = " ".join(str(thing).split())
    return text if len(text) <= limit else text[: limit - 3] + "..."
