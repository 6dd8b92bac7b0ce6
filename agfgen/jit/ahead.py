"""Compiles kernels before they are asked for, on a core that would be idle."""

import atexit
import os
import threading
from collections import deque
from collections.abc import Iterable
from contextlib import suppress

from agfgen.codegen.source import Source
from agfgen.errors import AgfgenError
from agfgen.jit.cache import compiled, is_cached
from agfgen.parallel.threads import thread_count


class _Queue:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: deque[Source] = deque()
        self._worker: threading.Thread | None = None

    def add(self, sources: Iterable[Source]) -> None:
        with self._lock:
            self._waiting.extend(sources)
            if self._worker is None:
                self._worker = threading.Thread(target=self._work, name="agfgen compiler", daemon=True)
                self._worker.start()

    def _next(self) -> Source | None:
        with self._lock:
            if self._waiting:
                return self._waiting.popleft()
            self._worker = None
            return None

    def _work(self) -> None:
        while source := self._next():
            with suppress(AgfgenError):  # whoever needs the kernel gets the error
                compiled(source, is_needed=False)

    def close(self) -> None:
        """Waits for the kernel in hand, so that its compiler leaves no files behind."""
        with self._lock:
            self._waiting.clear()
            worker = self._worker
        if worker:
            worker.join()


_queue = _Queue()


def _forget_queue() -> None:
    global _queue
    _queue = _Queue()


atexit.register(lambda: _queue.close())
os.register_at_fork(after_in_child=_forget_queue)  # threads do not survive a fork


def compile_ahead(sources: Iterable[Source]) -> None:
    """Returns at once. It does nothing with one thread, or if the last source is cached, as then the others are too."""
    listed = list(sources)
    if thread_count() > 1 and not is_cached(listed[-1]):
        _queue.add(listed)
