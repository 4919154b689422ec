"""The multigrid smoother: projected Jacobi steps whose lengths make a Chebyshev polynomial."""

import math
from dataclasses import dataclass

import numpy as np

from ddadagrad.core.level import Level, TaylorStep
from ddadagrad.core.taylor import projected_step


@dataclass(frozen=True)
class ScaledStep:
    """A projected gradient step of a given length in scaled variables. It needs no reduction."""

    length: float
    kappa_s: float

    def __call__(self, level: Level) -> None:
        """Take the step."""
        projected_step(level, self.length, self.kappa_s)


def chebyshev_steps(count: int, kappa_s: float) -> list[TaylorStep]:
    """Return steps that together damp the upper part of the scaled spectrum, which ends at 1."""
    low = 1 / max(3 * count, 1.5 * count**2)
    angles = (np.arange(count) + 0.5) * math.pi / count
    lengths = list(2 / (1 + low + (1 - low) * np.cos(angles)))
    # Short and long steps alternate, so that no run of long ones amplifies the error.
    ordered = [lengths.pop(0 if turn % 2 == 0 else -1) for turn in range(count)]
    # The radius widens with the longest step, so that it does not cut the polynomial short.
    return [ScaledStep(length, kappa_s * max(1, max(ordered) / 4)) for length in ordered]
