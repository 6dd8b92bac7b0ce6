"""Tells which function of sympy is asking a symbol something.

sympy decides with `==`, `float` and `int` whether a symbol is the variable, or a number, and has no hook there for a
subclass. Patching its classes would change every user of sympy in the process, so the symbols look at their caller.
"""

import sys
from types import FrameType


def _in_sympy(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").startswith(("sympy.", "mpmath."))


def sympy_caller() -> str:
    """The qualified name of what called the function that calls this, or "" if that is no part of sympy."""
    frame = sys._getframe(1).f_back
    return frame.f_code.co_qualname if frame and _in_sympy(frame) else ""


def sympy_entry() -> str:
    """The name of the function by which sympy was entered on the way to the function that calls this, or ""."""
    frame = sys._getframe(1).f_back
    name = ""
    while frame and _in_sympy(frame):
        name = frame.f_code.co_name
        frame = frame.f_back
    return name
