import math

import numpy as np
import pytest

from ddadagrad import InputError
from ddadagrad.io.formula import parse

POINT = np.array([2.0]), np.array([0.5]), np.array([0.0])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2 + 1", -3),
        ("2*x**3^1", 16),
        (" sin(pi*Y)\n+ max(x, y, 3)", 4),
        ("1 if 0 < y < 1 and not x == 3 else 2", 1),
        ("where(x > 2, 1, −ln(x))", -math.log(2)),
        ("(x > 1) - (y > 0)", 0),
        ("y == 0.4999999999986921", 1),
        ("y < 0.5000000000013", 0),
    ],
)
def test_values(text, value):
    assert parse(text)(*POINT) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "[x for x in y]",
        "w + 1",
        "2x",
        "1,5",
        "sin(x, y)",
        "9^9^9^9",
        "1/0",
        "1" + "0" * 400,
        "(" * 300 + "x" + ")" * 300,
        "x+" * 9000 + "x",
        "",
    ],
    ids=lambda text: text[:12],
)
def test_everything_else_is_refused(text):
    with pytest.raises(InputError, match="formula"):
        parse(text)


def test_long_and_deep_formulas_take_one_pass():
    assert parse("+".join(["x"] * 400))(2.0, 0.0, 0.0) == 800
    text = "x"
    for _ in range(40):
        text = f"(0 < {text} < 2)"
    assert parse(text)(1.0, 0.0, 0.0) == 1


def test_the_slack_of_a_comparison_follows_the_cells():
    x, zero = 1e6 + np.array([2e-10, 4e-4, 8e-4]), np.zeros(3)
    assert parse("x == 1e6")(x, zero, zero, 4e-4).tolist() == [1, 0, 0]
    assert parse("y == 0")(x, np.array([1e-12, 1e-4, 0]), zero, 1e-4).tolist() == [1, 0, 1]
