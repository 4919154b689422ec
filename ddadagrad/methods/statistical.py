"""The stopping test of a run that averages noisy samples."""

import math
import sys
from collections.abc import Sequence

from ddadagrad.core.box import Criticality
from ddadagrad.core.level import Level
from ddadagrad.methods.stopping import DEFAULT_ERROR, StoppingTest
from ddadagrad.steps.averaging import Averaging

# A tolerance on the criticality must hold with so many standard errors to spare.
_MARGIN = 2.0


class StatisticalTest(StoppingTest):
    """Judges the mean of many samples, so no single one can end the run. Nor does it ever stall.

    Unlike the other tests, this one communicates. It takes over the tolerances of an `earlier` one.
    """

    def __init__(self, level: Level, earlier: StoppingTest, averaging: Averaging) -> None:
        super().__init__(level, earlier.tol, earlier.rtol, earlier.reference)
        self.error_tol, self._level, self._averaging = earlier.error_tol, level, averaging

    def status(self, recent: Sequence[Criticality]) -> str | None:
        """Return a status if the run is over."""
        if not math.isfinite(recent[-1].plain):
            return "not_finite"
        error = self.error_estimate(recent)
        if error == math.inf:
            return None
        wanted = self.error_tol or (DEFAULT_ERROR if self.by_default else 0.0)
        return "converged" if error <= wanted or self._is_critical(recent[-1]) else None

    def _is_critical(self, now: Criticality) -> bool:
        if self.by_default:
            return False
        # With simulated noise, the measures are those of the exact gradient.
        doubt = 0.0 if self._level.noise else _MARGIN * self._averaging.gradient_error()
        if self.tol is not None and now.plain + doubt <= self.tol:
            return True
        fall = self.relative(now) + doubt / max(self.reference.plain, sys.float_info.min)
        return self.rtol is not None and fall <= self.rtol

    def _meets_default(self, recent: Sequence[Criticality]) -> bool:
        return False

    def error_estimate(self, recent: Sequence[Criticality]) -> float:
        """Return the mean iterate's standard error, relative to its length."""
        layout = self._level.layout
        x = self._level.x[: layout.owned]
        length = math.sqrt(layout.team.sum(x @ x)[0])
        return self._averaging.error() / max(length, sys.float_info.min)

    def round_off(self, now: Criticality) -> float:
        """Return zero, since the noise is far larger."""
        return 0.0

    def at_round_off(self, recent: Sequence[Criticality]) -> bool:
        """Return False, likewise."""
        return False
