"""Several smoothing steps for one exchange, as in communication-avoiding smoothers.

A rank that has the rows of its ghosts can repeat their owners' steps. Each gradient that it takes
alone spoils one more ring of ghosts, from the outside in, so it can take as many steps as it has
rings before its own nodes would be reached. The iterates are those of the plain steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ddadagrad.core.level import Iteration, Level, TaylorStep
from ddadagrad.steps.chebyshev import ScaledStep


@dataclass(frozen=True)
class OverlappedSteps:
    """Takes some steps, which need no reduction, on a level that has an `overlap`.

    With `leaves_gradient` it then evaluates the gradient, which is right except in the last ring.
    That is all that a descent needs, or further steps of this kind.
    """

    steps: Sequence[TaylorStep]
    leaves_gradient: bool

    def __call__(self, level: Level) -> None:
        """Take the steps."""
        assert level.overlap is not None
        model, rings = level.overlap
        for count, step in enumerate(self.steps, start=1):
            level.gradient(model)
            step(level)
            if count % rings == 0 or count == len(self.steps):
                level.layout.update_ghosts(level.x, level.weights)
        if self.leaves_gradient:
            level.gradient(model)


def overlapped(level: Level, schedule: list[Iteration]) -> list[Iteration]:
    """Return a level's schedule with its steps overlapped, if the level and the steps allow it."""
    steps = [step for iteration in schedule for step in iteration.taylor_steps]
    if level.overlap is None or not all(isinstance(step, ScaledStep) for step in steps):
        return schedule
    before_descent = [*(following.descent is not None for following in schedule[1:]), False]
    return [
        replace(iteration, taylor_steps=[OverlappedSteps(iteration.taylor_steps, leaves_gradient)])
        for iteration, leaves_gradient in zip(schedule, before_descent, strict=True)
    ]


def is_overlapped(schedule: Sequence[Iteration]) -> bool:
    """Say whether a schedule is one whose steps `overlapped` has changed."""
    return isinstance(schedule[0].taylor_steps[0], OverlappedSteps)
