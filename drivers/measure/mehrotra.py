"""Mehrotra's predictor-corrector interior point, for a convex quadratic with bounds."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np


class Factor(Protocol):
    """A direct solver for the Hessian plus a diagonal."""

    def factorise(self, shift: np.ndarray) -> None:
        """Factorise the Hessian plus diag(shift)."""

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve with the last factor."""


def _reach(values: np.ndarray, steps: np.ndarray) -> float:
    """Return the longest step that keeps the values positive."""
    return 1 / max(np.max(-steps / values, initial=0.0), 1e-300)


def iterates(
    gradient: Callable[[np.ndarray], np.ndarray],
    factor: Factor,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each iterate, and which variables seem bound for a lower (-1) or upper (1) bound."""
    below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
    at, count = np.concatenate([below, above]), len(lower)
    sign = np.repeat([1.0, -1.0], [len(below), len(above)])
    bound = np.concatenate([lower[below], upper[above]])

    def spread(values: np.ndarray) -> np.ndarray:
        out = np.zeros(count, values.dtype)
        np.add.at(out, at, values)
        return out

    x, side = np.zeros(count), np.zeros(count, int)
    g = gradient(x)
    while not len(at):
        factor.factorise(np.zeros(count))
        x = x - factor.solve(gradient(x))
        yield x, side
    # A centred start in which the bounds carry the load.
    slack = np.maximum(-sign * bound, 1e-3 * abs(bound).mean() or 1.0)
    force = (abs(g).sum() or 1.0) / np.sum(1 / slack) / slack
    while True:
        factor.factorise(spread(force / slack))
        misfit, mean = sign * (x[at] - bound) - slack, slack @ force / len(at)
        target = np.zeros(len(at))
        for corrector in (False, True):
            dx = factor.solve(spread(sign * (target - force * misfit) / slack) - g)
            ds = sign * dx[at] + misfit
            df = (target - force * ds) / slack - force
            primal, dual = _reach(slack, ds), _reach(force, df)
            if not corrector:
                ahead = (slack + min(1, primal) * ds) @ (force + min(1, dual) * df) / len(at)
                target = (ahead / mean) ** 3 * mean - ds * df
        primal, dual = (min(1, 0.995 * length) for length in (primal, dual))
        # Tapia's indicators: at an active bound the slack falls faster than the force.
        side = -spread(sign * (ds / slack < df / force)).astype(int)
        x, slack, force = x + primal * dx, slack + primal * ds, force + dual * df
        yield x, side
        g = gradient(x)
