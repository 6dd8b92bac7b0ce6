"""Collective operations: every rank calls them, in the same order. In a plain run each is trivial."""

import os
import pickle
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np

from agfgen.errors import AgfgenError
from agfgen.parallel.launch import start

Value = TypeVar("Value")

MPI, PETSc = start()
DISTRIBUTED: bool = MPI is not None
COMM: Any = MPI.COMM_WORLD.Dup() if DISTRIBUTED else None
RANK: int = COMM.rank if DISTRIBUTED else 0
SIZE: int = COMM.size if DISTRIBUTED else 1
_HOST = COMM.Split_type(MPI.COMM_TYPE_SHARED) if DISTRIBUTED else None

_OUT_OF_STEP = "The ranks are in different calls to agfgen"
_PROCESS = os.getpid()
_apart: list[None] = []  # not empty while the ranks work each by itself


def abort(message: str | None) -> NoReturn:
    """Ends all ranks. One with no message waits for the one that has."""
    sys.stdout.flush()
    if message:
        print(message, file=sys.stderr, flush=True)
    time.sleep(0.2 if message else 10)  # the launcher drops output that it has not passed on yet
    COMM.Abort(1)
    raise SystemExit(1)


def _caller() -> str:
    """The function that asks for an exchange."""
    frame: Any = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("agfgen.parallel", "contextlib")):
        frame = frame.f_back
    return frame.f_code.co_name


def meet(leaving: bool = False) -> None:
    """Comes before any exchange, so that ranks that are out of step end, and do not wait for each other."""
    if not DISTRIBUTED or (leaving and os.getpid() != _PROCESS):
        return
    if _apart or os.getpid() != _PROCESS:
        raise AgfgenError(
            "Under MPI, all ranks call Function.at, assemble and solve together, so neither a Python function used as "
            "data nor a forked process can. Use the Function itself, or interpolate it onto the domain."
        )
    place = 0 if leaving else 1 + zlib.crc32(_caller().encode())
    extremes = np.array([place, -place, (RANK + 1) * leaving])
    COMM.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    if extremes[0] != -extremes[1]:
        cause = f"Rank {extremes[2] - 1} has left the program while others go on" if extremes[2] else _OUT_OF_STEP
        abort(None if RANK else f"agfgen: error: {cause}. All ranks must make the same calls, in the same order.")


def collect(value: Value) -> list[Value]:
    """Each rank's value."""
    meet()
    return COMM.allgather(value) if DISTRIBUTED else [value]


def collect_on_host(value: Value) -> list[Value]:
    """The value of each rank that runs on this machine."""
    meet()
    return [value] if _HOST is None else _HOST.allgather(value)


def collect_on_first(value: Value) -> list[Value]:
    """Each rank's value on the first rank, and nothing on the others."""
    meet()
    return (COMM.gather(value) or []) if DISTRIBUTED else [value]


def swap(parcels: Sequence[Value]) -> list[Value]:
    """Sends parcel i to rank i, and returns what each rank sent here."""
    meet()
    return COMM.alltoall(parcels) if DISTRIBUTED else list(parcels)


def _reduced(value: Any, operation: str) -> Any:
    if not DISTRIBUTED:
        return value
    meet()
    array = np.array(value, float)  # one type, as an empty rank's sums may have another
    COMM.Allreduce(MPI.IN_PLACE, array, getattr(MPI, operation))
    return array if array.ndim else float(array)


def total(value: Any) -> Any:
    """The sum of a number or an array over the ranks, in floating point."""
    return _reduced(value, "SUM")


def count(number: Any) -> int:
    return int(total(number))


def largest(value: Any) -> Any:
    return _reduced(value, "MAX")


def anywhere(flag: Any) -> bool:
    return bool(largest(flag))


def first(value: Value | None) -> Value | None:
    """That of the first rank that has one."""
    return next((found for found in collect(value) if found is not None), None)


def distinct(values: np.ndarray) -> np.ndarray:
    return np.unique(np.concatenate(collect(np.unique(values))))


def typical(values: np.ndarray) -> Any:
    """The median along the first axis, or under MPI the median of the ranks' medians. None if there are no values."""
    medians = [found for found in collect(np.median(values, axis=0) if len(values) else None) if found is not None]
    return np.median(medians, axis=0) if medians else None


def offsets(size: int) -> np.ndarray:
    """Where each rank's items begin if all are put in a row, and where the last end."""
    return np.cumsum([0, *collect(size)])


def check_alike(what: str, identity: Any, numbers: Any = ()) -> None:
    """Each rank would use its own input on its own cells, and the sum would mean nothing."""
    if SIZE == 1:
        return
    own = identity, np.ravel(numbers).astype(float)
    meet()
    theirs = COMM.bcast(own)
    alike = own[0] == theirs[0] and own[1].shape == theirs[1].shape
    if anywhere(not (alike and np.allclose(own[1], theirs[1], rtol=1e-13, atol=0, equal_nan=True))):
        raise AgfgenError(
            f"{what} differs between the ranks. Seed any random numbers, and compute no input from Function.values "
            "or the rank's number."
        )


def _portable(failure: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(failure))
    except Exception:
        return AgfgenError(f"{type(failure).__name__} on rank {RANK}: {failure}")


@contextmanager
def apart() -> Iterator[None]:
    """For work with no exchange in it. If that fails on any rank, all raise the error, and so stay in step."""
    if not DISTRIBUTED or _apart:
        yield
        return
    failure = None
    _apart.append(None)
    try:
        yield
    except Exception as error:
        failure = error
    finally:
        _apart.pop()
    for rank, found in enumerate(collect(failure and _portable(failure))):
        if found:
            raise failure if failure and rank == RANK else found


def on_first(work: Callable[[], Value]) -> Value:
    """The first rank does the work, and all get its result or its error."""
    with apart():
        result: Any = None if RANK else work()
    return collect(result)[0]


def free_unused() -> None:
    """PETSc's objects are freed by all ranks together, so Python's collector only lists them."""
    if DISTRIBUTED:
        meet()
        PETSc.garbage_cleanup(COMM)
