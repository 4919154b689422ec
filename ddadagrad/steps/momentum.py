"""Step 2 for networks: a running mean of gradients, in units of AdaGrad's radius."""

import math
from dataclasses import dataclass

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.level import Level
from ddadagrad.core.weights import accumulation_rate
from ddadagrad.jit import kernel

# The rate rises over so many gradients, while the weights learn their sizes.
WARM_UP = 20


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


@dataclass(frozen=True)
class MomentumStep:
    """Steps by the rate times m / w, where m is a running mean of d, and by at most κ_s radii.

    Unlike Step 2's, a step need not descend: training is slower if it must.
    """

    rate: float
    momentum: float
    kappa_s: float

    def __call__(self, level: Level) -> None:
        """Take the step."""
        g, accumulation = level.gradient(), accumulation_rate(level)
        if level.mean is None:
            level.mean = np.zeros(len(g))
        rate = self.rate * min(1.0, (level.age or level.tally.evaluations or 1) / WARM_UP)
        factors = accumulation, rate, self.momentum, self.kappa_s
        x, out = level.move()
        _mean_step(x, g, level.lower, level.upper, level.weights, level.mean, factors, out)
