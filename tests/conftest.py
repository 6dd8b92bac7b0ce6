import os
import subprocess
import sys

import pytest


class Python:
    """Runs fresh interpreters in a folder. Keywords set environment variables, and None unsets one."""

    def __init__(self, folder):
        self.folder = folder

    def start(self, *arguments, **variables):
        environment = {name: str(value) for name, value in (os.environ | variables).items() if value is not None}
        return subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=self.folder,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def finish(self, process):
        stdout, stderr = process.communicate()
        return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)

    def run(self, *arguments, **variables):
        return self.finish(self.start(*arguments, **variables))

    def output(self, *arguments, **variables):
        done = self.run(*arguments, **variables)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()


@pytest.fixture(autouse=True)
def close_figures():
    """pyplot keeps each figure until it is closed, and so would show one test the figures of another."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def python(tmp_path):
    return Python(tmp_path)
