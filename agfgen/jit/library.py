"""Loads compiled kernels with cffi, which needs no Python headers in this mode, and hands them numpy arrays."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias

import cffi
import numpy as np

from agfgen.arrays import DOUBLE, SINGLE, Precision
from agfgen.codegen.source import HEADER, TEMPLATES, Source
from agfgen.errors import AgfgenError
from agfgen.jit.cache import compiled
from agfgen.parallel.threads import parallel_map
from agfgen.progress import counted, stage

CData: TypeAlias = "cffi.FFI.CData"  # a pointer, a function or a struct
CType: TypeAlias = "cffi.FFI.CType"

_DTYPES = {
    "double *": np.dtype(np.float64),
    "float *": np.dtype(np.float32),
    "int64_t *": np.dtype(np.int64),
    "int32_t *": np.dtype(np.int32),
    "int8_t *": np.dtype(np.int8),
}
_REALS = "void *"
_OUT_OF_MEMORY = -1  # what a kernel returns then
_PREPROCESSOR_LINE = re.compile(r"(?m)^#.*$")  # cffi cannot read those
_STRUCT_NAME = re.compile(r"\} (agf_\w+);")
_loaded: dict[str, "Library"] = {}  # by the signature of the source
_recorders: list[list[Source]] = []

ffi = cffi.FFI()
_DECLARATIONS = _PREPROCESSOR_LINE.sub("", (TEMPLATES / HEADER).read_text(encoding="utf-8"))
_DECLARATIONS = _DECLARATIONS.replace("agf_real", "void")  # a Struct sees to it that its arrays of those agree
ffi.cdef(_DECLARATIONS)


def pointer(array: np.ndarray, ctype: CType) -> CData:
    """C trusts what it is given, so the element type is checked here. cffi checks that the array is contiguous."""
    if ctype.cname == _REALS:
        return ffi.from_buffer(array)
    if array.dtype != _DTYPES[ctype.cname]:
        raise TypeError(f"A kernel takes {ctype.cname}, but was given an array of {array.dtype}.")
    return ffi.from_buffer(ctype, array)


@cache
def _struct_pointers() -> dict[str, CType]:
    """By the structs' names. cffi takes milliseconds to parse a type, so all are asked for as one function's."""
    names = _STRUCT_NAME.findall(_DECLARATIONS)
    function = ffi.typeof(f"void (*)({', '.join(f'{name} *' for name in names)})")
    return dict(zip(names, function.args, strict=True))


@cache
def _member_types(name: str) -> dict[str, CType]:
    return {key: member.type for key, member in _struct_pointers()[name].item.fields}


class Struct:
    """A C struct that keeps alive the arrays it points to. A list fills an array of pointers.

    `precision` is that of all its arrays of `agf_real`, and of those in the structs that it points to.
    """

    precision: Precision | None = None

    def __init__(self, name: str, **members: object) -> None:
        self.address = ffi.new(_struct_pointers()[name])
        self._name = name
        self._members = members
        self.set(**members)

    def set(self, **members: object) -> "Struct":
        self._members.update(members)
        types = _member_types(self._name)
        address = self.address
        for key, value in members.items():
            if isinstance(value, np.ndarray):
                if types[key].cname == _REALS:
                    self._agree(value.dtype)
                value = pointer(value, types[key])
            elif isinstance(value, Struct):
                if value.precision is not None:
                    self._agree(value.precision)
                value = value.address
            elif isinstance(value, list):
                value = [pointer(array, types[key].item) for array in value]
            elif value is None:
                value = ffi.NULL
            setattr(address, key, value)
        return self

    def _agree(self, precision: Precision) -> None:
        if precision is self.precision:
            return
        if precision not in ((SINGLE, DOUBLE) if self.precision is None else (self.precision,)):
            raise TypeError(f"An {self._name} that holds {self.precision} was given an array of {precision}.")
        self.precision = precision

    def keep(self, owner: object) -> None:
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

    def address(self, name: str) -> CData:
        """The bare C function, to hand to another kernel."""
        return getattr(self._handle, f"agf_{name}")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function = self.address(name)
        types = ffi.typeof(function).args

        def call(*args: object) -> object:
            result = function(*map(_argument, args, types))
            if isinstance(result, int) and result == _OUT_OF_MEMORY:
                raise MemoryError(f"The kernel agf_{name} ran out of memory.")
            return result

        setattr(self, name, call)  # so that the next call does not come here
        return call


def _argument(value: object, ctype: CType) -> object:
    """A Python value as cffi takes it."""
    if isinstance(value, np.ndarray):
        return pointer(value, ctype)
    if isinstance(value, Struct):
        return value.address
    return ffi.NULL if value is None else value


def _record(sources: list[Source]) -> None:
    for recorder in _recorders:
        recorder.extend(sources)


def load(source: Source) -> Library:
    """The source's library. If two threads load it at once, both get the first copy."""
    _record([source])
    if source.signature not in _loaded:
        _loaded.setdefault(source.signature, Library(source))
    return _loaded[source.signature]


def load_all(sources: Iterable[Source]) -> None:
    """Compiles side by side what will be needed next."""
    wanted = list(sources)
    _record(wanted)  # here, so that their order does not depend on the threads
    missing = {source.signature: source for source in wanted if source.signature not in _loaded}
    if missing:
        with stage("loading kernels", minor=True):
            parallel_map(counted(load, len(missing)), list(missing.values()))


@contextmanager
def recording() -> Iterator[list[Source]]:
    """Collects every source that is loaded meanwhile."""
    _recorders.append([])
    try:
        yield _recorders[-1]
    finally:
        _recorders.pop()
