"""The command's arguments. Nothing slow is imported for them, so help and mistakes are answered at once."""

import argparse
from pathlib import Path
from typing import Protocol

from agfgen import __version__
from agfgen.elements.orders import DEFAULT_ORDER, MAX_ORDER

_OUT = "the folder for results (default: out)"
_JSON = "print one JSON object instead of the summary"


class _Commands(Protocol):
    """What `add_subparsers` returns. argparse has no public name for it."""

    def add_parser(self, name: str, *, help: str, description: str) -> argparse.ArgumentParser: ...


def _add_command(commands: _Commands, name: str, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
    parser.set_defaults(command=name)
    return parser


def _add_case_command(commands: _Commands, name: str, summary: str) -> None:
    add = _add_command(commands, name, summary).add_argument
    add("case", type=Path, metavar="CASE.toml", help="the case file")
    add("--out", type=Path, default="out", metavar="DIR", help=_OUT)
    add("--cells", type=int, metavar="N", help="cells on the longest axis; the others keep proportion")
    add("--json", action="store_true", help=_JSON)


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _counts(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


# argparse names them in its errors.
_numbers.__name__ = "number or list"
_counts.__name__ = "list of counts"


def _add_permeability(commands: _Commands) -> None:
    summary = "compute the porosity and permeability of a scan, and write its flow"
    add = _add_command(commands, "permeability", summary).add_argument
    formats = "a folder of slices, or a TIFF, PNG, MetaImage, NRRD, VTK, .npy or raw file"
    add("scan", type=Path, metavar="SCAN", help=formats)
    lengths = "one length, or HX,HY,HZ (default: that of a MetaImage, NRRD or VTK file, or else 1)"
    add("--voxel-size", type=_numbers, metavar="H", help=lengths)
    add("--threshold", type=float, metavar="T", help="the least bright value (default: the higher of two, or Otsu's)")
    kinds = "whether the values are labels, or grey (default: told from the values at the wall)"
    add("--segmented", action=argparse.BooleanOptionalAction, help=kinds)
    add("--solid", choices=("bright", "dark"), default="bright", help="the solid phase (default: bright)")
    add("--axis", choices=("x", "y", "z"), default="x", help="the direction of the flow (default: x)")
    add("--cells", type=int, metavar="N", help="cells on the longest axis (default: one for every 3 voxels)")
    add("--periodic", action="store_true", help="join opposite faces, instead of sealing the sides")
    add("--despeckle", type=int, default=4, metavar="N", help="drop bits of solid of at most N voxels (default: 4)")
    add("--shape", type=_counts, metavar="NZ,NY,NX", help="the voxel counts of a raw file")
    add("--dtype", metavar="TYPE", help="the values of a raw file, such as uint16 or '>f4' (default: uint8)")
    add("--out", type=Path, default="out", metavar="DIR", help=_OUT)
    add("--no-write", action="store_true", help="write no files")
    add("--json", action="store_true", help=_JSON)


def _add_generate(commands: _Commands) -> None:
    add = _add_command(commands, "generate", "write the C of the shipped forms, or of a script's forms").add_argument
    add("script", nargs="?", type=Path, metavar="FORMS.py", help="a Python script, which is run")
    add("--dim", type=int, choices=(2, 3), help="the dimension (default: both)")
    add("--order", type=int, choices=range(1, MAX_ORDER + 1), help=f"the velocity's order (default: {DEFAULT_ORDER})")
    add("--out", type=Path, default="generated", metavar="DIR", help="the folder (default: generated)")
    add("--check", action="store_true", help="write nothing, and fail if the folder is stale")


def parser() -> argparse.ArgumentParser:
    """Its `command` is the name of the module that does the work."""
    whole = argparse.ArgumentParser(prog="agfgen", description="Solve PDEs on any shape without meshing it.")
    whole.add_argument("--version", action="version", version=f"agfgen {__version__}")
    commands = whole.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_case_command(commands, "run", "solve the flow in a case file, and write its results")
    _add_case_command(commands, "check", "check a case file, and report and draw its geometry without solving")
    _add_permeability(commands)
    _add_generate(commands)
    return whole
