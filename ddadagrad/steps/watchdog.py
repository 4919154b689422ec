"""Cycles for a model with a curved valley, as the volume constraint of rubber makes one.

A Newton step leaves such a valley along its tangent, and so it ends far uphill although it is a
good step: the next one comes down again, much further along. The slope guard would keep only the
little that stays in the valley. The watchdog technique of Chamberlain, Powell, Lemaréchal and
Pedersen takes whole steps on trial instead, and goes back if they do not soon end lower. Steps that
are too long even for that make B stiffer, as in a trust-region method.
"""

import math

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import slopes
from ddadagrad.core.guard import guard, is_overshoot
from ddadagrad.core.level import Level
from ddadagrad.core.recursion import iterate
from ddadagrad.core.state import State
from ddadagrad.steps.cycle import CycleStep, Trend

# A trial that has not come below its first point in this many cycles is given up.
_LONGEST_TRIAL = 5
# A cycle that comes back into the valley leaves at most this share of the rise. One that leaves
# more has also gone too far along it.
_RISE_LEFT = 0.1
# The stiffening is multiplied by the first factor where steps are too long, and by the second
# where they succeed.
_STIFFER, _SOFTER = 8.0, 0.25
# It is in shear moduli. The first that is tried holds back only bending and rolling, and the
# largest leaves next to no step. Below the least, it is dropped.
_LEAST_STIFFENING, _FIRST_STIFFENING, _MOST_STIFFENING = 1e-4, 1e-2, 100.0
# Gauss's rule on a step of length one. Three points are exact for the square of a determinant.
_PLACES, _WEIGHTS = 0.5 + math.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


class WatchedRecursion(CycleStep):
    """Runs the schedule on the quadratic model, and judges several such cycles together."""

    def __init__(self, level: Level) -> None:
        self._level = level
        # The point at which the present trial began, if there is one.
        self._base: Vector | None = None
        # How far the objective has risen since then, and in how many cycles.
        self._rise, self._trial_cycles = 0.0, 0

    def begin(self) -> None:
        """Try Newton's own step first."""
        self._level.stiffening = 0.0

    def __call__(self, trend: Trend) -> None:
        """Run the schedule once."""
        level = self._level
        level.mark()
        with level.model.linearised(level.x, level.g):
            for iteration in level.schedule:
                iterate(level, iteration)
        trend.overshot = guard(level, by_slope=False)
        level.came_from = level.marked_x.copy()
        before, after = slopes(level, level.marked_x, level.marked_g, level.gradient())
        trend.on_trial = self._base is not None or is_overshoot(before, after)
        factor = self._continue_trial(trend) if trend.on_trial else _SOFTER
        trend.uphill = self._base is not None
        trend.stiffening = _multiplied(level.stiffening, _STIFFER if trend.overshot else factor)

    def _continue_trial(self, trend: Trend) -> float:
        """Count the last step towards the trial, and return the factor for the stiffening."""
        level = self._level
        if self._base is None:
            self._base, self._rise, self._trial_cycles = level.came_from, 0.0, 0
        earlier = self._rise
        self._rise += self._change_of_objective()
        self._trial_cycles += 1
        if self._rise < 0:
            self._base = None
            return _SOFTER
        # Steps that reach where the gradient is not defined are too far out to come back from.
        is_lost = trend.overshot or not math.isfinite(self._rise)
        if is_lost or self._trial_cycles >= _LONGEST_TRIAL:
            level.move()[1][:] = level.came_from = self._base
            self._base = None
            return _STIFFER
        return _STIFFER if self._trial_cycles > 1 and self._rise > _RISE_LEFT * earlier else 1.0

    def _change_of_objective(self) -> float:
        """Integrate the slope along the step from the marked iterate."""
        level, own = self._level, slice(self._level.layout.owned)
        step, point, gradient = level.scratch(3)
        np.subtract(level.x, level.marked_x, out=step)
        change = 0.0
        for place, weight in zip(_PLACES, _WEIGHTS, strict=True):
            np.clip(level.marked_x + place * step, level.lower, level.upper, out=point)
            level.evaluate(point, gradient)
            change += weight * (gradient[own] @ step[own])
        return level.layout.team.sum(change)[0]

    def dump(self, state: State) -> None:
        """Add the trial to a checkpoint."""
        state.facts["trial"] = [self._rise, self._trial_cycles]
        if self._base is not None:
            state.vectors["trial_base"] = self._base

    def load(self, state: State) -> None:
        """Take back what `dump` added. Earlier releases made no trials."""
        self._rise, self._trial_cycles = state.facts.get("trial", (0.0, 0))
        self._base = state.vectors.get("trial_base")


def _multiplied(stiffening: float, factor: float) -> float:
    if factor > 1:
        return min(max(factor * stiffening, _FIRST_STIFFENING), _MOST_STIFFENING)
    return factor * stiffening if factor * stiffening > _LEAST_STIFFENING else 0.0
