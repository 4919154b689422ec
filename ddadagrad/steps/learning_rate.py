"""Taylor steps at a learning rate, for networks: plain AdaGrad, and AdaGrad with momentum."""

import math
from dataclasses import dataclass

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.level import Level, StatefulStep
from ddadagrad.core.state import State
from ddadagrad.core.taylor import projected_step
from ddadagrad.core.weights import accumulation_rate
from ddadagrad.core.work import WorkCount
from ddadagrad.jit import kernel

# With momentum, the rate rises linearly over this many gradients, while the weights learn the
# gradient's sizes.
WARM_UP = 20


@dataclass
class LearningRate:
    """The paper's γ. The steps of all levels share one, so that it can decay during a run."""

    value: float


@dataclass(frozen=True)
class RateStep:
    """The step γ·Δ against the gradient, where Δ is AdaGrad's radius."""

    rate: LearningRate

    def __call__(self, level: Level) -> None:
        """Take a step of as good as infinite length, cut to γ radii."""
        projected_step(level, 1e150, self.rate.value)


@kernel
def _mean_step(
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    weights: Vector,
    mean: Vector,
    factors: tuple[float, float, float, float],
    out: Vector,
) -> None:
    accumulation, rate, momentum, kappa_s = factors
    for i in range(len(x)):
        d = min(max(-g[i] if abs(g[i]) < math.inf else 0.0, lower[i] - x[i]), upper[i] - x[i])
        weights[i] = math.sqrt(weights[i] * weights[i] + accumulation * d * d)
        mean[i] = momentum * mean[i] + (1 - momentum) * d
        step = min(max(rate * mean[i], -kappa_s * abs(d)), kappa_s * abs(d))
        out[i] = min(max(x[i] + step / weights[i], lower[i]), upper[i])


class MomentumStep(StatefulStep):
    """Steps by the rate times m / w, where m is a running mean of d, and by at most κ_s radii.

    Unlike the paper's Step 2, a step need not descend: training is slower if it must. The warm-up
    goes by the gradients that `clock` has counted.
    """

    def __init__(
        self, rate: LearningRate, momentum: float, kappa_s: float, clock: WorkCount
    ) -> None:
        self._rate, self._momentum, self._kappa_s, self._clock = rate, momentum, kappa_s, clock
        self._mean: Vector | None = None

    def __call__(self, level: Level) -> None:
        """Take the step."""
        g, accumulation = level.gradient(), accumulation_rate(level)
        if self._mean is None:
            self._mean = np.zeros(len(g))
        rate = self._rate.value * min(1.0, max(self._clock.evaluations, 1) / WARM_UP)
        factors = accumulation, rate, self._momentum, self._kappa_s
        x, out = level.move()
        _mean_step(x, g, level.lower, level.upper, level.weights, self._mean, factors, out)

    def restart(self) -> None:
        """Forget the mean, which belongs to another iterate."""
        self._mean = None

    def dump(self, state: State) -> None:
        """Add the mean to a checkpoint."""
        if self._mean is not None:
            state.vectors["mean"] = self._mean

    def load(self, state: State) -> None:
        """Take back the mean."""
        self._mean = state.vectors.get("mean")
