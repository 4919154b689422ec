"""The recursion. ADAGB2, ML, DD and ML-DD differ only in the schedules that it runs."""

import time
from typing import NamedTuple

from ddadagrad.core.box import slopes
from ddadagrad.core.guard import guard
from ddadagrad.core.level import Iteration, Level, Subspace
from ddadagrad.core.taylor import chebyshev_steps
from ddadagrad.core.weights import weigh
from ddadagrad.methods.settings import Settings


class Thresholds(NamedTuple):
    """What a parent asks of a lower level's first iteration: the paper's θ₁ and θ₂."""

    least_gain: float
    largest_radius: float


def run_cycle(level: Level, settings: Settings, may_linearise: bool) -> bool:
    """Run the top level's schedule once; say whether the guard had to step in.

    While no step overshoots, it runs on the quadratic model if that is cheaper, as one step.
    """
    if (
        may_linearise
        and settings.linearised
        and (level.model.is_quadratic or hasattr(level.model, "quadratic"))
    ):
        level.mark()
        with level.model.linearised(level.x, level.g):
            for iteration in level.schedule:
                _iterate(level, iteration, settings)
        return guard(level, by_slope=True)
    shortened = False
    for iteration in level.schedule:
        level.mark()
        _iterate(level, iteration, settings)
        if not level.trusted:
            shortened |= _guard(level, iteration, settings)
    return shortened


def smooth(level: Level, settings: Settings) -> bool:
    """Run a cycle of Taylor steps alone; say whether the guard had to step in."""
    level.mark()
    for taylor_step in 4 * chebyshev_steps(4, settings.kappa_s):
        taylor_step(level)
    return guard(level, by_slope=False)


def _guard(level: Level, iteration: Iteration, settings: Settings) -> bool:
    """Steps at a learning rate overshoot by design; a sum of subdomains' steps must not."""
    summed = iteration.subspace is not None and iteration.subspace.parts > 1
    return guard(level, by_slope=settings.guard and (summed or settings.step != "rate"))


def _iterate(level: Level, iteration: Iteration, settings: Settings) -> None:
    """Step 3, or Step 2 if there is no subspace or it has nothing to offer."""
    if iteration.subspace is None or not _descend(level, iteration.subspace, settings):
        for taylor_step in iteration.taylor_steps:
            taylor_step(level)


def _descend(level: Level, subspace: Subspace, settings: Settings) -> bool:
    predicted = weigh(level)
    thresholds = Thresholds(
        least_gain=settings.kappa_1st * predicted.gain / subspace.parts,
        largest_radius=settings.kappa_2nd * predicted.linear_step,
    )
    moved = 0
    for lower in subspace.restrict(level):
        began = time.perf_counter()
        moved += _call(lower, thresholds, settings)
        lower.tally.seconds += time.perf_counter() - began
    return subspace.prolong(level, moved)


def _call(level: Level, thresholds: Thresholds, settings: Settings) -> bool:
    """Run a lower level's schedule under its parent's thresholds; return False for a void call."""
    level.tally.calls += 1
    if not _meets(level, thresholds):
        level.tally.void_calls += 1
        return False
    if settings.kappa_gs:
        level.origin_x[:], level.origin_g[:] = level.x, level.g
    first_slope = 0.0
    for count, iteration in enumerate(level.schedule, start=1):
        if settings.kappa_gs or not level.trusted:
            level.mark()
        _iterate(level, iteration, settings)
        # The parent guards the last step, as part of the prolongated one.
        if not level.trusted and count < len(level.schedule):
            _guard(level, iteration, settings)
        if settings.kappa_gs:  # Step 4: keep the first iteration's share of descent
            slope, _ = slopes(level, level.origin_x, level.origin_g, level.origin_g)
            if count == 1:
                first_slope = slope
            elif slope > settings.kappa_gs * first_slope:
                level.undo()
                break
    return True


def _meets(level: Level, thresholds: Thresholds) -> bool:
    """Step 1 on entry: hold the radius to θ₂, then apply the `nogain` test."""
    predicted = weigh(level)
    if not (predicted.gain > 0 and thresholds.largest_radius > 0):
        return False
    excess = max(1.0, predicted.radius / thresholds.largest_radius)
    if excess > 1:
        level.weights *= excess
    return predicted.gain / excess >= thresholds.least_gain
