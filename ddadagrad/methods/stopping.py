"""When a run ends, and with which status."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from ddadagrad.core.box import Criticality
from ddadagrad.core.level import Level
from ddadagrad.methods import error
from ddadagrad.methods.settings import Settings

DEFAULT_RTOL = 1e-8
# The estimated relative error at which a run ends by default, and one that is worth a remark.
DEFAULT_ERROR, LARGE_ERROR = 1e-8, 1e-4
_EPSILON = sys.float_info.epsilon
_PATIENCE = 20
_IDLE_CYCLES = 10
# An answer that round-off leaves less certain than this is no success.
_USELESS_ERROR = 0.05

MESSAGES = {
    "converged": "The tolerance is met.",
    "max_cycles": "The cycle limit came first. Raise max_cycles, or loosen the tolerance.",
    "max_epochs": "The budget of epochs is used up. Raise it to train further.",
    "max_time": "The time limit came first. Raise max_time, or loosen the tolerance.",
    "interrupted": "A signal asked to stop.",
    "stopped": "The callback asked to stop.",
    "stalled": "The iterate no longer improves. The tolerance may be below what rounding errors "
    "allow: loosen it. Otherwise the gradient may be wrong or not smooth.",
    "unbounded": "The objective falls without limit. "
    "Look for a missing support, boundary value or bound.",
    "not_finite": "The gradient is NaN or infinite at the start, or at every point tried near "
    "the last good one. Check the start, the bounds and the size of the load.",
}


def follows_round_off(recent: Sequence[Criticality]) -> bool:
    """Say whether the measure is near the gradient's round-off, and has lately risen there.

    Coarse levels then turn round-off into long smooth steps, whose kinks keep the measure up.
    """
    near = [now.scaled for now in recent if now.scaled <= 100 * _EPSILON * now.size]
    return near != sorted(near, reverse=True) and near[-1] == recent[-1].scaled


@dataclass
class StoppingTest:
    """Follows one level's criticality from cycle to cycle.

    `tol` bounds ‖d‖₂ and `rtol` its scaled form relative to `reference`; either is enough. With
    neither, the estimated error decides if cycles contract, and the default `rtol` otherwise.
    """

    tol: float | None
    rtol: float | None
    reference: Criticality
    best: float = math.inf
    cycles_since_best: int = 0
    # The gradient's relative precision, and how many cycles in a row must pass the default test.
    epsilon: float = _EPSILON
    confirmations: int = 1
    contracts: bool = False
    # Whether the variables keep the scaling in which the reference was measured.
    steady: bool = True
    # The relative error of the start, if an earlier solve has left it known.
    first_error: float | None = None

    @classmethod
    def of(
        cls,
        level: Level,
        settings: Settings,
        tol: float | None,
        rtol: float | None,
        reference: Criticality,
    ) -> "StoppingTest":
        """Suit the test to the model. A quasi-Newton B can be far off, so it is asked again."""
        test = cls(tol, rtol, reference, contracts=settings.contracts)
        test.epsilon = level.model.epsilon if test.by_default else _EPSILON
        test.steady = level.curvature is None or level.curvature.constant
        test.confirmations = 4 if settings.step == "quasi-newton" else 1
        return test

    @property
    def by_default(self) -> bool:
        """Whether no tolerance was given."""
        return self.tol is None and self.rtol is None

    @property
    def by_error(self) -> bool:
        """Whether the estimated error decides."""
        return self.by_default and self.contracts

    def relative(self, now: Criticality) -> float:
        """Return the measure that `rtol` bounds."""
        if self.reference.scaled > 0:
            return now.scaled / self.reference.scaled
        return 0.0 if now.scaled == 0 else math.inf

    def _extent(self, now: Criticality) -> float:
        return max(now.extent, 1e-3 * self.reference.extent, sys.float_info.min)

    def _error_left(self, recent: Sequence[Criticality]) -> float:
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
        work = min(first.scaled * now.size if self.steady else math.inf, first.force * now.extent)
        return self.epsilon * now.size * (now.size / work) if work > 0 else 0.0

    def error_estimate(self, recent: Sequence[Criticality]) -> float:
        """Estimate ‖x − x*‖₂ / ‖x‖₂."""
        if not math.isfinite(recent[-1].plain):
            return math.inf
        return self._error_left(recent) + self.round_off(recent[-1])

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
        return now.scaled <= 30 * self.epsilon * now.size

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

    def status(self, recent: Sequence[Criticality]) -> str | None:
        """Return a status if the run is over, from the last few cycles' measures."""
        now = recent[-1]
        if not math.isfinite(now.plain):
            return "not_finite"
        if self._met(recent):
            return "converged"
        self.cycles_since_best = 0 if now.scaled < self.best else self.cycles_since_best + 1
        self.best = min(self.best, now.scaled)
        if self.contracts and self.at_round_off(recent):
            if self.by_default and self.round_off(now) < _USELESS_ERROR:
                return "converged"
            if self.cycles_since_best >= 3:
                return "stalled"
        noisy = now.scaled <= 1e3 * self.epsilon * now.size
        if self.cycles_since_best >= _PATIENCE * (1 if noisy else 25) and (
            noisy or self.relative(now) <= DEFAULT_RTOL
        ):
            return "stalled"
        return "stalled" if [each[:-1] for each in recent].count(now[:-1]) >= _IDLE_CYCLES else None

    def _met(self, recent: Sequence[Criticality]) -> bool:
        now = recent[-1]
        if not self.by_default:
            absolute = self.tol is not None and now.plain <= self.tol
            return absolute or (self.rtol is not None and self._fell(now, self.rtol))
        if now.plain == 0:
            return True
        if self.contracts:
            if not _moves(recent):
                return self.first_error is not None
            # Cycles that miss a mode altogether also take short steps, but leave its force.
            balanced = self._fell(now, 1e-5) or self.is_noise(now)
            exact = self._error_left(recent) <= DEFAULT_ERROR
            return (
                exact and balanced and self._settled(now) and self.round_off(now) < _USELESS_ERROR
            )
        passes = list(map(self._passes_default, recent[-self.confirmations :]))
        return sum(passes) == self.confirmations

    def _passes_default(self, now: Criticality) -> bool:
        # A runaway iterate has a large round-off too, so that alone is no success.
        earned = self._fell(now, 1e-4) or now.size <= 2 * self.reference.size
        at_round_off = earned and now.scaled <= 2 * _EPSILON * now.size
        return (at_round_off or self._fell(now, DEFAULT_RTOL)) and self._settled(now)

    def _settled(self, now: Criticality) -> bool:
        """One stiff variable or a far start can make any fall from the start look large."""
        return now.step <= 1e-9 * self._extent(now)

    def _fell(self, now: Criticality, factor: float) -> bool:
        """A curvature that explodes shrinks the scaled measure too, so the force must follow."""
        return (
            self.relative(now) <= factor and now.force <= math.sqrt(factor) * self.reference.force
        )


def _moves(recent: Sequence[Criticality]) -> list[float]:
    """List the moves since the start, or since the cycle last changed."""
    moves: list[float] = []
    for now in recent:
        moves = [*moves, now.move] if now.move < math.inf else []
    return moves
