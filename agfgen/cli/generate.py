"""`agfgen generate`: writes kernels as C files, or checks that a folder holds them."""

import argparse
from pathlib import Path

from agfgen.cli.commands import Commands, add_command
from agfgen.cli.kernel_folder import KernelFolder
from agfgen.elements.element import MAX_ORDER
from agfgen.errors import AgfgenError, brief
from agfgen.generate import KernelSet, script_kernels, shipped_kernels

_DIMS = (2, 3)
_DEFAULT_ORDER = 2


def register(commands: Commands) -> None:
    parser = add_command(commands, "generate", "write the C of the shipped forms, or of a script's forms")
    parser.add_argument("script", nargs="?", type=Path, metavar="FORMS.py", help="a Python script, which is run")
    parser.add_argument("--dim", type=int, choices=_DIMS, help="the dimension (default: both)")
    orders = range(1, MAX_ORDER + 1)
    parser.add_argument("--order", type=int, choices=orders, help=f"the velocity's order (default: {_DEFAULT_ORDER})")
    parser.add_argument("--out", type=Path, default="generated", metavar="DIR", help="the folder (default: generated)")
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if the folder is stale")
    parser.set_defaults(action=_execute)


def _kernel_sets(options: argparse.Namespace) -> list[KernelSet]:
    if options.script is None:
        dims = [options.dim] if options.dim else _DIMS
        return [shipped_kernels(dim, options.order or _DEFAULT_ORDER) for dim in dims]
    if options.dim or options.order:
        raise AgfgenError("A script sets its own dimension and order. Give either the script, or --dim and --order.")
    return [script_kernels(options.script)]


def _execute(options: argparse.Namespace) -> None:
    folder = KernelFolder(options.out.absolute())  # first, as a script may change the working folder
    plan = folder.plan(_kernel_sets(options))
    outdated = f"Another version of agfgen wrote {', '.join(plan.outdated)}: generate each again, or delete its files."
    stale = [*plan.write, *plan.remove]
    if not options.check:
        folder.apply(plan)
        print(f"{options.out}: {plan.kernels} kernels; {len(plan.write)} files written, {len(plan.remove)} removed")
        if plan.outdated:
            print(outdated)
    elif stale:
        raise AgfgenError(f"{options.out} is stale ({brief(', '.join(stale))}). Run the same command without --check.")
    elif plan.outdated:
        raise AgfgenError(f"{options.out} is stale. {outdated}")
    else:
        print(f"{options.out}: {plan.kernels} kernels, up to date")
