"""A Taylor step with state needs only its class, and one line in a method's `smoother`."""

import numpy as np
import pytest

import ddadagrad
from ddadagrad.core.box import take_step
from ddadagrad.core.level import StatefulStep
from ddadagrad.methods.paper import Paper


class HeavyBall(StatefulStep):
    velocity = None

    def __call__(self, level):
        push = -0.1 * level.gradient()
        self.velocity = push if self.velocity is None else 0.7 * self.velocity + push
        take_step(level, self.velocity)

    def restart(self):
        self.velocity = None

    def dump(self, state):
        if self.velocity is not None:
            state.vectors["velocity"] = self.velocity

    def load(self, state):
        self.velocity = state.vectors.get("velocity")


@pytest.fixture
def solve(monkeypatch):
    def smoother(self, level, parent=None):
        step = HeavyBall()
        return lambda count: [step] * count

    monkeypatch.setattr(Paper, "smoother", smoother)
    return lambda **more: ddadagrad.solve("membrane", cells=16, preset="paper", **more)


@pytest.mark.parametrize("options", [{"method": "adagb2"}, {"method": "dd", "subdomains": 2}])
def test_it_converges_and_resumes_bit_for_bit(solve, tmp_path, options):
    whole = solve(**options)
    assert whole.converged
    assert whole.energy == pytest.approx(ddadagrad.solve("membrane", cells=16).energy, rel=1e-10)
    assert solve(checkpoint=tmp_path, max_cycles=5, **options).cycles == 5
    seen = []
    resumed = solve(checkpoint=tmp_path, resume=True, callback=seen.append, **options)
    assert seen[0].cycle == 5
    np.testing.assert_array_equal(resumed.history["criticality"], whole.history["criticality"])
