"""The command, and the folders that `agfgen generate` writes."""

import errno
import importlib.util
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import agfgen as ag
from agfgen.cli import kernel_folder, main
from agfgen.codegen import source as sources
from agfgen.codegen.kernels import constraint_source
from agfgen.elements.element import Element
from agfgen.jit.compiler import find_compiler
from agfgen.jit.library import Library, recording

SCRIPT = """
from sympy import sin
from sympy.abc import x, y
from agfgen import *

blob = LevelSet(x**4 + y**4 - 0.5)
domain = Domain(Grid((-1, -1), (1, 1), 12), blob)
V = FunctionSpace(domain, "Q", 1)
u, v = TrialFunction(V), TestFunction(V)
a = dot(grad(u), grad(v)) * dx + u * v * ds
equation = a == sin(x * y) * v * dx
unused = LevelSet(x**6 + sin(y))
if __name__ == "__main__":
    assemble(x**3 * dx(domain=domain))
    assemble(y**5 * dx(domain=domain))
"""
ORDER_1 = ("--dim", 2, "--order", 1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def generate(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder. It must succeed, or else fail in one line that holds `error`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, error=None):
        status, printed = main(["generate", *map(str, arguments)]), capsys.readouterr()
        assert (status, printed.err.count("\n")) == ((1, 1) if error else (0, 0)), printed.err
        assert (error or "") in printed.err
        return printed.out

    return run


@pytest.fixture
def out(tmp_path):
    return tmp_path / "generated"


@pytest.fixture
def shipped(out, monkeypatch):
    """Makes `out` the project's own folder."""

    def shipped_text(source):
        """As a new process would find it, since each reads the index only once."""
        spec = importlib.util.find_spec(sources.__name__)
        fresh = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(fresh)
        fresh.GENERATED = out
        return fresh.Source.shipped_text(source)

    monkeypatch.setattr(sources.Source, "shipped_text", shipped_text)
    monkeypatch.setattr(kernel_folder, "GENERATED", out)
    return out


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["--version"], 0, f"agfgen {ag.__version__}"),
        (["--help"], 0, "generate"),
        (["generate", "--help"], 0, "--check"),
        ([], 2, "COMMAND"),
        (["generate", "--dim", "4"], 2, "--dim"),
        (["generate", "--order", "0"], 2, "--order"),
    ],
)
def test_usage(arguments, status, text, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == status
    assert text in "".join(capsys.readouterr())


def test_ctrl_c_exits_130_with_no_traceback(python, tmp_path, out):
    (tmp_path / "stop.py").write_text("raise KeyboardInterrupt")
    done = python.run("-m", "agfgen", "generate", "stop.py")
    assert (done.returncode, done.stderr, out.exists()) == (130, "agfgen: interrupted\n", False)


@pytest.mark.slow
def test_output_is_repeatable(python, tmp_path):
    (tmp_path / "forms.py").write_text(SCRIPT)
    python.output("-m", "agfgen", "generate", "--out", "a", PYTHONHASHSEED=1)
    python.output("-m", "agfgen", "generate", "forms.py", "--out", "a", PYTHONHASHSEED=1)
    for arguments in (["forms.py"], ["--dim", 3], ["--dim", 2, "--order", 2]):
        python.output("-m", "agfgen", "generate", *arguments, "--out", "b", PYTHONHASHSEED=2, AGFGEN_THREADS=1)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert {"constraints_q2_2d.c", "constraints_s2_3d.c", "stokes_q2_matrix_cell_3d.c"} < set(contents(tmp_path / "a"))


@pytest.mark.parametrize("extension", ["serendipity", pytest.param("standard", marks=pytest.mark.slow)])
def test_the_shipped_files_are_those_that_stokes_asks_for(extension, generate, shipped):
    generate("--dim", 2)
    domain = ag.Domain(ag.Grid((0, 0), (2, 1), (24, 12)), ~ag.Ball((1, 0.5), 0.27, name="disc"))
    conditions = {"velocity": {"xmin": (1, 0), "*": (0, 0)}, "traction": {"xmax": (0, 0)}, "slip": ["disc"]}
    with recording() as loaded:
        problem = ag.Stokes(domain, 2, extension, 0.3, force=(0, -9.8), **conditions)
        for form in problem.forms:
            ag.assemble(form)
    flow = problem.solve()
    with recording() as later:
        flow.force("*"), flow.flux("*")
    wanted = [source for source in loaded + later if source.template.startswith(("forms/", "elements/"))]
    assert len(wanted) > 20
    assert {source.name for source in wanted if source.shipped_text() != source.render()} == set()
    assert not list(shipped.glob("*.h"))


def test_the_runtime_compiles_from_the_shipped_folder(generate, shipped, tmp_path, monkeypatch):
    def weights():
        values = np.zeros(4)
        Library(constraint_source(Element("Q", 1, 2))).constraints(1, np.array([2.0, 3.0]), values)
        return values.tolist()

    monkeypatch.setenv("AGFGEN_CACHE", str(tmp_path / "cache"))
    generate(*ORDER_1)
    assert weights() == [2, -3, -4, 6]
    (shipped / "constraints_q1_2d.c").write_text(
        "int agf_constraints(long n, void *o, double *w) { w[0] = 7; return 0; }"
    )
    assert weights() == [7, 0, 0, 0]
    index = json.loads((shipped / "index.json").read_text())
    for unusable in (index | {"generator": "another"}, [], {}):
        (shipped / "index.json").write_text(json.dumps(unusable))
        assert weights() == [2, -3, -4, 6]


def test_a_script_gives_named_files_that_compile_on_their_own(generate, out, tmp_path, monkeypatch):
    Path("My forms.py").write_text(SCRIPT)
    generate("My forms.py")
    kinds = ["a_cell_2d", "a_boundary_2d", "equation_cell_2d", "blob_level_set_2d", "unused_level_set_2d"]
    elements = {"constraints_q1_2d", "integrate_q1_q1_2d", "integrate_q1_p0_2d"}
    expected = elements | {f"my_forms_{kind}" for kind in [*kinds, "cell_2d", "cell_2d_2"]}
    assert {path.stem for path in out.glob("*.c")} == expected
    monkeypatch.setattr("agfgen.jit.compiler.TEMPLATES", tmp_path / "absent")
    for path in out.glob("*.c"):
        find_compiler().build(path, tmp_path / f"{path.stem}.so")
    assert {path.stem for path in tmp_path.glob("*.so")} == expected


def test_a_script_runs_as_python_would_run_it(generate, out, tmp_path):
    Path("case").mkdir()
    Path("case/neighbour_of_forms.py").write_text("from agfgen import *\nbox = Domain(Grid((0, 0), (1, 1), 4))")
    Path("case/flow.py").write_text(
        "import os, sys\nfrom neighbour_of_forms import *\nassert len(sys.argv) == 1\nos.chdir('case')\n"
        "cavity = Stokes(box, velocity={'*': (0, 0)})\nsys.exit()"
    )
    before = sys.argv[:], sys.path[:]
    generate("case/flow.py")
    assert (out / "flow_cavity_cell_2d.c").is_file()
    assert (sys.argv, sys.path) == before


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("a = 1", "forms.py has no forms"),
        ("\n1 / 0", "forms.py, line 2: ZeroDivisionError"),
        ("a = (", "SyntaxError"),
        ("raise SystemExit(3)", "line 1: SystemExit: 3"),
        ("import agfgen\nagfgen.Ball((0, 0), -1)", "line 2: The ball's radius must be positive"),
        (SCRIPT + "bad = u * u * v * dx", "forms.py, in bad: "),
    ],
    ids=["empty", "raises", "syntax", "exits", "input", "nonlinear"],
)
def test_a_bad_script_writes_nothing(text, error, generate, out):
    Path("forms.py").write_text(text)
    generate("forms.py", error=error)
    assert not out.exists()


