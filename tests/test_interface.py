"""A program written against a release keeps working. The sample describes release 0.1.0."""

import json

import pytest
from helpers import SAMPLES
from interface import described

RELEASED = json.loads((SAMPLES / "interface-0.1.0.json").read_text())


@pytest.fixture(scope="module")
def now():
    pytest.importorskip("torch")
    return described()


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_released_calls_keep_their_meaning(now, name):
    before, after = RELEASED["signatures"][name], now["signatures"][name]
    positional = [each for each in before if each[1] == "positional_or_keyword"]
    assert after[: len(positional)] == positional
    assert [each for each in before if each not in after] == []
    assert [each for each in after if each not in before and each[2] is None] == []


@pytest.mark.parametrize("part", ["attributes", "flags", "options"])
def test_released_names_remain(now, part):
    for name, members in RELEASED[part].items():
        assert set(members) <= set(now[part][name]), name
