"""Finds out whether this process is a rank of an MPI launcher, and if so starts MPI and PETSc."""

import importlib.util
import os
import re
import stat
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from agfgen.errors import AgfgenError, brief
from agfgen.parallel import limits

_PETSC_OPTION = re.compile(r"-(ksp|pc|coarse|fieldsplit|sub|mat|log|options)_")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_NAMESPACE", "PMIX_RANK", "PMI_RANK", "PMI_FD")
_RUN_ALONE = "set AGFGEN_MPI=0 to let each process solve a problem of its own"


def _launched_ranks() -> int:
    """As the launcher tells it, or 0 if there is none."""
    names = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"]
    if "PMIX_RANK" in os.environ:  # without it, Slurm's tasks cannot join
        names.append("SLURM_STEP_NUM_TASKS")
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), 0)


def _line_to_launcher_is_closed() -> bool:
    """MPICH and Slurm hand each rank an open socket, which a subprocess lacks as a rule."""
    descriptor = os.environ.get("PMI_FD", "")
    if not descriptor.isdecimal() or "OMPI_COMM_WORLD_SIZE" in os.environ:  # Open MPI uses none
        return False
    try:
        return not stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    except OSError:
        return True


def _an_ancestor_is_the_rank() -> bool:
    """Whether a process above has this one's rank and has started MPI. A wrapper, such as a shell, has not."""
    identity = {os.fsencode(f"{name}={os.environ[name]}") for name in _RANK_VARIABLES if name in os.environ}
    folder = Path("/proc", str(os.getppid()))
    with suppress(OSError):  # no /proc, or the top of what may be read
        while identity and identity <= set((folder / "environ").read_bytes().split(b"\0")):
            maps = (folder / "maps").read_bytes()
            if b"/libmpi" in maps and b" rw-s " in maps:  # starting MPI maps memory that the ranks share
                return True
            status = (folder / "status").read_text(errors="replace")
            folder = Path("/proc", re.findall(r"\nPPid:\s*(\d+)", status)[0])
    return False


def _first_petsc_option() -> int:
    """Its place on the command line, or the end of that."""
    return next((i for i, word in enumerate(sys.argv) if i and _PETSC_OPTION.match(word)), len(sys.argv))


def _is_rank(launched: int) -> bool:
    """A launcher's variables are inherited, and MPI aborts a process that claims a rank which is taken."""
    if launched == 0:
        return False
    asks_for_petsc = _first_petsc_option() < len(sys.argv) or os.environ.get("PETSC_OPTIONS")
    if launched == 1 and not (asks_for_petsc and _is_installed()):  # one task has no other use for MPI
        return False
    return not (_line_to_launcher_is_closed() or _an_ancestor_is_the_rank())


def _is_installed() -> bool:
    return all(map(importlib.util.find_spec, ("mpi4py", "petsc4py")))


def _spare_the_cores() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # PETSc's BLAS would start a thread for each core on each rank
    local_ranks = os.environ.get("MPI_LOCALNRANKS", "")  # from MPICH's launcher
    if not local_ranks.isdecimal():
        return
    cores = len(limits.allowed_cores(os.getppid()))  # the launcher's, since a rank may be bound to one
    if int(local_ranks) > min([cores, *(quota.amount for quota in limits.core_quotas())]):
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")  # or MPICH's waiting ranks hold on to the cores


def _start_libraries(launched: int) -> tuple[ModuleType, ModuleType]:
    import petsc4py
    from mpi4py import MPI

    if launched and MPI.COMM_WORLD.size != launched:
        raise AgfgenError(
            f"The launcher started {launched} processes, but MPI joins {MPI.COMM_WORLD.size}. "
            f"Use the mpiexec of the MPI library that mpi4py and PETSc were built with, or {_RUN_ALONE}."
        )
    first = _first_petsc_option()
    petsc4py.init(["agfgen", *sys.argv[first:]])
    del sys.argv[first:]  # so that the program's own parser does not meet them
    from petsc4py import PETSc

    return MPI, PETSc


def start() -> tuple[Any, Any]:
    """The modules MPI and PETSc, or None twice for a plain run."""
    wanted = os.environ.get("AGFGEN_MPI", "")
    if wanted not in ("", "0", "1"):
        raise AgfgenError(f"AGFGEN_MPI must be 0 or 1, not {wanted!r}.")
    launched = _launched_ranks()
    if wanted == "0" or not (wanted or _is_rank(launched)):
        return None, None
    if not _is_installed():
        raise AgfgenError(f"A run under MPI needs mpi4py and petsc4py. Install the extra agfgen[mpi], or {_RUN_ALONE}.")
    _spare_the_cores()
    try:
        MPI, PETSc = _start_libraries(launched)
    except (ImportError, RuntimeError, ValueError) as error:  # a missing library, or a build for another numpy
        raise AgfgenError(
            f"mpi4py or petsc4py is installed but does not load: {brief(error, 300)}. They must be built for this "
            f"Python, for numpy {np.__version__} and for the launcher's MPI. One built for numpy 1 needs 'numpy<2'."
        ) from error
    if PETSc.ScalarType is not np.float64:
        raise AgfgenError(
            f"This PETSc computes in {np.dtype(PETSc.ScalarType)}. Use a build for real numbers in double precision."
        )
    os.environ["AGFGEN_MPI"] = "0"  # a child process inherits the launcher's variables, but is no rank
    return MPI, PETSc
