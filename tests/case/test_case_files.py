"""Case files mean what the manual says, however they were saved, and a mistake is named."""

import re
from math import pi
from pathlib import Path

import pytest

from agfgen import AgfgenError, AgfgenWarning, assemble, ds, dx
from agfgen.case import memory
from agfgen.case.reader import Case

GRID = "[grid]\nlower = [0, 0]\nupper = [2, 1]\ncells = [16, 8]\n"
BALL = "ball = { center = [1, 0.5], radius = 0.25 }"
BOX = "box = { lower = [0.25, 0.25], upper = [1, 0.75] }"
CASE = f"""{GRID}
[[solid]]
name = "rod"
{BALL}

[flow]
viscosity = 2

[boundary]
xmin = {{ velocity = ["y*(1 - y)", 0] }}
xmax = {{ traction = [0, 0] }}
"*" = {{ velocity = [0, 0] }}
"""


@pytest.fixture
def read(tmp_path):
    def read(content, cells=None):
        (tmp_path / "case.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return Case(tmp_path / "case.toml", cells)

    return read


def solved(case):
    return case.solve(case.problem(case.domain()), {})


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings(read, encoding, mark, newline):
    case = read((mark + CASE.replace("rod", "Düse").replace("\n", newline)).encode(encoding))
    assert (case.shape.wall_names, case.grid.cells) == (("Düse",), (16, 8))


@pytest.mark.parametrize("comment, encoding", [("20 °C", "cp1252"), ("вязкость", "cp1251"), ("粘度、表", "shift_jis")])
def test_code_page_in_a_comment_is_harmless(read, comment, encoding):
    assert read(f"# {comment}\n{CASE}".encode(encoding)).grid.cells == (16, 8)


@pytest.mark.parametrize(
    "name, encoding", [("труба", "cp1251"), ("表", "cp932"), ("圆柱", "gbk"), ("👩\u200d🔬", "utf-8")]
)
def test_declared_code_page(read, name, encoding):
    assert read(f"# encoding: {encoding}\n{CASE.replace('rod', name)}".encode(encoding)).shape.wall_names == (name,)


@pytest.mark.parametrize("name, encoding", [("表面", "cp932"), ("ソ", "cp932"), ("乗客", "gbk"), ("功能", "cp950")])
def test_a_code_page_that_breaks_the_syntax_is_named_with_a_cure_that_works(read, name, encoding):
    content = CASE.replace("rod", name).encode(encoding)
    with pytest.raises(AgfgenError, match=f"case.toml: The file is not UTF-8.*'# encoding: {encoding}'"):
        read(content)
    for line in (f"# encoding: {encoding}\n", f"# -*- coding: {encoding} -*-\r\n"):
        assert read(line.encode() + content).shape.wall_names == (name,)


def test_a_slip_in_a_legacy_file_is_not_blamed_on_its_code_page(read):
    with pytest.raises(AgfgenError, match=r"case.toml: This is not valid TOML.*viscosity = 2,5"):
        read(f"# 粘度、表\n{CASE}".replace("= 2\n", "= 2,5\n").encode("cp932"))


@pytest.mark.parametrize(
    "content, words",
    [
        (f"```toml\n{CASE}```\n", "Line 1 is the fence of a Markdown code block"),
        (f"Try this:\n\n  ~~~\n{CASE}  ~~~\nGood luck!".encode("utf-16"), "Line 3 is the fence"),
        (f"```\n# 表\n{CASE}```".encode("cp932"), "Line 1 is the fence"),
        (f"{GRID}```", "Line 5 is the fence"),
        (CASE.replace('"rod"', "“rod”"), "left double quotation mark.*plain ASCII"),
        (CASE.replace("[0, 0]", "[−1, 0]"), "minus sign.*plain ASCII"),
        (CASE.replace("viscosity =", "viscosity ＝"), "fullwidth equals sign"),
        (CASE.replace("xmax", "Düse"), "'ü'.*in quotes"),
    ],
    ids=range(8),
)
def test_what_pasting_brings_along_is_named(read, content, words):
    with pytest.raises(AgfgenError, match=f"case.toml: .*{words}"):
        read(content)


def test_a_fence_in_a_string_or_a_comment_is_harmless(read):
    assert read("# ```toml\n" + CASE.replace('"rod"', '"""\n```rod"""')).shape.wall_names == ("```rod",)


def test_pasted_spaces_and_a_stray_byte(read):
    with pytest.warns(AgfgenWarning, match="not UTF-8"):
        case = read(CASE.replace("rod", "Düse").replace("= ", "=\u00a0").encode() + b"# 20 \xb0C")
    assert case.shape.wall_names == ("Düse",)


def test_code_page_in_a_name_is_guessed_aloud(read):
    with pytest.warns(AgfgenWarning, match="Windows-1252"):
        assert read(CASE.replace("rod", "Düse").encode("cp1252")).shape.wall_names == ("Düse",)


@pytest.mark.parametrize(
    "tables, area, inside",
    [
        (f"[[solid]]\n{BALL}", 2 - pi / 16, (0.1, 0.1)),
        (f"[fluid]\n{BOX}", 0.375, (0.3, 0.3)),
        ("[[fluid]]\nhalf_space = { point = [1, 0], normal = [1, 1] }", 0.5, (0.1, 0.1)),
        ("[[fluid]]\ncylinder = { point = [0, 0.5], axis = [1, 0], radius = '1/4' }", 1, (0.1, 0.5)),
        ("[[fluid]]\nlevel_set = 'abs(x - 1) + abs(y - 0.5) - 0.5'", 0.5, (1, 0.5)),
        ("[[fluid]]\nlevel_set = 'if(x < 1, y - 0.25, y - 0.75)'", 1, (1.5, 0.6)),
        (f"[[fluid]]\n{BOX}\n[[fluid]]\n{BALL}", 0.375 + pi / 32, (1.2, 0.5)),
        (f"[[fluid]]\nunion = [{{ {BOX} }}, {{ {BALL} }}]", 0.375 + pi / 32, (1.2, 0.5)),
        (f"[[fluid]]\nintersection = [{{ {BOX} }}, {{ {BALL} }}]", pi / 32, (0.9, 0.5)),
        (f"[[fluid]]\ndifference = [{{ {BOX} }}, {{ {BALL} }}]", 0.375 - pi / 32, (0.3, 0.5)),
        (f"[[fluid]]\n{BOX}\n[[solid]]\n{BALL}", 0.375 - pi / 32, (0.3, 0.5)),
        (f"[[solid]]\ncomplement = {{ {BALL} }}", pi / 16, (1, 0.5)),
        (f"[[fluid]]\n{BOX}\ntranslate = [1, 0]\nscale = 0.5", 0.375 / 4, (1.2, 0.2)),
        (f"[[fluid]]\n{BALL}\nscale = {{ factor = [2, 1], center = [1, 0.5] }}", pi / 8, (1.45, 0.5)),
        (f"[[fluid]]\n{BOX}\ntranslate = [2, 0]\nrotate = {{ degrees = 90 }}", 0.375, (1.3, 0.9)),
        (f"[[fluid]]\n{BOX}\nrotate = {{ radians = 'pi', center = [1, 0.5] }}", 0.375, (1.7, 0.5)),
    ],
)
@pytest.mark.filterwarnings("ignore::agfgen.AgfgenWarning")  # cusps are thinner than a cell
def test_shapes(read, tables, area, inside):
    domain = read(GRID + tables).domain()
    assert assemble(1 * dx(domain=domain)) == pytest.approx(area, rel=1e-6)
    assert domain.contains(inside)


def test_members_inherit_a_name_unless_they_have_one(read):
    domain = read(f"{GRID}[[solid]]\nname = 'body'\nunion = [{{ {BOX} }}, {{ {BALL}, name = 'nose' }}]").domain()
    assert [assemble(1 * ds(name, domain=domain)) for name in ("body", "nose")] == pytest.approx([2, pi / 4], rel=1e-6)


@pytest.mark.parametrize(
    "ends",
    [
        "xmin = { pressure = 48 }\nxmax = { pressure = 0 }",
        "xmin = { traction = ['-48*nx', '-48*ny'] }\nxmax = { traction = [0, 0] }",
        "'*' = { pressure = '48 - 24*x' }",
    ],
)
def test_half_of_poiseuille_flow(read, ends):
    flow = solved(read(f"{GRID}[flow]\nviscosity = 2\n[boundary]\nymin.velocity = [0, 0]\nymax.slip = true\n{ends}"))
    assert flow.flux("xmax") == pytest.approx(24 / (3 * 2))  # G h³ / 3μ


@pytest.mark.slow
def test_options_reach_the_library(read):
    case = read(
        f"version = 1\n{GRID}periodic = ['x']\nroot_fraction = 0.5\n[boundary]\n'*'.velocity = [0, 0]\n"
        "[flow]\norder = 3\nextension = 'standard'\nforce = ['6*y', 0]\n"
        "nitsche_penalty = 90\njump_penalty = 0\nresidual_penalty = 0.01\n"
        "[solver]\nmethod = 'iterative'\ntolerance = 1e-11\nmax_iterations = 500"
    )
    flow = solved(case)
    assert flow.velocity.at((0.3, 0.3)) == pytest.approx([0.3 - 0.3**3, 0], abs=1e-8)  # which takes order 3
    assert flow.iterations > 0 and case.root_fraction == 0.5


@pytest.mark.parametrize("cells, expected", [(40, (40, 20)), (1, (1, 1))])
def test_cells_keep_their_proportions(read, cells, expected):
    assert read(CASE.replace("[16, 8]", "[2e9, 1e9]"), cells).grid.cells == expected


@pytest.mark.parametrize(
    "old, new, key, words",
    [
        ("[grid]", "version = 2\nnovel = 1\n[grid]", "version", "Upgrade agfgen"),
        ("[flow]", "[flows]", "flows", "Did you mean 'flow'"),
        ("viscosity", "Viscocity", "flow.Viscocity", "Did you mean 'viscosity'"),
        ("viscosity = 2", "viscosity = nan", "flow.viscosity", "finite"),
        ("viscosity = 2", "viscosity = true", "flow.viscosity", "must be a number"),
        ("viscosity = 2", "viscosity = 'x'", "flow.viscosity", "unknown here"),
        ("viscosity = 2", "extension = 'standart'", "flow.extension", "Did you mean 'standard'"),
        ("viscosity = 2", "order = 9", "flow.order", "from 2 to"),
        ("viscosity = 2", "order = 4", "flow", "only up to order 3"),
        ("viscosity = 2", "force = ['nx', 0]", "flow.force[1]", "unknown here"),
        ("viscosity = 2", "[solver]\ntolerance = 2", "solver.tolerance", "below 1"),
        ("viscosity = 2", "[solver]\nmethod = 'iterative'\nmax_iterations = 1", "solver", "max_iterations"),
        ("cells = [16, 8]", "", "grid.cells", "missing"),
        ("[16, 8]", "[16.5, 8]", "grid.cells[1]", "whole number"),
        ("[16, 8]", "[1280000, 320000]", "grid.cells", "GB"),
        ("[16, 8]", "8\nperiodic = ['z']", "grid.periodic[1]", "'x', 'y'"),
        ("[16, 8]", "[16, 8]\nperiodic = ['x']", "boundary", "periodic in x"),
        ("[2, 1]", "[2, 0]", "grid.upper", "above"),
        ("0.25", "-1", "solid[1].ball.radius", "positive"),
        ("0.25", "9", "grid or solid", ""),
        ("[1, 0.5]", "[1, 0.5, 0]", "solid[1].ball.center", "list of 2"),
        ("center", "centre", "solid[1].ball.centre", "Did you mean 'center'"),
        (BALL, f"{BALL}\n{BOX}", "solid[1]", "ball and box together"),
        (BALL, f"{BALL}\nscale = 0", "solid[1].scale", "zero"),
        (BALL, f"{BALL}\nrotate = 30", "solid[1].rotate", "degrees"),
        (BALL, "union = []", "solid[1].union", "1 or more"),
        ("xmax =", "rods =", "boundary.rods", "Did you mean 'rod'"),
        ("traction = [0, 0]", "slip = false", "boundary.xmax.slip", "slip = true"),
        ("traction", "velocity", "boundary", ""),
        ('"*"', "ymin", "boundary", "'ymax', 'rod'"),
        ("y*(1 - y)", "sqrt(y - 0.5)", "boundary.xmin", "finite"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(read, old, new, key, words):
    with pytest.raises(AgfgenError, match=re.escape(f"case.toml: {key}: ") + ".*" + re.escape(words)):
        solved(read(CASE.replace(old, new)))


@pytest.mark.parametrize(
    "content, words",
    [
        (b"", "grid: This table is missing"),
        (b"a = 1\nb = 1,5\n", "line 2.*b = 1,5"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not a text file"),
        (CASE.encode("utf-16")[:-1], "damaged"),
        (b"# encoding: hex\n# \xff", "cannot be read as hex"),
        (b"#" * 2_000_001, "larger than 2 MB"),
        (b"a = " + b"[" * 5000, "too deeply"),
        (b"a." * 50_000 + b"a = 1", "too deeply"),
        (b"a = " + b"9" * 5000, "too many digits"),
        (b"version = 0x" + b"f" * 5000, "at most"),
        (GRID + "[solid" + ".complement" * 30 + "]", "20 deep"),
    ],
    ids=range(11),
)
def test_files_that_are_no_case(read, content, words):
    with pytest.raises(AgfgenError, match=f"case.toml: .*{words}"):
        read(content)


def test_memory_is_estimated_from_the_fluid_alone(read, monkeypatch):
    monkeypatch.setattr(memory, "usable_memory", lambda: 10**9)
    fine = GRID.replace("[16, 8]", "[500, 300]")  # 150,000 cells with 8 + 3 unknowns each
    with pytest.raises(AgfgenError, match=r"grid.cells: .*1,650,000 unknowns.* 1\.9 GB"):
        read(fine)
    assert read(f"{fine}[[fluid]]\n{BOX}").grid.cells == (500, 300)


def test_the_manual_holds_valid_cases(read):
    page = (Path(__file__).parents[2] / "docs" / "cases.md").read_text(encoding="utf-8")
    whole, shapes, materials, refinements = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert read(whole).shape.wall_names == ("cylinder",)
    assert read(whole + shapes).shape.wall_names == ("channel", "cylinder", "vane", "nose")
    assert read(whole + materials, cells=64).domain().materials == ["oil", "bulk"]
    assert read(whole + refinements, cells=32).domain().mesh.levels == [0, 1, 2, 3]


def test_a_large_open_flow_needs_less_memory_than_one_that_is_all_wall(read, monkeypatch):
    monkeypatch.setattr(memory, "usable_memory", lambda: 10**10)
    grid = "[grid]\nlower = [0, 0, 0]\nupper = [1, 1, 1]\ncells = 90\n"  # 20 million unknowns
    assert read(grid).grid.cells == (90, 90, 90)
    with pytest.raises(AgfgenError, match=r"grid.cells: .* GB"):
        read(f'{grid}[[solid]]\nlevel_set = "sin(40*x) + 0.5"')
