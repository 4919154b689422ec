"""A cycle is a list of steps on the top level. The main one runs that level's schedule."""

from dataclasses import dataclass, field

from ddadagrad.core.box import Criticality
from ddadagrad.core.guard import guard
from ddadagrad.core.level import Level
from ddadagrad.core.recursion import iterate, run_schedule
from ddadagrad.core.state import State


@dataclass
class Trend:
    """How the run has gone lately. It is equal on all ranks."""

    # The number of cycles that are complete.
    cycle: int = 0
    # The measures before the last few cycles. The last is that of the iterate.
    measures: list[Criticality] = field(default_factory=list)
    # Whether the guard had to shorten a step, when the iterate was last moved.
    overshot: bool = False
    # Whether this cycle's step was taken on trial, so that the slopes at its end mislead.
    on_trial: bool = False
    # The stiffening that the cycle has asked for the next B, if it is one that chooses that.
    stiffening: float | None = None
    # Whether that trial goes on, since the iterate is still higher than where it began.
    uphill: bool = False
    # Whether the round-off smoother has taken the schedule's place in this cycle.
    polished: bool = False


class CycleStep:
    """A step that runs once a cycle. Unlike a Taylor step, it sees the run's trend.

    It belongs to one run on one level, and all ranks that share that level call it together.
    """

    def __call__(self, trend: Trend) -> None:
        """Take the step."""
        raise NotImplementedError

    def begin(self) -> None:
        """Prepare for the first cycle of a run that is not resumed."""

    def dump(self, state: State) -> None:
        """Add what the step remembers to a checkpoint."""

    def load(self, state: State) -> None:
        """Take back what `dump` added, in place of `begin`. The level is already restored."""


class Recursion(CycleStep):
    """Runs the level's schedule, on the true model with a guard after each iteration."""

    def __init__(self, level: Level) -> None:
        self.level = level

    def __call__(self, trend: Trend) -> None:
        """Run the schedule once."""
        trend.overshot, self.level.came_from = run_schedule(self.level), None


class LinearisedRecursion(Recursion):
    """Runs the whole schedule on the quadratic model, and guards the result as one step.

    This is a Newton-multigrid cycle: it needs one true gradient, where the plain recursion needs
    one for each Taylor step. After an overshoot it falls back to the plain recursion.
    """

    def __call__(self, trend: Trend) -> None:
        """Run the schedule once."""
        level = self.level
        if trend.overshot or level.stiffening or not level.model.can_linearise:
            super().__call__(trend)
            return
        level.mark()
        with level.model.linearised(level.x, level.g):
            for iteration in level.schedule:
                iterate(level, iteration)
        trend.overshot = guard(level, by_slope=True)
