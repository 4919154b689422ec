"""A gradient alone gives the same answer in any units of each unknown."""

import numpy as np
import pytest
from helpers import random_box, random_spd
from hypothesis import given
from hypothesis import strategies as st

import ddadagrad


@given(st.integers(0, 10**6), st.integers(1, 30), st.booleans(), st.booleans())
def test_rescaling_changes_neither_answer_nor_status(seed, size, from_zero, bounded):
    rng = np.random.default_rng(seed)
    matrix, offset = random_spd(rng, size, 0.5), rng.normal(size=size)
    lower, upper = random_box(rng, size) if bounded else np.outer([-np.inf, np.inf], np.ones(size))
    start, units = rng.normal(size=size) * (not from_zero), 10 ** rng.uniform(-10, 10, size)

    def gradient(x):
        return matrix @ x + x**3 + offset

    plain = ddadagrad.minimize(gradient, start, (lower, upper))
    scaled = ddadagrad.minimize(
        lambda y: gradient(y / units) / units, start * units, (lower * units, upper * units)
    )
    assert (plain.status, scaled.status) == ("converged", "converged")
    for x in plain.x, scaled.x / units:
        np.testing.assert_allclose(np.clip(x - gradient(x), lower, upper), x, atol=1e-6)
    assert scaled.cost < 4 * plain.cost + 60


@pytest.mark.parametrize("sizes", [(1e8, 1), (1e-9, 1e9), (1, 1e-12, 1e5)])
def test_no_unknown_is_left_behind(sizes):
    c = np.array(sizes, float)
    result = ddadagrad.minimize(lambda x: 2 * (x / c - 1) / c, 2 * c)
    assert result.converged
    np.testing.assert_allclose(result.x, c, rtol=1e-8)


def test_a_fit_does_not_leap_on_to_a_plateau():
    t, tried = np.linspace(0, 1e-6, 50), []

    def gradient(p):
        tried.append(p[1])
        decay = np.exp(-t / p[1])
        miss = p[0] * decay - 3e4 * np.exp(-t / 2e-7)
        return miss @ decay, miss @ (p[0] * decay * t) / p[1] ** 2

    result = ddadagrad.minimize(gradient, [2.5e4, 2.2e-7], (np.array([-np.inf, 1e-9]), None))
    assert result.converged
    np.testing.assert_allclose(result.x, [3e4, 2e-7], rtol=1e-7)
    assert 1e-7 < min(tried) <= max(tried) < 4e-7


@pytest.mark.parametrize("bounds", [((0, 1), (0, 1)), ((0, None), (0, None))])
def test_bounds_that_scipy_would_read_otherwise_get_a_warning(bounds):
    with pytest.warns(UserWarning, match="one pair a variable"):
        ddadagrad.minimize(lambda x: x - 3, [0.0, 1.0], bounds)


def test_a_large_entry_hides_no_asymmetry():
    with pytest.raises(ddadagrad.InputError, match=r"not symmetric at index \(0, 1\)"):
        ddadagrad.solve_quadratic([[2, -1, 0], [0, 2, 0], [0, 0, 1e10]], 1)


def test_a_dense_matrix_is_solved_directly():
    rng = np.random.default_rng(0)
    root, rhs = rng.normal(size=(400, 400)), rng.normal(size=400)
    result = ddadagrad.solve_quadratic(matrix := root @ root.T, rhs, (0, None))
    assert result.converged
    assert result.cycles <= 3
    assert abs(np.minimum(result.x, matrix @ result.x - rhs)).max() < 1e-10


def test_a_numpy_boolean_stops_the_run_and_the_limit_may_be_infinite():
    result = ddadagrad.minimize(
        lambda x: x**3 - 1,
        [5.0, 7.0, 9.0],
        callback=lambda now: np.int64(now.cycle) > 1,
        max_cycles=np.inf,
    )
    assert (result.status, result.cycles) == ("stopped", 2)
