"""Notice noise at any time in a run, and turn to averaging once progress drowns in it.

Until then the run's own method goes on, since it is much faster while the gradient stands out.
"""

import math

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import free_gradient
from ddadagrad.core.state import State
from ddadagrad.methods.statistical import StatisticalTest
from ddadagrad.methods.stopping import DEFAULT_RTOL
from ddadagrad.solver.model_metric import ModelMetric
from ddadagrad.solver.run import Run
from ddadagrad.steps.averaging import AdaGradMetric, Averaging, Metric
from ddadagrad.subspaces.hierarchy import Hierarchy

# A caller's gradient is sampled again at the iterate after so many calls, and then whenever the
# calls have grown by the second number, or by the third once there is noise.
_FIRST_CHECK, _QUIET_GROWTH, _NOISY_GROWTH = 24, 5.0, 1.3
# Before a run may end, at least so many entries must repeat. A few can do so by chance, where the
# samples are counts.
_ENTRIES_TO_CONFIRM = 8
# A difference below this times the gradient's precision comes from sums in a varying order.
_ROUND_OFF = 1e3
# Progress has drowned once the force on the free variables is within the first number of times the
# noise. Within the second it has too, if it has not halved for _PATIENCE cycles.
_DROWNED, _NEAR_NOISE, _PATIENCE = 3.0, 100.0, 15
# With no B, the first rate is this share of a typical variable's size. It soon finds its own level.
_FIRST_SHARE = 0.02


class NoiseWatch:
    """Reviews each cycle's status. All ranks call each method, and get the same answers.

    Attributes:
        noise: the size of the gradient's random error, in the 2-norm, when it was last measured.
        metric: that of the stochastic steps, once the run takes them.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy, self._level = hierarchy, hierarchy.top
        self._model, settings = hierarchy.problem.model, hierarchy.settings
        self._simulated = math.sqrt(settings.noise * self._level.layout.total)
        self.noise = math.hypot(hierarchy.problem.noise, self._simulated)
        self.metric: Metric | None = None
        self._next_check = _FIRST_CHECK
        # The last force that was half of the one noted before it, and its cycle.
        self._milestone = math.inf, 0

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "NoiseWatch | None":
        """Return a watch, unless there can be no noise or the method takes it as it comes."""
        possible = hierarchy.settings.noise or not hierarchy.problem.model.repeatable
        return cls(hierarchy) if possible and hierarchy.method.averages_noise else None

    def review(self, run: Run, status: str | None) -> str | None:
        """Return the status that stands. An ending that noise may have caused does not."""
        if self.metric or status == "not_finite":
            return status
        calls = self._level.tally.evaluations
        if not self._model.repeatable and (status or calls >= self._next_check):
            self._measure(run, confirm=status is not None)
            self._next_check = int(calls * (_NOISY_GROWTH if self.noise else _QUIET_GROWTH))
        if not self.noise and status == "converged" and self._hierarchy.settings.stochastic:
            self._average(run)  # the caller knows of noise that these samples have not shown
            return None
        if not self.noise or (status == "converged" and self._is_beyond_doubt(run)):
            return status
        if status or self._has_drowned(run):
            self._average(run)
        return None

    def _norm(self, vector: Vector) -> float:
        layout = self._level.layout
        return math.sqrt(layout.team.sum(vector[: layout.owned] @ vector[: layout.owned])[0])

    def _measure(self, run: Run, *, confirm: bool) -> None:
        level, again = self._level, np.empty(self._level.layout.size)
        scale = max(self._norm(level.gradient()), run.stopping.reference.plain)
        repeats = math.ceil(_ENTRIES_TO_CONFIRM / max(level.layout.total, 1)) if confirm else 1
        for _ in range(repeats):
            level.evaluate(level.x, again, self._model)
            spread = self._norm(np.where(level.lower < level.upper, again - level.g, 0.0))
            if _ROUND_OFF * self._model.epsilon * scale < spread < math.inf:
                self.noise = max(spread / math.sqrt(2), self._simulated)
                self._model.note_noise(self.noise)
                return

    def _is_beyond_doubt(self, run: Run) -> bool:
        """Say whether the noise is too small to have met the tolerance by luck."""
        stopping, now = run.stopping, run.trend.measures[-1]
        if self._model.repeatable:  # the test has seen the exact gradient
            return True
        if stopping.tol is not None and now.plain + 2 * self.noise <= stopping.tol:
            return True
        fall = DEFAULT_RTOL if stopping.by_default else stopping.rtol or 0.0
        return 2 * self.noise <= fall * stopping.reference.plain

    def _has_drowned(self, run: Run) -> bool:
        level, cycle = self._level, run.trend.cycle
        force = self._norm(free_gradient(level))
        if force < self._milestone[0] / 2:
            self._milestone = force, cycle
        stuck = cycle >= self._milestone[1] + _PATIENCE
        return force <= (_NEAR_NOISE if stuck else _DROWNED) * self.noise

    def _typical_size(self) -> float:
        """Return the root mean square of x, or else the box's mean width, or else one."""
        level, own = self._level, slice(self._level.layout.owned)
        widths = (level.upper - level.lower)[own]
        widths = widths[(widths > 0) & (widths < 1e15)]
        width, count = level.layout.team.sum(widths.sum(), len(widths))
        return self._norm(level.x) / math.sqrt(level.layout.total) or width / (count or 1) or 1.0

    def _average(self, run: Run) -> None:
        """Give the run the stochastic method's step and test, in place of its own."""
        level = self._level
        if self._hierarchy.problem.curvature:
            self.metric = ModelMetric(self._hierarchy)
        else:
            self.metric = AdaGradMetric(level, _FIRST_SHARE * self._typical_size())
        averaging = Averaging(level, self.metric)
        run.steps, run.adapt = [averaging], None
        run.stopping = StatisticalTest(level, run.stopping, averaging)

    def dump(self, state: State) -> None:
        """Add what has been seen to a checkpoint."""
        state.facts["noise"] = [self.noise, self._next_check, *self._milestone]

    def load(self, run: Run, state: State) -> None:
        """Take that back, before the run's steps load theirs. Earlier releases stored none."""
        if "noise" in state.facts:
            self.noise, self._next_check, force, cycle = state.facts["noise"]
            self._milestone = force, cycle
            self._model.note_noise(self.noise if not self._model.repeatable else 0.0)
        if "averaging" in state.facts:
            self._average(run)
