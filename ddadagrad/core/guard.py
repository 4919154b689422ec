"""The slope guard: shorten a step that overshoots, judging by gradients alone."""

import math

from ddadagrad.core.box import shorten, slopes
from ddadagrad.core.level import Level

# Each shortening keeps at most 0.7 of the step, so after this many next to nothing is left.
_MOST_SHORTENINGS = 40


def is_overshoot(before: float, after: float) -> bool:
    """Say whether a step's slope has turned upward by more than half of the slope at its start."""
    return after > 0.5 * abs(before)


def guard(level: Level, *, by_slope: bool) -> bool:
    """Shorten the step from the marked iterate until it is safe; say whether it had to be.

    A step is unsafe if the gradient at its end is not finite or, `by_slope`, if it overshoots.
    """
    for attempt in range(_MOST_SHORTENINGS):
        before, after = slopes(level, level.marked_x, level.marked_g, level.gradient())
        if not math.isfinite(after):
            shorten(level, 0.3)
        elif not (by_slope and is_overshoot(before, after)):
            return attempt > 0
        elif before < 0:  # go to where the slope, interpolated linearly, vanishes
            shorten(level, min(max(before / (before - after), 0.1), 0.7))
        else:
            break  # uphill at both ends: no part of this step is of use
    level.undo()
    return True
