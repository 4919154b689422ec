"""Step 1 of the paper: AdaGrad's weights, and the radius Δ = |d| / w that they set."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ddadagrad.arrays import Vector
from ddadagrad.core.level import Level
from ddadagrad.jit import kernel

# With no ς, the first weight is this times a typical entry of the first gradient. It only has to
# be small enough that the gradients, and not this guess, set the radius.
_FIRST_SHARE = 1e-4

# A prediction's gain and the squares of its two norms, in which ranks' shares add up.
Squares = tuple[float, float, float]


class Prediction(NamedTuple):
    """What an iteration can achieve: |dᵀΔ|, ‖Δ‖ and ‖s^L‖, in scaled variables."""

    gain: float
    radius: float
    linear_step: float

    @classmethod
    def of(cls, totals: Sequence[float]) -> "Prediction":
        """Make it from what `weigh` returns, summed over the ranks."""
        gain, radius, linear_step = totals
        return cls(gain, math.sqrt(radius), math.sqrt(linear_step))


@kernel
def _weigh(
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    scaling: Vector,
    weights: Vector,
    rate: float,
    owned: int,
) -> Squares:
    gain = radius = linear_step = 0.0
    for i in range(len(x)):
        d = min(max(-scaling[i] * g[i], lower[i] - x[i]), upper[i] - x[i])
        square = d * d / scaling[i] if abs(g[i]) < math.inf else 0.0
        weight = math.sqrt(weights[i] * weights[i] + rate * square)
        weights[i] = weight
        counted = square if i < owned else 0.0
        inverse = 1.0 / weight
        gain += counted * inverse
        radius += counted * inverse * inverse
        linear_step += counted * min(1.0, inverse * inverse)
    return gain, radius, linear_step


def first_weight(varsigma: float | None, norm: float, unknowns: int) -> float:
    """Return √ς or, with no ς, a small share of an entry of a d of that norm."""
    if varsigma is not None:
        return math.sqrt(varsigma)
    if not norm < math.inf:
        return 1.0
    # The square of the floor of 1e-18 does not underflow, even in single precision.
    return max(_FIRST_SHARE * norm / math.sqrt(unknowns or 1), 1e-18)


def accumulation_rate(level: Level) -> float:
    """Return the factor with which d² enters w²: zero if this iterate's d is in already."""
    rate = 0.0 if level.weighed else 1.0 / level.unit
    level.weighed = True
    return rate


def weigh(level: Level) -> Squares:
    """Add the iterate's d to the weights, once. Return this rank's share of the prediction."""
    return _weigh(
        level.x,
        level.gradient(),
        level.lower,
        level.upper,
        level.scaling,
        level.weights,
        accumulation_rate(level),
        level.layout.owned,
    )
