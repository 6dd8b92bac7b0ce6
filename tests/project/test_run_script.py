"""`sh run` installs what is asked for, once. A shell script stands in for Python, and so for venv and pip."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

STAND_IN = """#!/bin/sh
case "$*" in
    "-c import sys; sys.exit"* | "-c import ensurepip"*) ;;
    "-m pip --version") [ ! -e "$(dirname "$0")/lost-pip" ] ;;
    "-m venv --clear "*) rm -rf "$4"; mkdir -p "$4/bin"; cp "$0" "$4/bin/python"; touch "$4/pyvenv.cfg" ;;
    "-m pip install "*) for last; do :; done; echo "$last" >> "$INSTALLS"; [ -z "$PIP_FAILS" ] ;;
    *) printf '<%s>' "$@" ;;
esac
"""


class Checkout:
    def __init__(self, folder):
        self.folder = folder
        shutil.copy(Path(__file__).parents[2] / "run", folder)
        (folder / "pyproject.toml").write_text("first")
        (folder / "bin").mkdir()
        self.add_program("python", STAND_IN)

    def add_program(self, name, text):
        (self.folder / "bin" / name).write_text(text)
        (self.folder / "bin" / name).chmod(0o755)

    def installs(self, *arguments, **variables):
        """Runs the script, and returns what it had pip install."""
        log = self.folder / "installs"
        log.write_text("")
        programs = self.folder / "bin"
        settings = {"PATH": f"{programs}:{os.environ['PATH']}", "PYTHON": programs / "python", "CC": "true"}
        environment = settings | {"INSTALLS": log} | variables
        done = subprocess.run(
            ["sh", "run", *arguments], cwd=self.folder, env=environment, capture_output=True, text=True
        )
        if "PIP_FAILS" in variables:
            assert (done.returncode, done.stdout) == (1, "") and "the installation failed" in done.stderr
        else:
            assert (done.returncode, done.stdout) == (0, f"<{'><'.join(arguments)}>"), done.stderr
        return log.read_text().split()


@pytest.fixture
def checkout(tmp_path):
    folder = tmp_path / "my checkout"
    folder.mkdir()
    return Checkout(folder)


@pytest.mark.parametrize(
    ("arguments", "installed"),
    [
        ("", "."),
        ("examples/cylinder.py", "."),
        ("-m agfgen run case.toml", "."),
        ("script.py -m pytest", "."),
        ("-c pass -m pytest", "."),
        ("-m agfgen -m pytest", "."),
        ("- -m pytest", "."),
        ("-m", "."),
        ("-W", "."),
        ("-m pytest -m slow", ".[test]"),
        ("-mpytest", ".[test]"),
        ("-Bum pytest", ".[test]"),
        ("-X dev -W error -u -m pytest", ".[test]"),
        ("-Ximporttime -Wmodule -m pytest", ".[test]"),
        ("--check-hash-based-pycs always -m pytest", ".[test]"),
        ("-m mkdocs serve", ".[docs]"),
        ("-m ruff check", ".[lint]"),
        ("-m mypy", ".[lint]"),
    ],
)
def test_a_first_run_installs_only_what_it_needs(checkout, arguments, installed):
    assert checkout.installs(*arguments.split()) == [installed]
    assert checkout.installs(*arguments.split()) == []
    assert checkout.installs("my flow.py") == []


def test_each_extra_is_added_once(checkout):
    modules = ["agfgen", "pytest", "ruff", "mypy", "pytest", "mkdocs", "agfgen"]
    expected = [["."], [".[test]"], [".[lint]"], [], [], [".[docs]"], []]
    assert [checkout.installs("-m", module) for module in modules] == expected


def test_new_requirements_are_installed_as_they_are_needed(checkout):
    checkout.installs("-m", "pytest")
    (checkout.folder / "pyproject.toml").write_text("second")
    assert checkout.installs("flow.py") == ["."]
    assert checkout.installs("-m", "pytest") == [".[test]"]


def test_a_failed_extra_is_tried_again_and_spoils_nothing(checkout):
    checkout.installs("flow.py")
    checkout.installs("-m", "pytest", PIP_FAILS="1")
    assert checkout.installs("flow.py") == []
    assert checkout.installs("-m", "pytest") == [".[test]"]


def test_an_environment_that_is_made_anew_has_no_extras(checkout):
    checkout.installs("-m", "pytest")
    (checkout.folder / ".venv/bin/lost-pip").touch()
    assert checkout.installs("-m", "ruff") == [".[lint]"]
    assert checkout.installs("-m", "pytest") == [".[test]"]


@pytest.mark.parametrize(("module", "installed"), [("agfgen", ".[zig]"), ("pytest", ".[test,zig]")])
def test_a_compiler_comes_too_if_none_works(checkout, module, installed):
    for name in ("gcc", "clang"):
        checkout.add_program(name, "#!/bin/sh\nexit 1\n")
    assert checkout.installs("-m", module, CC="false") == [installed]
