"""When a run ends, and with which status."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from ddadagrad.core.box import Criticality
from ddadagrad.core.level import Level
from ddadagrad.core.settings import Settings

DEFAULT_RTOL = 1e-8
_EPSILON = sys.float_info.epsilon
_PATIENCE = 20
_IDLE_CYCLES = 10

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


def follows_round_off(recent: Sequence[Criticality]) -> bool:
    """Say whether the measure is near the gradient's round-off, and has lately risen there.

    Coarse levels then turn round-off into long smooth steps, whose kinks keep the measure up.
    """
    near = [now.scaled for now in recent if now.scaled <= 100 * _EPSILON * now.size]
    return near != sorted(near, reverse=True) and near[-1] == recent[-1].scaled


@dataclass
class StoppingTest:
    """Follows one level's criticality from cycle to cycle.

    `tol` bounds ‖d‖₂ and `rtol` its scaled form relative to `reference`; either is enough. With
    neither, the default `rtol` applies, or the round-off of the gradient if that is larger.
    """

    tol: float | None
    rtol: float | None
    reference: Criticality
    best: float = math.inf
    cycles_since_best: int = 0
    # The gradient's relative precision, and how many cycles in a row must pass the default test.
    epsilon: float = _EPSILON
    confirmations: int = 1

    @classmethod
    def of(
        cls,
        level: Level,
        settings: Settings,
        tol: float | None,
        rtol: float | None,
        reference: Criticality,
    ) -> "StoppingTest":
        """Suit the test to the model. A quasi-Newton B can be far off, so it is asked again."""
        epsilon = level.model.epsilon if tol is rtol is None else _EPSILON
        again = 4 if settings.step == "quasi-newton" else 1
        return cls(tol, rtol, reference, epsilon=epsilon, confirmations=again)

    def relative(self, now: Criticality) -> float:
        """Return the measure that `rtol` bounds."""
        if self.reference.scaled > 0:
            return now.scaled / self.reference.scaled
        return 0.0 if now.scaled == 0 else math.inf

    def status(self, recent: Sequence[Criticality]) -> str | None:
        """Return a status if the run is over, from the last few cycles' measures."""
        now = recent[-1]
        if not math.isfinite(now.plain):
            return "not_finite"
        if self._met(recent):
            return "converged"
        self.cycles_since_best = 0 if now.scaled < self.best else self.cycles_since_best + 1
        self.best = min(self.best, now.scaled)
        if now.size > 1e12 * max(self.reference.size, self.reference.scaled) > 0:
            stuck = len(recent) > 4 and now.scaled > 0.5 * recent[-4].scaled
            if stuck and self.relative(now) > 1e-4:
                return "unbounded"
        elif (
            self.cycles_since_best >= _PATIENCE and now.scaled <= 1e3 * self.epsilon * now.size
        ) or (self.cycles_since_best >= 25 * _PATIENCE and self.relative(now) <= DEFAULT_RTOL):
            return "stalled"
        return "stalled" if list(recent).count(now) >= _IDLE_CYCLES else None

    def _met(self, recent: Sequence[Criticality]) -> bool:
        now = recent[-1]
        if self.tol is not None or self.rtol is not None:
            absolute = self.tol is not None and now.plain <= self.tol
            return absolute or (self.rtol is not None and self._fell(now, self.rtol))
        passes = list(map(self._passes_default, recent[-self.confirmations :]))
        return now.plain == 0 or sum(passes) == self.confirmations

    def _passes_default(self, now: Criticality) -> bool:
        # A runaway iterate has a large round-off too, so that alone is no success.
        earned = self._fell(now, 1e-4) or now.size <= 2 * self.reference.size
        at_round_off = earned and now.scaled <= 2 * _EPSILON * now.size
        return (at_round_off or self._fell(now, DEFAULT_RTOL)) and self._settled(now)

    def _settled(self, now: Criticality) -> bool:
        """One stiff variable or a far start can make any fall from the start look large."""
        return now.step <= 1e-9 * max(now.extent, 1e-3 * self.reference.extent)

    def _fell(self, now: Criticality, factor: float) -> bool:
        """A curvature that explodes shrinks the scaled measure too, so the force must follow."""
        return (
            self.relative(now) <= factor and now.force <= math.sqrt(factor) * self.reference.force
        )
