"""Finds a C compiler and runs it."""

import contextlib
import importlib.util
import os
import platform
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from agfgen.codegen.source import TEMPLATES
from agfgen.errors import AgfgenError

_NEEDED = ("-std=gnu11", "-O2", "-fPIC", "-pthread", "-shared")
# No -ffast-math: checks for NaN must survive. The simd pragmas need no OpenMP runtime.
_TUNING = ("-ftree-vectorize", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math")
_NATIVE = ("-march=native",) if platform.machine().lower() in ("x86_64", "amd64") else ("-mcpu=native",)
_CUT_SHORT = re.compile(
    r"signal terminated|due to signal|Killed|memory exhausted|out of memory|No space left|quota exceeded"
)


class Rejected(AgfgenError):
    """The compiler ran to its end and refused, so other flags may do."""


@dataclass(frozen=True)
class Compiler:
    """A C compiler with one set of flags. Every field goes into the keys of the cache."""

    command: tuple[str, ...]
    version: str
    flags: tuple[str, ...]

    def variants(self) -> list["Compiler"]:
        """Itself, and then with fewer of the flags that only bring speed.

        Only a real build tells which will do: an old assembler fails on some kernels' native instructions alone.
        """
        omissions = [(), _NATIVE, _TUNING, _NATIVE + _TUNING]
        return [self._without(flags) for flags in omissions]

    def _without(self, omitted: tuple[str, ...]) -> "Compiler":
        return replace(self, flags=tuple(flag for flag in self.flags if flag not in omitted))

    def build(self, source: Path, library: Path) -> None:
        """Everything the compiler writes goes beside the library, so it needs no home folder."""
        scratch = str(library.parent)
        zig_cache = os.environ.get("ZIG_GLOBAL_CACHE_DIR", str(library.parent.parent / "zig"))
        done = subprocess.run(
            [*self.command, *self.flags, f"-I{TEMPLATES}", str(source), "-o", str(library), "-lm"],
            env=os.environ | {"TMPDIR": scratch, "ZIG_LOCAL_CACHE_DIR": scratch, "ZIG_GLOBAL_CACHE_DIR": zig_cache},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode != 0 or not library.is_file():
            # A passing shortage must not leave a slow kernel in the cache for good.
            cut_short = not 0 <= done.returncode < 128 or _CUT_SHORT.search(done.stderr)
            error_class = AgfgenError if cut_short else Rejected
            raise error_class(
                f"{shlex.join(self.command)} could not compile {source.name} (exit status {done.returncode}). "
                f"Set CC to a working C compiler, or unset it and install agfgen[zig].\n{done.stderr[-2000:]}".strip()
            )


def _output(command: tuple[str, ...], *arguments: str) -> str | None:
    """What the command prints, if it succeeds."""
    try:
        done = subprocess.run(
            [*command, *arguments], stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
    except OSError:
        return None
    return done.stdout if done.returncode == 0 else None


def _candidates(chosen: str) -> Iterator[tuple[tuple[str, ...], str | None]]:
    """Commands and their versions, best first. One that does not run has no version."""
    if chosen:
        with contextlib.suppress(ValueError):  # unbalanced quotes
            command = tuple(shlex.split(chosen))
            yield command, _output(command, "--version")
        return
    has_zig = importlib.util.find_spec("ziglang") is not None
    for name in ("cc", "gcc", "clang"):
        # Slim systems have gcc without the C library's headers, and zig brings its own.
        if not has_zig or _output((name,), "-E", "-include", "math.h", "-x", "c", os.devnull) is not None:
            yield (name,), _output((name,), "--version")
    if has_zig:
        zig = (sys.executable, "-m", "ziglang")
        yield (*zig, "cc"), _output(zig, "version")  # `cc --version` would need a home folder


@cache
def find_compiler() -> Compiler:
    """CC if it is set, else the system's compiler, else the one in the ziglang wheel."""
    chosen = os.environ.get("CC", "").strip()
    for command, version in _candidates(chosen):
        if version is not None:
            return Compiler(command, version, _NEEDED + _TUNING + _NATIVE)
    cause = f"CC={chosen} does not run: unset it, and" if chosen else "No C compiler was found:"
    raise AgfgenError(f"{cause} install gcc or clang, or run `pip install ziglang` (the extra agfgen[zig]).")


@cache
def processor() -> str:
    """What native code depends on. Machines that share a home folder must not share libraries."""
    if sys.platform == "darwin":
        query = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        details = subprocess.run(query, capture_output=True, text=True).stdout
    else:
        try:
            first_core = Path("/proc/cpuinfo").read_text(errors="replace").split("\n\n")[0]
        except OSError:
            first_core = ""
        stable = ("model name", "flags", "Features", "CPU part", "CPU implementer")
        lines = [line for line in first_core.splitlines() if line.startswith(stable)]
        details = "\n".join(lines) or platform.node()
    return f"{sys.platform} {platform.machine()} {details}"
