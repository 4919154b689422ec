"""A Taylor step for a level with no known structure: B is the limited-memory BFGS matrix."""

import math

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level, StatefulStep
from ddadagrad.core.model import Curvature
from ddadagrad.core.state import State
from ddadagrad.core.weights import weigh
from ddadagrad.steps.units import equilibrated, first_perturbations

# The model is minimised on at most this many faces of the box, each with a backtracking search of
# at most this many halvings.
_FACES, _HALVINGS = 4, 30
# Units are measured anew after so many steps, or once the scaled gradient has fallen this far.
_STEPS_PER_SURVEY, _FALL_PER_SURVEY = 40, 1e-3


class QuasiNewtonStep(StatefulStep, Curvature):
    """Both the level's curvature and its step, in Byrd, Nocedal and Schnabel's compact form.

    The step starts at the Cauchy point and only lowers the model from there, within the box and
    κ_s radii, as Step 2 asks. The model is kept in multiples of each unknown's own unit, which a
    *survey* measures from time to time. Its vectors hold this rank's own variables, without ghosts.

    `noise` is the size of the gradient's error, in the 2-norm. With `exact_lengths`, each step's
    length comes from a product with the true Hessian.
    """

    constant = True  # in the sense that it needs no renewing from outside
    matrix = None

    def __init__(
        self, level: Level, pairs: int, kappa_s: float, noise: float, *, exact_lengths: bool
    ) -> None:
        self.level, self.pairs, self.kappa_s, self.noise = level, pairs, kappa_s, noise
        self._exact_lengths, self._own = exact_lengths, slice(level.layout.owned)
        # For each unknown: its unit, the perturbation that measured it, its first unit, how far
        # it may go in a step, and 1 if its start was not zero and so gave it a size.
        self._scale, self._perturbation, self._first_scale, self._radius, self._sized = np.ones(
            (5, level.layout.owned)
        )
        # A negative `_next_survey` stands for never.
        self._steps, self._next_survey, self._surveyed_slope = 0, 0, 0.0
        self._forget(1.0)

    def _forget(self, theta: float) -> None:
        self.theta = theta
        self._moves = self._changes = self._basis = np.empty((0, self.level.layout.owned))
        self._middle = np.empty((0, 0))
        self._last: tuple[Vector, Vector] | None = None

    def _dot(self, first: Array, second: Array) -> Array:
        return self.level.layout.team.reduce(np.array(first @ second))

    def _norm(self, vector: Vector) -> float:
        return math.sqrt(self._dot(vector, vector))

    def _write_scaling(self, out: Vector, curvature: float) -> None:
        out[self._own] = self._scale**2 / curvature
        self.level.layout.update_ghosts(out)

    def write_scaling(self, out: Vector, spare: Vector) -> None:
        """Scale each variable by its unit."""
        self._write_scaling(out, self.theta)

    def unit_free_squares(self, x: Vector, g: Vector) -> tuple[float, float, float]:
        """Return this rank's squares of the force, and of the step and the iterate in sizes."""
        level, own = self.level, self._own
        below, above = level.lower[own] - x[own], level.upper[own] - x[own]
        with np.errstate(all="ignore"):
            step = np.clip(-level.scaling[own] * g[own], below, above)
            sizes = np.maximum(
                abs(x[own]), np.maximum(1e-3 * self._radius, 100 * self._perturbation)
            )
            force, step = (
                step / level.scaling[own] * self._first_scale,
                step / np.where(sizes > 0, sizes, 1),
            )
            return float(force @ force), float(step @ step), float((below < above).sum())

    def _free_slope(self) -> Vector:
        level, own = self.level, self._own
        x, g = level.x[own], level.gradient()[own]
        return np.where(np.where(g > 0, x > level.lower[own], x < level.upper[own]), g, 0.0)

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        """Start afresh. The first step keeps within half of each unknown's size, if it has one."""
        own, self._steps = self._own, 0
        self._forget(1.0)
        with np.errstate(all="ignore"):
            slope = self._norm(self._free_slope())
            if self.noise or not slope < math.inf:
                extent = max(self._norm(x[own]), 1.0)
                self.theta = slope / extent if 0 < slope < math.inf else 1.0
                self._scale, self._perturbation, self._sized = (
                    np.ones_like(x[own]),
                    0 * x[own],
                    0 * x[own],
                )
                self._radius, self._next_survey = 4 * extent * self._scale, -1
            else:
                self._perturbation = first_perturbations(self.level)
                self._survey()
                self._sized = (x[own] != 0).astype(float)
                self._radius = np.where(
                    x[own] != 0,
                    np.maximum(abs(x[own]) / 2, self._perturbation),
                    1e4 * self._perturbation,
                )
        self._first_scale = self._scale

    def _survey(self) -> None:
        """Measure the units, and restate in them what has been learnt."""
        scale, perturbation = equilibrated(self.level, self._perturbation, self._steps)
        ratio, self._scale = scale / self._scale, scale
        # Perturbations that shrank with a solution near zero would drown in round-off.
        self._perturbation = (
            np.maximum(perturbation, 1e-9 * self._radius) if self._steps else perturbation
        )
        self._next_survey = self._steps + _STEPS_PER_SURVEY
        self._surveyed_slope = self._norm(self._free_slope() * scale)
        if len(self._moves):
            self._moves, self._changes = self._moves / ratio, self._changes * ratio
            lengths = np.sqrt(self.level.layout.team.reduce((self._moves**2).sum(axis=1)))[:, None]
            self._moves, self._changes = self._moves / lengths, self._changes / lengths
            self._assemble()

    def dump(self, state: State) -> None:
        """Add all that has been learnt to a checkpoint."""
        units = self._scale, self._perturbation, self._first_scale, self._radius, self._sized
        rows = [*units, *(self._last or ()), *self._moves, *self._changes]
        numbers = [self.theta, self._steps, self._next_survey, self._surveyed_slope]
        state.facts["quasi_newton"] = numbers
        state.put_rows("quasi_newton", [np.resize(row, self.level.layout.size) for row in rows])

    def load(self, state: State) -> None:
        """Take back what `dump` added."""
        count = sum(name.startswith("quasi_newton") for name in state.vectors)
        numbers = state.facts["quasi_newton"]
        vectors = [row[self._own] for row in state.rows("quasi_newton", count)]
        if len(numbers) == 2:  # release 0.1 stored one radius for all unknowns, and no units
            ones = np.ones(self.level.layout.owned)
            radius = 4 * max(numbers[1], self._norm(self.level.x[self._own]), 1.0) * ones
            vectors = [ones, first_perturbations(self.level), ones, radius, 0 * ones, *vectors]
            numbers = [numbers[0], 0, -1 if self.noise else 0, 0.0]
        self._forget(numbers[0])
        self._steps, self._next_survey, self._surveyed_slope = (
            int(numbers[1]),
            int(numbers[2]),
            numbers[3],
        )
        self._scale, self._perturbation, self._first_scale, self._radius, self._sized, *rest = (
            vectors
        )
        if rest:
            self._last = rest[0], rest[1]
        if rest[2:]:
            self._moves, self._changes = np.split(np.array(rest[2:]), 2)
            self._assemble()

    def _multiply(self, step: Vector) -> Vector:
        inner = _solve(self._middle, self._dot(self._basis, step))
        return self.theta * (step - inner @ self._basis)

    def _learn(self, x: Vector, g: Vector) -> None:
        if self._last is None:
            self._last = x.copy(), g.copy()
            return
        move, change = (x - self._last[0]) / self._scale, (g - self._last[1]) * self._scale
        change *= (self.level.lower < self.level.upper)[self._own]
        length = self._norm(move)
        if length == 0:  # the guard found no part of the last step to be of use
            self._forget(min(4 * self.theta, 1e100))
            return
        if self._norm(change) < 4 * self.noise:
            return  # wait until the change stands out
        self._last = x.copy(), g.copy()
        # The model is now tested this far. An unknown that began at zero goes by the others too.
        reach = np.where(self._sized > 0, 0.0, length)
        self._radius = np.maximum(
            self._radius, np.maximum(4 * self._scale * np.maximum(abs(move), reach), abs(x) / 2)
        )
        move, change = move / length, change / length
        expected = self._multiply(move)
        bend, model_bend = float(self._dot(move, change)), float(self._dot(move, expected))
        # Where the function is not convex, Powell's damping makes the next step go further.
        if not bend > 1e-10 * self._norm(change):
            if not model_bend > 0:
                self._forget(self.theta)
                return
            change = 0.2 * expected
        older = slice(max(len(self._moves) - self.pairs + 1, 0), None)
        self._moves = np.vstack([self._moves[older], move])
        self._changes = np.vstack([self._changes[older], change])
        self._assemble()

    def _assemble(self) -> None:
        moves, latest = self._moves, self._changes[-1]
        self.theta = max(float(self._dot(latest, latest) / self._dot(moves[-1], latest)), 1e-150)
        self._basis = np.vstack([self._changes / self.theta, moves])
        cross = self._dot(moves, self._changes.T) / self.theta
        below = np.tril(cross, -1)
        self._middle = np.block(
            [[-np.diag(np.diag(cross)), below.T], [below, self._dot(moves, moves.T)]]
        )

    def _newton(self, free: Mask, slope: Vector) -> Vector:
        """Minimise the model on a face of the box, by Sherman, Morrison and Woodbury's formula."""
        basis, slope = self._basis * free, slope * free
        inner = _solve(self._middle - self._dot(basis, basis.T), self._dot(basis, slope))
        return -(slope + inner @ basis) / self.theta

    def _minimise(self, g: Vector, below: Vector, above: Vector) -> Vector:
        step, slope, direction = np.zeros(len(g)), g, -g / self.theta
        for face in range(_FACES):
            for _ in range(_HALVINGS):
                trial = np.clip(step + direction, below, above)
                move = trial - step
                change, descent = self._multiply(move), self._dot(slope, move)
                if descent < 0 and self._dot(move, change) / 2 <= -0.99 * descent:
                    break
                direction = direction / 2
            else:
                break
            (blocked,) = self.level.layout.team.sum(np.count_nonzero(trial != step + direction))
            step, slope = trial, slope + change
            if face and not blocked:
                break
            direction = self._newton((below < step) & (step < above), slope)
        return step

    def __call__(self, level: Level) -> None:
        """Take the step."""
        own = self._own
        x, g = level.x[own], level.gradient()[own]
        with np.errstate(all="ignore"):
            self._learn(x, g)
            slope = self._norm(self._free_slope() * self._scale)
            fell = slope < _FALL_PER_SURVEY * self._surveyed_slope
            if self._next_survey >= 0 and (fell or self._steps >= self._next_survey):
                self._survey()
            self._steps += 1
            # The softest curvature seen says best how far a small gradient may be from the end.
            softest = np.min(-np.diag(self._middle)[: len(self._moves)], initial=1.0)
            self._write_scaling(level.scaling, self.theta * max(softest, 1e-30))
            weigh(level)
            g, scale = g * self._scale, self._scale
            below, above = (level.lower[own] - x) / scale, (level.upper[own] - x) / scale
            radius = self.kappa_s * abs(np.clip(-g / self.theta, below, above)) / level.weights[own]
            # With no objective to compare, a far jump could land on a plateau unnoticed.
            radius = np.minimum(radius, self._radius / scale)
            step = np.zeros(level.layout.size)
            step[own] = scale * self._minimise(
                g, np.maximum(below, -radius), np.minimum(above, radius)
            )
            level.layout.update_ghosts(step)
            length = self._exact_length(step) if self._exact_lengths else 1.0
        take_step(level, step, length)

    def _exact_length(self, step: Vector) -> float:
        level, product = self.level, np.empty(len(step))
        level.tally.evaluations += 1
        level.model.hessian_product(level.x, step, product)
        slope, bend = (float(self._dot(v[self._own], step[self._own])) for v in (level.g, product))
        inside = np.all((level.lower < level.x + 4 * step) & (level.x + 4 * step < level.upper))
        return min(-slope / bend, 4.0 if inside else 1.0) if bend > 0 else 1.0


def _solve(matrix: Array, right: Vector) -> Vector:
    try:
        return np.asarray(np.linalg.solve(matrix, right))
    except np.linalg.LinAlgError:
        return np.zeros(len(right))
