"""[[refine]] means what `Domain.refine` does, and a mistake in it is named."""

import re
import warnings

import pytest

import agfgen as ag
from agfgen.case import memory
from agfgen.case.reader import Case

CASE = """
[grid]
lower = [0, 0]
upper = [2, 1]
cells = [16, 8]
[[solid]]
name = 'the "rod"'
ball = { center = [1, 0.5], radius = 0.25 }
[boundary]
"*" = { velocity = [0, 0] }
"""
ROD = 'the "rod"'
BOX = ag.Box((0.2, 0.2), (0.6, 0.4))


@pytest.fixture
def domain_of(tmp_path):
    def domain_of(text):
        (tmp_path / "case.toml").write_text(text)
        return Case(tmp_path / "case.toml").domain()

    return domain_of


@pytest.mark.parametrize(
    "tables, calls",
    [
        (f"[[refine]]\nwhere = '{ROD}'", [(ROD, 1)]),
        (f"[refine]\nwhere = ['{ROD}', 'xmin']\nlevels = 2", [((ROD, "xmin"), 2)]),
        ("[[refine]]\nwhere = 'xmin'\nlevels = 0", []),
        (
            "[[refine]]\nbox = { lower = [0.2, 0.2], upper = [0.6, 0.4] }\ntranslate = [1, 0]\nlevels = '1 + 2'\n"
            "[[refine]]\nwhere = 'ymax'",
            [(BOX.translate((1, 0)), 3), ("ymax", 1)],
        ),
    ],
)
def test_tables_are_calls(domain_of, tables, calls):
    expected = ag.Domain(ag.Grid((0, 0), (2, 1), (16, 8)), ~ag.Ball((1, 0.5), 0.25, name=ROD))
    for call in calls:
        expected = expected.refine(*call)
    assert repr(domain_of(CASE + tables)) == repr(expected)


@pytest.mark.parametrize(
    "table, words",
    [
        ("levels = 2", r"refine\[1\]: Give one of where, ball"),
        ("where = 'xmin'\nlevel_set = 'x'", "not where and level_set together"),
        ("where = 'xmin'\ntranslate = [1, 0]", r"refine\[1\].translate: There is no such key"),
        ("where = 'xmin'\nlevel = 2", r"refine\[1\].level: .*levels"),
        ("where = 'xmni'", r"refine\[1\]: The domain has no boundary named 'xmni'. Did you mean 'xmin'"),
        ("where = 3", r"refine\[1\].where: This must be a boundary's name"),
        ("where = []", r"refine\[1\].where: This list is empty"),
        ("where = 'xmin'\nlevels = -1", r"refine\[1\].levels: This must be zero or more"),
        ("where = 'xmin'\nlevels = 0.5", r"refine\[1\].levels: This must be a whole number"),
        ("where = 'xmin'\nlevels = 99", r"refine\[1\]: 99 levels are too many"),
        ("ball = { center = [1, 0.5] }", r"refine\[1\].ball.radius: This key is missing"),
        ("level_set = 'x - 1'\nlevels = 15", r"refine\[1\]: The refinement would give about [\d,]+ cells"),
    ],
)
def test_mistakes_are_named(domain_of, table, words):
    with pytest.raises(ag.AgfgenError, match=words):
        domain_of(f"{CASE}[[refine]]\n{table}")


@pytest.mark.parametrize("levels, key", [(3, "refine"), (5, r"refine\[1\]")])
def test_cells_whose_flow_cannot_fit_are_refused(domain_of, monkeypatch, levels, key):
    """There is room for 5,000 cells. A count far past that is refused before the cells are cut."""
    monkeypatch.setattr(memory, "usable_memory", lambda: memory.idle_memory() + 55e6)
    with pytest.raises(ag.AgfgenError, match=rf"{key}: About [\d,]+ wet cells give about .* fewer levels"):
        domain_of(f"{CASE}[[refine]]\nlevel_set = 'x - 5'\nlevels = {levels}")


@pytest.mark.parametrize("name, key", [("wire", "where"), (ROD, "box")])
def test_the_table_in_the_warning_cures_it(domain_of, name, key):
    """The wire's name is the better advice, unless a long wall shares it."""
    text = f"{CASE}[[solid]]\nname = '{name}'\nball = {{ center = [0.3, 0.7], radius = 1e-4 }}\n"
    with pytest.warns(ag.AgfgenWarning, match="does not resolve") as caught:
        domain_of(text)
    ((place, levels),) = re.findall(
        rf"a \[\[refine\]\] table with ({key} = .*) and (levels = \d+)$", str(caught[0].message)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert domain_of(f"{text}[[refine]]\n{place}\n{levels}").mesh.forest.depth
