"""The compiler is found, and the cache survives whatever happens to it."""

import os
import shlex
import shutil
import signal
import sys
import tempfile
from dataclasses import replace

import pytest
from sympy.abc import x, y

import agfgen as ag
from agfgen.codegen import source as sources
from agfgen.codegen.kernels import constraint_source
from agfgen.elements.element import Element
from agfgen.jit import cache, compiler
from agfgen.jit.library import Library, recording

SOURCE = constraint_source(Element("Q", 1, 2))
REAL = compiler.find_compiler().command
# One small kernel: the bilinear basis at (2, 3). Then whether jinja2 was needed.
SCRIPT = """
import sys
import numpy as np
from agfgen.codegen.kernels import constraint_source
from agfgen.elements.element import Element
from agfgen.jit.library import load

weights = np.empty(4)
load(constraint_source(Element("Q", 1, 2))).constraints(1, np.array([2.0, 3.0]), weights)
print(weights.tolist(), "jinja2" in sys.modules)
"""
WEIGHTS = "[2.0, -3.0, -4.0, 6.0]"


def wrapper(folder, before="", after=""):
    """A compiler that logs each build, and runs shell commands around the real one. They see `$library`."""
    path = folder / "logging-cc"
    path.write_text(f"""#!/bin/sh
[ "$1" = --version ] && exec echo logging-cc
for word; do [ "$previous" = -o ] && library=$word; previous=$word; done
echo build >> {shlex.quote(str(folder / "builds"))}
{before}
{shlex.join(REAL)} "$@" || exit
{after}
""")
    path.chmod(0o755)
    return shlex.quote(str(path))


def builds(folder):
    return len((folder / "builds").read_text().splitlines())


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """An empty cache and temporary folder, and a compiler that is looked for anew."""
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("AGFGEN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.setattr(cache, "find_compiler", compiler.find_compiler.__wrapped__)
    return monkeypatch


def test_key_depends_on_the_form_and_not_on_its_numbers():
    def keys(cells, centre, value, power=1):
        with recording() as loaded:
            shape = ag.LevelSet((x - centre) ** 4 + (y - 0.5) ** 4 - 0.02)
            domain = ag.Domain(ag.Grid((0, 0), (1, 1), cells), shape)
            ag.assemble(ag.Constant(value) * x**power * ag.dx(domain=domain))
        return set(map(cache.cache_key, loaded))

    assert keys(16, 0.5, 1.0) == keys(20, 0.47, -3.5) != keys(16, 0.5, 1.0, power=2)


@pytest.mark.parametrize("change", [{"command": ("other-cc",)}, {"version": "0.1"}, {"flags": ("-O0",)}])
def test_key_depends_on_the_compiler(change, monkeypatch):
    key = cache.cache_key(SOURCE)
    monkeypatch.setattr(cache, "find_compiler", lambda: replace(compiler.find_compiler(), **change))
    assert cache.cache_key(SOURCE) != key


def test_key_depends_on_the_processor(monkeypatch):
    key = cache.cache_key(SOURCE)
    monkeypatch.setattr(cache, "processor", lambda: "another processor")
    assert cache.cache_key(SOURCE) != key


@pytest.mark.parametrize(
    "name", ["templates/agfgen.h", "templates/forms/cell.c.j2", "codegen/lower.py", "elements/tables.py"]
)
def test_key_depends_on_the_generator_and_the_templates_but_not_on_their_place(name, tmp_path, monkeypatch):
    key = cache.cache_key(SOURCE)
    for folder in (sources.TEMPLATES, sources.PACKAGE / "codegen", sources.PACKAGE / "elements"):
        shutil.copytree(folder, tmp_path / folder.name)
    monkeypatch.setattr(sources, "PACKAGE", tmp_path)
    monkeypatch.setattr(sources, "TEMPLATES", tmp_path / "templates")
    monkeypatch.setattr(cache, "generator_digest", sources.generator_digest.__wrapped__)
    assert cache.cache_key(SOURCE) == key
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes() + b"\n")
    assert cache.cache_key(SOURCE) != key


