"""Why a run has not converged, as far as its last cycles show, and what may help."""

import math

from ddadagrad.methods.error import contraction
from ddadagrad.methods.statistical import StatisticalTest
from ddadagrad.solver.run import Run
from ddadagrad.subspaces.hierarchy import Hierarchy

# Moves that shrink by less than this factor a cycle make no headway.
_SLOWEST_CONTRACTION = 0.995
# Fewer cycles than this say nothing about how a run goes.
_FEWEST_CYCLES = 5
# An iterate that grows by this factor over the last cycles, at an undiminished pace, is drifting.
_GROWTH = 1.005
# A criticality below this times the iterate's size and precision is mostly round-off.
_ROUND_OFF = 1e3
# These statuses are also the names of the options that set the limits.
_LIMITS = ("max_cycles", "max_time")
# A solid's load steps know more about these two, and put their own advice in their place.
OVERSHOOTS = (
    "Its steps overshoot or leave the gradient's domain, so more cycles may not help. "
    "The gradient may be wrong or not smooth, or the start far off."
)
IS_STUCK = "The gradient is still far above its round-off, so it may be wrong or not smooth."


def _cause_of(run: Run, status: str) -> str | None:
    """Name what holds a run back, or return None if the status is not one of failing to converge.

    The causes are "round-off", "limit" for a run that was cut short on its way, "overshoot" for
    steps that have to be shortened, "drift" for an iterate that keeps growing, "slow" for cycles
    that gain next to nothing, and "stuck" for those that do not move.
    """
    if status not in ("stalled", *_LIMITS):
        return None
    level, trend, recent = run.level, run.trend, run.trend.measures
    now, moves = recent[-1], [each.move for each in recent if each.move < math.inf]
    if now.scaled <= _ROUND_OFF * level.model.epsilon * now.size and (moves or status == "stalled"):
        return "round-off"
    if status == "stalled":
        return "overshoot" if trend.overshot else "stuck"
    if len(moves) < _FEWEST_CYCLES:
        return "limit"
    falls = min(each.scaled for each in recent[-3:]) < min(each.scaled for each in recent[:3])
    if falls and contraction(moves) < _SLOWEST_CONTRACTION:
        return "limit"
    if trend.overshot or trend.on_trial or trend.stiffening:
        return "overshoot"
    if now.extent > _GROWTH * recent[0].extent and not falls:
        return "drift"
    return "slow"


def advice_on(run: Run, hierarchy: Hierarchy, status: str) -> tuple[str, ...]:
    """Say what to try, if the status is one of failing to converge."""
    cause, stopping = _cause_of(run, status), run.stopping
    if isinstance(stopping, StatisticalTest):  # averaged steps neither contract nor overshoot
        return (f"Raise {status} to average more samples.",) if status in _LIMITS else ()
    if status in _LIMITS and not hierarchy.settings.guard:
        cause = "limit"  # such steps, as in training, need not improve from one cycle to the next
    if cause == "round-off" and (stopping.error_tol or not stopping.by_default):
        return ("The tolerance is below what rounding errors allow: loosen it, or give none.",)
    if cause is None or (cause == "round-off" and status == "stalled"):
        return ()
    remedy = ""
    if hierarchy.below and hierarchy.settings.factorise == "coarsest":
        remedy = ' A thin or nearly incompressible body needs factorise = "auto".'
    if cause in ("limit", "round-off"):
        return (f"Raise {status} to let it finish.{remedy}",)
    if cause == "slow":
        return (f"Its cycles gain little, so it would need a far higher {status}.{remedy}",)
    if cause == "drift":
        return ("The iterate keeps growing: look for a missing support, boundary value or bound.",)
    return (OVERSHOOTS if cause == "overshoot" else IS_STUCK,)
