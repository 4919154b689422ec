"""Step 2 of the paper: Taylor steps inside the box and the AdaGrad radius."""

import math
from dataclasses import dataclass

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level
from ddadagrad.core.weights import accumulation_rate
from ddadagrad.jit import kernel


@kernel
def _projected_step(
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    scaling: Vector,
    weights: Vector,
    rate: float,
    length: float,
    kappa_s: float,
    out: Vector | None,
) -> None:
    """Update the weights and step, in one pass over memory.

    With no `out`, x is overwritten. Given x twice, the compiler would fall back to scalar code.
    """
    target = x if out is None else out
    for i in range(len(x)):
        descent = -scaling[i] * g[i] if abs(g[i]) < math.inf else 0.0
        d = min(max(descent, lower[i] - x[i]), upper[i] - x[i])
        weight = math.sqrt(weights[i] * weights[i] + rate * d * d / scaling[i])
        weights[i] = weight
        radius = kappa_s * abs(d) / weight
        step = min(max(length * descent, -radius), radius)
        target[i] = min(max(x[i] + step, lower[i]), upper[i])


def projected_step(level: Level, length: float, kappa_s: float, out: Vector | None = None) -> None:
    """Step by −length·scaling·g, cut to κ_s radii and to the box, and update the weights.

    Given `out`, the new point is written there and the iterate stays where it is.
    """
    g, rate = level.gradient(), accumulation_rate(level)
    x, out = level.move() if out is None else (level.x, out)
    box = level.lower, level.upper
    out = None if out is x else out
    _projected_step(x, g, *box, level.scaling, level.weights, rate, length, kappa_s, out)


@dataclass(frozen=True)
class CauchyStep:
    """The paper's step γ·s^L, where s^L is the projected gradient step within the radius.

    `curvature` names the way to find B·s^L, from which γ minimises the model along s^L. With
    "none", γ is the given `gamma`.
    """

    curvature: str
    gamma: float

    def __call__(self, level: Level) -> None:
        """Take the step."""
        (step,) = level.scratch(1)
        projected_step(level, 1.0, 1.0, out=step)
        step -= level.x
        length = self.gamma if self.curvature == "none" else self._best_length(level, step)
        take_step(level, step, length)

    def _best_length(self, level: Level, step: Vector) -> float:
        owned = step[: level.layout.owned]
        product = _PRODUCTS[self.curvature](level, step)
        slope, bend = level.layout.team.sum(
            owned @ level.g[: len(owned)], owned @ product[: len(owned)]
        )
        return min(1.0, -slope / bend) if bend > 0 else 1.0


def _by_complex_step(level: Level, step: Vector) -> Vector:
    """Return Im g(x + iεs)/ε, which is B·s to round-off, since nothing is subtracted."""
    tiny = 1e-40
    probe, answer = level.scratch(2, complex)
    probe.real = level.x
    np.multiply(step, tiny, out=probe.imag)
    level.evaluate(probe, answer)
    return np.divide(answer.imag, tiny, out=level.scratch(2)[1])


def _by_difference(level: Level, step: Vector) -> Vector:
    """Difference along the step itself, so that the probe stays in the box."""
    owned = level.layout.owned
    x_square, step_square = level.layout.team.sum(
        level.x[:owned] @ level.x[:owned], step[:owned] @ step[:owned]
    )
    fraction = min(1.0, max(1e-4, 1e-8 * math.sqrt(x_square / (step_square or 1.0))))
    if level.noise:  # a difference over a short step would be all noise
        fraction = 1.0
    _, product, probe = level.scratch(3)
    np.multiply(step, fraction, out=probe)
    probe += level.x
    level.evaluate(np.clip(probe, level.lower, level.upper, out=probe), product)
    if level.noise:
        level.noise(product, level.tally.evaluations)
    product -= level.g
    product /= fraction
    return product


def _by_product(level: Level, step: Vector) -> Vector:
    product = level.scratch(2)[1]
    level.tally.evaluations += 1
    level.model.hessian_product(level.x, step, product)
    return product


_PRODUCTS = {"complex-step": _by_complex_step, "difference": _by_difference, "product": _by_product}
