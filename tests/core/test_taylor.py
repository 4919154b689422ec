import numpy as np
import pytest
from helpers import level_of, quadratic, random_box, random_spd
from hypothesis import given
from hypothesis import strategies as st

from ddadagrad.core.guard import guard
from ddadagrad.core.taylor import CauchyStep
from ddadagrad.steps.chebyshev import chebyshev_steps


@pytest.mark.parametrize("curvature", ["complex-step", "difference", "product"])
@given(seed=st.integers(0, 10**6))
def test_cauchy_steps_follow_the_papers_formulas(curvature, seed):
    rng = np.random.default_rng(seed)
    matrix, offset, (lower, upper) = random_spd(rng, 12), rng.normal(size=12), random_box(rng, 12)
    x, w = np.clip(rng.normal(size=12), lower, upper), np.full(12, 0.1)
    level = level_of(quadratic(matrix, offset), x, lower, upper)
    for _ in range(4):
        g = matrix @ x + offset
        d = np.clip(x - g, lower, upper) - x
        w = np.hypot(w, d)
        radius = abs(d) / w
        s = np.clip(x - g, np.maximum(lower, x - radius), np.minimum(upper, x + radius)) - x
        x = x + min(1, -(g @ s) / (s @ matrix @ s or 1.0)) * s
        CauchyStep(curvature, 1.0)(level)
        np.testing.assert_allclose(level.x, x, atol=1e-9)
    np.testing.assert_allclose(level.weights, w, atol=1e-9)
    assert level.tally.evaluations == 8


@pytest.mark.parametrize("count", [1, 2, 3, 4, 6, 10])
def test_chebyshev_steps_damp_the_upper_spectrum_and_amplify_nothing(count):
    spectrum = np.linspace(1e-3, 1, 200)
    level = level_of(quadratic(np.diag(spectrum), np.zeros(200)), np.full(200, 1e-3))
    for step in chebyshev_steps(count, 4.0):
        step(level)
    assert abs(level.x).max() < 1e-3
    assert abs(level.x[spectrum >= 1 / 3]).max() <= 0.501e-3


class Barrier:
    def gradient(self, x, out):
        out[:] = np.where(x < 1, 1 / np.maximum(1 - x, 1e-300) - 3, np.nan)


@pytest.mark.parametrize("trial", [0.95, 40.0])
def test_the_guard_shortens_overshoots_and_undefined_steps(trial):
    level = level_of(Barrier(), np.zeros(1))
    level.mark()
    level.move()[1][:] = trial
    assert guard(level, by_slope=True)
    assert 0 < level.x[0] < 1
    assert level.gradient()[0] <= 1


def test_a_step_that_the_guard_accepts_costs_no_gradient():
    level = level_of(Barrier(), np.zeros(1))
    level.mark()
    level.move()[1][:] = 0.5
    assert not guard(level, by_slope=True)
    level.gradient()
    assert level.tally.evaluations == 2
