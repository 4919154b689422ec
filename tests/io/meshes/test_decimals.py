"""Our own conversion of decimal text gives the very bits that Python's does."""

from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddadagrad import InputError
from ddadagrad.io.meshes.decimals import scan_decimals
from ddadagrad.io.meshes.numbers import numbers_in


def scanned(words):
    text, out = " \n".join(words).encode(), np.empty(len(words))
    others = np.empty((len(words), 3), np.int64)
    count, left = scan_decimals(np.frombuffer(text, np.uint8), out, others)
    assert count == len(words)
    return out, others[:left, 0]


@given(st.integers(0, 10**6), st.sampled_from(["%.16g", "%.17g", "%+.8E", "%.12f", "%.3g"]))
def test_ordinary_coordinates_need_no_help(seed, form):
    rng = np.random.default_rng(seed)
    values = rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-8, 5, 2000)
    words = [form % value for value in values]
    out, others = scanned(words)
    assert len(others) == 0
    assert out.tobytes() == np.array(list(map(float, words))).tobytes()


def test_ties_go_to_even_and_near_ties_do_not():
    halfway = [Decimal(2**52 + k) + Decimal("0.5") for k in range(50)]
    words = [str(each + Decimal(off)) for each in halfway for off in ("0", "0.01", "-0.01")]
    assert scanned(words)[0].tolist() == list(map(float, words))


@pytest.mark.parametrize("filler", [0, 2000])
def test_other_words_go_to_numpy(filler):
    words = [
        "6.123233995736766e-17",
        "1e300",
        "0." + "3" * 30,
        "-0.0",
        "1.5D+02",
        ".5",
        "5.",
        "inf",
    ]
    words += ["0.25"] * filler
    wanted = np.array([float(word.replace("D", "e")) for word in words])
    assert numbers_in(" ".join(words).encode()).tobytes() == wanted.tobytes()


@pytest.mark.parametrize("word", ["1.2.3x", "e5", "-", ".", "1e", "1e+", "1,5"])
def test_what_is_no_number_is_refused(word):
    with pytest.raises(InputError):
        numbers_in(f"{'0.5 ' * 200}{word} 2.5".encode())
