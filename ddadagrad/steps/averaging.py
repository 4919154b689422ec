"""Stochastic steps whose iterates are averaged, as Polyak and Ruppert's are, with no rate to tune.

The gradient is sampled at a *walker*, and the level's iterate is the mean of the walker's path.
That mean is about as accurate as the samples allow, if the walker forgets its past within a small
share of the run. So the rate is steered until the walker does that within one batch. Where such a
rate would be unstable, as on an ill-conditioned problem, Nesterov's momentum supplies the rest.
"""

import math
from typing import Protocol

import numpy as np

from ddadagrad.arrays import Mask, Vector
from ddadagrad.core.box import start_at
from ddadagrad.core.level import Level
from ddadagrad.core.state import State
from ddadagrad.steps.batch_means import BatchMeans
from ddadagrad.steps.cycle import CycleStep, Trend

# After k samples, running means forget at a rate of this over k.
_FORGETTING = 4.0
# The momentum forgets at a rate of at least this over k, so that its swings die out within the run.
_LEAST_DAMPING = 8.0
# At each batch's end, the rate's logarithm moves by the gain times the persistence's excess over
# the target. That target is met if the walker's memory is about half a batch.
_RATE_GAIN, _TARGET_PERSISTENCE = 0.7, -0.15
# The same for the stable rate, after each sample, and the cosine between the last two gradients.
# That cosine falls to −1 as the steps become unstable.
_STABILITY_GAIN, _TARGET_COSINE = 0.3, -0.3
# No weight is below this times the typical one, so that a variable without noise does not rattle.
_LEAST_WEIGHT = 1e-3
# A force holds a variable on its bound beyond doubt if it is so many standard errors large.
_SIGNIFICANT = 4.0
# The vectors of the state, by their names in a checkpoint.
_STORED = ("walker", "momentum", "mean_gradient", "mean_square", "last_gradient", "pent_up")


class Metric(Protocol):
    """The norm in which a step is measured."""

    # The rate to begin with.
    first_rate: float

    def step(
        self, x: Vector, force: Vector, weights: Vector, samples: int
    ) -> tuple[Vector, Vector]:
        """Go to the minimiser of forceᵀs + ½‖s‖² in the box. Return it, and the force left there.

        `weights` has the root mean square of each entry of the last gradients, of `samples` in all.
        """

    def dump(self, state: State) -> None:
        """Add any state to a checkpoint."""
        return

    def load(self, state: State) -> None:
        """Take back what `dump` added."""
        return


class AdaGradMetric(Metric):
    """Each variable's step is divided by its weight, so the rate is a length."""

    def __init__(self, level: Level, first_rate: float) -> None:
        self._box, self.first_rate = (level.lower, level.upper), first_rate

    def step(
        self, x: Vector, force: Vector, weights: Vector, samples: int
    ) -> tuple[Vector, Vector]:
        """Return the projected step, and the force that the bounds take."""
        wanted = x - force / weights
        reached = np.clip(wanted, *self._box)
        return reached, weights * (reached - wanted)


