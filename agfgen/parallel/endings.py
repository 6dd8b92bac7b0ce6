"""One rank speaks for all, and a failure on any ends them all."""

import atexit
import os
import sys
import time
import traceback
import warnings
from types import TracebackType
from typing import TextIO

from agfgen.errors import AgfgenWarning
from agfgen.parallel.world import COMM, DISTRIBUTED, RANK, abort, meet

_PATIENCE = 2.0  # seconds to wait for the other ranks to fail too
_FAILURES = COMM.Dup() if DISTRIBUTED else None


def report_failure(text: str) -> None:
    """Prints why the program ends. If the other ranks do not fail as well, they are stopped."""
    if _FAILURES is None:
        print(text, file=sys.stderr)
        return
    sys.stdout.flush()
    all_failed = _FAILURES.Ibarrier()
    deadline = time.monotonic() + _PATIENCE * (2 - 1 / (1 + RANK))  # the lowest rank that has failed speaks
    while not all_failed.Test():
        if time.monotonic() > deadline:
            abort(f"On rank {RANK}:\n{text}")
        time.sleep(0.01)
    texts = _FAILURES.gather(text) or []
    by_last_line = {text.splitlines()[-1]: text for text in reversed(texts)}
    for distinct in by_last_line.values():
        print(distinct, file=sys.stderr)


def _uncaught(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    report_failure("".join(traceback.format_exception(kind, error, trace)).rstrip())


def _silence_this_rank() -> None:
    sys.stdout = os.fdopen(os.open(os.devnull, os.O_WRONLY), "w", encoding="utf-8", closefd=False)
    show = warnings.showwarning

    def show_others(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if not issubclass(category, AgfgenWarning):  # ours are issued on every rank alike
            show(message, category, filename, lineno, file, line)

    warnings.showwarning = show_others


def install() -> None:
    if not DISTRIBUTED:
        return
    sys.excepthook = _uncaught
    atexit.register(meet, leaving=True)
    if RANK:
        _silence_this_rank()
