"""The loop over cycles: measure the iterate, ask the stopping test, and take the cycle's steps."""

import math
from collections.abc import Callable

import numpy as np

from ddadagrad.arrays import Vector, copied
from ddadagrad.core.box import Criticality, catch_up, criticality, exact_gradient, measure
from ddadagrad.core.level import Level
from ddadagrad.core.weights import first_weight
from ddadagrad.methods.method import Method
from ddadagrad.methods.stopping import StoppingTest
from ddadagrad.steps.cycle import Trend

# The stopping tests look back over at most this many measures.
_KEPT_MEASURES = 10
# A forecast of at most _FEW_CYCLES is no reason to factorise more. In that many first cycles the
# active set still moves and the rate says little, so a forecast is capped at _FORESIGHT times the
# cycles so far.
_FEW_CYCLES, _FORESIGHT = 12, 10

# The status with which a review asks that the solve go on by another method.
FALL_BACK = "fall_back"
# The status of a solve that is left rough, since its problem is about to be posed anew.
OUTDATED = "outdated"

# Is shown the run and its iterate's criticality before each cycle, and may return a status.
Observer = Callable[["Run", Criticality], str | None]


class Run:
    """The cycles of one method on one level. All ranks that share the level call each method."""

    def __init__(self, level: Level, method: Method, stopping: StoppingTest) -> None:
        """Build a run whose steps have neither begun nor loaded their state. See `begin`."""
        self.level, self.stopping, self.trend = level, stopping, Trend()
        self.steps = method.cycle(level, stopping)
        # This rank's share of the square of the last cycle's move.
        self.moved = math.inf
        # Is told how many more cycles seem needed, and says whether it has made them stronger.
        self.adapt: Callable[[float], bool] | None = None
        # Is shown the stopping test's status, and returns the one that stands.
        self.review: Callable[[Run, str | None], str | None] | None = None

    @classmethod
    def begin(
        cls,
        level: Level,
        method: Method,
        tol: float | None,
        rtol: float | None,
        cold_start: Vector | None = None,
    ) -> "Run":
        """Start at the level's iterate. `rtol` refers to `cold_start`, or else to that iterate."""
        level.scaling.fill(1.0)
        level.gradient()
        if level.scaled:
            level.renew_curvature()
        reference, varsigma = measure(level), method.settings.varsigma
        level.weights.fill(first_weight(varsigma, reference.plain, level.layout.total))
        level.unit = (reference.scaled**2 or 1.0) if level.scaled else 1.0
        if cold_start is not None:
            (gradient,) = level.scratch(1)
            level.evaluate(cold_start, gradient)
            cold = criticality(level, cold_start, gradient)
            reference = cold if math.isfinite(cold.plain) and cold.scaled > 0 else reference
        if tol is None and rtol is None:
            reference = reference.at_least(1e-6)
        run = cls(level, method, method.stopping_test(level, tol, rtol, reference))
        for step in run.steps:
            step.begin()
        return run

    def finish(self, max_cycles: int, observer: Observer | None = None) -> str:
        """Cycle until the stopping test or the observer gives a status, and return it."""
        level, trend = self.level, self.trend
        earlier = copied(level.x[: level.layout.owned])
        while True:
            now = criticality(level, level.x, exact_gradient(level), self.moved)
            trend.measures = [*trend.measures, now][-_KEPT_MEASURES:]
            request = observer(self, now) if observer else None
            status = self.stopping.status(trend.measures)
            status = self.review(self, status) if self.review else status
            if status in (None, FALL_BACK, OUTDATED) and (request or trend.cycle >= max_cycles):
                status = request
            if status in (None, FALL_BACK, "stalled") and self._is_unbounded():
                return "unbounded"
            if status or trend.cycle >= max_cycles:
                return status or "max_cycles"
            self._offer_forecast()
            for step in self.steps:
                step(trend)
            trend.cycle += 1
            self.moved = catch_up(earlier, level.x)

    def _offer_forecast(self) -> None:
        """Tell `adapt` the cycles ahead, once enough of one kind have run to foresee them."""
        recent, cycle = self.trend.measures, self.trend.cycle
        informed = len(recent) > 3 and all(now.move < math.inf for now in recent[-3:])
        if self.adapt and informed and not self.level.stiffening:
            cycles = self.stopping.cycles_left(recent)
            if cycle < _FEW_CYCLES:
                cycles = min(cycles, _FORESIGHT * cycle)
            if cycles > _FEW_CYCLES and self.adapt(cycles):
                # The weaker cycles' moves say nothing about the rate of the new ones.
                self.trend.measures = [recent[-1]._replace(move=math.inf)]

    def _is_unbounded(self) -> bool:
        """Say whether x runs away, and the objective still falls far beyond it."""
        if not self.stopping.runs_away(self.trend.measures):
            return False
        level = self.level
        far, g = level.scratch(2)
        own, x, team = slice(level.layout.owned), level.x, level.layout.team
        for growth in 2.0, 1e3, 1e6:
            level.evaluate(np.clip(growth * x, level.lower, level.upper, out=far), g)
            with np.errstate(all="ignore"):
                way = (far - x)[own]
                slope, square = team.sum(way @ g[own], way @ (far / level.scaling)[own])
            # So far out, a slope counts as upward only if it exceeds the gradient's round-off.
            if not (square > 0 and slope <= 4 * level.model.epsilon * square):
                return False
        return True
