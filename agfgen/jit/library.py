"""Loads compiled kernels with cffi, which needs no Python headers in this mode, and hands them numpy arrays."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cffi
import numpy as np

from agfgen.codegen.source import HEADER, TEMPLATES, Source
from agfgen.errors import AgfgenError
from agfgen.jit.cache import compiled
from agfgen.parallel.threads import parallel_map

_DTYPES = {
    f"{name} *": np.dtype(dtype)
    for name, dtype in {"double": "f8", "float": "f4", "int64_t": "i8", "int32_t": "i4", "int8_t": "i1"}.items()
}
_loaded: dict[str, "Library"] = {}
_recorders: list[list[Source]] = []

ffi = cffi.FFI()
ffi.cdef(re.sub(r"(?m)^#.*$", "", (TEMPLATES / HEADER).read_text(encoding="utf-8")))


def pointer(array: np.ndarray, ctype: Any) -> Any:
    """C trusts what it is given, so the element type is checked here. cffi checks that the array is contiguous."""
    if array.dtype != _DTYPES[ctype.cname]:
        raise TypeError(f"A kernel takes {ctype.cname}, but was given an array of {array.dtype}.")
    return ffi.from_buffer(ctype, array)


@cache
def _member_types(name: str) -> dict[str, Any]:
    return {key: member.type for key, member in ffi.typeof(name).fields}


class Struct:
    """A C struct that keeps alive the arrays it points to. A list fills an array of pointers."""

    def __init__(self, name: str, **members: Any) -> None:
        self.address = ffi.new(f"{name} *")
        self._name, self._members = name, members
        self.set(**members)

    def set(self, **members: Any) -> "Struct":
        self._members.update(members)
        types = _member_types(self._name)
        for key, value in members.items():
            if isinstance(value, list):
                value = [pointer(array, types[key].item) for array in value]
            setattr(self.address, key, _argument(value, types[key]))
        return self

    def keep(self, owner: Any) -> None:
        """Also keeps alive what the struct knows only by address."""
        self._owner = owner


class Library:
    """Attributes are the functions of the header, less their prefix `agf_`. Calls release the GIL."""

    def __init__(self, source: Source) -> None:
        path = compiled(source)
        try:
            self._handle = ffi.dlopen(str(path), ffi.RTLD_NOW | ffi.RTLD_NODELETE)  # threads may be in it at exit
        except OSError as error:
            raise AgfgenError(
                f"A compiled kernel cannot be loaded: {error}. Set AGFGEN_CACHE to a folder where programs may run."
            ) from error

    def address(self, name: str) -> Any:
        return getattr(self._handle, f"agf_{name}")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function = self.address(name)
        types = ffi.typeof(function).args

        def call(*args: Any) -> Any:
            result = function(*map(_argument, args, types))
            if isinstance(result, int) and result == -1:
                raise MemoryError(f"The kernel agf_{name} ran out of memory.")
            return result

        setattr(self, name, call)
        return call


def _argument(value: Any, ctype: Any) -> Any:
    if isinstance(value, np.ndarray):
        return pointer(value, ctype)
    return value.address if isinstance(value, Struct) else ffi.NULL if value is None else value


def _record(sources: list[Source]) -> None:
    for recorder in _recorders:
        recorder.extend(sources)


def load(source: Source) -> Library:
    _record([source])
    if source.signature not in _loaded:
        _loaded.setdefault(source.signature, Library(source))
    return _loaded[source.signature]


def load_all(sources: Iterable[Source]) -> None:
    """Compiles side by side what will be needed next."""
    wanted = list(sources)
    _record(wanted)  # here, so that their order does not depend on the threads
    parallel_map(load, list({s.signature: s for s in wanted if s.signature not in _loaded}.values()))


@contextmanager
def recording() -> Iterator[list[Source]]:
    """Collects every source that is loaded meanwhile."""
    _recorders.append([])
    try:
        yield _recorders[-1]
    finally:
        _recorders.pop()
