"""`agfgen generate`: writes kernels as C files, or checks that a folder holds them."""

import argparse

from agfgen.cli.kernel_folder import KernelFolder
from agfgen.elements.orders import DEFAULT_ORDER
from agfgen.errors import AgfgenError, brief
from agfgen.generate import KernelSet, script_kernels, shipped_kernels


def _kernel_sets(options: argparse.Namespace) -> list[KernelSet]:
    if options.script is None:
        dims = [options.dim] if options.dim else [2, 3]
        return [shipped_kernels(dim, options.order or DEFAULT_ORDER) for dim in dims]
    if options.dim or options.order:
        raise AgfgenError("A script sets its own dimension and order. Give either the script, or --dim and --order.")
    return [script_kernels(options.script)]


def execute(options: argparse.Namespace) -> None:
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
