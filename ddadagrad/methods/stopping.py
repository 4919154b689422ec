"""When a run ends, and with which status.

Each test is given `recent`: the criticality before each of the last ten cycles or fewer, ending
with the iterate's. Those are equal on all ranks, so the tests need no communication.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence

from ddadagrad.core.box import Criticality
from ddadagrad.core.level import Level
from ddadagrad.methods import error

# With no tolerance given, a run ends once the scaled criticality has fallen by DEFAULT_RTOL, or
# once the estimated relative error is DEFAULT_ERROR, whichever its test judges.
DEFAULT_RTOL = DEFAULT_ERROR = 1e-8
_EPSILON = sys.float_info.epsilon
# A run has stalled after this many cycles without a new least criticality: the first number near
# the gradient's round-off, and the second above it, where slow progress may still come.
_PATIENCE_AT_ROUND_OFF, _PATIENCE = 20, 500
# It has also stalled once this many cycles give the very same measures.
_IDLE_CYCLES = 10
# `error_tol` must hold for the estimates of so many cycles in a row.
_AGREEING_ESTIMATES = 3
# A cycle that shrinks the criticality by this factor has solved the problem exactly.
_EXACT_FALL = 1e-8
# An answer whose relative error from round-off alone is larger than this is no success.
USELESS_ERROR = 0.05


class StoppingTest(ABC):
    """Follows one level's criticality from cycle to cycle.

    `tol` bounds ‖d‖₂, and `rtol` its scaled form relative to `reference`; either is enough. The
    subclasses differ in what they ask for when neither is given.
    """

    def __init__(
        self, level: Level, tol: float | None, rtol: float | None, reference: Criticality
    ) -> None:
        self.tol, self.rtol, self.reference = tol, rtol, reference
        # A bound on the estimated error, which takes the place of the default test.
        self.error_tol: float | None = None
        self.best, self.cycles_since_best = math.inf, 0
        # The relative error of the start, if an earlier solve has left it known.
        self.first_error: float | None = None
        # A tolerance that the caller gave is pursued as far as double precision goes.
        self._epsilon = level.model.epsilon if self.by_default else _EPSILON
        # Whether the variables keep the scaling in which the reference was measured.
        self._steady = level.curvature is None or level.curvature.constant

    @property
    def by_default(self) -> bool:
        """Whether no tolerance was given."""
        return self.tol is None and self.rtol is None

    @property
    def judges_error(self) -> bool:
        """Whether the estimated error decides, and not the criticality."""
        return False

    def status(self, recent: Sequence[Criticality]) -> str | None:
        """Return a status if the run is over. Call this once a cycle."""
        now = recent[-1]
        if not math.isfinite(now.plain):
            return "not_finite"
        if self._is_met(recent):
            return "converged"
        self.cycles_since_best = 0 if now.scaled < self.best else self.cycles_since_best + 1
        self.best = min(self.best, now.scaled)
        return self._status_without_progress(recent)

    def _is_met(self, recent: Sequence[Criticality]) -> bool:
        now = recent[-1]
        if self.error_tol and self._is_accurate(recent, self.error_tol):
            return True
        if self.by_default:
            return now.plain == 0 or (not self.error_tol and self._meets_default(recent))
        absolute = self.tol is not None and now.plain <= self.tol
        return absolute or (self.rtol is not None and self._fell(now, self.rtol))

    def _is_accurate(self, recent: Sequence[Criticality], error_tol: float) -> bool:
        """One estimate may be far too small, so the last few must all be within the tolerance."""
        ends = range(len(recent) - _AGREEING_ESTIMATES + 1, len(recent) + 1)
        enough = len(_moves(recent)) >= _AGREEING_ESTIMATES
        return enough and all(self.error_estimate(recent[:end]) <= error_tol for end in ends)

    @abstractmethod
    def _meets_default(self, recent: Sequence[Criticality]) -> bool:
        """Say whether a run with no tolerance has converged."""

    def _status_without_progress(self, recent: Sequence[Criticality]) -> str | None:
        now = recent[-1]
        if now.scaled <= 1e3 * self._epsilon * now.size:
            stuck = self.cycles_since_best >= _PATIENCE_AT_ROUND_OFF
        else:
            stuck = self.cycles_since_best >= _PATIENCE and self.relative(now) <= DEFAULT_RTOL
        repeats = sum(each._replace(move=now.move) == now for each in recent)
        return "stalled" if stuck or repeats >= _IDLE_CYCLES else None

    def _settled(self, now: Criticality) -> bool:
        """One stiff variable or a far start can make any fall from the start look large."""
        return now.step <= 1e-9 * self._extent(now)

    def _fell(self, now: Criticality, factor: float) -> bool:
        """A curvature that explodes shrinks the scaled measure too, so the force must follow."""
        return (
            self.relative(now) <= factor and now.force <= math.sqrt(factor) * self.reference.force
        )

    def relative(self, now: Criticality) -> float:
        """Return the measure that `rtol` bounds."""
        if self.reference.scaled > 0:
            return now.scaled / self.reference.scaled
        return 0.0 if now.scaled == 0 else math.inf

    def _extent(self, now: Criticality) -> float:
        """Return the length to which errors are relative. A solution may be zero."""
        return max(now.extent, 1e-3 * self.reference.extent, sys.float_info.min)

    def _error_left(self, recent: Sequence[Criticality]) -> float:
        """Return the relative error that further cycles would remove."""
        now, moves = recent[-1], _moves(recent)
        if now.plain == 0:
            return 0.0
        if not moves:
            return self.relative(now) if self.first_error is None else self.first_error
        return error.distance_left(moves) / self._extent(now)

    def round_off(self, now: Criticality) -> float:
        """Return the relative error that remains if the gradient's round-off acts as a load."""
        first = self.reference.at_least(1e-6)
        # Both bound the loads' work, and either may be the sharper where stiffness jumps.
        work = min(first.scaled * now.size if self._steady else math.inf, first.force * now.extent)
        return self._epsilon * now.size * (now.size / work) if work > 0 else 0.0

    def error_estimate(self, recent: Sequence[Criticality]) -> float:
        """Estimate ‖x − x*‖₂ / ‖x‖₂."""
        if not math.isfinite(recent[-1].plain):
            return math.inf
        now, left = recent[-1], self._error_left(recent)
        if _moves(recent) and len(recent) > 1 and now.scaled < _EXACT_FALL * recent[-2].scaled:
            # The last move was an exact solve, so its length says little of the next one's. The
            # square root leaves room for the error to have fallen far less than the criticality.
            fall = math.sqrt(now.scaled / recent[-2].scaled)
            left = min(left, fall * now.move / self._extent(now))
        return left + self.round_off(now)

    def cycles_left(self, recent: Sequence[Criticality]) -> float:
        """Forecast the cycles that the test will still take."""
        now, moves = recent[-1], _moves(recent)
        goal = max(DEFAULT_ERROR, self.round_off(now) / 10) * self._extent(now)
        if not self.by_default:
            measures = (self.tol, now.plain), (self.rtol, self.relative(now))
            fall = max((wanted or 0) / (value or 1.0) for wanted, value in measures)
            goal = fall * error.distance_left(moves) or goal
        return error.cycles_left(moves, goal)

    def is_noise(self, now: Criticality) -> bool:
        """Say whether the gradient is little more than its own round-off."""
        return now.scaled <= 30 * self._epsilon * now.size

    def at_round_off(self, recent: Sequence[Criticality]) -> bool:
        """Say whether further cycles would only chase the gradient's round-off."""
        now, moves = recent[-1], _moves(recent)
        if len(moves) < 2 or not self.is_noise(now):
            return False
        if self._error_left(recent) <= self.round_off(now) / 10:
            return True
        wanders = moves[-1] <= self.round_off(now) * self._extent(now) or len(moves) > 5
        return wanders and moves[-1] >= max(0.9 * moves[-2], min(moves[-5:-1]))

    def runs_away(self, recent: Sequence[Criticality]) -> bool:
        """Say whether the iterate has grown hugely, with no end in sight."""
        now, first = recent[-1], self.reference
        stuck = len(recent) > 3 and now.scaled > 0.5 * recent[-4].scaled
        huge = now.size > 1e12 * max(first.size, first.scaled) > 0
        return huge and stuck and self.relative(now) > 1e-4


