"""The kernel cache.

There are no lock files, so a killed process leaves nothing that blocks another. A library is built in a private
folder and published by one rename. Its name is the digest of its bytes, so a damaged file is never loaded.
"""

import atexit
import contextlib
import hashlib
import os
import shutil
import stat
import tempfile
import threading
import time
from collections.abc import Iterator
from functools import cache
from itertools import islice
from pathlib import Path

from agfgen.codegen.source import Source, digest, generator_digest
from agfgen.errors import AgfgenError
from agfgen.jit.compiler import Compiler, Rejected, find_compiler, processor
from agfgen.progress import report, stage

_BUILD_PREFIX = "build-"
_ABANDONED_AFTER = 24 * 3600  # seconds

_claims: dict[str, threading.Lock] = {}  # by signature, so that two threads do not build the same
os.register_at_fork(after_in_child=_claims.clear)


def cache_key(source: Source, compiler: Compiler | None = None) -> str:
    # The shipped text counts too, or a file that was edited by hand would outlive its edit in the cache.
    return digest(source.signature, source.shipped_text(), generator_digest(), compiler or find_compiler(), processor())


@cache
def _throwaway_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="agfgen-")
    owner = os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # a forked child must leave it to its parent
            shutil.rmtree(folder, ignore_errors=True)

    return Path(folder)


def _folders() -> Iterator[Path]:
    """Where the cache may be, best first."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if chosen := os.environ.get("AGFGEN_CACHE"):
        yield Path(os.path.abspath(os.path.expanduser(chosen)))
    elif os.path.isabs(home):
        yield Path(home, "agfgen")
    with contextlib.suppress(OSError):
        shared = Path(tempfile.gettempdir(), f"agfgen-{os.getuid()}")
        shared.mkdir(mode=0o700, exist_ok=True)
        status = shared.lstat()
        # Code is loaded from it, so nobody else may have made it or be able to write to it.
        private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o022
        yield shared if private else _throwaway_folder()


def _content_name(path: Path) -> str:
    return f"{hashlib.sha256(path.read_bytes()).hexdigest()[:32]}.so"


def _find(entry: Path) -> Path | None:
    """A library in one entry of the cache whose bytes match its name."""
    for path in sorted(entry.glob("*.so")):
        with contextlib.suppress(OSError):
            if _content_name(path) == path.name:
                return path
    return None


def _remove_abandoned_builds(folder: Path) -> None:
    for build in folder.glob(f"{_BUILD_PREFIX}*"):
        with contextlib.suppress(OSError):
            if time.time() - build.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(build)


def _build(source: Source, compiler: Compiler, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    _remove_abandoned_builds(folder)
    with tempfile.TemporaryDirectory(prefix=_BUILD_PREFIX, dir=folder, ignore_cleanup_errors=True) as scratch:
        c_file = Path(scratch, f"{source.name}.c")
        library = Path(scratch, "library.so")
        c_file.write_text(source.text(), encoding="utf-8")
        compiler.build(c_file, library)
        entry = folder / cache_key(source, compiler)
        entry.mkdir(exist_ok=True)
        c_file.replace(entry / c_file.name)
        return library.replace(entry / _content_name(library))


@contextlib.contextmanager
def _shown(source: Source) -> Iterator[None]:
    with stage("compiling kernels"):
        report(detail=source.name)
        yield


def _find_or_build(source: Source, folder: Path, is_needed: bool) -> Path:
    """With the best flags that the compiler takes. Each set of flags has a key of its own."""
    variants = find_compiler().variants()
    for compiler in variants:
        if library := _find(folder / cache_key(source, compiler)):
            return library
    claim = _claims.setdefault(source.signature, threading.Lock())
    with _shown(source) if is_needed else contextlib.nullcontext(), claim:
        if library := _find(folder / cache_key(source, variants[0])):  # another thread has just built it
            return library
        for compiler in variants[:-1]:
            with contextlib.suppress(Rejected):
                return _build(source, compiler, folder)
        return _build(source, variants[-1], folder)


def is_cached(source: Source) -> bool:
    """A quick guess, which never raises."""
    with contextlib.suppress(AgfgenError, OSError):
        return any((folder / cache_key(source)).is_dir() for folder in islice(_folders(), 1))
    return False


def compiled(source: Source, is_needed: bool = True) -> Path:
    """The path of the source's library, which is built if no sound copy is cached. Progress shows if it `is_needed`."""
    failures = []
    for folder in _folders():
        try:
            return _find_or_build(source, folder, is_needed)
        except OSError as error:
            failures.append(f"{folder} ({error.strerror})")
    raise AgfgenError(f"Kernels cannot be cached in {' or '.join(failures)}. Set AGFGEN_CACHE to a writable folder.")
