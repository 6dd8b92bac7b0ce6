"""Nothing is imported before it is needed, and kernels are compiled before they are."""

import ast
import threading
from pathlib import Path

import pytest

import agfgen as ag
from agfgen.jit import ahead, cache
from agfgen.jit.compiler import Compiler
from agfgen.jit.library import recording
from agfgen.jit.staples import OUTPUT, STAPLES, TEAM
from agfgen.problems.foresight import flow_kernels


def test_help_needs_no_large_library(python):
    script = (
        "import sys, agfgen.cli\n"
        "try: agfgen.cli.main(['--help'])\n"
        "except SystemExit: print({'sympy', 'scipy', 'cffi', 'matplotlib'} & set(sys.modules))"
    )
    assert python.output("-c", script).endswith("set()")


def test_type_checkers_see_the_names_that_are_there():
    tree = ast.parse(Path(ag.__file__).read_text(encoding="utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    declared = {alias.name: node.module for node in block.body for alias in node.names}
    assert sorted(declared) == sorted(ag.__all__) and set(declared) < set(dir(ag))
    for name, module in declared.items():
        assert getattr(ag, name) is getattr(__import__(module, fromlist=[name]), name)
    with pytest.raises(AttributeError, match="Stoks"):
        _ = ag.Stoks


@pytest.mark.parametrize("dim, cells", [(2, 6), (2, 48), (3, 8)])
def test_a_flow_needs_each_kernel_that_is_foreseen(dim, cells):
    with recording() as used:
        domain = ag.Domain(ag.Grid([0] * dim, [1] * dim, cells), ~ag.Ball([0.5] * dim, 0.23, name="ball"))
        problem = ag.Stokes(domain, velocity={"*": 0, "xmin": (1,) * dim}, traction={"xmax": 0})
        problem.solve().force("ball")
    foreseen = set(flow_kernels(dim, 2, "serendipity", problem.space.dim))
    if cells > 6:
        foreseen |= set(STAPLES) - {OUTPUT}
    assert [source.name for source in foreseen - set(used)] == []


def test_a_kernel_in_the_making_is_awaited_and_not_built_twice(tmp_path, monkeypatch):
    monkeypatch.setenv("AGFGEN_CACHE", str(tmp_path))
    monkeypatch.setenv("AGFGEN_THREADS", "2")
    builders = []
    has_started = threading.Event()
    build = Compiler.build

    def noted(compiler, source, library):
        if source.name == f"{TEAM.name}.c":
            builders.append(threading.current_thread())
            has_started.set()
        build(compiler, source, library)

    monkeypatch.setattr(Compiler, "build", noted)
    ahead.compile_ahead([TEAM])
    assert has_started.wait(60)
    assert cache.compiled(TEAM).is_relative_to(tmp_path)
    assert len(builders) == 1 and builders[0] is not threading.current_thread()


def test_load_alone_knows_every_kind_of_shape(python):
    kinds = "from agfgen.shapes.base import Shape; print(sorted(kind.__name__ for kind in Shape.__subclasses__()))"
    alone = python.output("-c", f"from agfgen import load; {kinds}")
    assert "Surface" in alone and alone == python.output("-c", f"from agfgen import *; {kinds}")
