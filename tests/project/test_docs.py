"""The manual's Python runs, its links lead somewhere, and its names and messages are those of the code."""

import ast
import re
from pathlib import Path
from unittest.mock import patch
from urllib.parse import unquote, urlsplit

import pytest

import agfgen
from agfgen.elements import element
from agfgen.shapes.base import Shape
from agfgen.spaces.space import FAMILIES

ROOT = Path(__file__).parents[2]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [
        ROOT / "README.md",
        ROOT / "CONTRIBUTING.md",
        ROOT / "CHANGELOG.md",
        *sorted(ROOT.glob("docs/**/*.md")),
    ]
}
REFERENCE = "".join(text for page, text in PAGES.items() if page.startswith("docs/reference/"))
SLOW_PAGES = {"docs/flows.md", "docs/output.md", "docs/surfaces.md"}
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
ANY_BLOCK = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)


def anchors(text):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)$", ANY_BLOCK.sub("", text), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    target = page.parent / unquote(link.path) if link.path else page
    if link.fragment and target.suffix == ".md" and target.is_file():
        return unquote(link.fragment) in anchors(target.read_text(encoding="utf-8"))
    return target.exists()


def wording(node):
    """A string of the source, with … for each value that is put into it."""
    if isinstance(node, ast.JoinedStr):
        return "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def strings_of(path):
    """All but docstrings, which may repeat a message that the code no longer gives."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    return {wording(node) for node in nodes if node not in docstrings}


@pytest.fixture
def tables_restored():
    """CONTRIBUTING.md adds a family and a shape, which no other test may see."""
    with patch.dict(element._DEGREE), patch.dict(FAMILIES), patch.dict(Shape.kinds):  # noqa: SLF001
        yield


@pytest.mark.usefixtures("tables_restored")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] if page in SLOW_PAGES else [])
        for page, text in PAGES.items()
        if "```python" in text
    ],
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = PAGES[page], {"__name__": "__main__"}
    blocks = list(PYTHON_BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "a block is indented or not closed, so it would not be run"
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that a traceback shows the page's own lines
        exec(compile(padding + block[1], ROOT / page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES)
def test_relative_links_and_pictures_exist(page):
    prose = re.sub(r"`[^`\n]*`", "", ANY_BLOCK.sub("", PAGES[page]))
    links = map(urlsplit, re.findall(r'(?:\]\(|\bsrc=")([^)"\s]+)', prose))
    assert [link.geturl() for link in links if not link.scheme and not leads_somewhere(ROOT / page, link)] == []


def test_the_reference_has_an_entry_for_each_public_name():
    assert sorted(re.findall(r"^::: agfgen\.(\w+)$", REFERENCE, re.MULTILINE)) == sorted(agfgen.__all__)


@pytest.mark.slow
def test_the_site_builds_and_shows_just_the_listed_members(python, tmp_path):
    pytest.importorskip("mkdocstrings", reason="it needs the extra agfgen[docs]")
    python.output("-m", "mkdocs", "build", "--strict", "-f", ROOT / "mkdocs.yml", "-d", tmp_path / "site")
    html = "".join(path.read_text(encoding="utf-8") for path in tmp_path.glob("site/reference/*.html"))
    listed = set()
    for owner, members in re.findall(r"^::: (\S+)(?:\n.*\n +members: \[(.*)\])?", REFERENCE, re.MULTILINE):
        listed |= {owner, *(f"{owner}.{member}" for member in members.replace(",", " ").split())}
    assert set(re.findall(r'<h\d id="(agfgen\.[\w.]+)"', html)) == listed


def test_quoted_messages_occur_in_the_source():
    rows = [line for line in PAGES["docs/errors.md"].splitlines() if line.startswith("| ")]
    quotes = [row.split("`")[1] for row in rows if not row.startswith("| Message |")]
    source = "\n".join(text for path in ROOT.glob("agfgen/**/*.py") for text in strings_of(path))
    patterns = {quote: ".*".join(map(re.escape, quote.strip("… ").split("…"))) for quote in quotes}
    assert quotes
    assert [quote for quote, pattern in patterns.items() if not re.search(pattern, source)] == []


def test_quoted_paths_exist():
    quoted = re.compile(r"(?<![\w/.~-])(?:agfgen|benchmarks|docs|examples|templates|tests)/[\w/.]*[\w/]")
    missing = [
        (page, path) for page, text in PAGES.items() for path in quoted.findall(text) if not (ROOT / path).exists()
    ]
    assert missing == []
