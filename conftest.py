"""The examples in docstrings run as tests, each in an empty folder."""

import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")  # no test may open a window


@pytest.fixture(autouse=True)
def _doctests_in_an_empty_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
