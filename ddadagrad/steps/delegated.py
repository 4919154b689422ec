"""A direct step on a level that every rank holds whole, which only the first rank computes."""

from collections.abc import Callable

from ddadagrad.core.level import Level, StatefulStep
from ddadagrad.core.state import State
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.cholesky import CostEstimate
from ddadagrad.steps.direct import DirectStep

# Up to this many unknowns, a factor is so small that repeating it on every rank costs less than
# waiting for one rank's step. A larger one would take each rank's memory and bandwidth.
MOST_REPEATED = 2000


class DelegatedStep(StatefulStep):
    """Rank 0 of the team makes the step with `make`, and the others receive its new iterate."""

    lasts_between_calls = True

    def __init__(self, make: Callable[[], DirectStep], team: Team) -> None:
        self._step, self._team = team.on_root(make), team
        self.cost = team.broadcast(self._step.cost if self._step else CostEstimate(0, 0, 0))

    def __call__(self, level: Level) -> None:
        """Take the step."""
        level.gradient()  # on all ranks, since a caller's gradient may be collective
        with self._team.together():
            if self._step:
                self._step(level)
        x = self._team.broadcast(level.x if self._step else None)
        if not self._step:
            level.move()[1][:] = x

    def dump(self, state: State) -> None:
        """Add the step's state, which is rank 0's alone."""
        if isinstance(self._step, StatefulStep):
            self._step.dump(state)

    def load(self, state: State) -> None:
        """Take back the step's state."""
        if isinstance(self._step, StatefulStep):
            self._step.load(state)
