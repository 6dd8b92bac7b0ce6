"""The thread pool. Kernels release the GIL, so Python threads run them on all cores."""

import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from agfgen.errors import AgfgenError
from agfgen.parallel import world
from agfgen.parallel.resources import usable_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

_state = threading.local()


def thread_count() -> int:
    """One inside a parallel map, where the other threads are at work already."""
    return 1 if getattr(_state, "busy", False) else _wanted_threads(os.environ.get("AGFGEN_THREADS"))


@cache
def _wanted_threads(setting: str | None) -> int:
    if not setting:
        return usable_threads()
    if not setting.strip().isdecimal() or int(setting) < 1:
        raise AgfgenError(f"AGFGEN_THREADS must be a positive whole number, not {setting!r}.")
    return int(setting)


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="agfgen")


os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


def parallel_map(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on every item, in order. The caller takes part, and a failure or Ctrl-C stops the rest."""
    threads = 1 if len(items) < 2 else thread_count()
    if threads == 1:
        return [work(item) for item in items]
    results: dict[int, Result] = {}
    tickets = itertools.count()
    stopped = threading.Event()

    def drain() -> None:
        _state.busy = True
        try:
            for index in tickets:
                if index >= len(items) or stopped.is_set():
                    break
                results[index] = work(items[index])
        except BaseException:
            stopped.set()
            raise
        finally:
            _state.busy = False

    helpers = [_pool(threads - 1).submit(drain) for _ in range(min(threads, len(items)) - 1)]
    try:
        drain()
    finally:
        failures = [helper.exception() for helper in helpers if not helper.cancel()]
    for failure in filter(None, failures):
        raise failure
    return [results[index] for index in range(len(items))]


def spans(total: int, size: int) -> list[tuple[int, int]]:
    """Equal ranges of at most `size`. They do not depend on the threads, so neither do sums over them."""
    count = -(-total // max(size, 1))
    return [(total * i // count, total * (i + 1) // count) for i in range(count)]


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """Runs unlike jobs at once, each of which may use all threads, so that their serial stretches overlap."""
    if thread_count() == 1 or world.DISTRIBUTED:  # ranks must exchange in one order
        return [job() for job in jobs]
    with ThreadPoolExecutor(len(jobs) - 1, thread_name_prefix="agfgen") as pool:
        others = [pool.submit(job) for job in jobs[1:]]
        return [jobs[0](), *(other.result() for other in others)]


@contextmanager
def sharing_python() -> Iterator[None]:
    """Python's threads take turns often. Beside pure Python, each call into numpy would otherwise wait for 5 ms."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)
