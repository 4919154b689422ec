"""Change between multigrid and the quasi-Newton method when the one that runs makes no headway.

A caller's matrix may be far from the Hessian, or the Hessian may change too fast to be of use. The
two methods then take turns, with a patience that doubles, so that neither wastes many more calls
than the better one needs.
"""

import math
from collections.abc import Callable

from ddadagrad.arrays import Vector
from ddadagrad.core.state import State
from ddadagrad.solver.run import FALL_BACK, Run
from ddadagrad.solver.start import Start
from ddadagrad.subspaces.hierarchy import Hierarchy

# A method makes headway while it cuts the criticality by this factor within its patience.
_FALL = 10.0
# The first patience, in gradients. Multigrid that works needs about a fifth of it.
_PATIENCE = 75
# Below this relative criticality, slow progress is round-off, which no method mends.
_NEARLY_EXACT = 1e-10


class Fallback:
    """`successor` sets up the other method at a point of this rank's own variables."""

    def __init__(self, successor: Callable[[Vector], tuple[Hierarchy, Start]]) -> None:
        self.successor, self._turns = successor, 0
        # The last criticality that was headway, and the gradients up to then.
        self._milestone = math.inf, 0

    def review(self, run: Run) -> str | None:
        """Return FALL_BACK if it is the other method's turn."""
        now, calls = run.trend.measures[-1], run.level.tally.evaluations
        if now.plain <= self._milestone[0] / _FALL:
            self._milestone = now.plain, calls
        patient = calls < self._milestone[1] + _PATIENCE * 2 ** (self._turns // 2)
        if patient or run.stopping.relative(now) < _NEARLY_EXACT:
            return None
        self._turns, self._milestone = self._turns + 1, (math.inf, calls)
        return FALL_BACK

    def dump(self, state: State) -> None:
        """Add the turns and the last headway to a checkpoint."""
        state.facts["fallback"] = [self._turns, *self._milestone]

    def load(self, state: State) -> None:
        """Take them back. Earlier releases stored none."""
        if "fallback" in state.facts:
            self._turns, criticality, calls = state.facts["fallback"]
            self._milestone = criticality, calls
