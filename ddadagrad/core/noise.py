"""Additive Gaussian gradient noise that does not depend on the number of ranks."""

import math
from dataclasses import dataclass

import numpy as np

from ddadagrad.arrays import Vector, scramble
from ddadagrad.parallel.layout import Layout


@dataclass
class NoiseSource:
    """Noise of variance σ²·exp(-decay·cycle), for all levels of one run."""

    variance: float
    decay: float
    seed: int
    cycle: int = 0

    def stream(self, layout: Layout, name: int) -> "NoiseStream":
        """Return the noise of one level or subdomain; each must have a name of its own."""
        components = scramble(np.arange(layout.block, dtype=np.uint64))
        salt = scramble(scramble(np.array([self.seed], dtype=np.uint64)) + np.uint64(name))
        return NoiseStream(self, scramble((layout.keys[:, None] ^ components).ravel()), salt)


@dataclass(frozen=True)
class NoiseStream:
    """Draws are a hash of seed, level, evaluation and variable, so there is no state to share."""

    source: NoiseSource
    keys: np.ndarray
    salt: np.ndarray

    def __call__(self, gradient: Vector, evaluation: int) -> None:
        """Add this evaluation's noise to a gradient."""
        bits = scramble(self.keys + scramble(self.salt + np.uint64(evaluation)))
        high, low = bits >> np.uint64(32), bits & np.uint64(2**32 - 1)
        variance = self.source.variance * math.exp(-self.source.decay * self.source.cycle)
        # Box and Muller's transform of two uniform numbers.
        radius = np.sqrt(-2 * variance * np.log((high + 0.5) / 2**32))
        gradient += radius * np.cos(low * (2 * math.pi / 2**32))
