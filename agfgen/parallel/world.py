"""Collective operations: every rank calls them, in the same order. In a plain run each is trivial."""

import inspect
import os
import pickle
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agfgen.arrays import Floats, Integers
from agfgen.errors import AgfgenError
from agfgen.parallel.launch import start

Value = TypeVar("Value")
Scalar = TypeVar("Scalar", bound=np.generic)
Number: TypeAlias = float | np.floating | np.integer | np.bool_
Numbers: TypeAlias = NDArray[np.floating | np.integer | np.bool_]

MPI, PETSc = start()
DISTRIBUTED: bool = MPI is not None
COMM: Any = MPI.COMM_WORLD.Dup() if DISTRIBUTED else None  # mpi4py is optional, so its classes cannot be named
RANK: int = COMM.rank if DISTRIBUTED else 0
SIZE: int = COMM.size if DISTRIBUTED else 1
_HOST = COMM.Split_type(MPI.COMM_TYPE_SHARED) if DISTRIBUTED else None

_OUT_OF_STEP = "The ranks are in different calls to agfgen"
_GO_BETWEENS = ("agfgen.parallel", "agfgen.linalg.vectors", "agfgen.domain.cut_mesh", "contextlib")  # modules
_PROCESS = os.getpid()
_is_apart = False  # while the ranks work each by itself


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
    frame = inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(_GO_BETWEENS):
        frame = frame.f_back
    return frame.f_code.co_name if frame else ""


def meet(leaving: bool = False) -> None:
    """Comes before any exchange, so that ranks that are out of step end, and do not wait for each other."""
    if not DISTRIBUTED or (leaving and os.getpid() != _PROCESS):
        return
    if _is_apart or os.getpid() != _PROCESS:
        raise AgfgenError(
            "Under MPI, all ranks call Function.at, assemble and solve together, so neither a Python function used as "
            "data nor a forked process can. Use the Function itself, or interpolate it onto the domain."
        )
    place = 0 if leaving else 1 + zlib.crc32(_caller().encode())
    extremes = np.array([place, -place, RANK if leaving else -1])
    COMM.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    highest, negated_lowest, leaver = extremes
    if highest != -negated_lowest:
        cause = f"Rank {leaver} has left the program while others go on" if leaver >= 0 else _OUT_OF_STEP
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


def _reduced(value: Number | Numbers, operation: str) -> Number | Numbers:
    if not DISTRIBUTED:
        return value
    meet()
    array = np.array(value, float)  # one type, as an empty rank's sums may have another
    COMM.Allreduce(MPI.IN_PLACE, array, getattr(MPI, operation))
    return array if array.ndim else float(array)


@overload
def total(value: Number) -> float: ...
@overload
def total(value: Numbers) -> NDArray[np.float64]: ...
def total(value: Number | Numbers) -> Number | Numbers:
    """The sum over the ranks, entry by entry and in floating point. A plain run gives the value itself."""
    return _reduced(value, "SUM")


@overload
def largest(value: Number) -> float: ...
@overload
def largest(value: Numbers) -> NDArray[np.float64]: ...
def largest(value: Number | Numbers) -> Number | Numbers:
    """As `total`, for the maximum."""
    return _reduced(value, "MAX")


def count(number: int | np.integer) -> int:
    return int(total(number))


def anywhere(flag: int | np.bool_) -> bool:
    """Whether it is true, or above zero, on any rank."""
    return bool(largest(flag))


def first(value: Value | None) -> Value | None:
    """That of the first rank that has one."""
    return next((found for found in collect(value) if found is not None), None)


def distinct(values: NDArray[Scalar]) -> NDArray[Scalar]:
    """Those of all ranks, in rising order."""
    return np.unique(np.concatenate(collect(np.unique(values))))


def typical(values: Floats) -> Any:
    """The median along the first axis, or under MPI the median of the ranks' medians.

    It is a number or a row, as the values are, and None if no rank has any.
    """
    own = np.median(values, axis=0) if len(values) else None
    medians = [found for found in collect(own) if found is not None]
    return np.median(medians, axis=0) if medians else None


def offsets(size: int) -> Integers:
    """Where each rank's items begin if all are put in a row, and where the last end."""
    return np.cumsum([0, *collect(size)])


def check_alike(what: str, identity: object, numbers: ArrayLike = ()) -> None:
    """Each rank would use its own input on its own cells, and the sum would mean nothing."""
    if SIZE == 1:
        return
    own = np.ravel(numbers).astype(float)
    meet()
    first_identity, first_numbers = COMM.bcast((identity, own))
    is_comparable = identity == first_identity and own.shape == first_numbers.shape
    is_alike = is_comparable and np.allclose(own, first_numbers, rtol=1e-13, atol=0, equal_nan=True)
    if anywhere(not is_alike):
        raise AgfgenError(
            f"{what} differs between the ranks. Seed any random numbers, and compute no input from Function.values "
            "or the rank's number."
        )


def _portable(failure: Exception) -> Exception:
    """One that can be sent to other ranks."""
    try:
        return pickle.loads(pickle.dumps(failure))
    except Exception:
        return AgfgenError(f"{type(failure).__name__} on rank {RANK}: {failure}")


@contextmanager
def apart() -> Iterator[None]:
    """For work with no exchange in it. If that fails on any rank, all raise the error, and so stay in step."""
    global _is_apart
    if not DISTRIBUTED or _is_apart:
        yield
        return
    failure = None
    _is_apart = True
    try:
        yield
    except Exception as error:
        failure = error
    finally:
        _is_apart = False
    for rank, found in enumerate(collect(failure and _portable(failure))):
        if found:
            raise failure if failure and rank == RANK else found


def on_first(work: Callable[[], Value]) -> Value:
    """The first rank does the work, and all get its result or its error."""
    with apart():
        results = [] if RANK else [work()]
    return collect(results)[0][0]


def free_unused() -> None:
    """PETSc's objects are freed by all ranks together, so Python's collector only lists them."""
    if DISTRIBUTED:
        meet()
        PETSc.garbage_cleanup(COMM)
