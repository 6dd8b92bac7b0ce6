"""[[material]] and [[patch]] in a case file."""

import pytest

import agfgen as ag
from agfgen.case.reader import Case

CASE = """
[grid]
lower = [0, 0]
upper = [1, 1]
cells = 8
periodic = ["x"]
[[material]]
name = "oil"
half_space = { point = [0, 0.43], normal = [0, 1] }
[[patch]]
name = "pad"
box = { lower = [0.2, -1], upper = [0.53, 0.1] }
[[refine]]
where = "oil"
[flow]
viscosity = { oil = 5, "*" = 1 }
[boundary]
ymax = { velocity = [1, 0] }
pad = { velocity = [0, 0] }
ymin = { velocity = [0, 0] }
"""


def flow_of(folder, text):
    (folder / "case.toml").write_text(text)
    case = Case(folder / "case.toml")
    return case.solve(case.problem(case.domain()), {})


def test_sheared_layers_pull_on_a_patch(tmp_path):
    stress = 1 / (0.43 / 5 + 0.57)
    assert flow_of(tmp_path, CASE).force("pad")[0] == pytest.approx(0.33 * stress, rel=1e-7)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('{ oil = 5, "*" = 1 }', "{ oil = 5 }", "no value for 'bulk'"),
        ("{ oil = 5,", "{ oyl = 5,", "flow.viscosity.oyl"),
        ("{ oil = 5,", "{ oil = -5,", "flow.viscosity.oil"),
        ('name = "oil"\n', "", r"material\[1\].name"),
        (
            "[[patch]]",
            '[[material]]\nname = "oil"\nlevel_set = "x - 0.5"\n[[patch]]',
            "'oil' is the name of two tables",
        ),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(ag.AgfgenError, match=message):
        flow_of(tmp_path, CASE.replace(old, new))
