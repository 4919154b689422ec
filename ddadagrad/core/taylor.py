"""Step 2 of the paper: Taylor steps inside the box and the AdaGrad radius."""

import math
from dataclasses import dataclass

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level, TaylorStep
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


def _step_into(level: Level, length: float, kappa_s: float, out: Vector | None = None) -> None:
    g, rate = level.gradient(), accumulation_rate(level)
    x, out = level.move() if out is None else (level.x, out)
    box = level.lower, level.upper
    out = None if out is x else out
    _projected_step(x, g, *box, level.scaling, level.weights, rate, length, kappa_s, out)


@dataclass(frozen=True)
class ScaledStep:
    """A projected gradient step of a given length in scaled variables; no inner product."""

    length: float
    kappa_s: float

    def __call__(self, level: Level) -> None:
        """Take the step."""
        _step_into(level, self.length, self.kappa_s)


def chebyshev_steps(count: int, kappa_s: float) -> list[TaylorStep]:
    """Return steps that together damp the upper part of a spectrum that ends at 1."""
    low = 1 / max(3 * count, 1.5 * count**2)
    angles = (np.arange(count) + 0.5) * math.pi / count
    lengths = list(2 / (1 + low + (1 - low) * np.cos(angles)))
    # Short and long steps alternate, so that no run of long ones amplifies the error.
    ordered = [lengths.pop(-(turn % 2)) for turn in range(count)]
    return [ScaledStep(length, kappa_s * max(1, max(ordered) / 4)) for length in ordered]


def rate_step(gamma: float) -> TaylorStep:
    """Return the step γ·Δ against the gradient: an endless one, cut to γ radii."""
    return ScaledStep(1e150, gamma)


@dataclass(frozen=True)
class CauchyStep:
    """The paper's step γ·s^L, with γ from the curvature along s^L, or fixed."""

    curvature: str
    gamma: float

    def __call__(self, level: Level) -> None:
        """Take the step."""
        (step,) = level.scratch(1)
        _step_into(level, 1.0, 1.0, out=step)
        step -= level.x
        take_step(level, step, self.gamma if self.curvature == "none" else self._best(level, step))

    def _best(self, level: Level, step: Vector) -> float:
        owned = step[: level.layout.owned]
        product = _PRODUCTS[self.curvature](level, step)
        slope, bend = level.layout.team.sum(
            owned @ level.g[: len(owned)], owned @ product[: len(owned)]
        )
        return min(1.0, -slope / bend) if bend > 0 else 1.0


def _by_complex_step(level: Level, step: Vector) -> Vector:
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
    if level.noise:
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
