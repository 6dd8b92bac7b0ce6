"""Long work is logged, and shows a bar that leaves no trace. The terminal is a pseudo-terminal."""

import io
import logging
import math
import os
import select
import sys
import termios
import threading
import time
import warnings
from contextlib import contextmanager, redirect_stderr
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from sympy.abc import x

import agfgen as ag
from agfgen import progress
from agfgen.codegen.kernels import constraint_source
from agfgen.elements.element import Element
from agfgen.jit.library import Library
from agfgen.parallel.threads import parallel_map
from agfgen.progress import Convergence, announce, counted, listening, report, stage

TICK = 0.005
PATIENCE = 30  # seconds; it only keeps a failure from hanging


class Terminal:
    def __init__(self):
        self.screen, device = os.openpty()
        self.stream = open(device, "w", encoding="utf-8")  # noqa: SIM115
        self.received = b""

    def wait_for(self, text):
        deadline = time.monotonic() + PATIENCE
        while text.encode() not in self.received:
            assert time.monotonic() < deadline, self.received
            if select.select([self.screen], [], [], 0.1)[0]:
                self.received += os.read(self.screen, 65536)

    def text(self):
        """All that has been written."""
        print("\0", end="", file=self.stream, flush=True)
        self.wait_for("\0")
        self.received = self.received.replace(b"\0", b"")
        return self.received.decode()


def visible(text):
    """The lines that a person is left with."""
    lines = []
    for line in text.split("\n"):
        shown = ""
        for stroke in line.split("\r"):
            shown = stroke + shown[len(stroke) :]
        lines.append(shown.rstrip())
    return lines


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(TICK)


def tickers():
    return [thread for thread in threading.enumerate() if thread.name == "agfgen-progress"]


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.delenv("AGFGEN_PROGRESS", raising=False)
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "TICK", TICK)
    yield
    wait_until(lambda: not tickers())


@pytest.fixture
def terminal():
    terminal = Terminal()
    yield terminal
    terminal.stream.close()
    os.close(terminal.screen)


@contextmanager
def shown_stage(terminal):
    with redirect_stderr(terminal.stream), stage("waiting"):
        terminal.wait_for("waiting 00:")
        yield


def linger():
    with stage("waiting"):
        time.sleep(20 * TICK)


def test_the_library_logs_its_stages(caplog, tmp_path):
    (tmp_path / "scan").mkdir()
    for number in range(3):
        Image.fromarray(np.eye(4, dtype=bool)).save(tmp_path / f"scan/{number}.png")
    caplog.set_level(logging.INFO, "agfgen")
    ag.Image(tmp_path / "scan")
    domain = ag.Domain(ag.Grid((0, 0), (1, 1), 8), ag.Ball((0.5, 0.5), 0.4))
    ag.assemble(ag.TestFunction(ag.FunctionSpace(domain, "Q", 1)) * ag.dx)
    ag.assemble(x * ag.dx(domain=domain))
    ag.write(tmp_path / "disc.vtu", domain=domain)
    stages = [message.partition(" (")[0] for message in caplog.messages if not message.startswith("compiling")]
    assert stages == ["reading the scan", "cutting the grid", "assembling", "integrating", "writing: disc.vtu"]
    assert all(message.endswith(" s)") for message in caplog.messages)


def test_only_a_real_build_is_logged_as_compiling(caplog, tmp_path, monkeypatch):
    monkeypatch.setenv("AGFGEN_CACHE", str(tmp_path))
    caplog.set_level(logging.INFO, "agfgen")
    for _ in range(2):
        Library(constraint_source(Element("Q", 1, 2)))
    assert [message.partition(" (")[0] for message in caplog.messages] == ["compiling kernels: constraints_q1_2d"]


def test_detail_is_logged_at_debug_and_a_failure_as_such(caplog):
    caplog.set_level(logging.DEBUG, "agfgen")
    with pytest.raises(ZeroDivisionError), stage("solving"), stage("solving"):
        with stage("sorting", minor=True):
            pass
        report(0.5, "iteration 7")
        raise ZeroDivisionError
    assert [(record.levelname, record.getMessage().rstrip("0123456789. s)")) for record in caplog.records] == [
        ("DEBUG", "solving: begun"),
        ("DEBUG", "sorting: begun"),
        ("DEBUG", "sorting ("),
        ("DEBUG", "solving: iteration"),
        ("INFO", "solving: iteration 7 (stopped after"),
    ]


@pytest.mark.parametrize("columns", [0, 50])
def test_a_terminal_shows_a_bar_that_fits_and_is_cleared(terminal, columns):
    termios.tcsetwinsize(terminal.stream, (24 if columns else 0, columns))
    with shown_stage(terminal), stage("solving"):
        report(0.42, "iteration {7}")
        terminal.wait_for("waiting > solving: iteration {7}  42%|")
    assert max(map(len, terminal.text().split("\r"))) == (columns or 80) - 3  # which leaves room for "^C"
    assert visible(terminal.text()) == [""]


@pytest.mark.parametrize("failure", [ag.AgfgenError, KeyboardInterrupt])
def test_a_failure_clears_the_bar(terminal, failure):
    show = warnings.showwarning
    with pytest.raises(failure), shown_stage(terminal), stage("solving"):
        raise failure
    assert visible(terminal.text()) == [""]
    assert warnings.showwarning is show


