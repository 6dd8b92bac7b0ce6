"""Finds out whether an MPI launcher started this process, and if so starts MPI and PETSc."""

import importlib.util
import os
import re
import sys
from typing import Any

from agfgen.errors import AgfgenError

_PETSC_OPTION = re.compile(r"-(ksp|pc|coarse|fieldsplit|sub|mat|log|options)_")


def _launched_ranks() -> int:
    """As the launcher tells it, or 0 if there is none."""
    names = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", *["SLURM_STEP_NUM_TASKS"] * ("PMIX_RANK" in os.environ)]
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), 0)


def _take_petsc_options() -> list[str]:
    """Off the end of the command line, so that the program's own parser does not meet them."""
    first = next((i for i, word in enumerate(sys.argv) if i and _PETSC_OPTION.match(word)), len(sys.argv))
    options, sys.argv[first:] = sys.argv[first:], []
    return options


def start() -> tuple[Any, Any]:
    """The modules MPI and PETSc, or None twice for a plain run."""
    wanted, launched = os.environ.get("AGFGEN_MPI", ""), _launched_ranks()
    if wanted not in ("", "0", "1"):
        raise AgfgenError(f"AGFGEN_MPI must be 0 or 1, not {wanted!r}.")
    if wanted == "0" or not (wanted or launched):
        return None, None
    if not all(map(importlib.util.find_spec, ("mpi4py", "petsc4py"))):
        if launched == 1 and not wanted:
            return None, None
        raise AgfgenError(
            "A run under MPI needs mpi4py and petsc4py. Install the extra agfgen[mpi], "
            "or set AGFGEN_MPI=0 to let each process solve a problem of its own."
        )
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # PETSc's BLAS would start a thread for each core on each rank
    if launched > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")  # or MPICH's waiting ranks hold on to the cores
    import petsc4py
    from mpi4py import MPI

    if launched and MPI.COMM_WORLD.size != launched:
        raise AgfgenError(
            f"The launcher started {launched} processes, but MPI joins {MPI.COMM_WORLD.size}. "
            "Use the mpiexec of the MPI library that mpi4py and PETSc were built with."
        )
    petsc4py.init(["agfgen", *_take_petsc_options()])
    from petsc4py import PETSc

    os.environ["AGFGEN_MPI"] = "0"  # a child process inherits the launcher's variables, but is no rank
    return MPI, PETSc