@pytest.mark.slow
def test_a_warm_run_neither_compiles_nor_imports_jinja2(python, settings, tmp_path):
    settings.setenv("CC", wrapper(tmp_path))
    assert python.output("-c", SCRIPT, PYTHONHASHSEED=1) == f"{WEIGHTS} True"
    assert python.output("-c", SCRIPT, PYTHONHASHSEED=2) == f"{WEIGHTS} False"
    assert builds(tmp_path) == 1


@pytest.mark.slow
def test_several_processes_build_one_kernel_at_once(python, settings, tmp_path):
    # No build goes on until all have begun. The count only keeps a failure from hanging.
    log = shlex.quote(str(tmp_path / "builds"))
    barrier = f"n=0; while [ $(wc -l < {log}) -lt 3 ] && [ $n -lt 1200 ]; do sleep 0.1; n=$((n + 1)); done"
    settings.setenv("CC", wrapper(tmp_path, before=barrier))
    runs = [python.finish(process) for process in [python.start("-c", SCRIPT) for _ in range(3)]]
    assert [(run.stdout.strip(), run.stderr) for run in runs] == [(f"{WEIGHTS} True", "")] * 3
    assert builds(tmp_path) == 3
    assert not list(tmp_path.glob("cache/build-*"))


@pytest.mark.slow
def test_a_killed_compile_blocks_nothing_and_is_swept_up_later(python, settings, tmp_path):
    settings.setenv("CC", wrapper(tmp_path, before='echo half > "$library"; kill -9 $PPID; exit 1'))
    assert python.run("-c", SCRIPT).returncode == -signal.SIGKILL
    [abandoned] = tmp_path.glob("cache/build-*")
    wrapper(tmp_path)
    assert python.output("-c", SCRIPT) == f"{WEIGHTS} True"
    assert abandoned.exists()  # it might be another process's, at work
    os.utime(abandoned, (0, 0))
    cache.compiled(constraint_source(Element("Q", 1, 3)))
    assert not abandoned.exists()


@pytest.mark.parametrize("kept", [pytest.param(0, marks=pytest.mark.slow), 0.5])
def test_a_truncated_library_is_built_again(kept, python, settings):
    library = cache.compiled(SOURCE)
    os.truncate(library, int(kept * library.stat().st_size))
    assert python.output("-c", SCRIPT) == f"{WEIGHTS} True"


def test_a_failed_compile_is_reported_and_not_cached(settings, tmp_path):
    settings.setenv("CC", wrapper(tmp_path, after="echo out of ink >&2; exit 3"))
    with pytest.raises(ag.AgfgenError, match=r"(?s)could not compile constraints_q1_2d\.c.*Set CC.*out of ink"):
        cache.compiled(SOURCE)
    assert not list(tmp_path.glob("cache/**/*.so"))


def rejecting(pattern):
    return f"""for word; do case $word in {pattern}) echo "unknown option $word" >&2; exit 1;; esac; done
echo "$@" > "$(dirname "$0")/accepted"
"""


@pytest.mark.parametrize(
    ("rejected", "kept"),
    [
        ("-m*=native", "-fopenmp-simd"),
        pytest.param("-fopenmp-simd", "=native", marks=pytest.mark.slow),
        pytest.param("-m*|-fno-*", "-O2", marks=pytest.mark.slow),
    ],
)
def test_flags_that_the_compiler_rejects_are_dropped(rejected, kept, python, settings, tmp_path):
    settings.setenv("CC", wrapper(tmp_path, before=rejecting(rejected)))
    assert python.output("-c", SCRIPT) == f"{WEIGHTS} True"
    assert kept in (tmp_path / "accepted").read_text()
    attempts = builds(tmp_path)
    assert python.output("-c", SCRIPT) == f"{WEIGHTS} False"
    assert builds(tmp_path) == attempts


def test_a_kernel_with_fewer_flags_has_a_key_of_its_own(settings, tmp_path):
    settings.setenv("CC", wrapper(tmp_path, before=rejecting("-m*=native")))
    portable = cache.compiled(SOURCE).parent
    shutil.rmtree(portable)
    wrapper(tmp_path)
    assert portable.name != cache.compiled(SOURCE).parent.name == cache.cache_key(SOURCE)


@pytest.mark.parametrize("mishap", ["kill -9 $$", "echo 'Killed signal terminated program cc1' >&2; exit 1"])
def test_a_compile_that_is_cut_short_is_not_repeated_with_fewer_flags(mishap, settings, tmp_path):
    settings.setenv("CC", wrapper(tmp_path, before=mishap))
    with pytest.raises(ag.AgfgenError, match="could not compile"):
        cache.compiled(SOURCE)
    assert builds(tmp_path) == 1


