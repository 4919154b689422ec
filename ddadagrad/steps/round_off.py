"""Near the gradient's round-off, smoothing alone lowers the criticality further than cycles do."""

import sys
from collections.abc import Sequence

from ddadagrad.core.box import Criticality
from ddadagrad.core.guard import guard
from ddadagrad.core.level import Level
from ddadagrad.core.state import State
from ddadagrad.steps.chebyshev import chebyshev_steps
from ddadagrad.steps.cycle import CycleStep, Trend

# A scaled criticality below this times the iterate's size is near the gradient's round-off.
_NEAR_ROUND_OFF = 100 * sys.float_info.epsilon


class RoundOffSmoother(CycleStep):
    """Takes Chebyshev steps in place of another step, while the criticality follows round-off.

    Coarse levels turn round-off into long smooth steps, whose kinks keep the criticality up.
    """

    def __init__(self, level: Level, kappa_s: float, otherwise: CycleStep) -> None:
        self._level, self._kappa_s, self._otherwise = level, kappa_s, otherwise

    def begin(self) -> None:
        """Prepare the other step."""
        self._otherwise.begin()

    def __call__(self, trend: Trend) -> None:
        """Smooth, or else take the other step."""
        trend.polished = _follows_round_off(trend.measures)
        if not trend.polished:
            self._otherwise(trend)
            return
        self._level.mark()
        for taylor_step in 4 * chebyshev_steps(4, self._kappa_s):
            taylor_step(self._level)
        trend.overshot = guard(self._level, by_slope=False)

    def dump(self, state: State) -> None:
        """Add the other step's state to a checkpoint."""
        self._otherwise.dump(state)

    def load(self, state: State) -> None:
        """Take back the other step's state."""
        self._otherwise.load(state)


def _follows_round_off(recent: Sequence[Criticality]) -> bool:
    """Say whether the criticality is near the gradient's round-off, and has lately risen there."""
    near = [now.scaled for now in recent if now.scaled <= _NEAR_ROUND_OFF * now.size]
    return near != sorted(near, reverse=True) and near[-1] == recent[-1].scaled
