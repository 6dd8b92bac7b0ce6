"""Imports run one way, each package keeps to what it may know, and C stays in the templates."""

import ast
import graphlib
import inspect
import re
import typing
from pathlib import Path

import pytest

import agfgen

PACKAGE = Path(__file__).parents[2] / "agfgen"
LAYERS = [
    *("errors", "arrays", "checks", "parallel", "progress", "elements", "forms", "codegen", "jit", "shapes", "mesh"),
    *("cut", "domain", "spaces", "assembly", "linalg", "solvers", "problems", "io", "viz", "case", "generate"),
    *("__init__", "cli", "__main__"),
]
C_CODE = re.compile(
    r"#\s*(include\s*[<\"]|define \w|pragma \w|ifn?def \w)"
    r"|\b(void|double|float|int|u?int\d+_t)[ *]+\w+\s*(\([^)]*\)\s*[{;]|=[^;\n]*;|\[\w*\]\s*[;=]|;$)"
    r"|\bfor\s*\([^;)]*;[^;)]*;"
    r"|\btypedef\s+struct\b",
    re.MULTILINE,
)


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


TREES = {module_name(path): ast.parse(path.read_text(encoding="utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}


def imports(tree):
    """The package's modules that are imported anywhere, even inside a function."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would hide from these tests"
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {member if member in TREES else node.module for member in members}
    return found & TREES.keys()


def layer(module):
    return LAYERS.index([*module.split("."), "__init__"][1])


def test_imports_follow_the_layers():
    edges = [(module, other) for module, tree in TREES.items() for other in imports(tree)]
    assert ("agfgen.jit.cache", "agfgen.codegen.source") in edges
    assert [(module, other) for module, other in edges if layer(other) > layer(module)] == []


def test_imports_have_no_cycle():
    order = graphlib.TopologicalSorter({module: imports(tree) for module, tree in TREES.items()}).static_order()
    assert sorted(order) == sorted(TREES)


def attributes_read(packages):
    """Pairs of a module and what it reads, such as `space.domain.grid.cells`."""
    return [
        (module, ast.unparse(node))
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if module.split(".")[1:2] in ([package] for package in packages) and isinstance(node, ast.Attribute)
    ]


def test_nothing_past_the_geometry_computes_with_grid_positions():
    positional = re.compile(r"(\.positions|\.grid_cells|grid\.spacing|grid\.cells|leaves\.levels)$")
    assert any(positional.search(text) for _, text in attributes_read(["domain"]))
    found = attributes_read(["spaces", "assembly", "linalg", "solvers", "problems", "viz"])
    # A picture takes its resolution from the grid's counts of cells.
    assert {(module, text) for module, text in found if positional.search(text)} == {
        ("agfgen.viz.planes", "domain.grid.cells")
    }


def test_at_most_a_fifth_of_the_modules_know_of_ranks():
    of_ranks = {f"agfgen.parallel.{name}" for name in ("world", "rows", "halo", "launch")}
    modules = [module for module, tree in TREES.items() if len(tree.body) > 1]
    knowing = [module for module in modules if module in of_ranks or imports(TREES[module]) & of_ranks]
    assert "agfgen.spaces.dofmap" in knowing
    assert len(knowing) <= len(modules) / 5
    assert [module for module in knowing if layer(module) in map(LAYERS.index, ("shapes", "cut", "problems"))] == []


def test_no_private_name_is_imported_from_another_module():
    imported = [
        (module, f"{node.module}.{alias.name}")
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    ]
    assert [(module, name) for module, name in imported if re.search(r"\._[a-z]", name, re.IGNORECASE)] == []


@pytest.mark.parametrize("name", agfgen.__all__)
def test_public_names_document_and_type_their_parameters(name):
    thing = getattr(agfgen, name)
    text = inspect.getdoc(thing)
    assert ">>> " in text
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return
    documented = re.findall(r"\w+", " ".join(re.findall(r"^([*\w][*\w, ]*)(?: :.*)?$", text, re.MULTILINE)))
    for parameter in inspect.signature(thing).parameters.values():
        assert parameter.annotation not in (inspect.Parameter.empty, typing.Any, "Any"), parameter
        assert parameter.name in documented or (name, parameter.name) == ("write", "unnamed"), parameter
    assert inspect.isclass(thing) or "Returns" in text or name in ("save", "write")


def test_no_c_sits_in_python_strings():
    strings = [
        (module, node.value)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    assert [(module, text) for module, text in strings if C_CODE.search(text)] == []


@pytest.mark.parametrize(
    "text", ["#include <math.h>", "void f(int n) {", "double t0 = x * y;", "for (i = 0; i < n; i++)", "int64_t size;"]
)
def test_c_would_be_noticed(text):
    assert C_CODE.search(text)


def test_no_text_can_reach_eval_or_a_shell():
    found = []
    for module, tree in TREES.items():
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            name = ast.unparse(call.func)
            banned = name in ("eval", "exec", "os.system", "os.popen") or name.endswith("parse_expr")
            if banned or any(keyword.arg == "shell" for keyword in call.keywords):
                found.append(f"{module}:{call.lineno}")
    assert found == []