@pytest.mark.filterwarnings("always")
def test_warnings_and_records_get_lines_of_their_own(terminal, monkeypatch, caplog):
    monkeypatch.setattr(warnings, "showwarning", lambda message, *_: print(message, file=sys.stderr))
    monkeypatch.setattr(progress.logger, "handlers", [logging.StreamHandler(terminal.stream)])
    with shown_stage(terminal):
        warnings.warn("thin", ag.AgfgenWarning, stacklevel=1)
        report(0.5)
        terminal.wait_for("50%")
        with caplog.at_level(logging.DEBUG, "agfgen"):
            announce("on")
        report(0.6)
        terminal.wait_for("60%")
        worker = threading.Thread(target=warnings.warn, args=["far"])
        worker.start()
        worker.join()
    assert visible(terminal.text()) == ["thin", "on", "far", ""]


def test_worker_threads_count_and_have_stages_of_their_own(terminal, monkeypatch):
    def work(item):
        with stage("compiling"):
            report(0.1, f"item {item}")
            time.sleep(TICK / 10)
        return item

    monkeypatch.setenv("AGFGEN_THREADS", "4")
    with shown_stage(terminal):
        assert parallel_map(counted(work, 800), range(600)) == list(range(600))
        terminal.wait_for("waiting  75%|")
    assert visible(terminal.text()) == [""]


def test_short_work_shows_nothing_however_much_of_it_there_is(terminal, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", PATIENCE)
    with redirect_stderr(terminal.stream):
        linger()
        for _ in range(1000):
            with stage("assembling"):
                pass
        assert len(tickers()) <= 2
    assert terminal.text() == ""


def test_it_can_be_turned_off(terminal, monkeypatch):
    monkeypatch.setenv("AGFGEN_PROGRESS", "0")
    with redirect_stderr(terminal.stream):
        linger()
    assert terminal.text() == ""


def test_a_file_gets_no_bar_and_no_thread_is_started():
    with redirect_stderr(io.StringIO()) as file, stage("working"):
        linger()
        assert not tickers()
    assert file.getvalue() == ""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("place", ["forced", "notebook"])
def test_a_bar_needs_no_terminal_if_forced_or_in_a_notebook(place, monkeypatch):
    if place == "forced":
        monkeypatch.setenv("AGFGEN_PROGRESS", "1")
    else:
        shell = SimpleNamespace(kernel=object(), execution_count=1)
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
        monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with redirect_stderr(io.StringIO()) as file, stage("waiting"):
        wait_until(lambda: "waiting" in file.getvalue())
    assert visible(file.getvalue()) == [""]


def test_work_goes_on_with_no_standard_error(monkeypatch):
    monkeypatch.setenv("AGFGEN_PROGRESS", "1")
    closed = io.StringIO()
    closed.close()
    for stream in (None, closed):
        with redirect_stderr(stream):
            linger()


def test_a_bad_setting_is_refused(monkeypatch):
    monkeypatch.setenv("AGFGEN_PROGRESS", "yes")
    with pytest.raises(ag.AgfgenError, match="AGFGEN_PROGRESS must be 0 or 1, not 'yes'"):
        ag.Domain(ag.Grid((0, 0), (1, 1), 2))


def test_a_listener_takes_the_place_of_the_bar(terminal):
    heard = []
    with redirect_stderr(terminal.stream), listening(heard.append):
        announce("starting")
        with stage("solving"):
            report(detail="iteration 1")
            with stage("sorting", minor=True):
                linger()
    assert heard == ["starting", "solving", "solving: iteration 1", "waiting", "solving: iteration 1"]
    assert terminal.text() == ""


def test_the_share_of_an_iteration_is_that_of_its_digits():
    shares = []
    with stage("solving") as solving:
        convergence = Convergence("iteration", 1e2, 1e-6)
        for number, error in enumerate([1e3, 1, 10, math.nan, math.inf, 1e-4, 0]):
            convergence.report(number, error)
            shares.append(solving.share)
    assert shares == pytest.approx([0, 0.25, 0.25, 0.25, 0.25, 0.75, 1])
    assert solving.activity == "solving: iteration 6"


@pytest.mark.parametrize(("first", "tolerance"), [(0, 0), (1, 0), (1, 1), (math.inf, 1e-3), (math.nan, math.nan)])
def test_an_iteration_with_no_scale_is_reported_too(first, tolerance):
    with stage("solving") as solving:
        Convergence("iteration", first, tolerance).report(1, 0.5)
    assert solving.share in (0, 1)


def test_tqdm_is_imported_only_for_a_bar(python):
    script = """
import sys, time
import agfgen as ag
from agfgen.progress import stage
with stage("short"):
    time.sleep(0.3)
print("tqdm" in sys.modules)
with stage("long"):
    time.sleep(0.5)
    print("tqdm" in sys.modules)
    while "tqdm" not in sys.modules:
        time.sleep(0.1)
"""
    assert python.output("-c", script, AGFGEN_PROGRESS=1).split() == ["False", "False"]
