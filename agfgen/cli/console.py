"""Progress and warnings on standard error, and the time that each stage takes."""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from agfgen.errors import AgfgenWarning
from agfgen.parallel import world
from agfgen.progress import announce, listening


class Console:
    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.seconds: dict[str, float] = {}
        self._started, self._shown = time.perf_counter(), 0

    def _show(self, line: str) -> None:
        if sys.stderr.isatty() and not world.RANK:
            line = line[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1]  # \r cannot undo a wrap
            print(f"\r{' ' * self._shown}\r{line}", end="", file=sys.stderr, flush=True)
            self._shown = len(line)

    def _progress(self, activity: str) -> None:
        self._show(f"[{time.perf_counter() - self._started:.0f} s] {activity}")

    def _warn(self, message: Warning | str, *_: object, **__: object) -> None:
        if (text := str(message)) not in self.warnings and not world.RANK:
            self.warnings.append(text)
            self._show("")
            print(f"agfgen: warning: {text}", file=sys.stderr)

    @contextmanager
    def attached(self) -> Iterator[None]:
        with warnings.catch_warnings(), listening(self._progress):
            warnings.simplefilter("always", AgfgenWarning)
            warnings.showwarning = self._warn
            try:
                yield
            finally:
                self._show("")

    @contextmanager
    def stage(self, name: str, activity: str) -> Iterator[None]:
        announce(activity)
        started = time.perf_counter()
        yield
        self.seconds[name] = time.perf_counter() - started
