"""The `agfgen` command. A subcommand is a module whose `register` adds a parser and sets its `action`."""

import argparse
import sys
from collections.abc import Sequence

from agfgen import __version__
from agfgen.cli import check, generate, permeability, run
from agfgen.errors import AgfgenError

_SUBCOMMANDS = (run, check, permeability, generate)
_FAILED, _INTERRUPTED = 1, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="agfgen", description="Solve PDEs on any shape without meshing it.")
    parser.add_argument("--version", action="version", version=f"agfgen {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for subcommand in _SUBCOMMANDS:
        subcommand.register(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        options.action(options)
    except (AgfgenError, OSError) as error:
        message = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else error
        print(f"agfgen: error: {message}", file=sys.stderr)
        return _FAILED
    except KeyboardInterrupt:
        print("agfgen: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0
