"""Measure the round-off in a gradient of low precision, and tell when a run has reached it.

The type alone does not say how large that is. A gradient that is only stored in single precision
has a relative error. One that is computed in it has an absolute error, which stays at the solution.
"""

import math
import sys

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import free_gradient
from ddadagrad.core.level import Level
from ddadagrad.core.state import State
from ddadagrad.steps.units import random_moves

# Round-off is measured once the force is within this factor of what rounding x would change.
_NEAR = 1e3
# The probes move each variable by up to so many units in its last place: enough to round anew, and
# so little that the true second difference is nothing.
_LAST_PLACES = 32
# The force is lost in round-off if it is within this factor of it, for so many steps. Those steps
# still remove error along soft directions, where it causes next to no force.
_LOST, _STEPS_WHEN_LOST = 3.0, 20


class RoundOff:
    """All ranks call each method.

    Attributes:
        size: the 2-norm of the round-off in the free variables' scaled gradient, or zero.
    """

    def __init__(self, level: Level) -> None:
        self._level, self.size = level, 0.0
        # The force at the last measurement, and the steps since then at which it was lost.
        self._measured_at, self._lost_steps = math.inf, 0

    @property
    def is_reached(self) -> bool:
        """Whether more steps would only chase the round-off."""
        return self._lost_steps >= _STEPS_WHEN_LOST

    def watch(self, scale: Vector, force: float, curvature: float) -> None:
        """Take note of a step's force. It and the typical curvature are in the units `scale`."""
        level = self._level
        if level.model.epsilon <= sys.float_info.epsilon:
            return
        if self._measured_at == math.inf:
            x = level.x[: len(scale)] / scale
            extent = math.sqrt(level.layout.team.sum(x @ x)[0])
            is_due = force <= _NEAR * level.model.epsilon * curvature * extent
        else:  # round-off may have shrunk with the iterate
            is_due = force <= _LOST * self.size and force < self._measured_at / 10
        if is_due:
            self.size, self._measured_at, self._lost_steps = self._measure(scale), force, 0
        self._lost_steps += force <= _LOST * self.size

    def _measure(self, scale: Vector) -> float:
        """Take a second difference, which has √6 times the error of one gradient."""
        level, own = self._level, slice(len(scale))
        move, (near, far) = np.zeros(level.layout.size), np.empty((2, level.layout.size))
        move[own] = random_moves(level, _LAST_PLACES * level.model.epsilon * abs(level.x[own]), 0)
        level.layout.update_ghosts(move)
        end = np.clip(level.x + move, level.lower, level.upper)
        level.evaluate(end, far)
        level.evaluate((level.x + end) / 2, near)
        errors = np.where(free_gradient(level) != 0, level.g - 2 * near + far, 0.0)[own] * scale
        size = math.sqrt(level.layout.team.sum(errors @ errors)[0] / 6)
        return size if size < math.inf else 0.0

    def dump(self, state: State) -> None:
        """Add the measurement to a checkpoint."""
        state.facts["round_off"] = [self.size, self._measured_at, self._lost_steps]

    def load(self, state: State) -> None:
        """Take it back. Earlier releases stored none."""
        if "round_off" in state.facts:
            self.size, self._measured_at, self._lost_steps = state.facts["round_off"]
