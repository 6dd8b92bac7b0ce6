"""How long work tells how far it is: to the logger "agfgen", and to a progress bar or a front end.

    with stage("assembling"):
        results = parallel_map(counted(work, len(jobs)), jobs)

Code inside a stage calls `report`, or uses `counted` or `Convergence`. Outside any stage these do no harm.
They only store numbers. A thread draws the bar, which thus appears during one long call into C too.
Nothing here is collective, so ranks may be in different stages.
"""

import logging
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NoReturn, TextIO

from agfgen.errors import AgfgenError
from agfgen.parallel import world
from agfgen.parallel.threads import Item, Result

if TYPE_CHECKING:
    from tqdm import tqdm

DELAY = 2.0  # seconds of work before a bar appears
TICK = 0.1  # seconds from one look at the stages to the next

logger = logging.getLogger("agfgen")
logger.addHandler(logging.NullHandler())


@dataclass(eq=False)
class Stage:
    """Work that is under way, or has ended."""

    name: str
    activity: str  # the name, with the latest detail
    is_minor: bool
    share: float | None = None  # how much is done, from 0 to 1, if that is known
    started: float = field(default_factory=time.perf_counter)
    seconds: float = 0.0  # set at its end


class _ThreadStages(threading.local):
    """The stages that one thread is in, from the outermost."""

    def __init__(self) -> None:
        self.stack: list[Stage] = []


def _notebook_cell() -> int | None:
    """The number of the cell that is running, or None if this is no notebook."""
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    shell = get_shell() if get_shell else None
    return getattr(shell, "execution_count", 0) if hasattr(shell, "kernel") else None


def _is_terminal(stream: TextIO) -> bool:
    try:
        return stream.isatty()
    except (AttributeError, ValueError):  # a stand-in, or a closed file
        return False


def is_shown() -> bool:
    """Whether this process is to show its progress on standard error."""
    setting = os.environ.get("AGFGEN_PROGRESS", "")
    if setting not in ("", "0", "1"):
        raise AgfgenError(f"AGFGEN_PROGRESS must be 0 or 1, not {setting!r}.")
    if setting == "0" or world.RANK or sys.stderr is None:
        return False
    return setting == "1" or _is_terminal(sys.stderr) or _notebook_cell() is not None


def line_width() -> int:
    """The longest line on standard error that does not wrap. A carriage return cannot undo a wrap."""
    try:
        columns = os.get_terminal_size(sys.stderr.fileno()).columns
    except (AttributeError, OSError, ValueError):
        columns = 0
    return (columns or 80) - 1


class _Bar:
    """One line for the stages of all threads. It is plain text in a notebook too, so it needs no widgets."""

    def __init__(self, is_allowed: bool = True) -> None:
        self._is_allowed = is_allowed
        self._lock = threading.RLock()
        self._stages: list[Stage] = []  # from the oldest
        self._ticker: threading.Thread | None = None  # runs while there are stages to show
        self._cell: int | None = None  # of the notebook, in which the ticker was started
        self._meter: tqdm[NoReturn] | None = None  # while the bar is on the screen
        self._line = ""  # as last drawn
        self._pauses = 0
        self._is_wanted = False
        self._show_warning = warnings.showwarning
        self._warning_hook: Callable[..., None] | None = None

    def add(self, stage: Stage) -> None:
        with self._lock:
            if not self._stages:
                self._is_wanted = is_shown() and self._is_allowed and not _listeners
                if self._is_wanted:
                    self._hook_warnings()
                    self._start_ticker()
            self._stages.append(stage)

    def remove(self, stage: Stage) -> None:
        if stage in self._stages:
            self._stages.remove(stage)  # first, as Ctrl-C may strike during the wait for the lock
        with self._lock:
            if not self._stages:
                self._erase()
                if warnings.showwarning is self._warning_hook:
                    warnings.showwarning = self._show_warning

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Frees the line for other text."""
        try:
            with self._lock:
                self._pauses += 1
                self._erase()
            yield
        finally:
            with self._lock:
                self._pauses -= 1

    def _hook_warnings(self) -> None:
        show: Callable[..., None] = warnings.showwarning

        def show_on_a_free_line(*arguments: object, **options: object) -> None:
            with self.paused():
                show(*arguments, **options)

        self._show_warning = show
        self._warning_hook = show_on_a_free_line
        warnings.showwarning = show_on_a_free_line

    def _start_ticker(self) -> None:
        """One ticker serves a run of short stages. A notebook ties a thread's output to the cell that started it."""
        cell = _notebook_cell()
        if self._ticker is not None and self._ticker.is_alive() and cell == self._cell:
            return
        self._cell = cell
        self._ticker = threading.Thread(target=self._tick, name="agfgen-progress", daemon=True)
        with suppress(RuntimeError):  # no thread can be had, and the work matters more than its bar
            self._ticker.start()

    def _stages_to_show(self) -> list[Stage]:
        stages = self._stages.copy()
        is_long = bool(stages) and time.perf_counter() - stages[0].started >= DELAY
        return stages if is_long and self._is_wanted and not self._pauses else []

    def _tick(self) -> None:
        while True:
            time.sleep(TICK)
            with self._lock:
                if self._ticker is not threading.current_thread():
                    return
                if not self._stages:
                    self._erase()
                    self._ticker = None
                    return
                if not self._stages_to_show():
                    continue
            from tqdm import tqdm  # without the lock, which a thread that is importing may need

            with self._lock, suppress(OSError, ValueError):  # standard error may be closed
                if stages := self._stages_to_show():
                    self._draw(stages, tqdm)

    def _draw(self, stages: list[Stage], meter_class: "type[tqdm[NoReturn]]") -> None:
        """The share is that of the outermost stage that knows its own, as it is the steadiest."""
        oldest = stages[0]
        newest = stages[-1]
        title = oldest.activity if newest is oldest else f"{oldest.activity} > {newest.activity}"
        shares = [stage.share for stage in stages if stage.share is not None]
        elapsed = meter_class.format_interval(time.perf_counter() - oldest.started)
        layout = "{desc} {percentage:3.0f}%|{bar}| " if shares else "{desc} "
        if self._meter is None:
            # With nrows, tqdm also draws on a terminal that tells no size.
            self._meter = meter_class(total=1, leave=False, file=sys.stderr, nrows=20, bar_format="{desc}")
        if self._meter.disable:
            return
        self._meter.bar_format = layout + elapsed
        self._meter.desc = title
        self._meter.n = shares[0] if shares else 0
        self._meter.ncols = line_width() - len("^C")  # or the echo of Ctrl-C would wrap the line
        line = str(self._meter)
        if line != self._line:
            self._line = line
            self._meter.refresh()

    def _erase(self) -> None:
        if self._meter is None:
            return
        with suppress(OSError, ValueError):
            self._meter.close()
        self._meter = None
        self._line = ""


