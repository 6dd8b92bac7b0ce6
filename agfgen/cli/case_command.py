"""What `run` and `check` share: their arguments, and how they report."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias

from agfgen import __version__
from agfgen.case.reader import Case
from agfgen.cli import interrupts
from agfgen.cli.commands import Commands, Report, add_command, final_text
from agfgen.cli.console import Console, print_result
from agfgen.errors import AgfgenError

# Returns the report and the summary for people.
Work: TypeAlias = Callable[[Case, argparse.Namespace, Console], tuple[Report, str]]


def add_case_command(commands: Commands, name: str, summary: str, work: Work) -> None:
    parser = add_command(commands, name, summary)
    parser.add_argument("case", type=Path, metavar="CASE.toml", help="the case file")
    parser.add_argument("--out", type=Path, default="out", metavar="DIR", help="the folder for results (default: out)")
    parser.add_argument("--cells", type=int, metavar="N", help="cells on the longest axis; the others keep proportion")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of the summary")
    parser.set_defaults(action=partial(_execute, work))


def heading(case: Case, path: Path) -> Report:
    """The keys with which a report begins."""
    return {"agfgen": __version__, "case": str(path), "cells": list(case.grid.cells)}


def _execute(work: Work, options: argparse.Namespace) -> None:
    console = Console()
    try:
        with interrupts.killing(), console.attached():
            with console.stage("read", "reading the case"):
                case = Case(options.case, options.cells)
            report, summary = work(case, options, console)
    except MemoryError:
        raise AgfgenError(f"{options.case}: grid.cells: The memory ran out. Use fewer cells.") from None
    print_result(final_text(report, summary, options.json))
