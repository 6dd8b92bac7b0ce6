"""What `run` and `check` share: their arguments, and how they report."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from agfgen import __version__
from agfgen.case.reader import Case
from agfgen.cli import interrupts
from agfgen.cli.console import Console
from agfgen.cli.results import as_json
from agfgen.errors import AgfgenError

# Returns the report and the summary for people.
Work = Callable[[Case, argparse.Namespace, Console], tuple[dict[str, Any], str]]


def add_parser(commands: Any, name: str, summary: str, work: Work) -> None:
    parser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
    parser.add_argument("case", type=Path, metavar="CASE.toml", help="the case file")
    parser.add_argument("--out", type=Path, default="out", metavar="DIR", help="the folder for results (default: out)")
    parser.add_argument("--cells", type=int, metavar="N", help="cells on the longest axis; the others keep proportion")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of the summary")
    parser.set_defaults(action=partial(_execute, work))


def heading(case: Case, path: Path) -> dict[str, Any]:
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
    text = as_json(report) if options.json else f"{summary}\n\nWrote {', '.join(report['files'].values())}"
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))  # a name may be beyond the terminal
