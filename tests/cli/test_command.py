"""`agfgen run` and `agfgen check`, as a user meets them."""

import json
import os
import signal
import sys
from math import pi
from pathlib import Path

import pytest
from PIL.Image import Image

from agfgen.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
CYLINDER = EXAMPLES / "cylinder.toml"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return command


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def edited(old, new):
    Path("case.toml").write_text(CYLINDER.read_text().replace(old, new))
    return "case.toml"


def earlier_results(folder):
    folder.mkdir()
    for kind in ("vtu", "png", "json"):
        (folder / f"cylinder.{kind}").write_text("earlier")
    return contents(folder)


def test_cylinder(command):
    status, out, err = command("run", CYLINDER, "--cells", 64, "--json")
    report, files = json.loads(out), contents("out")
    assert (status, err, report["cells"]) == (0, "", [64, 16])
    assert report["force"]["cylinder"] == pytest.approx([132.357, 0], abs=0.2)
    assert report["flux"]["xmax"] == pytest.approx(4)
    assert min(report["seconds"].values()) >= 0
    assert sorted(files) == ["cylinder.json", "cylinder.png", "cylinder.vtu"]
    assert json.loads(files["cylinder.json"]) == report
    assert files["cylinder.png"].startswith(b"\x89PNG") and b'Name="pressure"' in files["cylinder.vtu"]


def test_periodic_summary(command):
    status, out, _ = command("run", EXAMPLES / "periodic.toml", "--cells", 16, "--out", "a/b")
    row = next(line.split() for line in out.splitlines() if line.startswith("  fibre"))
    assert status == 0 and all(word in out for word in ("unknowns", "iterations", "seconds", "a/b/periodic.vtu"))
    assert list(map(float, row[1:])) == pytest.approx([0.7, 0, 0], abs=1e-5)


@pytest.mark.slow
def test_valve_bears_the_pressure_drop(command):
    report = json.loads(command("run", EXAMPLES / "valve.toml", "--cells", 12, "--json")[1])
    drag = report["force"]["pipe"][0] + report["force"]["disc"][0]
    assert drag == pytest.approx(10 * pi * 0.009**2, rel=1e-5)
    assert 0 < report["flux"]["xmax"] < pi * 0.009**4 * 10 / (8 * 0.5 * 0.04)  # Poiseuille's, for the empty pipe


def test_check_reports_the_geometry_and_warns_in_plain_lines(command):
    status, out, err = command("check", edited("radius = 1", "radius = 1.95"), "--cells", 32, "--json")
    report = json.loads(out)
    assert (report["volume"], report["area"]["cylinder"]) == pytest.approx((64 - pi * 1.95**2, 3.9 * pi))
    assert status == 0 and report["warnings"]
    assert err.splitlines() == [f"agfgen: warning: {text}" for text in report["warnings"]]
    assert sorted(contents("out")) == ["case-geometry.json", "case-geometry.png", "case-geometry.vtu"]


@pytest.mark.parametrize(
    "old, new, words",
    [('"*"', "cylinder", "boundary: No condition is given on 'ymin'"), ("6*y", "log(y - 1)", "boundary.xmin: ")],
)
def test_check_finds_bad_conditions(command, old, new, words):
    status, out, err = command("check", edited(old, new), "--cells", 32)
    assert (status, out, err.count("\n")) == (1, "", 1) and f"case.toml: {words}" in err


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["absent.toml"], "absent.toml: No such file"),
        ([CYLINDER, "--cells", 0], "--cells: This must be positive"),
        ([CYLINDER, "--cells", 10**7], "--cells: "),
        ([CYLINDER, "--out", CYLINDER], "It is a file"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(command, monkeypatch, arguments, words):
    monkeypatch.delattr("agfgen.case.reader.Case.domain")
    status, out, err = command("run", *arguments)
    assert (status, out, err.count("\n")) == (1, "", 1) and words in err


def test_a_name_beyond_the_terminal_is_escaped(command, monkeypatch):
    Path("case.toml").write_bytes(CYLINDER.read_bytes().replace(b'"cylinder"', '"Düse"'.encode()))
    with open("screen", "w", encoding="ascii") as screen, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", screen)
        assert command("check", "case.toml", "--cells", 32)[0] == 0
    assert r"D\xfcse" in Path("screen").read_text()


def test_a_terminal_shows_progress(command, monkeypatch):
    screen, device = os.openpty()
    with open(device, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        status, out, _ = command("check", CYLINDER, "--cells", 32)
        print("end", file=terminal, flush=True)
        shown = b""
        while b"end" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert status == 0 and "Every boundary has its condition" in out
    assert b"s] cutting the grid\r" in shown and b" \rend" in shown


def test_the_setting_for_progress_is_heeded(command, monkeypatch):
    monkeypatch.setenv("AGFGEN_PROGRESS", "1")
    assert "s] reading the case\r" in command("check", "absent.toml")[2]
    monkeypatch.setenv("AGFGEN_PROGRESS", "yes")
    assert command("check", CYLINDER) == (1, "", "agfgen: error: AGFGEN_PROGRESS must be 0 or 1, not 'yes'.\n")


@pytest.fixture
def foreground():
    """A shell starts background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_while_writing_keeps_earlier_results(command, monkeypatch, tmp_path, foreground):
    def interrupted(page, path, *arguments, **options):
        path.write_text("half")
        signal.raise_signal(signal.SIGINT)

    before = earlier_results(tmp_path / "out")
    monkeypatch.setattr(Image, "save", interrupted)
    assert command("run", CYLINDER, "--cells", 32)[:2] == (130, "")
    assert contents("out") == before and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_stops_a_long_call_into_c(python, tmp_path, foreground):
    script = (
        "import hashlib, sys, agfgen.cli, agfgen.case.reader\n"
        "def solve(*_): print(flush=True); hashlib.pbkdf2_hmac('sha256', b'', b'', 10**8)\n"
        "agfgen.case.reader.Case.solve = solve\n"
        "sys.exit(agfgen.cli.main())"
    )
    before = earlier_results(tmp_path / "out")
    process = python.start("-c", script, "run", CYLINDER, "--cells", 32)
    process.stdout.readline()
    process.send_signal(signal.SIGINT)
    done = python.finish(process)
    assert done.returncode == -signal.SIGINT and "Traceback" not in done.stderr
    assert contents(tmp_path / "out") == before