_listeners: list[Callable[[str], None]] = []
_thread = _ThreadStages()
_bar = _Bar()


def _silence_forked_child() -> None:
    """It would draw over its parent's line, and the lock may have been held at the fork."""
    global _bar
    _bar = _Bar(is_allowed=False)


os.register_at_fork(after_in_child=_silence_forked_child)


def _log(level: int, message: str, *values: object) -> None:
    if world.RANK or not logger.isEnabledFor(level):
        return
    with _bar.paused():
        logger.log(level, message, *values)


def _tell_listeners(activity: str) -> None:
    for listener in _listeners:
        listener(activity)


@contextmanager
def stage(name: str, minor: bool = False) -> Iterator[Stage]:
    """Marks work that may take long. Stages nest, and one directly inside another of its name is part of that.

    A `minor` one is logged at DEBUG and not at INFO, and listeners do not hear of it.
    """
    stack = _thread.stack
    outer = stack[-1] if stack else None
    if outer is not None and outer.name == name:
        yield outer
        return
    current = Stage(name, name, minor)
    outcome = "stopped after "
    try:
        stack.append(current)
        _bar.add(current)
        _log(logging.DEBUG, "%s: begun", name)
        if not minor:
            _tell_listeners(name)
        yield current
        outcome = ""
    finally:
        stack.remove(current)
        _bar.remove(current)
        current.seconds = time.perf_counter() - current.started
        _log(logging.DEBUG if minor else logging.INFO, "%s (%s%.2f s)", current.activity, outcome, current.seconds)
    major = [other for other in stack if not other.is_minor]
    if major and not minor:
        _tell_listeners(major[-1].activity)


def announce(activity: str) -> None:
    """Says what is being done now, in words that replace those of this thread's innermost stage."""
    if _thread.stack:
        _thread.stack[-1].activity = activity
    _log(logging.DEBUG, "%s", activity)
    _tell_listeners(activity)


def report(share: float | None = None, detail: str = "") -> None:
    """Says how much of this thread's innermost stage is done, from 0 to 1, or at which step it is, or both."""
    if not _thread.stack:
        return
    current = _thread.stack[-1]
    if share is not None:
        current.share = min(1.0, max(0.0, share))
    if detail:
        announce(f"{current.name}: {detail}")


def counted(work: Callable[[Item], Result], count: int) -> Callable[[Item], Result]:
    """`work`, so that `count` calls of it, from any threads, complete the present stage."""
    if not _thread.stack:
        return work
    current = _thread.stack[-1]
    lock = threading.Lock()
    done = 0

    def work_and_count(item: Item) -> Result:
        nonlocal done
        result = work(item)
        with lock:
            done += 1
            current.share = min(1.0, done / count)
        return result

    return work_and_count


class Convergence:
    """Reports an iteration whose error must fall from `first_error` to `tolerance`. `noun` is its word for a step.

    The share that is done is that of the digits that have been gained. It never falls.
    """

    def __init__(self, noun: str, first_error: float, tolerance: float) -> None:
        self._noun = noun
        self._first_error = float(first_error)
        self._tolerance = float(tolerance)
        self._share = 0.0

    def report(self, number: int, error: float) -> None:
        if error <= self._tolerance:
            self._share = 1.0
        elif 0 < self._tolerance < error < self._first_error < math.inf:
            gained = math.log(self._first_error / float(error))
            self._share = max(self._share, gained / math.log(self._first_error / self._tolerance))
        report(self._share, f"{self._noun} {number}")


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Lets a front end show each activity in its own way, instead of the bar. Any thread may call it."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
