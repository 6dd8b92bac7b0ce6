"""The manual's Python runs, and its links lead somewhere."""

import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parents[2]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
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


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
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
