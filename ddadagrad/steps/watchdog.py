"""Cycles for a model with a curved valley, as the volume constraint of rubber makes one.

A Newton step leaves such a valley along its tangent, and so it ends far uphill although it is a
good step: the next one comes down again, much further along. The slope guard would keep only the
little that stays in the valley. The watchdog technique of Chamberlain, Powell, Lemaréchal and
Pedersen takes whole steps on trial instead, and goes back if they do not soon end lower.
"""

import math

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import slopes
from ddadagrad.core.guard import guard, is_overshoot
from ddadagrad.core.level import Level
from ddadagrad.core.recursion import iterate
from ddadagrad.core.state import State
from ddadagrad.steps.cycle import Recursion, Trend

# A trial that has not come below its first point in this many cycles is given up.
_LONGEST_TRIAL = 8
# The slope guard then judges so many cycles, so that the next trial begins somewhere else.
_GUARDED_CYCLES = 2
# Gauss's rule on a step of length one. Three points are exact for the square of a determinant.
_PLACES, _WEIGHTS = 0.5 + math.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


class WatchedRecursion(Recursion):
    """Runs the schedule on the quadratic model, and judges several such cycles together."""

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        # The point at which the present trial began, if there is one.
        self._base: Vector | None = None
        # How far the objective has risen since then, and in how many cycles.
        self._rise, self._trial_cycles = 0.0, 0
        # The cycles that are still left to the slope guard.
        self._guarded_cycles = 0

    def __call__(self, trend: Trend) -> None:
        """Run the schedule once."""
        level, trend.on_trial = self.level, False
        if self._guarded_cycles:
            self._guarded_cycles -= 1
            super().__call__(trend)
            return
        level.mark()
        with level.model.linearised(level.x, level.g):
            for iteration in level.schedule:
                iterate(level, iteration)
        trend.overshot = guard(level, by_slope=False)
        level.came_from = level.marked_x.copy()
        before, after = slopes(level, level.marked_x, level.marked_g, level.gradient())
        if self._base is not None or is_overshoot(before, after):
            trend.on_trial = True
            self._continue_trial()

    def _continue_trial(self) -> None:
        level = self.level
        if self._base is None:
            self._base, self._rise, self._trial_cycles = level.came_from, 0.0, 0
        self._rise += self._change_of_objective()
        self._trial_cycles += 1
        if self._rise < 0:
            self._base = None
        elif self._trial_cycles >= _LONGEST_TRIAL or not math.isfinite(self._rise):
            level.move()[1][:] = self._base
            self._base = level.came_from = None
            self._guarded_cycles = _GUARDED_CYCLES

    def _change_of_objective(self) -> float:
        """Integrate the slope along the step from the marked iterate."""
        level, own = self.level, slice(self.level.layout.owned)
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
        state.facts["trial"] = [self._rise, self._trial_cycles, self._guarded_cycles]
        if self._base is not None:
            state.vectors["trial_base"] = self._base

    def load(self, state: State) -> None:
        """Take back what `dump` added. Earlier releases made no trials."""
        self._rise, self._trial_cycles, self._guarded_cycles = state.facts.get("trial", (0.0, 0, 0))
        self._base = state.vectors.get("trial_base")
