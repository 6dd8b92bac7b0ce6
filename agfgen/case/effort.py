"""A last guard against expressions that sympy takes too long over."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from agfgen.errors import AgfgenError

SECONDS = 10.0  # of processor time, so that a busy machine refuses nothing more


class _Expired(BaseException):
    """Not an Exception, which sympy would catch in places."""


def _expire(*_: object) -> None:
    raise _Expired


@contextmanager
def limited_effort() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # no other gets signals
        yield
        return
    previous = signal.signal(signal.SIGVTALRM, _expire)
    try:
        try:
            signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS, 0.1)
            yield
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    except (_Expired, RecursionError):
        raise AgfgenError("The expression is too involved. Nest fewer functions, or use several shapes.") from None
    finally:
        signal.signal(signal.SIGVTALRM, previous)