class Averaging(CycleStep):
    """A cycle takes one sample. It leaves the level at the mean iterate, with the mean gradient.

    A bound stores the force with which the steps have pressed on it, and holds its variable until
    that *pent-up* force is used up. This is Nesterov's dual averaging. Without it, noise would
    lift the walker off its active bounds all the time, and the mean would never lie on them.
    """

    def __init__(self, level: Level, metric: Metric) -> None:
        self._level, self._metric, self._means = level, metric, BatchMeans(level.layout)
        self.walker = level.x.copy()
        self.momentum, self.mean_gradient, self.mean_square, self.last_gradient, self.pent_up = (
            np.zeros((5, level.layout.size))
        )
        self.samples = 0
        # The rate at which the walker follows a steady gradient, and the most that a single
        # gradient may have.
        self._rate = self._stable_rate = metric.first_rate

    def __call__(self, trend: Trend) -> None:
        """Sample, move the walker, and add it to the mean."""
        level = self._level
        before = level.x.copy(), level.g.copy()
        start_at(level, self.walker)
        g = level.gradient()
        if level.layout.team.sum(not np.isfinite(g).all())[0]:
            self._retreat(before[0])
            self._leave_at(*before)
            return
        self.samples += 1
        weights = self._weigh(g)
        self._watch_stability(g / weights)
        self._move(g, weights)
        persistence = self._means.add(self.walker)
        if persistence is not None:
            self._rate *= math.exp(_RATE_GAIN * (persistence - _TARGET_PERSISTENCE))
        self._leave_at(self._mean(), self.mean_gradient)

    def _mean(self) -> Vector:
        """Return the mean iterate. A variable that a bound clearly holds lies exactly on it."""
        level, walker, mean = self._level, self.walker, self._means.mean()
        pushed_to = np.where(self.mean_gradient > 0, level.lower, level.upper)
        held = (walker == pushed_to) & self._is_significant()
        # The mean of equal numbers may differ from them by round-off.
        unmoved = abs(mean - walker) <= 1e-13 * abs(walker)
        return np.where(held | unmoved, walker, mean)

    def _leave_at(self, x: Vector, g: Vector) -> None:
        start_at(self._level, x)
        self._level.g[:], self._level.evaluated = g, True

    def _retreat(self, mean: Vector) -> None:
        """Where the gradient is not defined, go back half way to the mean, and slow down."""
        self.walker = (self.walker + mean) / 2
        self.momentum.fill(0.0)
        self.pent_up.fill(0.0)
        self._rate, self._stable_rate = self._rate / 2, self._stable_rate / 2

    @property
    def _forgetting(self) -> float:
        return _FORGETTING / (self.samples + _FORGETTING - 1)

    def _weigh(self, g: Vector) -> Vector:
        """Update the gradient's running moments, and return AdaGrad's weights for one sample."""
        layout = self._level.layout
        self.mean_gradient += self._forgetting * (g - self.mean_gradient)
        self.mean_square += self._forgetting * (g * g - self.mean_square)
        free = self._is_free()
        squares, count = layout.team.sum(self.mean_square[: layout.owned] @ free, free.sum())
        least = _LEAST_WEIGHT**2 * squares / max(count, 1)
        return np.sqrt(np.maximum(self.mean_square, least or 1e-300))

    def _is_free(self) -> Mask:
        """Mark the owned variables at which the walker touches no bound."""
        level = self._level
        return ((level.lower < self.walker) & (self.walker < level.upper))[: level.layout.owned]

    def _watch_stability(self, weighted: Vector) -> None:
        """Lower the stable rate while successive gradients oppose each other, and else raise it."""
        layout, free = self._level.layout, self._is_free()
        now, last = (vector[: layout.owned] * free for vector in (weighted, self.last_gradient))
        mixed, squares = layout.team.sum(now @ last, now @ now + last @ last)
        self.last_gradient = weighted
        if squares > 0:
            self._stable_rate *= math.exp(_STABILITY_GAIN * (2 * mixed / squares - _TARGET_COSINE))
        most_memory = max(self.samples / _LEAST_DAMPING, 1.0)
        self._rate = min(self._rate, most_memory * self._stable_rate)
        self._stable_rate = min(self._stable_rate, 2 * self._rate)

    def _move(self, g: Vector, weights: Vector) -> None:
        direct = min(self._rate, self._stable_rate)
        self.momentum += direct / self._rate * (g - self.momentum)
        force = direct * g + (self._rate - direct) * self.momentum
        force += (1 - self._forgetting) * self.pent_up
        self.walker, self.pent_up = self._metric.step(self.walker, force, weights, self.samples)

    def _standard_errors(self) -> Vector:
        """Return those of the mean gradient's entries."""
        variances = np.maximum(self.mean_square - self.mean_gradient**2, 0.0)
        return np.sqrt(variances * self._forgetting / (2 - self._forgetting))

    def _is_significant(self) -> Mask:
        """Mark the entries of the mean gradient whose sign is beyond doubt."""
        return abs(self.mean_gradient) >= _SIGNIFICANT * self._standard_errors()

    def gradient_error(self) -> float:
        """Return the mean gradient's standard error among the free variables. Collective."""
        errors = self._standard_errors()[: self._level.layout.owned] * self._is_free()
        return math.sqrt(self._level.layout.team.sum(errors @ errors)[0])

    def error(self) -> float:
        """Return the mean iterate's expected distance from the solution. Collective."""
        if self._means.error > 0:
            return self._means.error
        # The walker has stood still, which proves nothing unless the bounds clearly hold it.
        level = self._level
        doubtful = ~self._is_significant() & (level.lower < level.upper)
        return math.inf if level.layout.team.sum(doubtful.any())[0] else 0.0

    def dump(self, state: State) -> None:
        """Add the walker, the averages and the rates to a checkpoint."""
        state.facts["averaging"] = [self.samples, self._rate, self._stable_rate]
        state.vectors |= {name: getattr(self, name) for name in _STORED}
        self._means.dump(state)
        self._metric.dump(state)

    def load(self, state: State) -> None:
        """Take them back."""
        self.samples, self._rate, self._stable_rate = state.facts["averaging"]
        for name in _STORED:
            setattr(self, name, state.vectors[name].copy())
        self._means.load(state)
        self._metric.load(state)
