"""A Taylor step for a level with no matrix: B is the limited-memory BFGS matrix."""

import math
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Box, Mask, Vector
from ddadagrad.core.box import free_gradient, take_step
from ddadagrad.core.level import Level, StatefulStep
from ddadagrad.core.model import Curvature
from ddadagrad.core.state import State
from ddadagrad.core.weights import weigh
from ddadagrad.steps import quasi_newton_kernels as kernels
from ddadagrad.steps.bfgs_model import BfgsModel
from ddadagrad.steps.pairs import Pairs
from ddadagrad.steps.precision import RoundOff
from ddadagrad.steps.units import Units, common_size, equilibrated, first_perturbations, has_size

# Units are measured anew after so many steps, or once the scaled gradient has fallen this far. A
# survey that finds the same units as the last one also waits for three times the steps so far.
_STEPS_PER_SURVEY, _FALL_PER_SURVEY, _BACK_OFF = 40, 1e-3, 3
# A change of gradient makes a pair once it is so many times the gradient's error.
_STANDS_OUT = 4


class StepSettings(NamedTuple):
    """The number of pairs, the paper's κ_s, and the 2-norm of the gradient's random error.

    With `exact_lengths`, each step's length comes from a product with the true Hessian.
    """

    pairs: int
    kappa_s: float
    noise: float
    exact_lengths: bool


