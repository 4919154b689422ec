"""A Taylor step for a level with no known structure: B is the limited-memory BFGS matrix."""

import math
from collections.abc import Callable

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level
from ddadagrad.core.weights import weigh

_FACES = 4
_HALVINGS = 30


class QuasiNewton:
    """Both the level's curvature and its step, in Byrd, Nocedal and Schnabel's compact form.

    The step starts at the Cauchy point and only lowers the model from there, within the box and
    κ_s radii, as Step 2 asks. `noise` is the size of the gradient's error, in the 2-norm.
    """

    constant = True  # in the sense that it needs no renewing from outside
    matrix = None

    def __init__(self, level: Level, pairs: int, kappa_s: float, noise: float = 0.0) -> None:
        self.level, self.pairs, self.kappa_s, self.noise = level, pairs, kappa_s, noise
        self.product: Callable[[Vector, Vector, Vector], None] | None = None
        self._own = slice(level.layout.owned)
        self._forget(1.0)

    def _forget(self, theta: float) -> None:
        self.theta, self._reach = theta, 0.0
        self._moves = self._changes = self._basis = np.empty((0, self.level.layout.owned))
        self._middle = np.empty((0, 0))
        self._last: tuple[Vector, Vector] | None = None

    def _dot(self, first: Array, second: Array) -> Array:
        return self.level.layout.team.reduce(np.array(first @ second))

    def _norm(self, vector: Vector) -> float:
        return math.sqrt(self._dot(vector, vector))

    def write_scaling(self, out: Vector, spare: Vector) -> None:
        """Scale all variables alike."""
        out.fill(1 / self.theta)

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        """Start afresh, with the curvature along the gradient, so that units do not matter."""
        level, own = self.level, self._own
        g = level.gradient()
        g = np.where(np.where(g > 0, x > level.lower, x < level.upper), g, 0.0)
        slope, extent = self._norm(g[own]), max(self._norm(x[own]), 1.0)
        self._forget(slope / extent if 0 < slope < math.inf else 1.0)
        if 0 < slope < math.inf and not self.noise:
            probe = np.clip(x - 1e-6 / self.theta * g, level.lower, level.upper)
            level.evaluate(probe, g)
            bend = self._norm((g - level.g)[own]) / (self._norm((probe - x)[own]) or math.inf)
            self.theta = bend if self.theta < bend < math.inf else self.theta

    def dump(self) -> tuple[list[float], list[Vector]]:
        """Return all that has been learnt, as numbers and vectors."""
        return [self.theta, self._reach], [*(self._last or ()), *self._moves, *self._changes]

    def load(self, numbers: list[float], vectors: list[Vector]) -> None:
        """Take back what `dump` returned."""
        self._forget(numbers[0])
        self._reach = numbers[1]
        if vectors:
            self._last = vectors[0], vectors[1]
        if vectors[2:]:
            self._moves, self._changes = np.split(np.array(vectors[2:]), 2)
            self._assemble()

    def _multiply(self, step: Vector) -> Vector:
        inner = _solve(self._middle, self._dot(self._basis, step))
        return self.theta * (step - inner @ self._basis)

    def _learn(self, x: Vector, g: Vector) -> None:
        if self._last is None:
            self._last = x.copy(), g.copy()
            return
        move, change = x - self._last[0], g - self._last[1]
        length = self._norm(move)
        if length == 0:  # the guard found no part of the last step to be of use
            self._forget(min(4 * self.theta, 1e100))
            return
        if self._norm(change) < 4 * self.noise:
            return  # wait until the change stands out
        self._last, self._reach = (x.copy(), g.copy()), max(self._reach, length)
        move, change = move / length, change / length
        expected = self._multiply(move)
        bend, model_bend = float(self._dot(move, change)), float(self._dot(move, expected))
        if not bend > 1e-10 * self._norm(
            change
        ):  # not convex: go further next time, as Powell does
            if not model_bend > 0:
                self._forget(self.theta)
                return
            change, bend = 0.2 * expected, 0.2 * model_bend
        older = slice(max(len(self._moves) - self.pairs + 1, 0), None)
        self._moves = np.vstack([self._moves[older], move])
        self._changes = np.vstack([self._changes[older], change])
        self.theta = max(float(self._dot(change, change)) / bend, 1e-150)
        self._assemble()

    def _assemble(self) -> None:
        moves = self._moves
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
            # The softest curvature seen says best how far a small gradient may be from the end.
            softest = np.min(-np.diag(self._middle)[: len(self._moves)], initial=1.0)
            level.scaling.fill(1 / (self.theta * max(softest, 1e-30)))
            weigh(level)
            below, above = level.lower[own] - x, level.upper[own] - x
            radius = self.kappa_s * abs(np.clip(-g / self.theta, below, above)) / level.weights[own]
            step = np.zeros(level.layout.size)
            step[own] = self._minimise(g, np.maximum(below, -radius), np.minimum(above, radius))
            level.layout.share(step)
            # With no objective to compare, a far jump could land on a plateau unnoticed.
            farthest = 4 * max(self._norm(x), self._reach, 1.0)
            length = min(self._exact_length(step), farthest / (self._norm(step[own]) or 1.0))
        take_step(level, step, length)

    def _exact_length(self, step: Vector) -> float:
        if self.product is None:
            return 1.0
        level, product = self.level, np.empty(len(step))
        level.tally.evaluations += 1
        self.product(level.x, step, product)
        slope, bend = (float(self._dot(v[self._own], step[self._own])) for v in (level.g, product))
        inside = np.all((level.lower < level.x + 4 * step) & (level.x + 4 * step < level.upper))
        return min(-slope / bend, 4.0 if inside else 1.0) if bend > 0 else 1.0


def _solve(matrix: Array, right: Vector) -> Vector:
    try:
        return np.asarray(np.linalg.solve(matrix, right))
    except np.linalg.LinAlgError:
        return np.zeros(len(right))
