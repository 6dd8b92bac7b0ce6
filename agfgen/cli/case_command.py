"""What `run` and `check` share: how they read their case, and how they report."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from agfgen import __version__
from agfgen.case.reader import Case
from agfgen.cli import interrupts
from agfgen.cli.commands import Report, final_text
from agfgen.cli.console import Console, print_result
from agfgen.errors import AgfgenError

# Returns the report and the summary for people.
Work: TypeAlias = Callable[[Case, argparse.Namespace, Console], tuple[Report, str]]


def heading(case: Case, path: Path) -> Report:
    """The keys with which a report begins."""
    return {"agfgen": __version__, "case": str(path), "cells": list(case.grid.cells)}


def execute_case(work: Work, options: argparse.Namespace) -> None:
    console = Console()
    try:
        with interrupts.killing(), console.attached():
            with console.stage("read", "reading the case"):
                case = Case(options.case, options.cells)
            report, summary = work(case, options, console)
    except MemoryError:
        raise AgfgenError(f"{options.case}: grid.cells: The memory ran out. Use fewer cells.") from None
    print_result(final_text(report, summary, options.json))
