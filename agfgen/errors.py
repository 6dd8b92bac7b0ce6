"""What agfgen raises and warns about a user's input."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable


class AgfgenError(Exception):
    """The input cannot be used, or a solve failed. The message gives the cause and the cure."""


class AgfgenWarning(UserWarning):
    """The work went on, but its result may be poor."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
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
