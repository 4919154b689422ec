"""Which method each set of options runs, and what its schedules hold."""

import pytest
from helpers import setup_of

from ddadagrad.methods.options import Options
from ddadagrad.methods.resolve import resolve


def names(things):
    return [type(each).__name__ for each in things]


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "Multigrid"),
        ({"method": "dd"}, "Multigrid"),
        ({"preset": "paper"}, "Paper"),
        ({"step": "cauchy"}, "Paper"),
        ({"preset": "paper", "step": "chebyshev"}, "Multigrid"),
        ({"step": "quasi-newton", "method": "adagb2"}, "QuasiNewton"),
        ({"step": "rate"}, "Training"),
    ],
    ids=str,
)
def test_options_choose_the_method(options, method):
    assert names([resolve(Options.of(options))]) == [method]


def described(schedule):
    """Write each iteration as its subspace, or as its number of Taylor steps."""
    return [
        type(each.descent.subspace).__name__ if each.descent else len(each.taylor_steps)
        for each in schedule
    ]


@pytest.mark.parametrize(
    ("options", "schedule"),
    [
        ({"method": "ml"}, [2, "GalerkinLevel", 2]),
        ({"subdomains": 2}, ["Decomposition", "GalerkinLevel", "Decomposition"]),
        ({"method": "dd", "subdomains": 2}, ["Decomposition", 2]),
        ({"preset": "paper", "method": "ml"}, [1, 1, 1, "RediscretisedLevel", 1, 1, 1]),
        ({"preset": "paper", "subdomains": 2}, ["RediscretisedLevel", "Decomposition"]),
    ],
    ids=str,
)
def test_the_top_schedules_are_those_of_the_manual(options, schedule):
    assert described(setup_of("membrane", 64, **options).hierarchy.top.schedule) == schedule


def test_a_small_quadratic_turns_direct():
    hierarchy = setup_of("membrane", 7).hierarchy
    (iteration,) = hierarchy.top.schedule
    assert names([hierarchy.method, *iteration.taylor_steps]) == ["Direct", "DirectStep"]
