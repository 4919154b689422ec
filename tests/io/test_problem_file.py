import shutil

import numpy as np
import pytest
from helpers import SAMPLES

import ddadagrad
from ddadagrad import InputError

TEXT = (SAMPLES / "problem-v1.toml").read_text()


def solve_text(folder, text, encoding="utf-8", **options):
    shutil.copy(SAMPLES / "two-groups.msh", folder)
    (folder / "p.toml").write_bytes(text.encode(encoding))
    return ddadagrad.solve(folder / "p.toml", **options)


def test_the_version_1_sample_has_its_closed_form():
    result = ddadagrad.solve(SAMPLES / "problem-v1.toml")
    x = result.points[:, 0]
    np.testing.assert_allclose(result.x, -x * (1.5 - x), atol=1e-7)
    assert (result.active, result.subdomains) == (9, 2)


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("", "", "utf-8-sig"),
        ("", "", "utf-16"),
        ("", "", "utf-16-be"),
        ("\n", "\r\n", "utf-8"),
        ("[mesh]", "# maillé\n[mesh]", "cp1252"),
        ("refine = 3", 'refine = "3"', "utf-8"),
        ("load = -4", 'load = "-2^2"', "utf-8"),
        ('"left"', '"LEFT"', "utf-8"),
        ('"left"', "1", "utf-8"),
        ('"left"', '["wall", "1"]', "utf-8"),
        ("[[bound]]", "[bound]", "utf-8"),
    ],
)
def test_spellings_give_the_same_result(tmp_path, old, new, encoding):
    clean = solve_text(tmp_path, TEXT)
    assert old in TEXT
    np.testing.assert_array_equal(solve_text(tmp_path, TEXT.replace(old, new), encoding).x, clean.x)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"left"', '"lft"', "unknown boundary 'lft'.*left.*right"),
        ("load =", "laod =", "unknown key 'laod'.*load"),
        ("[solver]", "[solvr]", "unknown key 'solvr'.*solver"),
        ('"poisson"', '"stokes"', "minimal-surface"),
        ("coefficient = 2", "young = 2", "unknown key 'young'"),
        ("coefficient = 2", 'coefficient = "x - 0.5"', "coefficient must be.*above 0.*at \\("),
        ("load = -4", "load = [1, 2]", "needs 1 value"),
        ("load = -4", "load = nan", "nan"),
        ("load = -4", "load = true", "number or a formula"),
        ("lower = -0.5", 'lower = "sqrt(y - 1)"', "finite"),
        ("lower = -0.5", "lower = 1\nupper = 0", "above the upper"),
        ("lower = -0.5", 'lower = 0\ncomponent = "y"', "only 1 component"),
        ('boundary = "left"', 'where = "x > 7"', "selects no node"),
        ('boundary = "left"', 'where = "x"', "comparison"),
        ('boundary = "left"', "", "needs 'boundary' or 'where'"),
        ("two-groups.msh", "none.msh", "cannot read the mesh.*No such file"),
        ("refine = 3", "refine = 30", "GiB"),
        ("refine = 3", "refine = -1", "at least 0"),
        ("refine = 3", "refine 3", "line"),
        ("version = 1", "version = 2", "version 2"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, words):
    assert old in TEXT
    with pytest.raises(InputError, match=words):
        solve_text(tmp_path, TEXT.replace(old, new))


def test_the_callers_options_win(tmp_path):
    assert solve_text(tmp_path, TEXT, subdomains=3, refine=2).subdomains == 3
