"""What a command prints: progress and warnings on standard error, and its result on standard output."""

import io
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stderr

from agfgen import progress
from agfgen.errors import AgfgenWarning
from agfgen.parallel import world


def errors_from_one_rank() -> AbstractContextManager[object]:
    """For mistakes that all ranks make alike."""
    return redirect_stderr(io.StringIO()) if world.RANK else nullcontext()


def print_result(text: str) -> None:
    """Escapes what the terminal cannot show, as a name may hold any character."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


class Console:
    """Shows the present activity in one line, and keeps the `warnings` and each stage's `seconds` for the report."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.seconds: dict[str, float] = {}
        self._started = time.perf_counter()
        self._shows_progress = progress.is_shown()
        self._shown_length = 0
        self._lock = threading.RLock()  # worker threads compile, and warn

    def _show(self, line: str) -> None:
        if not self._shows_progress:
            return
        line = line[: progress.line_width()]
        with self._lock:
            print(f"\r{' ' * self._shown_length}\r{line}", end="", file=sys.stderr, flush=True)
            self._shown_length = len(line)

    def _show_activity(self, activity: str) -> None:
        self._show(f"[{time.perf_counter() - self._started:.0f} s] {activity}")

    def _show_warning(self, message: Warning | str, *_: object, **__: object) -> None:
        text = str(message)
        with self._lock:
            if text not in self.warnings and not world.RANK:
                self.warnings.append(text)
                self._show("")
                print(f"agfgen: warning: {text}", file=sys.stderr)

    @contextmanager
    def attached(self) -> Iterator[None]:
        with warnings.catch_warnings(), progress.listening(self._show_activity):
            warnings.simplefilter("always", AgfgenWarning)
            warnings.showwarning = self._show_warning
            try:
                yield
            finally:
                self._show("")

    @contextmanager
    def stage(self, key: str, activity: str) -> Iterator[None]:
        """A stage whose time goes into the report under `key`."""
        with progress.stage(activity) as stage:
            yield
        self.seconds[key] = stage.seconds

    def split_off(self, inner: str, outer: str) -> None:
        """Of a stage that ran within another, or beside its work."""
        self.seconds[outer] -= self.seconds[inner]

    def split_off_solve(self, seconds: float) -> None:
        """One call assembles and solves. What is left as "assemble" includes the spaces and the penalties."""
        self.seconds["solve"] = seconds
        self.split_off("solve", "assemble")
