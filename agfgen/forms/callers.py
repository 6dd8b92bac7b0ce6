"""Tells which function of sympy is asking a symbol something.

sympy decides with `==`, `float` and `int` whether a symbol is the variable, or a number, and has no hook there for a
subclass. Patching its classes would change every user of sympy in the process, so the symbols look at their caller.
tests/forms/test_sympy_habits.py fails if a release of sympy asks from somewhere else.
"""

import inspect
from types import FrameType


def _in_sympy(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").startswith(("sympy.", "mpmath."))


def _asker(own: FrameType | None) -> FrameType | None:
    """Two frames up: past the symbol's method, to what called that."""
    return own.f_back.f_back if own and own.f_back else None


def sympy_caller() -> str:
    """The qualified name of what called the function that calls this, or "" if that is no part of sympy."""
    frame = _asker(inspect.currentframe())
    return frame.f_code.co_qualname if frame and _in_sympy(frame) else ""


def sympy_entry() -> str:
    """The name of the function by which sympy was entered on the way to the function that calls this, or ""."""
    frame = _asker(inspect.currentframe())
    name = ""
    while frame and _in_sympy(frame):
        name = frame.f_code.co_name
        frame = frame.f_back
    return name
