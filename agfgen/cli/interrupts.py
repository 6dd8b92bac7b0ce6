"""What Ctrl-C does. Python acts on it only between bytecodes, and a factorisation is one long call."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import FrameType


@contextmanager
def _handled_by(handler: signal.Handlers | Callable[[int, FrameType | None], object]) -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    usual = previous in (signal.SIG_DFL, signal.default_int_handler)  # a background job ignores it, and must go on
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def killing() -> AbstractContextManager[None]:
    """Ctrl-C ends the process at once."""
    return _handled_by(signal.SIG_DFL)


def unwinding() -> AbstractContextManager[None]:
    """Ctrl-C raises KeyboardInterrupt, so that temporary files are removed."""
    return _handled_by(signal.default_int_handler)


def ignored() -> AbstractContextManager[None]:
    """Ctrl-C does nothing."""
    return _handled_by(signal.SIG_IGN)
