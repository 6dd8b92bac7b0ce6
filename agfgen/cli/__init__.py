"""The `agfgen` command. A subcommand has its parser in `arguments`, and a module of its name that can `execute` it."""

import gc
import importlib
from collections.abc import Sequence
from types import ModuleType

from agfgen.cli.arguments import parser
from agfgen.cli.console import errors_from_one_rank
from agfgen.errors import AgfgenError
from agfgen.jit.ahead import compile_ahead
from agfgen.jit.staples import STAPLES
from agfgen.parallel.endings import report_failure

_FAILED = 1
_INTERRUPTED = 130  # as a shell reports Ctrl-C
_OBJECTS_PER_COLLECTION = 200_000


def _module(command: str) -> ModuleType:
    """Importing it keeps one core busy for most of a second, so another can compile."""
    if command in ("run", "permeability"):
        compile_ahead(STAPLES)
    return importlib.import_module(f"agfgen.cli.{command}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command, by default with the arguments of this process, and returns its exit status."""
    with errors_from_one_rank():
        options = parser().parse_args(arguments)
    try:
        _module(options.command).execute(options)
    except (AgfgenError, OSError) as error:
        message = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else error
        report_failure(f"agfgen: error: {message}")
        return _FAILED
    except KeyboardInterrupt:
        report_failure("agfgen: interrupted")
        return _INTERRUPTED
    return 0


def program() -> int:
    """`main`, in a process of its own. Nearly all its objects come from imports, and searching them frees nothing."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        return main()
    finally:
        gc.freeze()
