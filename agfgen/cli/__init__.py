"""The `agfgen` command. A subcommand is a module whose `register` adds a parser and sets its `action`."""

import argparse
from collections.abc import Sequence

from agfgen import __version__
from agfgen.cli import check, generate, permeability, run
from agfgen.cli.console import errors_from_one_rank
from agfgen.errors import AgfgenError
from agfgen.parallel.endings import report_failure

_SUBCOMMANDS = (run, check, permeability, generate)
_FAILED = 1
_INTERRUPTED = 130  # as a shell reports Ctrl-C


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="agfgen", description="Solve PDEs on any shape without meshing it.")
    parser.add_argument("--version", action="version", version=f"agfgen {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for subcommand in _SUBCOMMANDS:
        subcommand.register(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command, by default with the arguments of this process, and returns its exit status."""
    with errors_from_one_rank():
        options = _parser().parse_args(arguments)
    try:
        options.action(options)
    except (AgfgenError, OSError) as error:
        message = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else error
        report_failure(f"agfgen: error: {message}")
        return _FAILED
    except KeyboardInterrupt:
        report_failure("agfgen: interrupted")
        return _INTERRUPTED
    return 0