def test_a_library_that_does_not_load_is_reported(settings, tmp_path):
    settings.setenv("CC", wrapper(tmp_path, after='echo nonsense > "$library"'))
    with pytest.raises(ag.AgfgenError, match=r"cannot be loaded.*AGFGEN_CACHE"):
        Library(SOURCE)


def test_the_cache_is_where_the_environment_says(settings, tmp_path):
    settings.setenv("HOME", str(tmp_path / "missing"))
    settings.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert cache.compiled(SOURCE).is_relative_to(tmp_path / "cache")
    settings.delenv("AGFGEN_CACHE")
    assert cache.compiled(SOURCE).is_relative_to(tmp_path / "xdg/agfgen")
    settings.delenv("XDG_CACHE_HOME")
    assert cache.compiled(SOURCE).is_relative_to(tmp_path / "missing/.cache/agfgen")


@pytest.fixture
def homeless(settings, tmp_path):
    """A file stands for a read-only home, since permissions do not stop root. Gives the cache's next choice."""
    (tmp_path / "home").touch()
    settings.setenv("HOME", str(tmp_path / "home"))
    settings.delenv("AGFGEN_CACHE")
    settings.delenv("XDG_CACHE_HOME", raising=False)
    return tmp_path / "tmp" / f"agfgen-{os.getuid()}"


@pytest.mark.slow
def test_without_a_writable_home_the_cache_still_gets_warm(python, homeless):
    assert [python.output("-c", SCRIPT) for _ in range(2)] == [f"{WEIGHTS} True", f"{WEIGHTS} False"]
    assert list(homeless.glob("*/*.so"))


def test_a_folder_that_others_can_write_to_is_not_used(python, homeless):
    homeless.mkdir()
    homeless.chmod(0o777)
    assert python.output("-c", SCRIPT) == f"{WEIGHTS} True"
    assert list(homeless.parent.rglob("*")) == [homeless]


def test_with_nowhere_to_write_the_error_names_the_cure(homeless, settings, tmp_path):
    settings.setattr(tempfile, "tempdir", str(tmp_path / "home"))
    with pytest.raises(ag.AgfgenError, match="Set AGFGEN_CACHE to a writable folder"):
        cache.compiled(SOURCE)


@pytest.mark.parametrize("headerless_cc", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_ziglang_wheel_serves_when_no_compiler_does(headerless_cc, python, settings, tmp_path):
    (tmp_path / "site/ziglang").mkdir(parents=True)
    (tmp_path / "site/ziglang/__init__.py").touch()
    (tmp_path / "site/ziglang/__main__.py").write_text(f"""
import os, subprocess, sys
if sys.argv[1:] == ["version"]:
    sys.exit(print("0.0"))
assert sys.argv[1] == "cc"
os.environ["PATH"] = {os.environ["PATH"]!r}
del os.environ["PYTHONPATH"]
sys.exit(subprocess.call([*{shlex.split(wrapper(tmp_path))!r}, *sys.argv[2:]]))
""")
    (tmp_path / "bin").mkdir()
    if headerless_cc:
        (tmp_path / "bin/cc").write_text('#!/bin/sh\n[ "$1" = --version ]\n')
        (tmp_path / "bin/cc").chmod(0o755)
    assert (
        python.output("-c", SCRIPT, CC=None, PATH=tmp_path / "bin", PYTHONPATH=tmp_path / "site") == f"{WEIGHTS} True"
    )
    assert builds(tmp_path) == 1


@pytest.mark.parametrize(
    ("chosen", "cause"), [("", "No C compiler"), ("absent-cc", "CC=absent-cc does not run"), ("'cc", "does not run")]
)
def test_with_no_compiler_one_line_says_what_to_install(chosen, cause, settings, tmp_path):
    settings.setenv("PATH", str(tmp_path))
    settings.setenv("CC", chosen)
    settings.setitem(sys.modules, "ziglang", None)
    with pytest.raises(ag.AgfgenError, match=rf"^.*{cause}.*install gcc or clang.*pip install ziglang.*\Z"):
        cache.compiled(SOURCE)
