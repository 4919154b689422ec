"""The paper's recursion. ADAGB2, ML, DD and ML-DD differ only in the schedules that it runs.

The paper's iteration has four Steps. Step 1 updates the weights and, on entry to a lower level,
tests the parent's thresholds. Step 2 is a Taylor step, and Step 3 a descent into a subspace. Step 4
tests that a lower level still descends. Every function here is collective over the ranks that
share its level.
"""

import time
from typing import NamedTuple

from ddadagrad.core.box import slopes
from ddadagrad.core.guard import guard
from ddadagrad.core.level import Descent, Iteration, Level
from ddadagrad.core.weights import Prediction, weigh


class Thresholds(NamedTuple):
    """What a parent asks of a lower level's first iteration: the paper's θ₁ and θ₂, in turn."""

    least_gain: float
    largest_radius: float


def run_schedule(level: Level) -> bool:
    """Run the top level's schedule once, and say whether the guard had to shorten a step."""
    overshot = False
    for iteration in level.schedule:
        level.mark()
        iterate(level, iteration)
        if level.needs_guard:
            overshot |= guard(level, by_slope=iteration.guarded_by_slope)
    return overshot


def iterate(level: Level, iteration: Iteration) -> None:
    """Descend into the subspace, or take Taylor steps if there is none or its calls are void."""
    if iteration.descent is None or not _descend(level, iteration.descent):
        for taylor_step in iteration.taylor_steps:
            taylor_step(level)


def _descend(level: Level, descent: Descent) -> bool:
    """Call each lower level, and add their steps to the iterate. Return False if all were void."""
    subspace, team, share = descent.subspace, level.layout.team, weigh(level)
    # Ranks have different numbers of subdomains, so they cannot wait to sum with a lower level.
    totals = team.sum(*share) if subspace.parts > 1 else None
    moved = 0
    for lower in subspace.restrict(level):
        began = time.perf_counter()
        lower.tally.calls += 1
        if totals is None and lower.layout.team is team:
            both = team.sum(*share, *weigh(lower))
            totals, lower_totals = both[:3], both[3:]
        else:
            totals = totals or team.sum(*share)
            lower_totals = lower.layout.team.sum(*weigh(lower))
        predicted = Prediction.of(totals)
        thresholds = Thresholds(
            least_gain=descent.kappa_1st * predicted.gain / subspace.parts,
            largest_radius=descent.kappa_2nd * predicted.linear_step,
        )
        if _meets(lower, Prediction.of(lower_totals), thresholds):
            _run_lower_level(lower, descent.kappa_gs)
            moved += 1
        else:
            lower.tally.void_calls += 1
        lower.tally.seconds += time.perf_counter() - began
    return subspace.prolong(level, moved)


def _meets(level: Level, predicted: Prediction, thresholds: Thresholds) -> bool:
    """Take Step 1 on entry: cut the radius to the largest allowed, then test for enough gain."""
    if not (predicted.gain > 0 and thresholds.largest_radius > 0):
        return False
    excess = max(1.0, predicted.radius / thresholds.largest_radius)
    if excess > 1:
        level.weights *= excess
    return predicted.gain / excess >= thresholds.least_gain


def _run_lower_level(level: Level, kappa_gs: float) -> None:
    """Run a lower level's schedule, with the test of Step 4 unless `kappa_gs` is zero.

    That test ends the call once the whole step, measured along the gradient at the call's start,
    keeps less than `kappa_gs` times the first iteration's descent.
    """
    if kappa_gs:
        level.entry_x[:], level.entry_g[:] = level.x, level.g
    first_slope = 0.0
    for count, iteration in enumerate(level.schedule, start=1):
        if kappa_gs or level.needs_guard:
            level.mark()
        iterate(level, iteration)
        # The parent guards the last step, as part of the prolongated one.
        if level.needs_guard and count < len(level.schedule):
            guard(level, by_slope=iteration.guarded_by_slope)
        if kappa_gs:
            slope, _ = slopes(level, level.entry_x, level.entry_g, level.entry_g)
            if count == 1:
                first_slope = slope
            elif slope > kappa_gs * first_slope:
                level.undo()
                return