class CriticalityTest(StoppingTest):
    """By default, the criticality must fall by DEFAULT_RTOL, in `confirmations` cycles in a row."""

    def __init__(
        self,
        level: Level,
        tol: float | None,
        rtol: float | None,
        reference: Criticality,
        confirmations: int = 1,
    ) -> None:
        super().__init__(level, tol, rtol, reference)
        self._confirmations = confirmations

    def _meets_default(self, recent: Sequence[Criticality]) -> bool:
        last = recent[-self._confirmations :]
        return len(last) == self._confirmations and all(map(self._passes, last))

    def _passes(self, now: Criticality) -> bool:
        # A runaway iterate has a large round-off too, so that alone is no success.
        earned = self._fell(now, 1e-4) or now.size <= 2 * self.reference.size
        at_round_off = earned and now.scaled <= 2 * _EPSILON * now.size
        return (at_round_off or self._fell(now, DEFAULT_RTOL)) and self._settled(now)


class ErrorTest(StoppingTest):
    """For cycles that converge linearly. By default, the error must be below DEFAULT_ERROR."""

    @property
    def judges_error(self) -> bool:
        """Whether no tolerance on the criticality was given."""
        return self.by_default

    def _meets_default(self, recent: Sequence[Criticality]) -> bool:
        now = recent[-1]
        if not _moves(recent):  # only a solution that has converged before needs no cycle
            return self.first_error is not None
        # Cycles that miss a mode altogether also take short steps, but leave its force.
        balanced = self._fell(now, 1e-5) or self.is_noise(now)
        exact = self._error_left(recent) <= DEFAULT_ERROR
        return exact and balanced and self._settled(now) and self.round_off(now) < USELESS_ERROR

    def _status_without_progress(self, recent: Sequence[Criticality]) -> str | None:
        if self.at_round_off(recent):
            wanted = self.error_tol or USELESS_ERROR
            if self.by_default and self.round_off(recent[-1]) < wanted:
                return "converged"
            if self.cycles_since_best >= 3:
                return "stalled"
        return super()._status_without_progress(recent)


def _moves(recent: Sequence[Criticality]) -> list[float]:
    """List the lengths of the moves since the start, or since the cycle last changed."""
    moves: list[float] = []
    for now in recent:
        moves = [*moves, now.move] if now.move < math.inf else []
    return moves