class QuasiNewtonStep(StatefulStep, Curvature):
    """Both the level's curvature and its step.

    The step starts at the Cauchy point and only lowers the model from there, within the box and
    κ_s radii, as Step 2 asks. The model is kept in multiples of each unknown's own unit, which a
    *survey* measures from time to time. Its vectors hold this rank's own variables, without ghosts.
    """

    constant = True  # in the sense that it needs no renewing from outside
    matrix = None

    def __init__(self, level: Level, settings: StepSettings) -> None:
        pairs, self.kappa_s, self.noise, self._exact_lengths = settings
        self.level, self._own, self._team = level, slice(level.layout.owned), level.layout.team
        self._pairs, self.round_off = Pairs(pairs, level.layout.owned, self._team), RoundOff(level)
        # For each unknown: its unit, the perturbation that measured it, its first unit, how far
        # it may go in a step, and 1 if its start gave it a size of its own.
        self._scale, self._perturbation, self._first_scale, self._radius, self._sized = np.ones(
            (5, level.layout.owned)
        )
        # A negative `_next_survey` stands for never.
        self._steps, self._next_survey, self._surveyed_slope = 0, 0, 0.0
        self._forget(1.0)

    def _forget(self, theta: float) -> None:
        self._theta, self._pairs.count, self._pairs.plain_left = theta, 0, 0
        # The iterate and the gradient at which the next pair begins.
        self._last: tuple[Vector, Vector] | None = None

    def _dot(self, first: Vector, second: Vector) -> float:
        return float(self._team.sum(first @ second)[0])

    def _norm(self, vector: Vector) -> float:
        return math.sqrt(self._dot(vector, vector))

    @property
    def _box(self) -> Box:
        return self.level.lower, self.level.upper

    def _slope(self) -> float:
        """Return the norm of the force that no bound holds back, in the present units."""
        at = self.level.x, self.level.gradient()
        return math.sqrt(self._team.sum(kernels.free_square(at, self._box, self._scale))[0])

    def _write_scaling(self, out: Vector, curvature: float) -> None:
        np.multiply(self._scale, self._scale / curvature, out=out[self._own])
        self.level.layout.update_ghosts(out)

    def write_scaling(self, out: Vector, spare: Vector) -> None:
        """Scale each variable by its unit."""
        self._write_scaling(out, self._theta)

    def unit_free_squares(self, x: Vector, g: Vector) -> tuple[float, float, float]:
        """Return this rank's squares of the force, and of the step and the iterate in sizes."""
        units = self._first_scale, self._radius, self._perturbation
        return kernels.unit_free_squares((x, g), self._box, self.level.scaling, units)

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        """Start afresh. The first step keeps within half of each unknown's size, if it has one."""
        level, own, self._steps = self.level, x[self._own], 0
        self._forget(1.0)
        self.round_off = RoundOff(level)
        self._scale, self._perturbation, self._sized = np.outer([1.0, 0, 0], np.ones(len(own)))
        with np.errstate(all="ignore"):
            slope = self._norm(free_gradient(level)[self._own])
            if self.noise or not slope < math.inf:
                extent = max(self._norm(own), 1.0)
                self._theta = slope / extent if 0 < slope < math.inf else 1.0
                self._radius, self._next_survey = 4 * extent * self._scale, -1
            else:
                self._perturbation = first_perturbations(level)
                self._survey()
                common = common_size(level)
                sizes = np.maximum(abs(own), common)
                if not common:
                    self._sized = has_size(own).astype(float)
                by_size = np.maximum(sizes / 2, self._perturbation)
                self._radius = np.where(has_size(sizes), by_size, 1e4 * self._perturbation)
        self._first_scale = self._scale

    def _survey(self) -> None:
        """Measure the units. If they have changed, restate in them what has been learnt."""
        earlier = Units(self._scale, self._perturbation)
        scale, perturbation = equilibrated(self.level, earlier, self._steps)
        # Perturbations that shrank with a solution near zero would drown in round-off.
        self._perturbation = (
            np.maximum(perturbation, 1e-9 * self._radius) if self._steps else perturbation
        )
        ratio = scale / self._scale
        ends = np.array([ratio.max(initial=0.0), -ratio.min(initial=math.inf)])
        most, least = abs(self._team.reduce(ends, np.maximum))
        self._next_survey = self._steps + _STEPS_PER_SURVEY
        # A common factor is no change of units, since θ makes up for it.
        if self._pairs and most <= (1 + 1e-9) * least:
            self._next_survey += _BACK_OFF * self._steps
            self._surveyed_slope = 0.0
            return
        self._change_units(scale)

    def _change_units(self, scale: Vector) -> None:
        ratio, self._scale = scale / self._scale, scale
        self._surveyed_slope = self._slope()
        if self._pairs:
            columns = self._pairs.columns.T
            self._pairs.replace(columns[::2] / ratio, columns[1::2] * ratio)
            self._fit_theta(free_gradient(self.level)[self._own] != 0)

    def dump(self, state: State) -> None:
        """Add all that has been learnt to a checkpoint."""
        pairs, size = self._pairs, self.level.layout.size
        units = self._scale, self._perturbation, self._first_scale, self._radius, self._sized
        rows = [*units, *(self._last or ()), *pairs.columns.T[::2], *pairs.columns.T[1::2]]
        numbers = [self._theta, self._steps, self._next_survey, self._surveyed_slope]
        state.facts |= {"quasi_newton": numbers, "pairs": [pairs.count, pairs.plain_left]}
        state.put_rows("quasi_newton", [np.resize(row, size) for row in rows])
        # These sums were updated step by step, so to compute them again would change their bits.
        state.arrays["pair_products"] = np.array([pairs.products, pairs.free_products])
        state.vectors["pairs_free"] = np.resize(pairs.free.astype(float), size)
        self.round_off.dump(state)

    def load(self, state: State) -> None:
        """Take back what `dump` added."""
        count = sum(name.startswith("quasi_newton") for name in state.vectors)
        numbers = state.facts["quasi_newton"]
        vectors = [row[self._own].copy() for row in state.rows("quasi_newton", count)]
        if len(numbers) == 2:  # release 0.1 stored one radius for all unknowns, and no units
            ones = np.ones(self.level.layout.owned)
            radius = 4 * max(numbers[1], self._norm(self.level.x[self._own]), 1.0) * ones
            vectors = [ones, first_perturbations(self.level), ones, radius, 0 * ones, *vectors]
            numbers = [numbers[0], 0, -1 if self.noise else 0, 0.0]
        self._forget(numbers[0])
        self._steps, self._next_survey = int(numbers[1]), int(numbers[2])
        self._surveyed_slope = numbers[3]
        self._scale, self._perturbation, self._first_scale, self._radius, self._sized = vectors[:5]
        if vectors[5:]:
            self._last = vectors[5], vectors[6]
        if vectors[7:]:
            self._load_pairs(state, *np.split(np.array(vectors[7:]), 2))
        self.round_off.load(state)

    def _load_pairs(self, state: State, moves: Array, changes: Array) -> None:
        """Earlier releases stored the pairs from the oldest on, and no products."""
        pairs = self._pairs
        pairs.count, pairs.plain_left = state.facts.get("pairs", (len(moves), 0))
        if "pairs" not in state.facts:
            pairs.replace(moves, changes)
            return
        pairs.restore(moves, changes)
        pairs.products[:], pairs.free_products[:] = state.arrays["pair_products"]
        pairs.free = state.vectors["pairs_free"][self._own] > 0

    def _learn(self, x: Vector, g: Vector) -> None:
        """Add the pair that ends here."""
        if self._last is None:
            self._last = x.copy(), g.copy()
            return
        pair = np.empty((2, len(x)))
        squares = kernels.pair_between(self._last, (x, g), self._box, self._scale, pair)
        length, change = map(math.sqrt, self._team.sum(*squares))
        if length == 0:  # the guard found no part of the last step to be of use
            self._forget(min(4 * self._theta, 1e100))
            return
        if change < _STANDS_OUT * (self.noise + self.round_off.size):
            return
        self._last = x.copy(), g.copy()
        kernels.widen(self._radius, x, self._scale, self._sized, pair[0], length)
        pair /= length
        convex = self._dot(*pair) > 1e-10 * change / length
        if not convex:  # Powell's damping makes the next step go further
            model = BfgsModel(self._pairs, self._theta, np.arange(len(x)), self._team)
            pair[1] = 0.2 * model.multiply(pair[0])
            if not self._dot(*pair) > 0:
                self._forget(self._theta)
                return
        self._add_pair(pair, conjugate=convex)

    def _add_pair(self, pair: Array, *, conjugate: bool) -> None:
        self._pairs.add(pair, conjugate=conjugate)
        self._fit_theta(pair[0] != 0)

    def _fit_theta(self, unheld: Mask) -> None:
        """Take Shanno's yᵀy / sᵀy of the newest pair, without the forces that bounds have held."""
        pairs, newest = self._pairs, 2 * self._pairs.ages.argmin()
        change = pairs.columns[:, newest + 1][unheld]
        square = self._dot(change, change)
        self._theta = max(float(square / pairs.products[newest, newest + 1]), 1e-150)

    def __call__(self, level: Level) -> None:
        """Take the step."""
        x, g, pairs = level.x[self._own], level.gradient()[self._own], self._pairs
        with np.errstate(all="ignore"):
            self._learn(x, g)
            slope = self._slope()
            fell = slope < _FALL_PER_SURVEY * self._surveyed_slope
            if self._next_survey >= 0 and (fell or self._steps >= self._next_survey):
                self._survey()
                slope = self._slope()
            self._steps += 1
            self.round_off.watch(self._scale, slope, self._theta)
            # The softest curvature seen says best how far a small gradient may be from the end.
            softest = np.min(pairs.curvatures / np.diag(pairs.products)[::2], initial=self._theta)
            self._write_scaling(level.scaling, max(softest, 1e-30 * self._theta))
            weigh(level)
            step = self._step(x, g)
            level.layout.update_ghosts(step)
            length = self._exact_length(step) if self._exact_lengths else 1.0
        take_step(level, step, length)

    def _step(self, x: Vector, g: Vector) -> Vector:
        """Lower the model, among the variables that no bound holds."""
        level, variables, table = self.level, np.empty(len(x), np.int64), np.empty((3, len(x)))
        radii = level.weights, self._radius
        count = kernels.list_movable(
            (x, g), self._box, self._scale, self._theta, self.kappa_s, radii, variables, table
        )
        variables, (slope, below, above) = variables[:count], table[:, :count]
        scaled = self._scaled_step(variables, slope, (below, above))
        step = np.zeros(level.layout.size)
        step[variables] = scaled * self._scale[variables]
        return step

    def _scaled_step(self, variables: Array, g: Vector, box: Box) -> Vector:
        return BfgsModel(self._pairs, self._theta, variables, self._team).step(g, box)

    def _exact_length(self, step: Vector) -> float:
        level, product = self.level, np.empty(len(step))
        level.tally.evaluations += 1
        level.model.hessian_product(level.x, step, product)
        slope, bend = (self._dot(v[self._own], step[self._own]) for v in (level.g, product))
        inside = np.all((level.lower < level.x + 4 * step) & (level.x + 4 * step < level.upper))
        return min(-slope / bend, 4.0 if inside else 1.0) if bend > 0 else 1.0
