"""One rank speaks for all, and a failure on any ends them all."""

import atexit
import os
import sys
import time
import traceback
import warnings
from types import TracebackType
from typing import Any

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
    all_failed, deadline = _FAILURES.Ibarrier(), time.monotonic() + _PATIENCE * (2 - 1 / (1 + RANK))
    while not all_failed.Test():
        if time.monotonic() > deadline:
            abort(f"On rank {RANK}:\n{text}")
        time.sleep(0.01)
    texts = _FAILURES.gather(text) or []
    for distinct in {text.splitlines()[-1]: text for text in reversed(texts)}.values():
        print(distinct, file=sys.stderr)


def _uncaught(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    report_failure("".join(traceback.format_exception(kind, error, trace)).rstrip())


def install() -> None:
    if not DISTRIBUTED:
        return
    sys.excepthook = _uncaught
    atexit.register(meet, leaving=True)
    if RANK:
        sys.stdout, show = (
            os.fdopen(os.open(os.devnull, os.O_WRONLY), "w", encoding="utf-8", closefd=False),
            warnings.showwarning,
        )

        def show_others(message: Any, category: type[Warning], *details: Any, **options: Any) -> None:
            if not issubclass(category, AgfgenWarning):  # ours are issued on every rank alike
                show(message, category, *details, **options)

        warnings.showwarning = show_others