def test_bad_arguments_write_nothing(generate, tmp_path):
    Path("file").write_text("mine")
    generate("absent.py", error="There is no script absent.py")
    generate("file", "--dim", 2, error="either the script, or --dim")
    generate(*ORDER_1, "--out", "file", error="Give --out a folder")
    generate(*ORDER_1, "--out", "file/below", error="Not a directory")
    assert contents(tmp_path) == {"file": b"mine"}


def test_only_a_sets_own_stale_files_are_removed(generate, out):
    generate(*ORDER_1)
    (out / "forms_notes.c").write_text("mine")
    kept = contents(out)
    Path("forms.py").write_text(SCRIPT)
    generate("forms.py")
    Path("forms.py").write_text("import agfgen, sympy.abc\nring = agfgen.LevelSet(sympy.abc.z**4 - 1)")
    generate("forms.py", "--check", error="stale")
    generate("forms.py")
    now = contents(out)
    assert {name for name in now | kept if now.get(name) != kept.get(name)} == {
        "index.json",
        "forms_ring_level_set_3d.c",
    }


@pytest.mark.parametrize("name", ["constraints_q1_2d.c", "agfgen.h", "index.json"])
def test_a_users_file_is_never_overwritten(name, generate, out):
    out.mkdir()
    (out / name).write_text("{}")
    generate(*ORDER_1, error=name)
    assert contents(out) == {name: b"{}"}


def test_an_index_cannot_name_files_outside_its_folder(generate, out):
    generate(*ORDER_1)
    Path("mine.c").write_text("mine")
    index = json.loads((out / "index.json").read_text())
    (out / "index.json").write_text(json.dumps(index | {"headers": ["../mine.c"]}))
    generate(*ORDER_1, error="damaged")
    assert Path("mine.c").read_text() == "mine"


@pytest.mark.parametrize("name", ["constraints_s1_2d.c", "agfgen.h"])
def test_check_finds_what_is_stale_and_writes_nothing(name, generate, out):
    generate(*ORDER_1, "--check", error="stale")
    assert not out.exists()
    generate(*ORDER_1)
    assert "up to date" in generate(*ORDER_1, "--check")
    (out / name).write_text("edited")
    generate(*ORDER_1, "--check", error=name)
    assert (out / name).read_text() == "edited"
    assert "1 files written" in generate(*ORDER_1)


def test_what_another_generator_wrote_is_kept_but_not_compiled(generate, shipped, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(kernel_folder, "generator_digest", lambda: "older")
        generate("--dim", 3, "--order", 1)
    assert "--dim 3 --order 1" in generate(*ORDER_1)
    assert (shipped / "constraints_q1_3d.c").is_file()
    assert [bool(constraint_source(Element("Q", 1, dim)).shipped_text()) for dim in (2, 3)] == [True, False]
    generate(*ORDER_1, "--check", error="--dim 3 --order 1")
    generate("--order", 1)
    assert "up to date" in generate(*ORDER_1, "--check")


def test_a_full_disk_leaves_the_folder_as_it_was(generate, out, monkeypatch):
    def write_half(path, data, write=Path.write_bytes):
        write(path, data[: len(data) // 2])
        if "index" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")

    generate(*ORDER_1)
    before = contents(out)
    monkeypatch.setattr(Path, "write_bytes", write_half)
    generate("--order", 1, error="No space left")
    assert contents(out) == before
