"""When to compute the curvature B again, and how much stiffer than the Hessian to make it."""

from ddadagrad.arrays import Vector
from ddadagrad.core.level import Level
from ddadagrad.core.state import State
from ddadagrad.steps.cycle import CycleStep, Trend
from ddadagrad.steps.secant import SecantStep

# A cycle that leaves more than this share of the scaled criticality casts doubt on B.
_SLOW = 0.6
# B still fits if it predicts the last change of gradient to within a tenth, whose square this is.
_SQUARED_MISFIT = 0.01
# Each cycle without an overshoot divides the stiffening by 3, and it is dropped below this.
_LEAST_STIFFENING = 0.05
# Where steps are exact, only B's age slows them. In a curved valley it does so far more than its
# misfit shows, so B is kept only while a cycle leaves at most this share of the criticality.
_NEWTON_RATE = 0.01
# A move below this share of the iterate's length cannot have changed B to any effect.
_NEGLIGIBLE_MOVE = 1e-6


class CurvatureRenewal(CycleStep):
    """Begins each cycle. B is dear, so it is renewed only after an overshoot or a misfit.

    The last pair of the `secants`, if there are any, tests the fit. Without a guard that judges by
    slope, an overshoot would go unseen, so B stays fully stiffened. With `checkpointed`, the point
    of the last renewal is kept, so that a resumed run can compute the same B.
    """

    def __init__(
        self, level: Level, secants: SecantStep | None, *, guarded: bool, checkpointed: bool
    ) -> None:
        self._level, self._secants = level, secants
        self._guarded, self._checkpointed = guarded, checkpointed
        self._varies = level.curvature is not None and not level.curvature.constant
        self._extrapolates = level.curvature is not None and level.curvature.extrapolates
        # The cycles since the last renewal, and the level's x and `came_from` at that time.
        self._age = 0
        self._renewed_at: Vector | None = None
        self._renewed_from: Vector | None = None

    def begin(self) -> None:
        """Take note of the B that the run has computed at its start."""
        self._note_renewal()

    def __call__(self, trend: Trend) -> None:
        """Renew B if it is stale. An unscaled level's is renewed by each Galerkin restriction."""
        if self._varies and (self._adjust_stiffening(trend) or self._is_stale(trend)):
            if self._level.scaled:
                self._level.renew_curvature()
            self._note_renewal()
        self._age += 1

    def _note_renewal(self) -> None:
        self._age = 0
        if self._varies and self._level.scaled and self._checkpointed:
            self._renewed_at, self._renewed_from = self._level.x.copy(), self._level.came_from

    def _adjust_stiffening(self, trend: Trend) -> bool:
        """Stiffen after an overshoot, then relax by degrees. Say whether that changes B."""
        level, before = self._level, self._level.stiffening
        if trend.stiffening is not None:
            level.stiffening = trend.stiffening
            return level.stiffening != before
        if trend.cycle == 0:
            return False
        if trend.overshot or not self._guarded:
            level.stiffening = 1.0
        elif before > _LEAST_STIFFENING:
            level.stiffening = before / 3
        else:
            level.stiffening = 0.0
        return level.stiffening != before

    def _is_stale(self, trend: Trend) -> bool:
        """Test B after the first cycle and on slow progress. An overshoot needs no test."""
        if self._age == 0:
            return False
        if trend.overshot:
            return True
        before, now = trend.measures[-2:][0], trend.measures[-1]
        if self._extrapolates and now.move > _NEGLIGIBLE_MOVE * now.extent:
            lagging = self._level.factorised and now.scaled > _NEWTON_RATE * before.scaled
            if lagging or trend.on_trial:
                return True
        slow = now.scaled > _SLOW * before.scaled
        doubted = trend.cycle == 1 or (slow and self._age >= 2)
        return doubted and not self._fits()

    def _fits(self) -> bool:
        level, owned = self._level, self._level.layout.owned
        if self._secants is None or not level.scaled:
            return False
        move, miss = level.scratch(2)
        self._secants.write_latest(move, miss)
        change = miss[:owned] @ miss[:owned]
        level.matrix.multiply(move, miss, miss, -1.0)
        missed, changed = level.layout.team.sum(miss[:owned] @ miss[:owned], change)
        return missed <= _SQUARED_MISFIT * changed

    def dump(self, state: State) -> None:
        """Add B's age, and the point at which it was computed, to a checkpoint."""
        state.facts["curvature_age"] = self._age
        if self._renewed_at is not None:
            state.vectors["curved_at"] = self._renewed_at
        if self._renewed_from is not None:
            state.vectors["curved_from"] = self._renewed_from

    def load(self, state: State) -> None:
        """Compute the same B again."""
        self._age, self._renewed_at = state.facts["curvature_age"], state.vectors.get("curved_at")
        self._renewed_from = state.vectors.get("curved_from")
        if self._renewed_at is not None:
            self._level.update_curvature(self._renewed_at, self._renewed_from)
