"""The expression parser gives what Python's arithmetic gives, and refuses everything else."""

import math
import re

import pytest
import sympy as sp

from agfgen import AgfgenError
from agfgen.case import effort
from agfgen.case.expression import parse

VARIABLES = {name: sp.Symbol(name, real=True) for name in "xy"}
X, Y = 0.3, -0.7
FUNCTIONS = "sqrt exp log sin cos tan asin acos atan sinh cosh tanh asinh atanh erf"


@pytest.mark.parametrize(
    "text, expected",
    [
        ("1 + 2*x - y/4", 1 + 2 * X - Y / 4),
        ("x - y - 1", X - Y - 1),
        ("x/y/2", X / Y / 2),
        ("-x^2", -0.09),
        ("y**3", -0.343),
        ("2^3^2*x", 512 * X),
        ("2^-x", 2**-X),
        ("x^(1/3) + x^1.5", X ** (1 / 3) + X**1.5),
        (".5e1*pi*x + 1.", 5 * math.pi * X + 1),
        ("2×π − x", 2 * math.pi - X),
        ("abs(y) + sign(y)", -0.3),
        ("min(x, y, 0) * max(x, 2)", -1.4),
        ("atan2(y, x)", math.atan2(Y, X)),
        ("acosh(1 + x)", math.acosh(1.3)),
        ("if(x < 0.5, 1, 2)", 1),
        ("if(0 <= x < 0.2, 1, 2)", 2),
        ("if(x > 0 or y > 0 and x > 1, 1, 2)", 1),
        ("if(not (x > 0 or y >= 0), 1, if(y < 0, x, 3))", X),
        *((f"{name}(x)", getattr(math, name)(X)) for name in FUNCTIONS.split()),
    ],
)
def test_values(text, expected):
    symbolic = parse(text, VARIABLES).subs({VARIABLES["x"]: X, VARIABLES["y"]: Y})
    constant = parse(re.sub(r"\bx\b", f"({X})", re.sub(r"\by\b", f"({Y})", text)), {})
    assert [float(symbolic), constant] == pytest.approx([expected, expected], rel=1e-13)


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "missing at the end"),
        ("(x", "')' is missing"),
        ("2x", "product with *"),
        ("1,5", "with a point"),
        ("sine(x)", "Did you mean 'sin'"),
        ("X", "Did you mean 'x'"),
        ("z", "'z' is unknown"),
        ("sin x", "needs brackets"),
        ("sin(x, y)", "one argument"),
        ("min(x)", "two or more"),
        ("x < 1", "no number"),
        ("if(x, 1, 2)", "comparison"),
        ("if(x < 1, 2)", "two values"),
        ("x/(y - y)", "divides by zero"),
        ("sqrt(-1)", "not a real"),
        ("(-8)^(1/3)", "not a real"),
        ("__import__('os')", "unknown"),
        ("x.func", "not expected"),
        ("9**9**9**9", "at most 1e+100"),
        ("1e999", "at most 1e+100"),
        ("(x - x + 9)^9^9", "at most 1e+100"),
        ("1e99*x*1e99", "at most 1e+100"),
        ("(x + x)^1e9", "more than 128"),
        ("(((x + y)^9 + 1)^9 + 1)^9", "more than 128"),
        pytest.param("(" * 900 + "x" + ")" * 900, "20 deep", id="brackets"),
        pytest.param("-" * 1900 + "x", "20 deep", id="signs"),
        pytest.param("x^" * 900 + "x", "20 deep", id="tower"),
        pytest.param("not " * 400 + "x", "20 deep", id="negations"),
        pytest.param("x+" * 1000 + "x", "2000 characters", id="long"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(AgfgenError) as caught:
        parse(text, VARIABLES)
    assert message in str(caught.value)


def test_nested_kinks_are_taken_as_they_stand():
    text, expected = "x", X
    for level in range(6):
        text, expected = f"max(min(abs({text} - y), 2), {level}*x) - 1", max(min(abs(expected - Y), 2), level * X) - 1
    assert sp.lambdify(list(VARIABLES.values()), parse(text, VARIABLES), "math")(X, Y) == pytest.approx(expected)


def test_endless_work_is_stopped(monkeypatch):
    monkeypatch.setattr(effort, "SECONDS", 0.01)
    with pytest.raises(AgfgenError, match="too involved"), effort.limited_effort():
        while True:
            pass
