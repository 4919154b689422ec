"""When a run ends, and with which status."""

import math
import sys
from dataclasses import dataclass

from ddadagrad.core.box import Criticality

DEFAULT_RTOL = 1e-8
_EPSILON = sys.float_info.epsilon
_PATIENCE = 20

MESSAGES = {
    "converged": "The criticality is within the tolerance.",
    "max_cycles": "The cycle limit came first. Raise max_cycles, or loosen the tolerance.",
    "max_epochs": "The budget of epochs is used up. Raise it to train further.",
    "max_time": "The time limit came first. Raise max_time, or loosen the tolerance.",
    "interrupted": "A signal asked to stop.",
    "stopped": "The callback asked to stop.",
    "stalled": "The iterate no longer improves. The tolerance may be below what rounding errors "
    "allow: loosen it. Otherwise the gradient may be wrong or not smooth.",
    "unbounded": "The iterate grows without limit: the problem seems unbounded below. "
    "Look for a missing support, boundary value or bound.",
    "not_finite": "The gradient is NaN or infinite at the start, or at every point tried near "
    "the last good one. Check the start, the bounds and the size of the load.",
}


@dataclass
class Judge:
    """Follows one level's criticality from cycle to cycle.

    `tol` bounds ‖d‖₂ and `rtol` its scaled form relative to `reference`; either is enough. With
    neither, the default `rtol` applies, or the round-off of the gradient if that is larger.
    """

    tol: float | None
    rtol: float | None
    reference: Criticality
    best: float = math.inf
    cycles_since_best: int = 0

    def relative(self, now: Criticality) -> float:
        """Return the measure that `rtol` bounds."""
        if self.reference.scaled > 0:
            return now.scaled / self.reference.scaled
        return 0.0 if now.scaled == 0 else math.inf

    def verdict(self, now: Criticality) -> str | None:
        """Return a status if the run is over."""
        if not math.isfinite(now.plain):
            return "not_finite"
        if self._met(now):
            return "converged"
        self.cycles_since_best = 0 if now.scaled < self.best else self.cycles_since_best + 1
        self.best = min(self.best, now.scaled)
        if now.size > 1e12 * max(self.reference.size, self.reference.scaled) > 0:
            return "unbounded" if self.relative(now) > 1e-4 else None
        if self.cycles_since_best >= _PATIENCE and now.scaled <= 1e3 * _EPSILON * now.size:
            return "stalled"
        return None

    def _met(self, now: Criticality) -> bool:
        if self.tol is None and self.rtol is None:
            # A runaway iterate has a large round-off too, so that alone is no success.
            earned = self._fell(now, 1e-4) or now.size <= 2 * self.reference.size
            at_round_off = earned and now.scaled <= 2 * _EPSILON * now.size
            return at_round_off or self._fell(now, DEFAULT_RTOL)
        absolute = self.tol is not None and now.plain <= self.tol
        return absolute or (self.rtol is not None and self._fell(now, self.rtol))

    def _fell(self, now: Criticality, factor: float) -> bool:
        """A curvature that explodes shrinks the scaled measure too, so the force must follow."""
        return (
            self.relative(now) <= factor and now.force <= math.sqrt(factor) * self.reference.force
        )
